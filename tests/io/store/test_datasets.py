import csv
import errno

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigpen as bp
from bigpen.io.atomic import atomic_file
from bigpen.io.store.datasets import read_dataset, write_dataset
from bigpen.io.text.csv_output import write_csv


def test_round_trip(tmp_path):
    dataset = xr.Dataset(
        {
            "a/b": (("row", "λ"), np.arange(6.0).reshape(3, 2).T.copy().T, {"units": "days"}),
            "text": ("row", np.array(["", np.nan, "é" * 5000], object)),
            "mixed": ("row", np.array([True, np.nan, "x"], object)),
            "fixed": ("row", np.array(["a", "bc", ""])),
            "flag": ("row", [True, False, True]),
            "when": ("row", pd.to_datetime(["2020-01-02", None, "1960-05-06"])),
            "span": ("row", np.array([1, 2, 3], "m8[s]")),
            "empty": (("none", "λ"), np.empty((0, 2))),
            "flat": (("λ", "none"), np.empty((2, 0), object)),
            "long": ("cell", np.arange(300_000, dtype=np.uint32)),
            "number": 1.5,
            "word": "w",
        },
        {"row": [0, 1, 2], "λ": [0.5, np.nan], "..": ("row", [3, 2, 1])},
        {"nested": {"a": [1, None, "b"]}, "count": np.int64(3), "limit": np.inf},
    )
    write_dataset(dataset, tmp_path / "d.zarr", kind="result", version=1, overwrite=False)
    back = read_dataset(tmp_path / "d.zarr", kind="result", version=2)
    xr.testing.assert_identical(back, dataset)
    assert dict(back.dtypes) == dict(dataset.dtypes)
    assert xr.open_zarr(tmp_path / "d.zarr").load().number == 1.5


def test_kinds_stay_apart(tmp_path):
    write_dataset(xr.Dataset(), tmp_path / "d", kind="result", version=1, overwrite=False)
    with pytest.raises(bp.InputError, match="holds a bigpen result"):
        bp.read(tmp_path / "d")
    with pytest.raises(bp.InputError, match="never overwritten"):
        write_dataset(xr.Dataset(), tmp_path / "d", kind="matrix", version=1, overwrite=True)


def test_full_disk_keeps_the_earlier_file(write):
    path = write("old")
    with pytest.raises(OSError, match=r"matrix\.txt: the disk is full"), atomic_file(path) as new:
        new.write_text("ne")
        raise OSError(errno.ENOSPC, "")
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def test_formulas_stay_text(tmp_path):
    frame = pd.DataFrame(
        {"=SUM(A1)": pd.Categorical(["@x", "a\r=1"]), "coef": [-0.1, 1e-30]},
        pd.Index(["-1+1", "TP53"], name="feature"),
    )
    write_csv(frame, tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [
            ["feature", "'=SUM(A1)", "coef"],
            ["'-1+1", "'@x", "-0.1"],
            ["TP53", "a\r=1", "1e-30"],
        ]
    assert frame.iloc[0, 0] == "@x"
