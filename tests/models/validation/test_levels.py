"""`validate(by=, prevalence=)`."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import bigpen as bp
from bigpen.cli import main

OUTCOMES = {
    "linear": bp.Linear("y"),
    "logistic": bp.Logistic("case"),
    "cox": bp.Cox("time", "case"),
    "multinomial": bp.Multinomial("kind"),
}
FEW = {"bootstraps": 40}


@pytest.fixture(scope="module")
def cohorts():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((400, 4)), columns=["a", "b", "c", "age"])
    y = table.a + table.age + rng.standard_normal(400)
    columns = {"y": y, "case": 1 * (y > 0), "time": rng.exponential(np.exp(-y / 2))}
    columns |= {"kind": np.array([*"uvw"])[np.digitize(y, [-0.7, 0.7])], "age": table.age}
    columns["site"] = rng.choice(["north", "south"], 400)
    X = table[[*"abc"]].rename(lambda i: f"s{i}").rename_axis(index="sample", columns="feature")
    X = X.stack().to_xarray().sel(sample=X.index)
    X = X.assign_coords({name: ("sample", np.asarray(own)) for name, own in columns.items()})
    return X[:200], X[200:]


def fitted(cohorts, family):
    return bp.regress(cohorts[0], OUTCOMES[family], covariates=["age"], cv=None, lambdas=[0.02])


@pytest.mark.parametrize("family", OUTCOMES)
def test_each_level_gets_what_it_would_get_alone(family, cohorts):
    fit, X = fitted(cohorts, family), cohorts[1]
    options = FEW | {"cox": {"times": [0.5]}, "logistic": {"prevalence": 0.1}}.get(family, {})
    table = fit.validate(X, by="site", **options).table()
    assert table.group.unique().tolist() == ["all", "north", "south"]
    for level, rows in table.groupby("group"):
        part = X if level == "all" else X[X.site == level]
        assert set(rows.samples) == {len(part)}
        expected = fit.validate(part, **options).table()
        pd.testing.assert_frame_equal(rows.iloc[:, 2:], expected)


def test_levels_that_are_small_missing_or_of_one_class(cohorts, tmp_path):
    fit, X = fitted(cohorts, "cox"), cohorts[1]
    by = np.where(np.arange(200) < 12, "few", "many").astype(object)
    by[np.flatnonzero(X.case == 0)[-5:]], by[50] = "no events", None
    with pytest.warns(bp.DataWarning) as caught:
        result = fit.validate(X, by=by, **FEW)
    said = " ".join(str(warning.message) for warning in caught)
    assert len(caught) == 3 and "1 sample without" in said and "few has only" in said
    assert "no measures for by 'no events'" in said and "no events unknown" in repr(result)
    result.save(tmp_path / "v.zarr")
    pd.testing.assert_frame_equal(bp.load(tmp_path / "v.zarr").table(), result.table())
    assert len(result.plot("groups").get_yticks()) == 3
    with pytest.raises(bp.InputError, match="200 levels"):
        fit.validate(X, by="age")
    with pytest.raises(bp.InputError, match="prevalence is for a logistic"):
        fit.validate(X, prevalence=0.1)


@pytest.mark.parametrize("controls", [4000, 40_000])
def test_liability_r2_is_that_of_the_population_however_cases_are_sampled(controls):
    rng = np.random.default_rng(0)
    score = rng.standard_normal(80_000)
    is_case = 0.2**0.5 * score + 0.8**0.5 * rng.standard_normal(80_000) > norm.isf(0.05)
    rows = np.concatenate([np.flatnonzero(is_case), np.flatnonzero(~is_case)[:controls]])
    fit = bp.regress(score[-500:, None], bp.Logistic(is_case[-500:]), cv=None, lambdas=[1e-3])
    result = fit.validate(score[rows, None], bp.Logistic(is_case[rows]), prevalence=0.05, **FEW)
    assert result.table().estimate["r2_liability"] == pytest.approx(0.2, abs=0.015)


def test_the_command(cohorts, tmp_path):
    fit, X = fitted(cohorts, "logistic"), cohorts[1]
    fit.save(tmp_path / "fit.zarr")
    X.to_pandas().assign(age=X.age, case=X.case, site=X.site).to_csv(tmp_path / "x.csv")
    words = "validate {0}/fit.zarr {0}/x.csv --by site --prevalence 0.1 --bootstraps 40 --out {0}/v"
    main(words.format(tmp_path).split(), standalone_mode=False)
    expected = fit.validate(X, by="site", prevalence=0.1, **FEW).table()
    table = pd.read_csv(tmp_path / "v/validation_measures.csv", index_col="measure")
    pd.testing.assert_frame_equal(table, expected)
