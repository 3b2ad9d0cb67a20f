import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import bigpen as bp
from bigpen.cli import main
from bigpen.data.inputs.levels import coordinate_values

pytestmark = pytest.mark.filterwarnings("error::bigpen.DataWarning")

VALUES = pd.DataFrame(np.arange(8.0).reshape(4, 2), [*"abcd"], ["g1", "g2"])
FACTORS = {
    "words": pd.Categorical(["wt", "ko", None, "wt"], ["wt", "unused", "ko"]),
    "numbers": pd.Categorical([10, 2, 2, None], [10, 2], ordered=True),
    "flags": pd.Categorical([True, False, True, True], [True, False]),
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    VALUES.to_csv("m.csv")
    (tmp_path / "s.csv").write_text("id,donor,line\na,10,wt\nb,2,ko\nc,NA,ko\nd,2,wt\n")


def factor(X, name):
    return coordinate_values(X[name])


@pytest.mark.parametrize("name", FACTORS)
@pytest.mark.parametrize("form", ["frame", "two frames", "anndata", "array"])
def test_levels_survive_reading_and_the_store(name, form):
    table = pd.DataFrame({"id": VALUES.index, "f": FACTORS[name]})
    source, samples = "m.csv", None
    if form == "anndata":
        source = anndata.AnnData(VALUES, table.set_index("id").rename_axis(None))
    elif form == "array":
        source = xr.DataArray(VALUES, dims=("sample", "feature"))
        source = source.assign_coords(f=("sample", FACTORS[name]))
    else:
        samples = table[::-1] if form == "frame" else ["s.csv", table[::-1]]
    bp.convert(source, "m.zarr", samples=samples)
    for X in bp.read(source, samples=samples), bp.read("m.zarr"):
        pd.testing.assert_extension_array_equal(factor(X, "f"), FACTORS[name])
        assert list(factor(X, "f").categories) == list(FACTORS[name].categories)
    assert xr.open_zarr("m.zarr").f.values[0] == FACTORS[name][0]


@pytest.mark.filterwarnings("ignore:.*Zarr")
@pytest.mark.parametrize("name", FACTORS)
def test_xarray_can_write_those_of_anndata(name):
    obs = pd.DataFrame({"f": FACTORS[name]}, VALUES.index)
    anndata.AnnData(VALUES, obs).write_h5ad("m.h5ad")
    X = bp.read("m.h5ad")
    X.to_zarr("plain.zarr", consolidated=False)
    X.drop_attrs(deep=False).to_netcdf("plain.nc", engine="scipy")
    for written in bp.read("plain.zarr"), xr.load_dataarray("plain.nc"):
        pd.testing.assert_extension_array_equal(factor(written, "f"), FACTORS[name])


def test_they_are_plain_arrays():
    X = bp.read("m.csv", samples="s.csv", factors={"line": ["wt", "ko"], "g2": None})
    assert X.line.str.upper().values.tolist() == ["WT", "KO", "KO", "WT"]
    assert list(factor(X[1:], "line").categories) == ["wt", "ko"]
    for computed in X.line == "wt", X.line.str.upper(), X.g2.astype(float), X.g2 + 1:
        assert isinstance(coordinate_values(computed), np.ndarray)


def test_factors():
    X = bp.read("m.csv", samples="s.csv", factors=["donor", "g2"])
    assert (list(factor(X, "donor").categories), list(factor(X, "donor").codes)) == (
        [2, 10],
        [1, 0, -1, 0],
    )
    assert (list(X.feature.values), list(factor(X, "g2"))) == (["g1"], [1, 3, 5, 7])
    assert X.sel(sample=X.donor == 2).values.tolist() == [[2], [6]]
    with pytest.raises(bp.InputError, match="Did you mean 'donor'"):
        bp.read("m.csv", samples="s.csv", factors="doner")
    with pytest.raises(bp.InputError, match="the samples have 'ko', 'wt'"):
        bp.read("m.csv", samples="s.csv", factors={"line": ["wt", "KO"]})


def test_factors_on_the_command_line():
    line = "convert m.csv m.zarr --samples s.csv --factors donor=10,2 line=wt,ko --where donor=2"
    assert CliRunner().invoke(main, line.split(), catch_exceptions=False).exit_code == 0
    X = bp.read("m.zarr")
    assert (list(factor(X, "line")), list(factor(X, "line").categories)) == (
        ["ko", "wt"],
        ["wt", "ko"],
    )
    assert "keeps 2 of 4 samples" in X.attrs["bigpen_decisions"][-1]
    assert "2 levels: '10', '2'" in CliRunner().invoke(main, ["info", "m.zarr"]).stdout


@pytest.mark.parametrize("mark", ["'--", "--", "Not Reported", "[Discrepancy]", "?"])
def test_placeholders_are_missing(tmp_path, mark):
    (tmp_path / "s.csv").write_text(f"id,stage,days\na,I,5\nb,{mark},{mark}\nc,II,7\nd,I,8\n")
    X = bp.read("m.csv", samples="s.csv", factors=["stage"])
    assert list(factor(X, "stage").codes) == [0, -1, 1, 0]
    np.testing.assert_array_equal(X.days, [5, np.nan, 7, 8])
