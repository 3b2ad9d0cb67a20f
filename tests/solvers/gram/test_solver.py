"""The solver for many samples, against brute force and against descent on the columns."""

import logging
from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr

import bigpen as bp
from bigpen.solvers.gram.job import Job
from bigpen.solvers.gram.solver import GramSolver
from bigpen.solvers.gram.working_columns import WorkingColumns
from bigpen.solvers.working_set import WorkingSetSolver
from tests.oracles import (
    FAMILIES,
    Case,
    assert_agree,
    assert_optimal,
    assert_same_link,
    cvxpy_group_lasso,
    penalties,
    polygenic,
    simulate,
    write_bed,
)
from tests.savings import one_thread

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")


@pytest.fixture(scope="module")
def by_descent():
    """Fits of plain values, which several holders of those values are compared with."""
    return {}


@pytest.fixture
def solvers(monkeypatch):
    """The Gram solvers that fits have made."""
    made, original = [], GramSolver.__init__
    monkeypatch.setattr(
        GramSolver, "__init__", lambda self, *a, **k: made.append(self) or original(self, *a, **k)
    )
    return made


@pytest.mark.parametrize("penalty", ["lasso", "groups", "overlap"])
@pytest.mark.parametrize("family", FAMILIES)
def test_matches_cvxpy(family, penalty, as_if_large):
    case, groups = simulate(family, n=80, extras=True), penalties(20)[penalty]
    with as_if_large():
        fit = case.fit(groups=groups)
    assert fit.dataset.attrs["solver"] == "gram"
    assert fit.path.kkt.max() <= 1e-8
    lam = fit.path.lambda_.values[-1]
    objective, eta = cvxpy_group_lasso(case, groups, lam)
    assert fit.path.objective[-1] == pytest.approx(objective, abs=1e-8)
    assert_same_link(case, case.link(fit, lam), eta)


@pytest.mark.parametrize("extras", [False, True], ids=["plain", "weights-offset-covariates"])
@pytest.mark.parametrize("family", FAMILIES)
def test_hard_calls_give_the_fit_of_their_values(family, extras, as_if_large, tmp_path, solvers):
    case, calls = polygenic(family, 403, 300, extras=extras)
    options = {"cv": 3, "n_lambdas": 30, "lambda_ratio": 0.15}
    with as_if_large():
        fit = case.fit(write_bed(tmp_path / "x.bed", calls), **options)
        rough = case.fit(bp.read(tmp_path / "x.bed"), **options | {"tol": 1e-3})
    assert [solver.columns.is_selective for solver in solvers] == [True, True]
    assert fit.dataset.attrs["solver"] == "gram"
    assert fit.sweeps > 3
    assert_agree(fit, case.fit(**options), case.X)
    assert_optimal(case, rough, None, 1e-3)
    assert rough.path.cv_kkt.max() <= 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"groups": penalties(120)["overlap"]},
        {"groups": penalties(120)["groups"], "sparsity": 0.5, "relax": 0.3},
        {"l1_ratio": 0.5, "standardize": False},
        {"relax": 0, "lambda_ratio": 0.4, "cv": None},
        {"penalty_weights": np.r_[0, np.inf, np.linspace(0.5, 2, 118)]},
        {"lambdas": [5, 0.2, 0.01]},
        {"solver": "proximal", "n_lambdas": 3},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.parametrize("holder", ["bed", "store", "array", "floats"])
def test_every_penalty_on_hard_calls(options, holder, as_if_large, tmp_path, by_descent):
    case, calls = polygenic("logistic", 500, 120, extras=True)
    if holder == "array":
        case.X = np.nan_to_num(calls)
    X = {
        "bed": lambda: write_bed(tmp_path / "x.bed", calls).data,
        "store": lambda: bp.convert(
            xr.DataArray(calls, dims=("sample", "feature")), tmp_path / "x"
        ),
        "array": lambda: case.X.astype(np.int8),
        "floats": lambda: calls,
    }[holder]()
    with as_if_large():
        fit = case.fit(X, **{"cv": 2} | options)
    key = *options, holder == "array"
    if key not in by_descent:
        by_descent[key] = case.fit(**{"cv": 2} | options | {"solver": "auto"})
    assert_agree(fit, by_descent[key], case.X)


