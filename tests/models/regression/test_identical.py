"""A selected variant names those that it stands for, against a comparison of all columns."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import bigpen as bp
from tests.oracles import genotypes

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
OPTIONS = {"cv": None, "n_lambdas": 5, "lambda_ratio": 0.02}


@pytest.fixture(scope="module")
def study():
    rng, calls = np.random.default_rng(0), genotypes(200, 60, missing=0.02)
    calls[:, 30:] = np.eye(200)[:, rng.integers(20, size=30)]  # variants of one carrier
    calls[:, 11], calls[:, 25] = calls[:, 3], 2 - calls[:, 3]
    calls[:, 12] = np.roll(calls[:, 3], 1)  # the same counts in other people
    y = np.nan_to_num(calls[:, 3] + calls[:, 12]) + rng.standard_normal(200)
    return pd.DataFrame(calls).add_prefix("rs"), y


def alike(X, name):
    return [k for k in X if k != name and (X[k].equals(X[name]) or X[k].equals(2 - X[name]))]


@pytest.mark.parametrize("held", ["as floats", "packed", "not at all"])
def test_each_selected_variant_lists_its_copies(study, held, as_if_large, monkeypatch):
    X, y = study
    monkeypatch.setattr("bigpen.engine.block_matrix.Matrix.is_resident", held != "not at all")
    with nullcontext() if held == "as floats" else as_if_large():
        listed = bp.regress(X, bp.Linear(y), **OPTIONS).selected().identical
    assert listed.to_dict() == {name: ";".join(alike(X, name)) for name in listed.index}
    assert listed["rs12"] == ""
    assert listed.str.contains("rs25|rs11").any()
    assert (listed != "").sum() > 3


def test_they_are_saved_and_reported_also_for_several_responses(study, tmp_path):
    X, y = study
    fit = bp.regress(X, bp.Multinomial(np.digitize(y, np.quantile(y, [0.3, 0.6]))), **OPTIONS)
    fit.save(tmp_path / "fit.zarr")
    loaded = bp.load(tmp_path / "fit.zarr")
    listed = loaded.selected().identical
    assert listed.to_dict() == {name: ";".join(alike(X, name)) for name in listed.index}
    assert "stands for them all" in loaded._tables()["selected"].note


def test_distinct_features_get_no_such_column(study):
    X, y = study
    assert "identical" not in bp.regress(X.iloc[:, :11], bp.Linear(y), **OPTIONS).selected()
