"""What a user of xarray would write gives the fit of the bare arrays."""

import inspect
from types import SimpleNamespace

import IPython
import numpy as np
import pytest
import xarray as xr

import bigpen as bp
from bigpen.data import progress

PATH = {"cv": None, "n_lambdas": 3, "lambda_ratio": 0.1}


@pytest.fixture(scope="module")
def ds():
    rng = np.random.default_rng(0)
    beta, (age, bmi) = rng.standard_normal((40, 6)), rng.standard_normal((2, 40))
    columns = {"age": age, "bmi": bmi, "y": beta[:, 0] + age + 0.5 * rng.standard_normal(40)}
    variables = {name: ("sample", own) for name, own in columns.items()}
    variables |= {"beta": (("sample", "cpg"), beta), "region": ("cpg", [*"aabbcc"])}
    return xr.Dataset(variables, {"sample": [f"s{i}" for i in range(40)], "cpg": [*"uvwxyz"]})


def test_every_spelling_gives_one_fit(ds):
    table = np.column_stack([ds.age, ds.bmi])
    bare = bp.regress(
        ds.beta.values, bp.Linear(ds.y.values), groups=ds.region.values, covariates=table, **PATH
    )
    named = {"covariates": ["age", "bmi"], "groups": "region"} | PATH
    listed = {"covariates": [ds.age[::-1], ds.bmi], "groups": ds.region} | PATH
    fits = [
        bp.regress(ds, bp.Linear("y"), **named),
        bp.regress(ds.rename(beta="X").assign(other=2 * ds.beta), bp.Linear("y"), **named),
        bp.regress(ds.beta.T, bp.Linear(ds.y), **listed),
    ]
    expected = bare.predict(ds.beta.values, covariates=table).values
    for fit in fits:
        assert fit.selected().index[0] == "u"
        assert fit.predict(ds).values == pytest.approx(expected)
        one = fit.predict(ds.sel(sample="s3"))
        assert one.to_series().to_dict() == pytest.approx({"s3": expected[3]})


def test_what_is_unclear_is_refused(ds):
    unclear = {
        "'beta', 'other'": ds.assign(other=ds.beta),
        "neither is 'sample'": ds.rename(sample="patient"),
        "give a list": ds.beta.isel(cpg=0),
        "one sample with a list": ds.assign(position=("cpg", range(6))).isel(sample=0),
    }
    for words, X in unclear.items():
        with pytest.raises(bp.InputError, match=words):
            bp.regress(X, bp.Linear("y"), **PATH)


def test_help_and_summaries_are_short(ds):
    assert "ShapedArray" not in str(inspect.signature(bp.regress))
    X = bp.read(ds.beta.rename(cpg="feature"))
    assert "was read as" not in str(bp.regress(X, bp.Linear(ds.y), **PATH))


def test_the_bar_counts_lambdas(ds, monkeypatch):
    bars, make = [], progress.progress_bar
    assert progress.progress_bar("Fitting", 1, "λ").disable  # IPython is imported, but not running
    monkeypatch.setattr(IPython, "get_ipython", lambda: SimpleNamespace(kernel=object()))
    monkeypatch.setattr(progress, "progress_bar", lambda *own: bars.append(make(*own)) or bars[-1])
    with progress.Progress("Fitting", 11 * 100, 0, "λ", 11) as shown:
        for _ in range(11 * 7):
            shown.advance(1)
        assert (bars[0].n, bars[0].total, bars[0].initial) == (7, 100, 1)
