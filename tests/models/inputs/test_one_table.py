"""One table that holds the outcome and the genes, in the data frames of several libraries."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import xarray as xr

import bigpen as bp
from bigpen.data.lazy import selection_of
from bigpen.models.inputs.named_columns import matrix_to_fit

pytestmark = pytest.mark.filterwarnings("error::bigpen.DataWarning", "ignore:.*missing cell")
QUICK = {"cv": None, "n_lambdas": 5, "lambda_ratio": 0.2}
GENES = [f"G{j}" for j in range(6)]


@pytest.fixture
def table():
    rng, n = np.random.default_rng(0), 60
    frame = pd.DataFrame(rng.standard_normal((n, 6)), [f"s{i}" for i in range(n)], GENES)
    frame.insert(0, "time", rng.exponential(np.exp(-frame.G0 + frame.G1)))
    frame.insert(3, "event", 1 * (rng.random(n) < 0.7))
    return frame.assign(
        age=rng.normal(60, 9, n),
        ward=np.arange(n) % 2,
        weight=rng.uniform(1, 2, n),
        shift=rng.normal(0, 0.1, n),
        fold=np.arange(n) % 3,
    )


def as_array(frame, holder=np.asarray):
    coords = {"sample": list(frame.index), "feature": list(frame.columns)}
    return xr.DataArray(holder(frame.to_numpy(float)), coords, ("sample", "feature"))


def as_anndata(frame):
    ad = pytest.importorskip("anndata")
    obs, var = pd.DataFrame(index=frame.index), pd.DataFrame(index=frame.columns)
    return ad.AnnData(sp.csr_matrix(frame.to_numpy(float)), obs, var)


FORMS = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.from_pandas(frame.rename_axis("id").reset_index()),
    "lazy-polars": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "xarray": as_array,
    "dask": lambda frame: as_array(frame).chunk({"feature": 4}),
    "sparse": as_anndata,
    "both": lambda frame: as_array(frame).assign_coords(time=("sample", frame.time.to_numpy())),
}


@pytest.mark.parametrize("form", FORMS)
def test_named_columns_leave_the_matrix(table, form):
    roles = {"strata": "ward", "weights": "weight", "offset": "shift"}
    X, options = FORMS[form](table), {"lambdas": [0.1, 0.001], "tol": 1e-8}
    by_hand = bp.Cox(table.time, table.event, **{role: table[name] for role, name in roles.items()})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The best λ")
        fit = bp.regress(
            X, bp.Cox("time", "event", **roles), covariates="age", cv="fold", **options
        )
        expected = bp.regress(
            table[GENES], by_hand, covariates=table[["age"]], cv=table.fold, **options
        )
    assert fit.coef().feature.values.tolist() == GENES
    np.testing.assert_allclose(fit.path.cv_mean, expected.path.cv_mean, rtol=1e-6)
    given = {"covariates": table[["age"]], "offset": table["shift"]}
    np.testing.assert_allclose(fit.predict(X), expected.predict(table[GENES], **given), atol=1e-6)
    np.testing.assert_allclose(
        fit.predict_survival(X, [1.0]),
        expected.predict_survival(table[GENES], [1.0], strata=table.ward, **given),
        atol=1e-6,
    )
    score = expected.score(table[GENES], by_hand, covariates=table[["age"]])
    assert fit.score(X) == pytest.approx(score)


def test_a_store_stays_unread(table, tmp_path):
    bp.convert(as_array(table), tmp_path / "all.zarr")
    matrix = matrix_to_fit(bp.read(tmp_path / "all.zarr"), bp.Cox("time", "event"))
    assert selection_of(matrix.values).shape == (60, table.shape[1] - 2)
    np.testing.assert_allclose(matrix.sample_values("time", "time"), table.time, rtol=1e-6)


def test_the_other_methods_take_one_table(table):
    genes, outcome = np.exp(table[GENES]), bp.Linear("age")
    both = genes.assign(age=table.age + 9 * (table.G0 - table.G1))
    for method in bp.gene_pairs, bp.interactions:
        fit, expected = method(both, outcome, **QUICK), method(genes, bp.Linear(both.age), **QUICK)
        np.testing.assert_allclose(fit.predict(both), expected.predict(genes))
    assert bp.stability_selection(both, outcome, runs=4).dataset.sizes["feature"] == 6

    counts = pd.DataFrame(np.random.default_rng(0).poisson(99, (60, 200)), table.index)
    arm = pd.Series(["a", "b"] * 30, table.index, name="arm")
    found = bp.differential(counts.assign(arm=arm, age=table.age), "arm", adjust="age")
    expected = bp.differential(counts, arm, adjust=table[["age"]])
    np.testing.assert_allclose(found.dataset.p, expected.dataset.p)

    cells = table[["event", "ward", "fold"]].assign(n=np.arange(60) % 4 + 1)
    options = {"by": "fold", "counts": "n", "method": "l1", "main_effects": "free", **QUICK}
    expected = bp.loglinear(cells, **options).probabilities()
    for form in "xarray", "arrow":
        found = bp.loglinear(FORMS[form](cells), **options).probabilities()
        np.testing.assert_allclose(found, expected)


def test_text_columns(table):
    frame = table[["age", *GENES]].assign(sex=["f", "m"] * 30, note="seen")
    with pytest.warns(bp.DataWarning, match="Left out 1 column .*'note'"):
        fit = bp.regress(frame, bp.Linear("age"), covariates=["sex"], **QUICK)
    assert fit.covariate_coef().index.tolist() == ["sex[m]"]
    assert np.isfinite(fit.predict(frame)).all()
    broken = frame.assign(G2=["oops", *frame.G2[1:].astype(str)])
    with pytest.raises(bp.InputError, match=r"'G2' of X is text.*'oops'"):
        bp.regress(broken, bp.Linear("age"))


def test_weights_and_groups_may_have_a_value_for_every_column_of_the_table(table):
    frame = table[["age", *GENES]]
    weights, groups = [1, np.inf, 1, 1, 1, 1, 1], [*"xaabbcc"]
    fit = bp.regress(frame, bp.Linear("age"), groups=groups, penalty_weights=weights, **QUICK)
    expected = bp.regress(
        frame[GENES], bp.Linear(frame.age), groups=groups[1:], penalty_weights=weights[1:], **QUICK
    )
    np.testing.assert_allclose(fit.coef(), expected.coef())


def test_a_gene_that_only_shares_a_coordinate_s_name_stays(table):
    X = as_array(table[GENES]).assign_coords(G0=("sample", 1 * (table.G0.to_numpy() > 0)))
    assert bp.regress(X, bp.Logistic("G0"), **QUICK).selected().index[0] == "G0"


@pytest.mark.parametrize("form", ["polars", "lazy-polars", "arrow"])
def test_every_frame_is_matched_by_name(table, form):
    frame = table[GENES]
    fit = bp.regress(FORMS[form](frame), bp.Linear(pl.Series(table.G0 + table.G4)), **QUICK)
    expected = frame.to_numpy() @ fit.coef().values + fit.intercept()
    np.testing.assert_allclose(fit.predict(FORMS[form](frame[GENES[::-1]])), expected)


def test_covariates_in_a_polars_frame_are_matched_by_its_ids(table):
    sex = pl.Series("sex", ["m", "f"] * 30, pl.Enum(["m", "f"]))
    clinic = pl.DataFrame({"id": list(table.index), "age": table.age.to_numpy(), "sex": sex})
    fit = bp.regress(table[GENES], bp.Linear(table.time), covariates=clinic.reverse(), **QUICK)
    plain = {"age": table.age, "sex[f]": np.arange(60) % 2}
    expected = bp.regress(table[GENES], bp.Linear(table.time), covariates=plain, **QUICK)
    pd.testing.assert_series_equal(fit.covariate_coef(), expected.covariate_coef())


COPIES = {
    "same": (lambda t: bp.Linear(t.age), lambda t: t.age),
    "float32": (lambda t: bp.Linear(t.age), lambda t: t.age.astype(np.float32)),
    "rounded": (lambda t: bp.Linear(t.age), lambda t: t.age.round(1)),
    "gaps": (lambda t: bp.Linear(t.age), lambda t: t.age.mask(np.arange(60) < 2)),
    "unlogged": (lambda t: bp.Linear(np.log(t.age)), lambda t: t.age),
    "plink": (lambda t: bp.Logistic(t.event), lambda t: t.event + 1),
    "months": (lambda t: bp.Cox(t.time, t.event), lambda t: 12 * t.time),
    "censored": (lambda t: bp.Cox(t.time, t.event), lambda t: 1 - t.event),
}


@pytest.mark.parametrize("copy", COPIES)
def test_the_outcome_under_another_name_gets_a_warning(table, copy):
    outcome, column = (make(table) for make in COPIES[copy])
    with pytest.warns(bp.DataWarning, match="feature 'other' is the outcome"):
        bp.regress(table[GENES].assign(other=column), outcome, **QUICK)


@pytest.mark.parametrize("method", [bp.gene_pairs, bp.interactions])
def test_the_other_methods_notice_the_outcome_too(table, method):
    with pytest.warns(bp.DataWarning, match="feature 'other' is the outcome"):
        method(np.exp(table[GENES]).assign(other=table.age), bp.Linear(table.age), **QUICK)


def test_a_feature_with_the_outcome_s_moments_is_not_taken_for_it(table):
    X = table[GENES].assign(other=table.event.to_numpy()[::-1])
    assert not bp.regress(X, bp.Logistic(table.event), **QUICK).dataset.attrs["warnings"]
