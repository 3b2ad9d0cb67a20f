"""The recipes of docs/extending.md, followed to the letter, and the rules that keep them short."""

import ast
import runpy
import subprocess
import sys
from contextlib import nullcontext

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from sklearn.metrics import mean_gamma_deviance

import bigpen as bp
from bigpen.cli import main
from bigpen.data import kernel_cache
from bigpen.data.lazy import selection_of
from bigpen.engine.blocks import choosing
from bigpen.families.registry import FAMILIES, Entry
from bigpen.io.readers import registry
from tests.recipes import ROOT, add_file

PACKAGE = ROOT / "bigpen"
N, P = 120, 12


@pytest.fixture(scope="module")
def gamma_family(tmp_path_factory):
    folder = tmp_path_factory.mktemp("family")
    with pytest.MonkeyPatch.context() as patch:
        line = add_file("A family", folder, patch)
        [(name, entry)] = eval(f"{{{line}}}", {"Entry": Entry}).items()
        patch.setitem(FAMILIES, name, entry)
        with pytest.MonkeyPatch.context() as compiling:  # leave nothing in the real cache
            compiling.setattr(kernel_cache, "cache_root", lambda: folder)
            assert entry.outcome_class()._loss(np.ones(2)).pointer
        yield


@pytest.fixture(scope="module")
def npy_reader(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        line = add_file("A reader", tmp_path_factory.mktemp("reader"), patch)
        patch.setattr(registry, "FORMATS", [*ast.literal_eval(line), *registry.FORMATS])
        yield


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((N, P))).add_prefix("g").add_prefix("s", axis=0)
    return X, rng.gamma(5, np.exp(1 + 0.6 * X.g2 - 0.4 * X.g7) / 5)


def test_a_new_family_finds_the_optimum(gamma_family, study):
    X, y = study
    rng = np.random.default_rng(1)
    weights, offset = rng.uniform(0.5, 2, N), rng.normal(0, 0.2, N)
    outcome = bp.Gamma(y, weights=weights, offset=offset)
    fit = bp.regress(X, outcome, cv=None, lambdas=[0.05], standardize=False, tol=1e-9)
    coef, intercept = cp.Variable(P), cp.Variable()
    eta = X.to_numpy() @ coef + intercept + offset
    loss = weights / weights.sum() @ (cp.multiply(y, cp.exp(-eta)) + eta)
    problem = cp.Problem(cp.Minimize(loss + 0.05 * cp.norm1(coef)))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    np.testing.assert_allclose(fit.coef(), coef.value, atol=1e-5)
    mean = fit.predict(X, kind="response", offset=offset)
    np.testing.assert_allclose(mean, np.exp(eta.value), rtol=1e-4)
    with pytest.raises(bp.InputError, match="not positive"):
        bp.regress(X, bp.Gamma(y - 1))


def test_a_new_family_is_scored_saved_and_reported(gamma_family, study, tmp_path):
    X, y = study
    table = X.assign(cost=y)
    first = bp.regress(table[:80], bp.Gamma("cost"), cv=3, n_lambdas=10)
    first.save(tmp_path / "fit.zarr")
    fit = bp.load(tmp_path / "fit.zarr")
    assert repr(fit) == repr(first) and repr(fit).startswith("Gamma lasso")
    assert set(fit.selected().index[:2]) == {"g2", "g7"}

    held_out = fit.out_of_fold(kind="response")
    assert fit.path.cv_mean.min() == pytest.approx(mean_gamma_deviance(y[:80], held_out), rel=1e-5)
    deviance = mean_gamma_deviance(y[80:], fit.predict(X[80:], kind="response"))
    assert fit.score(table[80:]) == pytest.approx(deviance)
    validation = fit.validate(table[80:], bootstraps=40)
    assert validation.score.low < validation.score.estimate == pytest.approx(deviance)

    drawn = fit.plot("predicted").collections[0].get_offsets()[:, 0]
    np.testing.assert_allclose(np.sort(drawn), np.sort(held_out), rtol=1e-6)
    for result in fit, validation:
        result.report(tmp_path / "report.html")
        assert "against its prediction" in (tmp_path / "report.html").read_text()


