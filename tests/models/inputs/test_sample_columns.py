"""Columns of samples keep their meaning, and the result says what was decided about them."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigpen as bp

pytestmark = pytest.mark.filterwarnings("error::bigpen.DataWarning")
QUICK = {"cv": None, "n_lambdas": 4, "lambda_ratio": 0.3}
N = 60


def matrix(values=None, **coords):
    values = np.random.default_rng(0).standard_normal((N, 5)) if values is None else values
    ids = {"sample": [f"s{i}" for i in range(N)]}
    columns = {name: ("sample", column) for name, column in coords.items()}
    return xr.DataArray(values, ids | columns, ("sample", "feature"))


def adjusted_for(**covariates):
    X = matrix(**covariates)
    return bp.regress(X, bp.Linear(X.values[:, :2].sum(1)), covariates=list(covariates), **QUICK)


@pytest.mark.parametrize("form", ["coordinate", "array", "frame", "values"])
def test_a_categorical_s_order_gives_the_reference(form):
    line = pd.Categorical(["wt", "ko"] * 30, ["wt", "ko"])
    means = np.where((np.arange(300) < 30) & (line == "ko")[:, None], 400, 100)
    X = matrix(np.random.default_rng(0).poisson(means), line=line)
    frame = pd.DataFrame({"line": line}, X.sample.values)
    test = {"coordinate": "line", "array": X.line, "frame": frame, "values": line}[form]
    result = bp.differential(X, test, controls=range(200, 300))
    np.testing.assert_allclose(result.dataset.log2_fold_change[:30], 2, atol=0.15)
    assert "'ko' against 'wt'" in repr(result)


def test_numbered_categories_are_levels():
    fit = adjusted_for(batch=pd.Categorical(np.arange(N) % 3 + 1, [3, 1, 2]))
    assert fit.covariate_coef().index.tolist() == ["batch[1]", "batch[2]"]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("x", np.arange(N) % 6 + 1),
        ("x", np.arange(N) // 2),
        ("x", np.resize([1001.0, 1007, 2013], N)),
        ("DonorNo", np.resize([17, 23, 48, 52], N)),
    ],
)
def test_labels_that_are_fitted_as_a_slope(name, values):
    with pytest.warns(bp.DataWarning, match=f"one slope.*factors=\\['{name}'\\]"):
        adjusted_for(**{name: values})


@pytest.mark.parametrize(
    ("name", "values", "columns"),
    [
        ("x", np.arange(N) % 2, 1),
        ("x", np.arange(N) % 2 + 1, 1),
        ("x", np.resize([34, 51, 47, 62, 58, 49], N), 1),
        ("age_years", np.arange(N) % 5 + 1, 1),
        ("dose", np.resize([0, 1, 2], N), 1),
        ("x", np.resize(["0h", "6h", "24h"], N), 2),
        ("x", np.resize(["1", "2", "3"], N), 2),
        ("x", np.resize(["40-49", "50-59", "60-69"], N), 2),
    ],
)
def test_ordinary_covariates_get_no_warning(name, values, columns):
    assert len(adjusted_for(**{name: values}).covariate_coef()) == columns


@pytest.mark.parametrize(
    "cells",
    [
        ["1,5", "2,25", "3,0"],
        ["45", "67", ">89", "52"],
        ["10%", "35%", "80%"],
        ["1 200", "3 400", "950"],
        ["0.5", "1.5", "2.5", "unknown"],
        [f"{k} years" for k in range(40, 60)],
    ],
)
def test_numbers_in_another_spelling(cells):
    with pytest.warns(bp.DataWarning, match="Most look like numbers"):
        adjusted_for(x=np.resize(cells, N))


def test_plink_s_cases_need_no_positive():
    X = matrix(status=np.where(np.arange(N) < 20, 2, 1))
    fit = bp.regress(X.assign_attrs(bigpen_case_control=["status"]), bp.Logistic("status"), **QUICK)
    assert "the positive class is 2 (20 samples)" in repr(fit)


@pytest.fixture
def survival():
    rng = np.random.default_rng(1)
    time, dead = np.ceil(rng.exponential(300 * np.exp(-matrix().values[:, 0]))), rng.random(N) < 0.6
    columns = {
        "dead": dead,
        "days": time,
        "days_to_death": np.where(dead, time, np.nan),
        "last_followup": np.where(dead, time // 2, time),
        "duration": pd.to_timedelta(time, unit="D"),
    }
    return matrix(**columns)


def test_losing_every_censored_sample_is_an_error(survival):
    with pytest.raises(bp.InputError, match="--cox days_to_death,last_followup"):
        bp.regress(survival, bp.Cox("days_to_death", "dead"))
    with pytest.raises(bp.InputError, match="time of the event first"):
        bp.regress(survival, bp.Cox(("last_followup", "days_to_death"), "dead"))
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(survival.days.values, unit="D")
    with pytest.raises(bp.InputError, match="holds dates"):
        bp.regress(survival, bp.Cox(dates, "dead"))


@pytest.mark.parametrize(
    "time", [("days_to_death", "last_followup"), "days_to_death,last_followup", "duration"]
)
def test_other_forms_of_follow_up(survival, time):
    fit, expected = (bp.regress(survival, bp.Cox(t, "dead"), **QUICK) for t in (time, "days"))
    np.testing.assert_array_equal(fit.dataset.time, survival.days)
    assert fit.score(survival) == expected.score(survival)
    np.testing.assert_allclose(
        fit.predict_survival(survival, pd.to_timedelta([100], unit="D")),
        expected.predict_survival(survival, [100]),
    )


@pytest.mark.parametrize(
    "method", ["regress", "pairs", "interactions", "differential", "loglinear"]
)
def test_decisions_are_kept_and_shown(method, tmp_path):
    warnings.simplefilter("ignore", bp.DataWarning)
    rng = np.random.default_rng(0)
    values = rng.poisson(50, (N, 8)).astype(float)
    values = values[:, :3] % 2 if method == "loglinear" else values
    values[5, 1] = np.nan
    X = matrix(values, y=rng.standard_normal(N), arm=[None, *["a", "b", "c"] * 19, "a", "b"])
    X.attrs["bigpen_decisions"] = ["Samples are in <rows>."]
    if method == "differential":
        result, expected = bp.differential(X, "arm"), ["1 gene with missing cells", "against 'a'"]
    elif method == "loglinear":
        result, expected = bp.loglinear(X, method="l1", **QUICK), ["1 row with", "'0', '1'"]
    else:
        fit = getattr(bp, method.replace("pairs", "gene_pairs"))
        result = fit(X, bp.Linear("y"), covariates="arm", **QUICK)
        expected = ["1 sample with a missing", "1 missing cell", "'b', 'c' against 'a'"]
    result.save(tmp_path / "fit.zarr")
    loaded = bp.load(tmp_path / "fit.zarr")
    for text in "Samples are in <rows>", *expected:
        assert text in repr(loaded)
    assert "Samples are in &lt;rows&gt;" in loaded._repr_html_()
    del loaded.dataset.attrs["decisions"]
    assert "Samples are in" not in repr(loaded)


def uses_of_labels(column):
    """A call for each place where labels are told apart."""
    X, times = matrix(site=column), np.arange(1.0, N + 1)
    y, counts = bp.Linear(X.values[:, 0] + np.sin(times)), X.copy(data=np.rint(50 + 9 * X.values))
    return {
        "covariate": lambda: bp.regress(X, y, covariates=["site"], **QUICK),
        "classes": lambda: bp.regress(X, bp.Multinomial("site"), **QUICK),
        "strata": lambda: bp.regress(X, bp.Cox(times, np.ones(N), strata="site"), **QUICK),
        "patients": lambda: bp.regress(X, y, cv_groups="site", **QUICK | {"cv": 2}),
        "design": lambda: bp.differential(counts, "site"),
        "table": lambda: bp.loglinear(pd.DataFrame({"site": column, "late": times > 30}), cv=2),
    }


@pytest.mark.parametrize("use", ["covariate", "classes", "strata", "patients", "design", "table"])
def test_a_label_in_two_spellings_gets_one_warning(use):
    with pytest.warns(bp.DataWarning) as caught:
        uses_of_labels(["Leeds", "leeds", "York"] * (N // 3))[use]()
    (message,) = [str(w.message) for w in caught if "how they are typed" in str(w.message)]
    assert "'Leeds', 'leeds'." in message


@pytest.mark.parametrize(
    "pair", [("Z\u00fcrich", "Zu\u0308rich"), ("site 1", "site \uff11"), ("St Ives", "St  Ives.")]
)
def test_spellings_that_look_alike(pair):
    with pytest.warns(bp.DataWarning, match="differ only in how they are typed"):
        adjusted_for(site=[*pair, "York"] * (N // 3))


@pytest.mark.parametrize(
    "levels", [["AA", "Aa", "aa"], ["B/B", "B/b", "b/b"], pd.Categorical(["mM", "MM", "none"])]
)
def test_case_that_is_meant_gets_no_warning(levels):
    fit = adjusted_for(kind=pd.Series(levels).repeat(N // 3).values)
    assert len(fit.covariate_coef()) == 2
