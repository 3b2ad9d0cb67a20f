"""Traits that share their reads get the results that they get alone."""

import gc
import pickle
import threading
import warnings
import weakref
from functools import partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from click.testing import CliRunner

import bigpen as bp
from bigpen.cli import main
from bigpen.engine.budget import Needs
from bigpen.engine.passes.allele_counts import AlleleCounts
from bigpen.engine.sharing.batches import SharedReads
from bigpen.families.logistic import LogisticLoss
from bigpen.solvers.path import PathSolver
from tests.oracles import genotypes, write_bed

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")

N, P = 240, 90
OPTIONS = {"n_lambdas": 6, "lambda_ratio": 0.2, "tol": 1e-8, "cv": 3}


@pytest.fixture(scope="module")
def study():
    calls, rng = genotypes(N, P), np.random.default_rng(1)
    signal = np.nan_to_num(calls[:, [3, 40, 77]]) - 1

    def with_gaps(values):
        return np.where(rng.random(N) < 0.15, np.nan, values)

    traits = {
        "height": bp.Linear(with_gaps(signal[:, 0] + rng.standard_normal(N))),
        "case": bp.Logistic(with_gaps(signal[:, 1] + rng.logistic(size=N) > 0)),
        "onset": bp.Cox(with_gaps(rng.exponential(np.exp(signal[:, 2]))), rng.random(N) < 0.7),
    }
    return calls, traits, pd.DataFrame({"age": rng.standard_normal(N)})


def assert_as_alone(fits, X, traits, **options):
    assert list(fits) == list(traits)
    for name, outcome in traits.items():
        together, alone = fits[name], bp.regress(X, outcome, **options)
        np.testing.assert_allclose(together.path.lambda_, alone.path.lambda_, rtol=1e-9)
        np.testing.assert_allclose(together.path.cv_mean, alone.path.cv_mean, rtol=1e-6)
        last = [fit.path.lambda_[-1] for fit in (together, alone)]
        np.testing.assert_allclose(together.coef(last[0]), alone.coef(last[1]), atol=1e-5)
        assert together.dataset.sample.equals(alone.dataset.sample)
        assert together.dataset.attrs["decisions"] == alone.dataset.attrs["decisions"]
        assert together.dataset.attrs["warnings"] == alone.dataset.attrs["warnings"]