def test_refits_that_rare_alleles_separate_in_a_fold_are_certified(as_if_large):
    case, calls = polygenic("logistic", 500, 120, extras=True)
    with as_if_large():
        fit = case.fit(np.nan_to_num(calls), cv=2, relax=0, lambda_ratio=0.4)
    assert fit.path.cv_kkt.max() <= 1e-8


def test_a_block_that_is_no_hard_call_among_those_that_are(as_if_large, small_working_sets):
    case, calls = polygenic("linear", 300, 200)
    case.X = np.nan_to_num(calls)
    case.X[:, 1] = np.round(case.y)
    with as_if_large():
        fit = case.fit(case.X.astype(np.int8), cv=2)
    assert_agree(fit, case.fit(cv=2), case.X)


def test_nothing_enters_at_lambda_max_and_something_just_below(as_if_large, tmp_path):
    case, calls = polygenic("logistic", 400, 100, extras=True)
    with as_if_large():
        X = write_bed(tmp_path / "x.bed", calls)
        fit = case.fit(X, tol=1e-3, n_lambdas=2, lambda_ratio=0.9999)
    assert fit.path.n_features.values.tolist() == [0, 1]


def test_linkage_and_ancestry_cost_few_steps(solvers, tmp_path):
    case, calls = polygenic("linear", 4000, 1500)
    ancestry = np.arange(4000) % 2
    calls[ancestry == 1, ::2] = 2 - calls[ancestry == 1, ::2]
    X, case.C = write_bed(tmp_path / "x.bed", calls), ancestry[:, None]
    fit = case.fit(X, tol=1e-3, n_lambdas=60, lambda_ratio=0.03)
    assert fit.path.n_features[-1] > 100
    assert solvers[0].steps <= 5 * 60


def test_variants_with_a_few_carriers_cost_few_steps(as_if_large, solvers):
    rng = np.random.default_rng(0)
    n = 3000
    common = rng.binomial(2, 0.3, (n, 100))
    rare = rng.binomial(1, rng.uniform(0.5, 6, 300) / n, (n, 300))
    X = np.hstack([common, rare[:, rare.any(axis=0)]]).astype(np.int8)
    time = rng.exponential(np.exp(-common[:, :20] @ rng.normal(0, 0.3, 20)))
    case = Case("cox", X, time, 1.0 * (time < np.median(time)))
    with as_if_large():
        fit = case.fit(tol=1e-3, n_lambdas=30, lambda_ratio=0.04)
    assert_optimal(case, fit, None, 1e-3)
    assert fit.dataset.attrs["solver"] == "gram"
    assert solvers[0].steps <= 350  # over 500 if the model takes the curvature as it is


def record(fit):
    return [(use["solver"], use["fits"]) for use in fit.dataset.attrs["solvers"]]


def test_descent_takes_over_where_the_steps_are_slow(as_if_large, monkeypatch):
    case = simulate("logistic", n=100, p=60, rho=0.9)
    expected = case.fit(cv=2)
    monkeypatch.setattr("bigpen.solvers.gram.solver._MOST_STEPS", 1)
    with as_if_large():
        fit = case.fit(cv=2)
    assert fit.dataset.attrs["solver"] == "working set"
    assert record(fit) == [("gram", [0, 1, 2]), ("working set", [0, 1, 2])]
    assert_agree(fit, expected, case.X)


