import errno
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

import bigpen as bp
from bigpen.solvers.working_set import WorkingSetSolver
from tests.oracles import assert_agree, penalties, simulate

OPTIONS = {"groups": penalties(200)["overlap"], "cv": 3, "n_lambdas": 40, "lambda_ratio": 0.2}
KILLED_IN_THE_THIRD_SAVE = """
import os, signal, sys
from tests.models.fitting.test_checkpoint import OPTIONS, simulate
saves = []
os.fsync = lambda _: saves.append(1) or len(saves) < 3 or os.kill(os.getpid(), signal.SIGKILL)
simulate("cox", p=200, extras=True).fit(checkpoint=sys.argv[1], **OPTIONS)
"""


@pytest.fixture
def case():
    return simulate("cox", p=200, extras=True)


def test_a_killed_fit_resumes_without_redoing_its_work(case, tmp_path, monkeypatch):
    command = [sys.executable, "-c", KILLED_IN_THE_THIRD_SAVE, tmp_path]
    assert subprocess.run(command, cwd=Path(__file__).parents[3]).returncode == -signal.SIGKILL
    expected, solved, solve = case.fit(**OPTIONS), set(), WorkingSetSolver.solve

    def spy(self, runs, *arguments):
        solved.update(lam for run in runs for lam in run.lambdas)
        return solve(self, runs, *arguments)

    monkeypatch.setattr(WorkingSetSolver, "solve", spy)
    fit = case.fit(da.from_array(case.X, chunks=(17, 60)), checkpoint=tmp_path, **OPTIONS)
    assert_agree(fit, expected, case.X)
    np.testing.assert_allclose(fit.out_of_fold(), expected.out_of_fold(), atol=1e-5)
    assert [lam in solved for lam in fit.path.lambda_.values] == [False] * 20 + [True] * 20
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.npz"]


def test_other_data_or_settings_are_refused(case, tmp_path):
    fit = case.fit(checkpoint=tmp_path, **OPTIONS)
    one_cell, swapped = case.X.copy(), case.X.copy()
    one_cell[5, 150] += 0.001
    swapped[:, [10, 11]] = swapped[:, [11, 10]]
    for other, options, cause in [
        (replace(case, X=one_cell), {}, "values of X"),
        (replace(case, X=swapped), {}, "values of X"),
        (replace(case, event=1 - case.event), {}, "outcome"),
        (replace(case, ties="breslow"), {}, "outcome"),
        (replace(case, C=case.C[::-1]), {}, "covariates"),
        (case, {"tol": 1e-6}, "tol"),
        (case, {"seed": 1}, "seed, folds"),
        (case, {"metric": "cindex"}, "metric"),
        (case, {"groups": None}, "groups"),
        (case, {"standardize": False}, "scaling"),
    ]:
        with pytest.raises(bp.InputError, match=f"another fit, which differs in: {cause}"):
            other.fit(checkpoint=tmp_path, **OPTIONS | options)
    assert_agree(case.fit(checkpoint=tmp_path, **OPTIONS), fit, case.X)


def test_reordered_samples_are_refused(tmp_path):
    case = simulate("linear")
    case.fit(checkpoint=tmp_path)
    with pytest.raises(bp.InputError, match="order of samples"):
        case.fit(case.X[::-1], checkpoint=tmp_path)


def test_a_damaged_checkpoint_is_an_error(case, tmp_path):
    case.fit(checkpoint=tmp_path)
    file = tmp_path / "checkpoint.npz"
    whole = file.read_bytes()
    for content in whole[:2000], b"", whole[:200] + b"?" + whole[201:]:
        file.write_bytes(content)
        with pytest.raises(bp.InputError, match="npz is damaged"):
            case.fit(checkpoint=tmp_path)


def test_a_full_disk_leaves_the_last_checkpoint_whole(case, tmp_path, monkeypatch):
    saves = []

    def fsync(_):
        saves.append(1)
        if len(saves) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fsync)
    with pytest.raises(OSError, match=r"checkpoint\.npz: the disk is full"):
        case.fit(checkpoint=tmp_path, **OPTIONS)
    assert_agree(case.fit(checkpoint=tmp_path, **OPTIONS), case.fit(**OPTIONS), case.X)
    assert len(saves) == 2 + 3


@pytest.mark.parametrize("method", [bp.regress, bp.gene_pairs])
def test_samples_without_a_say_in_the_gradient_are_compared_too(method, tmp_path):
    rng = np.random.default_rng(0)
    X, y, held = rng.integers(1, 300, (80, 6)) * 1.0, np.arange(80) % 2, np.arange(80) >= 50

    def fit(X=X, weights=None):
        outcome = bp.Logistic(y, weights=np.ones(80) if weights is None else weights)
        return method(X, outcome, validation=held, n_lambdas=3, checkpoint=tmp_path)

    first = fit()
    for rows in [60, 61], [0, 2]:  # two who validate, and two with the same outcome
        exchanged = X.copy()
        exchanged[rows, 3] = X[rows[::-1], 3]
        with pytest.raises(bp.InputError, match="differs in: cells of X"):
            fit(exchanged)
    with pytest.raises(bp.InputError, match="differs in: weights of the validation samples"):
        fit(weights=1.0 + (np.arange(80) == 70))
    again = fit(da.from_array(X.astype(np.int16), chunks=(30, 4)))
    np.testing.assert_allclose(again.path.cv_mean, first.path.cv_mean)


@pytest.mark.parametrize("small_file_bytes", [0, 10**6])
def test_only_a_file_s_content_counts(small_file_bytes, tmp_path, monkeypatch, caplog):
    from bed_reader import to_bed

    monkeypatch.setattr("bigpen.io.libraries._SMALL_FILE_BYTES", small_file_bytes)
    monkeypatch.setattr("bigpen.io.libraries._PIECE_BYTES", 8)
    calls = np.random.default_rng(0).binomial(2, 0.3, (40, 6)).astype(np.int8)
    (here := tmp_path / "here").mkdir()
    to_bed(bed := here / "c.bed", calls)
    options = {"cv": None, "n_lambdas": 3, "checkpoint": tmp_path / "saved"}
    X, outcome = bp.read(bed), bp.Linear(calls[:, 0] + np.sin(np.arange(40)))
    bed.chmod(0o640)
    (tmp_path / "link").hardlink_to(bed)
    assert str(tmp_path) not in bp.regress(X, outcome, **options).dataset.attrs["source"]

    with caplog.at_level("INFO", "bigpen"):
        bp.regress(bp.read(shutil.copytree(here, tmp_path / "there")), outcome, **options)
    assert "3 of 3 λ values are done" in caplog.text

    status = bed.stat()
    to_bed(bed, calls[::-1].copy())
    os.utime(bed, ns=(status.st_atime_ns, status.st_mtime_ns))
    with pytest.raises(bp.InputError, match="has changed since it was opened"):
        X.compute()