FORMS = {
    "array": lambda calls: calls,
    "sparse": sp.csc_array,
    "chunks of samples": lambda calls: da.from_array(calls, (70, 40)),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_trait_gets_its_own_result(study, form, monkeypatch):
    monkeypatch.setattr("bigpen.solvers.screening._CHEAP_CELLS", 1)
    calls, traits, covariates = study
    X, options = FORMS[form](calls), OPTIONS | {"covariates": covariates, "min_maf": 0.1}
    assert_as_alone(bp.regress(X, traits, **options), X, traits, **options)


def test_hard_calls_are_swept_once_for_all(study, tmp_path, as_if_large, monkeypatch):
    monkeypatch.setattr("bigpen.engine.block_matrix.Matrix._keep", lambda *_: None)
    monkeypatch.setattr("bigpen.engine.chunking.MAX_WIDTH", 40)
    calls, traits, _ = study
    X = write_bed(tmp_path / "g.bed", calls)
    options = OPTIONS | {"cv": None, "validation": np.arange(N) % 4 == 0, "n_lambdas": 20}
    options |= {"max_missing": 0.015, "min_carriers": 20}
    with as_if_large():
        fits = bp.regress(X, traits, **options)
        assert_as_alone(fits, X, traits, **options)
        alone = [bp.regress(X, outcome, **options).passes for outcome in traits.values()]
    assert fits.passes < 1.5 * max(alone) < sum(alone)


def test_on_a_device(study, gpu, as_if_large):
    calls, traits, _ = study
    with as_if_large(), gpu():
        fits = bp.regress(calls, traits, **OPTIONS, min_carriers=20)
    assert_as_alone(fits, calls, traits, **OPTIONS, min_carriers=20)


def test_on_a_cluster(study, cluster, tmp_path, as_if_large):
    calls, traits, _ = study
    X = write_bed(tmp_path / "g.bed", calls)
    with as_if_large(), cluster():
        fits = bp.regress(X, traits, **OPTIONS)
    assert_as_alone(fits, X, traits, **OPTIONS)


def test_more_traits_than_the_budget_holds_go_in_batches(study):
    calls, traits, _ = study
    many = {f"{name}{k}": outcome for k in range(3) for name, outcome in traits.items()}
    roomy = bp.regress(calls, many, **OPTIONS)
    with bp.set_options(memory="1MB"):
        tight = bp.regress(calls, many, **OPTIONS)
    assert tight.passes >= 2 * roomy.passes
    for name in many:
        np.testing.assert_allclose(tight[name].path.cv_mean, roomy[name].path.cv_mean, rtol=1e-6)


def test_finished_results_beyond_their_share_wait_on_disk(study, monkeypatch):
    calls, traits, _ = study
    roomy = bp.regress(calls, traits, **OPTIONS)
    monkeypatch.setattr("bigpen.models.regression.finished._SHARE", 0)
    fits = bp.regress(calls, traits, **OPTIONS)
    held = weakref.ref(fits["case"].dataset.held_out_link.values)
    gc.collect()
    assert held() is None
    assert fits["case"] is fits["case"]
    for own in fits, pickle.loads(pickle.dumps(fits)):
        assert list(own) == list(traits)
        for name in traits:
            xr.testing.assert_identical(own[name].dataset, roomy[name].dataset)


def test_the_counts_of_the_first_pass_are_not_kept(study, monkeypatch):
    calls, traits, _ = study
    counts, alive = [], []
    close, sweep = AlleleCounts.close, PathSolver._sweep

    def remembering(self, result):
        own = close(self, result)
        counts.append(weakref.ref(own.missing.base))
        return own

    def looking(self, given):
        scores = sweep(self, given)  # by its end, every trait has left its first pass behind
        alive.append(sum(own() is not None for own in counts))
        return scores

    monkeypatch.setattr(AlleleCounts, "close", remembering)
    monkeypatch.setattr(PathSolver, "_sweep", looking)
    bp.regress(calls, traits, **OPTIONS)
    assert len(counts) == len(traits)
    assert max(alive) == 0


def test_a_fit_gets_the_threads_of_those_that_have_ended():
    weights, seen = np.ones(50), []

    def fit(passes, open_matrix):
        matrix = open_matrix(None, Needs(), compacts=False)
        for _ in range(passes):
            matrix.moments(weights)
            seen.append((passes, matrix.budget.threads))

    reads = SharedReads(np.eye(50), lambda whole, _, extra: whole.moments(weights, extra).extra)
    with dask.config.set(num_workers=4):
        list(reads.run([partial(fit, 1), partial(fit, 2)]))
    assert sorted(seen) == [(1, 2), (2, 2), (2, 4)]


def test_a_trait_that_fails_costs_no_other(study):
    calls, traits, _ = study
    hopeless = {"flat": bp.Linear(np.ones(N)), "typo": bp.Linear("hieght")}
    with pytest.warns(bp.DataWarning, match="'flat' could not be fitted.*constant"):
        fits = bp.regress(calls, hopeless | traits, **OPTIONS)
    assert list(fits) == list(traits) and list(fits.failed) == list(hopeless)
    with pytest.raises(KeyError, match="hieght"):
        fits["typo"]
    with pytest.raises(bp.InputError, match="No trait could be fitted"):
        bp.regress(calls, hopeless)
    with pytest.raises(bp.InputError, match=r"^metric must be"):
        bp.regress(calls, {"a": traits["height"], "b": traits["height"]}, metric="auc")


def test_a_bad_cell_ends_all_traits_and_their_threads(study):
    calls, traits, _ = study
    calls = calls.copy()
    calls[:, 5] = np.inf
    with pytest.raises(bp.InputError, match=r"infinite.*feature '5'"):
        bp.regress(calls, traits)
    for thread in threading.enumerate():
        if thread.name == "bigpen":
            thread.join(30)
            assert not thread.is_alive()


def test_warnings_name_their_trait_and_point_at_the_call(study):
    calls, traits, _ = study
    with warnings.catch_warnings(record=True, action="always") as caught:
        bp.regress(np.nan_to_num(calls), traits, **OPTIONS)
    assert any(str(own.message).startswith("'case': Left out") for own in caught)
    assert {own.filename for own in caught} == {__file__}


def test_each_trait_resumes_from_its_own_checkpoint(study, tmp_path):
    calls, traits, _ = study
    traits = {"../a/b": traits["height"], "case": traits["case"]}
    first, again = (bp.regress(calls, traits, **OPTIONS, checkpoint=tmp_path) for _ in range(2))
    assert len(list(tmp_path.glob("*/checkpoint.npz"))) == 2
    assert again.passes < first.passes
    np.testing.assert_array_equal(again["case"].coef(), first["case"].coef())


def test_the_command_writes_a_folder_for_each_trait(study, tmp_path):
    calls, traits, _ = study
    X = write_bed(tmp_path / "g.bed", calls)
    columns = {"<b>": traits["height"].y, "case": traits["case"].y, "flat": 1.0}
    pd.DataFrame({"IID": X.sample.values, **columns}).to_csv(tmp_path / "p.csv", index=False)
    words = ["regress", str(tmp_path / "g.bed"), "--samples", str(tmp_path / "p.csv")]
    words += ["--linear", "<b>", "--logistic", "case", "--linear", "flat", "--min-maf", "0.05"]
    words += ["--n-lambdas", "5", "--cv", "3", "--out", str(out := tmp_path / "out")]
    ran = CliRunner().invoke(main, words)
    assert ran.exit_code == 1 and "flat: not fitted" in ran.output
    assert pd.read_csv(out / "traits.csv").trait.tolist() == ["<b>", "case"]
    assert bp.load(out / "case" / "fit.zarr").dataset.attrs["settings"]["min_maf"] == 0.05
    assert (out / "%3Cb%3E" / "report.html").exists()
    assert not (out / "flat").exists()
    assert "<b>" not in (out / "report.html").read_text()
    assert CliRunner().invoke(main, words).exit_code == 2  # nothing is replaced unasked


@pytest.mark.parametrize("kind", [MemoryError, AssertionError, ZeroDivisionError])
@pytest.mark.parametrize("others", [[], ["height", "onset"]])
def test_a_fault_that_is_not_the_inputs_is_raised_as_it_is(study, monkeypatch, kind, others):
    calls, traits, _ = study

    def fail(self):
        raise kind("in the solver")

    monkeypatch.setattr(LogisticLoss, "initial_intercept", fail)
    chosen = {"typo": bp.Linear("hieght")} | {name: traits[name] for name in [*others, "case"]}
    with pytest.raises(kind, match="in the solver") as caught:
        bp.regress(calls, chosen, **OPTIONS)
    assert caught.value.__notes__ == ["This happened while the trait 'case' was fitted."]
    for thread in threading.enumerate():
        if thread.name == "bigpen":
            thread.join(30)
            assert not thread.is_alive()
