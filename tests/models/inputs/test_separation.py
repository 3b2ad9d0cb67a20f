"""Fits without a finite optimum."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import bigpen as bp
from bigpen.families.logistic import LogisticLoss
from bigpen.solvers.unpenalized import diverging_direction

pytestmark = [
    pytest.mark.filterwarnings("ignore:The best λ"),
    pytest.mark.filterwarnings("error:.*separated"),
]
QUICK = {"cv": None, "n_lambdas": 4, "lambda_ratio": 0.3}
N = 90
SITE = np.repeat(["b", "a", "c"], [8, 41, 41])
FAMILIES = ["logistic", "poisson", "cox"]


def study(family, without_events, with_events=()):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((N, 6))).add_prefix("G")
    events = (X.G0.to_numpy() + 2 * rng.standard_normal(N) > 0) & ~without_events
    events[list(with_events)] = True
    outcomes = {
        "logistic": bp.Logistic(events),
        "poisson": bp.Poisson(events * rng.integers(1, 4, N)),
        "cox": bp.Cox(rng.exponential(np.exp(-X.G0.to_numpy())), events),
    }
    return X, outcomes[family]


@pytest.mark.parametrize("level", ["a", "b"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_level_without_events_is_named(family, level):
    X, outcome = study(family, level == SITE)
    covariates = {"age": np.sin(np.arange(N)), "site": SITE}
    with pytest.warns(bp.DataWarning, match=rf"separated by 'site\[{level}\]', as"):
        bp.regress(X, outcome, covariates=covariates, **QUICK)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_level_whose_only_event_is_in_one_fold(family):
    X, outcome = study(family, SITE == "b", with_events=[0])
    assert not bp.regress(X, outcome, covariates={"site": SITE}, **QUICK).dataset.attrs["warnings"]
    with pytest.warns(bp.DataWarning, match=r"In 1 of the 3 folds.*'site\[b\]'"):
        bp.regress(X, outcome, covariates={"site": SITE}, **QUICK | {"cv": np.arange(N) % 3})


@pytest.mark.parametrize("method", [bp.gene_pairs, bp.interactions, bp.discover_interactions])
def test_the_other_methods_warn_too(method):
    X, outcome = study("logistic", SITE == "b")
    options = {"runs": 4, "max_terms": 2} if method is bp.discover_interactions else QUICK
    with pytest.warns(bp.DataWarning, match=r"separated by 'site\[b\]'"):
        method(np.exp(X), outcome, covariates={"site": SITE}, **options)


@pytest.mark.parametrize("family", FAMILIES)
def test_an_unpenalized_or_refitted_feature(family):
    X, outcome = study(family, np.arange(N) < 20)
    assert not bp.regress(X, outcome, relax=0, **QUICK).dataset.attrs["warnings"]
    X["rare"] = 1.0 * (np.arange(N) < 20)
    with pytest.warns(bp.DataWarning, match="separated by 'rare'"):
        bp.regress(X, outcome, penalty_weights={"rare": 0}, **QUICK)
    with pytest.warns(bp.DataWarning, match="separated by 'rare', so the refit"):
        bp.regress(X, outcome, relax=0, **QUICK)


def test_separation_is_found_where_a_linear_program_finds_it():
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(60):
        columns = np.vstack([rng.standard_t(2, (2, 25)), np.arange(25) < 4])
        y = 1.0 * (2 * columns[0] + rng.logistic(size=25) > 0)
        margins = (2 * y - 1)[:, None] * np.c_[np.ones(25), columns.T]
        best = linprog(-margins.sum(axis=0), -margins, np.zeros(25), bounds=(-1, 1))
        verdicts.append(-best.fun > 1e-7)
        columns = (columns - columns.mean(axis=1, keepdims=True)) / columns.std(axis=1)[:, None]
        assert (diverging_direction(LogisticLoss(y), columns) is not None) == verdicts[-1]
    assert 5 < sum(verdicts) < 55
