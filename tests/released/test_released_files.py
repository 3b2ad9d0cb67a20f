"""Files that a released bigpen wrote, from simulated data. They are never written again."""

import logging
import tarfile
from pathlib import Path

import numpy as np
import pytest

import bigpen as bp
from tests.oracles import assert_agree


@pytest.fixture
def folder(tmp_path):
    with tarfile.open(Path(__file__).parent / "version-1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def refit(X, **keywords):
    outcome = bp.Cox("time", "event", strata="site", start="start")
    options = {"cv": 2, "n_lambdas": 20, "lambda_ratio": 0.1, "tol": 1e-8}
    return bp.regress(X, outcome, groups="group", **options, **keywords)


def test_the_store_gives_the_saved_result(folder):
    X, saved = bp.read(folder / "matrix.zarr"), bp.load(folder / "fit.zarr")
    fit = refit(X)
    assert_agree(saved, fit, X.values)
    np.testing.assert_allclose(saved.predict(X), fit.predict(X), atol=1e-5)
    saved.report(folder / "report.html")


def test_the_checkpoint_resumes(folder, caplog):
    X = bp.read(folder / "matrix.zarr")
    with caplog.at_level(logging.INFO, "bigpen"):
        fit = refit(X, checkpoint=folder / "checkpoint")
    assert "10 of 20 λ values are done" in caplog.text
    assert_agree(bp.load(folder / "fit.zarr"), fit, X.values)
