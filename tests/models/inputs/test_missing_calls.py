"""An ordinary share of missing calls is stated, and only a high one is warned of."""

import numpy as np
import pytest

import bigpen as bp
from tests.genotype_files import cohort, trait

pytestmark = pytest.mark.filterwarnings("error::bigpen.DataWarning")


def fit_of(X, people, **options):
    return bp.regress(X, bp.Linear(trait(people.calls)), cv=None, lambdas=[0.1], **options)


def test_an_ordinary_share_is_stated():
    people = cohort(missing=0.02)
    fit = fit_of(people.array(), people)
    fit.predict(people.array())
    gaps = people.calls.isna().to_numpy()
    assert f"{gaps.sum()} missing cells ({gaps.mean():.2%} of the calls)" in str(fit)
    with pytest.warns(bp.DataWarning, match="missing cells"):
        fit_of(people.calls, people)  # which are not known to be genotypes
    with pytest.raises(bp.InputError, match="missing cells"):
        fit_of(people.array(), people, missing="error")


def test_a_high_share_is_warned_of():
    people = cohort(missing=0.08)
    with pytest.warns(bp.DataWarning, match=r"That is [789]\.\d+% of the calls"):
        fit_of(people.array(), people)
    people = cohort(missing=0)
    people.calls.iloc[:30, 7] = np.nan
    with pytest.warns(bp.DataWarning, match="25% of those of 'rs7'"):
        fit_of(people.array(), people)
    fit_of(people.array(), people, max_missing=0.1)


@pytest.mark.parametrize("name", ["Y", "chrY", "24"])
def test_women_may_lack_calls_on_y(name):
    people = cohort(missing=0)
    people.calls.iloc[::2, :10] = np.nan
    chromosomes = "feature", np.where(np.arange(people.calls.shape[1]) < 10, name, "1")
    fit = fit_of(people.array().assign_coords(chromosome=chromosomes), people)
    assert "600 missing cells" in str(fit)
    people.calls.iloc[:80, 7] = np.nan
    with pytest.warns(bp.DataWarning, match="83% of those of 'rs7'"):
        fit_of(people.array().assign_coords(chromosome=chromosomes), people)