@pytest.mark.parametrize("relax", [1, 0.5])
@pytest.mark.parametrize("memory", ["side by side", "in turns", "none for descent"])
def test_a_fall_costs_only_the_fold_that_needs_it(
    memory, relax, as_if_large, monkeypatch, solvers, caplog
):
    case, _ = polygenic("linear", 300, 200)
    options = {"cv": 3, "n_lambdas": 16, "lambda_ratio": 0.5, "relax": relax}
    with as_if_large():
        expected = case.fit(**options)
    gives_up, solve, descended = Job._gives_up.fget, WorkingSetSolver.solve, []

    def fold_2_gives_up(job):
        is_hard = job.loss is solvers[1].problem.losses[2] and solvers[1].may_give_up
        return gives_up(job) or (is_hard and job.steps >= 1)

    def counted(self, runs, *arguments):
        descended.extend(run.fit for run in runs)
        return solve(self, runs, *arguments)

    monkeypatch.setattr(Job, "_gives_up", property(fold_2_gives_up))
    monkeypatch.setattr(WorkingSetSolver, "solve", counted)
    if memory == "in turns":
        monkeypatch.setattr(WorkingColumns, "spare_bytes", 0)
    elif memory == "none for descent":
        monkeypatch.setattr("bigpen.solvers.plans.COPY_SHARE", 1)
    with as_if_large(), caplog.at_level(logging.INFO, "bigpen"):
        fit = case.fit(**options)
    assert_agree(fit, expected, case.X)
    assert fit.path.cv_kkt.max() <= 1e-8
    assert fit.dataset.attrs["solver"] == "gram"
    assert fit.sweeps == expected.sweeps
    assert caplog.text.count("1 of 4 fits move to the working set solver, because") == 1
    if memory == "none for descent":
        assert not descended
        assert "do not fit the memory budget" in repr(fit)
    else:
        assert set(descended) == {2}
        assert record(fit) == [("gram", [0, 1, 2, 3]), ("working set", [2])]
        assert "then working set for 1 fold, because the Gram solver took too many" in repr(fit)


@pytest.mark.parametrize("holder", ["bed", "floats"])
@pytest.mark.parametrize("family", ["linear", "logistic", "cox"])
def test_a_scratch_file_gives_the_same_fit(
    family, holder, as_if_large, tmp_path, monkeypatch, caplog
):
    if family == "logistic":  # as for a large file, on a system that cannot read at a position
        monkeypatch.setattr("bigpen.solvers.gram.working_columns._SHARED_SCRATCH_BYTES", 0)
        monkeypatch.delattr("os.preadv", raising=False)
    case, calls = polygenic(family, 300, 200)
    options, X = {"cv": 2, "n_lambdas": 20}, write_bed(tmp_path / "x.bed", calls)
    expected = case.fit(**options)
    monkeypatch.setattr("bigpen.solvers.gram.solver.COLUMN_SHARE", 0)
    monkeypatch.setattr("bigpen.solvers.gram.working_columns.COLUMN_SHARE", 0)
    monkeypatch.setattr("bigpen.solvers.gram.working_columns._SLAB_BYTES", 2000)
    monkeypatch.setattr("bigpen.engine.chunking.MAX_WIDTH", 17)
    threads = one_thread() if family == "cox" else nullcontext()
    with as_if_large(), threads, caplog.at_level(logging.INFO, "bigpen"):
        fit = case.fit(X if holder == "bed" else case.X, **options)
    assert caplog.text.count("scratch file") == 1
    assert_agree(fit, expected, case.X)


@pytest.mark.parametrize("name", ["penncath", "formats/plink2"])
def test_real_genotypes_give_the_fit_of_their_values(name, real_data, as_if_large, solvers):
    (file,) = [
        path for path in (real_data / name).iterdir() if ".bed" in path.name or ".pgen" in path.name
    ]
    X = bp.read(file)
    values = X.values.astype(float)
    filled = np.where(np.isnan(values), np.nanmean(values, axis=0), values)
    rng = np.random.default_rng(0)
    y = filled[:, rng.integers(X.shape[1], size=8)].sum(axis=1) + rng.standard_normal(len(X))
    options = {"cv": 3, "n_lambdas": 12, "lambda_ratio": 0.2, "tol": 1e-8}
    with as_if_large():
        fit = bp.regress(X, bp.Linear(y), **options)
    assert solvers[0].columns.is_selective
    assert np.isnan(values).any()
    assert_agree(fit, bp.regress(values, bp.Linear(y), **options), filled)


@pytest.mark.parametrize(("shift", "is_borrowed"), [(3, True), (1e7, False)])
def test_a_tall_float64_matrix_is_not_copied_unless_it_must_be_centred(
    shift, is_borrowed, as_if_large, monkeypatch
):
    case = simulate("logistic", n=400, p=20, extras=True)
    expected = case.fit(cv=2)
    monkeypatch.setattr("bigpen.engine.chunking.MAX_WIDTH", 7)
    if is_borrowed:
        monkeypatch.delattr("bigpen.solvers.gram.working_columns.hold_here")
    with as_if_large():
        fit = case.fit(case.X + shift, cv=2)
    assert fit.dataset.attrs["solver"] == "gram"
    np.testing.assert_allclose(case.link(fit, X=case.X + shift), case.link(expected), atol=1e-5)
