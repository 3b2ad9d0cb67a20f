"""A value means what the user meant by it, and advice about it is right if it is followed."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

import bigpen as bp
from bigpen.data.inputs.codes import code_among_calls, likely_codes
from bigpen.data.lazy import selection_of
from bigpen.io.sparse_chunks import with_sparse_chunks
from tests.genotype_files import cohort
from tests.messages import said

N = 200
RNG = np.random.default_rng(0)
IDS = pd.Index([f"p{i}" for i in range(N)], name="IID")
CALLS = pd.DataFrame(RNG.binomial(2, 0.3, (N, 12)), IDS).add_prefix("v")
Y = CALLS.v0.to_numpy() + RNG.standard_normal(N)
TIME = RNG.exponential(size=N)
THIRDS = np.arange(N) % 3
RARE_ZEROS = np.where(np.arange(N) < 8, 0, 1 + np.arange(N) % 2)


def fit(X, outcome, **keywords):
    return bp.regress(X, outcome, **{"cv": None, "lambdas": [0.05]} | keywords)


def fitted(X, outcome, **keywords):
    result, text = said(fit, X, outcome, **keywords)
    return result.dataset.sizes["sample"], text


def advised(text, k=0):
    """The k-th value of na_values= in a message."""
    return ast.literal_eval(re.findall(r"na_values=(\{.*?\})", text)[k])


@pytest.fixture
def read(tmp_path):
    def read(columns, is_plink=False, **keywords):
        table = pd.DataFrame(columns, IDS).reset_index()
        table = table if is_plink else table.rename(columns={"IID": "id"})
        table.to_csv(tmp_path / "pheno.txt", sep="\t", index=False)
        return bp.read(CALLS, samples=tmp_path / "pheno.txt", **keywords)

    return read


@pytest.mark.parametrize(
    ("outcome", "keywords"),
    [
        (bp.FineGray("time", "code", positive=1), {}),
        (bp.Multinomial("code"), {}),
        (bp.Poisson("code"), {}),
        (bp.Linear("y"), {"covariates": ["code"]}),
    ],
)
def test_a_zero_in_a_table_of_plink_is_a_value(read, outcome, keywords):
    X, text = said(read, {"time": TIME, "code": THIRDS, "y": Y}, is_plink=True)
    n, more = fitted(X, outcome, **keywords)
    assert n == N
    assert "missing" not in text + more


@pytest.mark.parametrize(
    "outcome", [bp.Logistic("code"), bp.Cox("time", "code"), bp.Linear("code")]
)
def test_a_rare_zero_among_cases_and_controls_is_missing(read, outcome):
    n, text = fitted(read({"time": TIME, "code": RARE_ZEROS}, is_plink=True), outcome)
    assert n == N - 8
    assert "8 cells of 0 in 'code' as missing" in text


def test_many_zeros_are_censoring_or_a_number(read):
    columns = {"time": TIME, "code": THIRDS}
    X = read(columns, is_plink=True)
    with pytest.raises(bp.InputError, match="not clear which is the event"):
        fit(X, bp.Cox("time", "code"))
    assert fitted(X, bp.Cox("time", "code", positive=2))[0] == N
    n, text = fitted(X, bp.Linear("code"))
    assert n == N
    assert fitted(read(columns, True, na_values=advised(text)), bp.Linear("code"))[0] == 133
    assert fitted(read(columns, True, na_values=advised(text, 1)), bp.Linear("code")) == (N, "")


def test_plinks_own_phenotype_as_a_cause(read):
    columns, outcome = {"time": TIME, "PHENO1": THIRDS}, bp.FineGray("time", "PHENO1", positive=1)
    with pytest.raises(bp.InputError, match="every censored sample") as error:
        fit(said(read, columns, True)[0], outcome)
    assert fitted(read(columns, True, na_values=advised(str(error.value))), outcome) == (N, "")


def test_only_plinks_own_columns_code_a_case_as_two(read, tmp_path):
    ones_and_twos = 1 + np.arange(N) % 2
    X = read({"y": ones_and_twos}, is_plink=True)
    assert fit(X, bp.Logistic("y")).dataset.attrs["classes"] == [1, 2]
    with pytest.raises(bp.InputError, match="not clear which"):
        fit(X, bp.Logistic(3 - ones_and_twos))
    table = pd.DataFrame({"smokes": ones_and_twos}, IDS.rename("eid"))
    bp.convert(cohort(N, ("1",), each=2).bed(tmp_path / "g"), tmp_path / "g.zarr", samples=table)
    with pytest.raises(bp.InputError, match="not clear which"):
        fit(bp.read(tmp_path / "g.zarr"), bp.Logistic("smokes"))


def test_a_zero_in_a_psam_file(tmp_path):
    path = cohort(N, ("1",), each=2, missing=0).pgen(tmp_path / "g")
    table = pd.DataFrame({"smoking": THIRDS, "ill": RARE_ZEROS}, IDS.rename("#IID"))
    table.to_csv(tmp_path / "g.psam", sep="\t")
    outcome = bp.Logistic("ill", positive=2)
    assert fitted(bp.read(path), outcome, covariates=["smoking"])[0] == N - 8


def test_several_kinds_of_censoring(read, tmp_path):
    cause = np.array(["alive", "relapse", "died", "lost"])[np.arange(N) % 4]
    X = read({"time": TIME, "cause": cause})
    _, text = fitted(X, bp.FineGray("time", "cause", positive="relapse", censored="alive"))
    assert "censored=['alive', 'lost']" in text
    both = fit(X, bp.FineGray("time", "cause", positive="relapse", censored=["alive", "lost"]))
    merged = fit(X, bp.FineGray(TIME, np.array([0, 1, 2, 0])[np.arange(N) % 4], positive=1))
    np.testing.assert_array_equal(both.coef(), merged.coef())
    both.save(tmp_path / "fit")
    assert bp.load(tmp_path / "fit").score(X) == both.score(X)


def test_a_time_to_death_does_not_apply_to_the_living():
    dead = np.arange(N) % 2
    time = np.where(dead | (np.arange(N) < 6), TIME, np.nan)
    assert "97 of the 100 censored" in fitted(CALLS, bp.Cox(time, dead))[1]


def with_codes(values, codes):
    values = np.array(values, float)
    values[: 3 * len(codes)] = np.repeat(codes, 3)
    return values


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (RNG.integers(4, 12, N), [-3, -1]),
        (RNG.integers(0, 8, N), [-3, -1]),
        (RNG.poisson(0.9, N), [-1]),
        (RNG.exponential(size=N), [-1]),
        (RNG.normal(27, 4, N), [-9]),
        (RNG.normal(size=N), [-999]),
        (RNG.normal(size=N), [-9]),
        (RNG.integers(40, 70, N), [99]),
        (RNG.integers(1, 6, N), [7, 9]),
        (RNG.normal(170, 9, N), [-1, 888, 999]),
    ],
)
def test_codes_are_found(values, codes):
    assert likely_codes("x", with_codes(values, codes)) == codes


def test_ordinary_columns_have_no_codes():
    rng, alarms = np.random.default_rng(1), 0
    for n in [30, 300, 3000] * 10:
        columns = [
            rng.normal(size=n),
            rng.normal(0, 2, n).round(),
            rng.normal(1, 1, n).round(1),
            rng.choice([-1, 1], n),
            rng.choice([-1, 0, 1], n),
            rng.choice([-3, -1, 1, 3], n),
            rng.choice([0, 1, 3, 9], n),
            rng.integers(-2, 6, n),
            rng.integers(0, 10, n),
            rng.integers(18, 100, n),
            rng.poisson(3, n),
            rng.geometric(0.05, n),
        ]
        alarms += sum(bool(likely_codes("x", column.astype(float))) for column in columns)
    assert alarms <= 3  # of 360


@pytest.mark.parametrize("role", ["outcome", "covariate"])
def test_following_the_advice_on_codes(read, role):
    columns = {"sleep": with_codes(RNG.integers(4, 12, N), [-1, -3]), "y": Y}
    outcome = bp.Linear("sleep" if role == "outcome" else "y")
    keywords = {"covariates": [] if role == "outcome" else ["sleep"]}
    n, text = fitted(read(columns), outcome, **keywords)
    assert n == N
    assert "'sleep' is -3 or -1 for 6 samples" in text
    mended, _ = said(fit, read(columns, na_values=advised(text)), outcome, **keywords)
    np.testing.assert_allclose(mended.coef(), fit(read(columns)[6:], outcome, **keywords).coef())
    assert fitted(read(columns, na_values=advised(text, 1)), outcome, **keywords) == (N, "")


@pytest.mark.parametrize(
    ("outcome", "values"),
    [
        (bp.Logistic("y"), with_codes(np.arange(N) % 2, [-1, -3])),
        (bp.Poisson("y"), with_codes(THIRDS, [-1, -3])),
        (bp.Cox("y", np.arange(N) % 2), with_codes(TIME, [-1, -3])),
        (bp.Linear("y"), ["refused"] * 6 + [*Y[6:]]),
    ],
)
def test_following_the_advice_of_an_error(read, outcome, values):
    with pytest.raises(bp.InputError) as error:
        fit(said(read, {"y": values})[0], outcome)
    X, text = said(read, {"y": values}, na_values=advised(str(error.value)))
    assert (fitted(X, outcome)[0], text) == (N - 6, "")


@pytest.mark.parametrize(("shift", "code"), [(0, 9), (0, 5), (0, 3), (0, -1), (0, -9), (-1, 9)])
def test_a_code_among_calls(tmp_path, shift, code):
    is_missing = np.random.default_rng(1).random(CALLS.shape) < 0.05
    coded = (CALLS + shift).mask(is_missing, code)
    assert f"na_values={code} " in fitted(coded, bp.Linear(Y))[1]
    coded.to_csv(tmp_path / "calls.csv")
    X = bp.read(tmp_path / "calls.csv", orientation="samples-in-rows", na_values=code)
    np.testing.assert_array_equal(X, (CALLS + shift).mask(is_missing))
    assert "looks like" not in fitted(X, bp.Linear(Y))[1]


def test_other_matrices_have_no_code():
    rng = np.random.default_rng(2)
    for size in [300, 3000, 50_000] * 3:
        for values in (
            *(rng.poisson(mean, size) for mean in (0.02, 0.1, 0.3, 1)),
            rng.integers(0, 4, size),
            rng.integers(-1, 2, size),
            rng.integers(-2, 3, size),
            rng.choice([0, 10], size),
            rng.normal(1, 0.3, size),
        ):
            assert code_among_calls(values.astype(float)) is None
    assert code_among_calls(with_codes(2 * rng.random(100), [-9])) == -9


@pytest.mark.parametrize("kind", ["frame", "sparse", "store", "words"])
def test_na_values_in_any_matrix(tmp_path, kind):
    source, expected = CALLS.replace(1, -999), CALLS.replace(1, np.nan)
    keywords = {"na_values": [-999, "no call"]}
    if kind == "sparse":
        values = with_sparse_chunks(sp.csc_matrix(source.to_numpy()))
        source = xr.DataArray(values, dims=("sample", "feature"))
    elif kind == "store":
        bp.convert(source, source := tmp_path / "coded.zarr")
    elif kind == "words":
        CALLS.astype(str).replace("1", "No call").to_csv(source := tmp_path / "calls.csv")
        keywords["orientation"] = "samples-in-rows"
    values = bp.read(source, **keywords).data.compute()
    np.testing.assert_array_equal(values.todense() if kind == "sparse" else values, expected)
    np.testing.assert_array_equal(bp.convert(source, tmp_path / "out.zarr", **keywords), expected)


def test_na_values_leave_genotypes_unread(tmp_path):
    people = cohort(20, ("1",), each=5)
    X = bp.read(people.bed(tmp_path / "g"), na_values=2)
    assert selection_of(X.data).source.dtype == np.int8
    np.testing.assert_array_equal(X[3:, ::-1], people.calls.replace(2, np.nan).iloc[3:, ::-1])


def test_a_checkpoint_knows_of_na_values(tmp_path):
    path, saved = cohort(N, ("1",), each=5, missing=0).bed(tmp_path / "g"), tmp_path / "saved"
    first, _ = said(fit, bp.read(path, na_values=2), bp.Linear(Y), checkpoint=saved)
    again, _ = said(fit, bp.read(path, na_values=2), bp.Linear(Y), checkpoint=saved)
    np.testing.assert_array_equal(first.coef(), again.coef())
    with pytest.raises(bp.InputError, match="checkpoint"):
        said(fit, bp.read(path, na_values=0), bp.Linear(Y), checkpoint=saved)


def test_na_values_in_a_table_of_the_whole_study():
    X = bp.read(CALLS.assign(age=with_codes(np.arange(N), [-1])), na_values={"age": -1, "X": 2})
    assert (X.shape, int(X.age.isnull().sum())) == (CALLS.shape, 3)
    np.testing.assert_array_equal(X, CALLS.replace(2, np.nan))
    with pytest.raises(bp.InputError, match="Did you mean 'age'"):
        bp.read(X, na_values={"aeg": -1})
    with pytest.raises(bp.InputError, match="numbers or words"):
        bp.read(X, na_values=[[1, 2]])


@pytest.mark.parametrize("word", ["null", "NA", "--", "[Not Applicable]"])
def test_a_level_that_looks_missing(read, word):
    levels = ["WT", "het", word]
    columns = {"geno": np.array(levels)[THIRDS], "y": Y}
    n, text = fitted(read(columns), bp.Linear("y"), covariates=["geno"])
    assert n == N - 66
    assert f"{word!r} was taken as missing" in text
    X = read(columns, factors={"geno": levels})
    result, text = said(fit, X, bp.Linear("y"), covariates=["geno"])
    assert (result.dataset.sizes["sample"], text) == (N, "")
    as_text = result.predict(CALLS, covariates={"geno": columns["geno"]})
    np.testing.assert_allclose(as_text, result.predict(X))


@pytest.mark.parametrize(("word", "n"), [("null", N), ("NA", N), ("[Not Available]", N - 66)])
def test_the_levels_of_a_categorical(word, n):
    column = pd.Categorical(np.array(["a", "b", word])[THIRDS])
    found, text = fitted(CALLS, bp.Linear(Y), covariates={"geno": column})
    assert found == n
    assert bool(text) == (word != "null")


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d-%b-%y", "%Y-%m-%dT%H:%M:%S"])
def test_dates_as_text(read, form):
    days = pd.Timestamp("2007-01-01") + pd.to_timedelta(np.arange(N) % 20, "D")
    columns = {"visit": days.strftime(form), "run": days[THIRDS].strftime(form), "y": Y}
    X = read(columns)
    assert "holds dates" in fitted(X, bp.Linear("y"), covariates=["visit"])[1]
    assert fitted(X, bp.Linear("y"), covariates=["run"])[1] == ""
    assert fitted(read(columns, factors="visit"), bp.Linear("y"), covariates=["visit"])[1] == ""
    with pytest.raises(bp.InputError, match="holds dates"):
        fit(X, bp.Cox("visit", THIRDS > 0))


def test_a_covariate_of_many_levels():
    with pytest.raises(bp.InputError, match=r"'id' has 200 levels.*a level for each"):
        fit(CALLS, bp.Linear(Y), covariates={"id": IDS.to_numpy()})
    families = [f"F{i}" for i in np.arange(3000) // 3]
    with bp.set_options(memory="20MB"), pytest.raises(bp.InputError, match="'family' has 1,000"):
        fit(np.eye(3000, 2), bp.Linear(np.arange(3000.0)), covariates={"family": families})


@pytest.mark.parametrize("rare", ["A", "z"])  # the reference, and another level
def test_a_level_that_no_fitted_sample_has(rare):
    batch, is_last = {"batch": ["a", "b"] * 99 + [rare] * 2}, np.arange(N) >= 160
    with pytest.raises(bp.InputError, match=f"'{rare}' of 'batch' occurs only among the valid"):
        fit(CALLS, bp.Linear(Y), covariates=batch, validation=is_last)
    with pytest.raises(bp.InputError, match="only among the samples of weight 0"):
        fit(CALLS, bp.Linear(Y, weights=1.0 - is_last), covariates=batch)


@pytest.mark.parametrize("chunks", [None, (70, 5)])
def test_samples_without_any_value(chunks):
    X = xr.DataArray(np.array(CALLS, float), {"sample": IDS.to_numpy()}, ("sample", "feature"))
    X.values[:12][~np.eye(12, dtype=bool)] = np.nan  # these have one value each
    y = pd.Series(Y, IDS)
    assert "no value at all" not in fitted(X, bp.Linear(y))[1]
    X[[50, 150]] = np.nan
    X = X.chunk(dict(zip(X.dims, chunks, strict=True))) if chunks else X
    assert "no value at all for 2 samples ('p50', 'p150')" in fitted(X, bp.Linear(y))[1]
    _, text = said(fit, X, {"a": bp.Linear(y), "b": bp.Linear(y[:100])})
    assert "'b': X has no value at all for 1 sample ('p50')" in text
    assert fitted(X.dropna("sample", how="all"), bp.Linear(y))[0] == N - 2