def test_a_new_family_has_its_flag(gamma_family, study, tmp_path):
    X, y = study
    X.to_csv(tmp_path / "X.csv", index_label="id")
    pd.DataFrame({"id": X.index, "cost": y}).to_csv(tmp_path / "samples.csv", index=False)
    # A command reads the table when it is imported.
    regress = runpy.run_path(ROOT / "bigpen/cli/regression.py")["regress"]
    words = f"{tmp_path}/X.csv --samples {tmp_path}/samples.csv --gamma cost --out {tmp_path}/out"
    done = CliRunner().invoke(regress, [*words.split(), "--cv", "3"], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    expected = bp.regress(X, bp.Gamma(y), cv=3).coef()
    np.testing.assert_allclose(bp.load(tmp_path / "out/fit.zarr").coef(), expected, atol=1e-4)


def test_a_result_of_an_unknown_family_asks_for_a_newer_version(study):
    X, y = study
    fit = bp.regress(X, bp.Linear(y), cv=None, n_lambdas=3)
    fit.dataset.attrs["family"] = "tweedie"
    with pytest.raises(bp.InputError, match="tweedie outcome, which needs a newer bigpen"):
        fit.predict(X)


def test_a_new_reader_serves_selections_fits_and_conversion(npy_reader, study, tmp_path):
    values, y = study[0].to_numpy(), study[1]
    np.save(file := tmp_path / "X.npy", values)
    X = bp.read(file, samples=pd.DataFrame({"cost": y}), join="position")
    part = X.isel(sample=[5, 1], feature=[7, 2])
    assert selection_of(part.data) is not None  # so the engine reads these columns alone
    np.testing.assert_array_equal(part, values[[5, 1]][:, [7, 2]])
    path = {"cv": None, "lambdas": [0.1], "tol": 1e-9}
    fit, expected = (
        bp.regress(X, bp.Linear("cost"), **path),
        bp.regress(values, bp.Linear(y), **path),
    )
    np.testing.assert_allclose(fit.coef(), expected.coef(), atol=1e-7)
    done = CliRunner().invoke(main, ["convert", str(file), str(tmp_path / "X.zarr")])
    assert done.exit_code == 0, done.output
    np.testing.assert_array_equal(bp.read(tmp_path / "X.zarr"), values)

    with pytest.raises(bp.InputError, match="layer= is for AnnData"):
        bp.read(file, layer="raw")
    file.write_bytes(file.read_bytes()[:-100])
    with pytest.raises(bp.InputError, match=r"X\.npy as a NumPy file.*Copy it again"):
        bp.read(file)


def test_a_new_reader_may_take_a_format_that_was_refused(npy_reader, tmp_path, monkeypatch):
    np.save(file := tmp_path / "X.npy", np.eye(3))
    monkeypatch.setattr("bigpen.io.foreign._SIGNATURES", [(rb"\x93NUMPY", "NumPy's", "")])
    np.testing.assert_array_equal(bp.read(file), np.eye(3))
    monkeypatch.setattr(registry, "FORMATS", registry.FORMATS[1:])
    with pytest.raises(bp.InputError, match="is NumPy's, which bigpen does not read"):
        bp.read(file)


def test_each_family_is_listed_under_its_stored_name():
    assert all(entry.outcome_class()._loss.name == name for name, entry in FAMILIES.items())


def test_the_help_needs_no_family():
    code = "import sys, bigpen.cli; assert not {'numba', 'xarray'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


def compares_a_family(source):
    """A table that is keyed by names compares them too."""
    parts = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Compare | ast.MatchValue):
            parts += ast.walk(node)
        elif isinstance(node, ast.Dict):
            parts += node.keys
    return any(isinstance(part, ast.Constant) and part.value in FAMILIES for part in parts)


def test_no_family_is_compared_by_name_outside_its_folder():
    assert all(map(compares_a_family, ['a == "cox"', 'a in ("x", "linear")', '{"poisson": 1}']))
    found = {
        file.relative_to(PACKAGE).as_posix()
        for file in PACKAGE.rglob("*.py")
        if file.parent != PACKAGE / "families" and compares_a_family(file.read_text())
    }
    assert not found


def test_a_new_storage_is_chosen_and_gives_the_same_fit(gpu, as_if_large, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    X = np.where(rng.random((N, P)) < 0.02, np.nan, rng.poisson(30, (N, P)))
    outcome = bp.Linear(np.nan_to_num(X[:, 3], nan=30) + rng.standard_normal(N))
    line = add_file("A storage", tmp_path, monkeypatch)
    with pytest.warns(bp.DataWarning, match="missing cells"):
        expected = bp.regress(X, outcome, cv=2, tol=1e-8, lambdas=[1, 0.1])
    monkeypatch.setattr(choosing, "STORAGES", [*choosing.STORAGES, *ast.literal_eval(line)])
    for device in gpu, nullcontext:
        with device(), as_if_large(), pytest.warns(bp.DataWarning, match="missing cells"):
            fit = bp.regress(X, outcome, cv=2, tol=1e-8, lambdas=[1, 0.1])
        assert fit.dataset.attrs["storage"].startswith("counts at one byte")
        np.testing.assert_allclose(fit.path.objective, expected.path.objective, rtol=1e-10)
        np.testing.assert_allclose(fit.path.cv_mean, expected.path.cv_mean, rtol=1e-6)
