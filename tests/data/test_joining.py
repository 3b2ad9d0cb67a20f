import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigpen as bp


@pytest.fixture
def join(tmp_path):
    """Join a table to a matrix whose first feature numbers its samples."""

    def join(ids, table, **keywords):
        path = tmp_path / "m.csv"
        pd.DataFrame([range(len(ids)), [9] * len(ids)], ["A", "B"], ids).to_csv(path)
        return bp.read(path, samples=pd.DataFrame(table), **keywords)

    return join


def test_unmatched_are_counted(join):
    with pytest.warns(bp.DataWarning) as caught:
        X = join(["S1", "S2", "S3"], {"y": [2, 7, 1], "who": ["S3", "S9", "S2"]})
    assert X.values[:, 0].tolist() == X.y.values.tolist() == [1, 2]
    assert "1 of the matrix's 3 samples" in str(caught[0].message)
    assert "'S9'" in str(caught[1].message)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["TCGA.AB.2802", "TCGA.AB.2803"], ["TCGA-AB-2802", "TCGA-AB-2803"]),
        (["TCGA-AB-2802-03A-01T", "TCGA-AB-2803-03B-01T"], ["TCGA-AB-2802", "TCGA-AB-2803"]),
        (["/data/s1.sorted.bam", "/data/s2.sorted.bam"], ["s1", "s2"]),
        (["treated1", "treated2"], ["treated1fb", "treated2fb"]),
        (["X1.a", "X2.b"], ["1-a", "2-b"]),
        (["007", "012"], [7, 12]),
    ],
)
def test_respelled_ids(join, ours, theirs):
    with pytest.warns(bp.DataWarning, match="is taken to be"):
        X = join(ours, {"id": theirs[::-1], "y": [1, 0]})
    assert list(X["sample"].values) == ours
    assert list(X.y.values) == [0, 1]


@pytest.mark.parametrize(
    ("ours", "table", "message"),
    [
        (["TCGA-AB-2802-01A", "TCGA-AB-2802-11A"], {"id": ["TCGA-AB-2802"]}, "one to one"),
        (["S1", "S2"], {"id": ["S1", "S2", "S2"]}, "more than one row"),
        (["S1", "S2"], {"a": ["S1", "S2"], "b": ["S2", "S1"]}, "two ways"),
        (["S1", "S2"], {"id": ["P1", "P2"]}, "'S1'.*'P1'"),
        (["S10", "S20"], {"id": ["S1", "S2"]}, "No column"),
        (["S1_tumour", "S2_tumour"], {"id": ["S1_normal", "S2_normal"]}, "No column"),
        (["0", "1"], {"y": [5, 6]}, "position"),
    ],
)
def test_no_single_reading(join, ours, table, message):
    with pytest.raises(bp.InputError, match=message):
        join(ours, table)


def test_position_only_when_asked(tmp_path):
    path, table = tmp_path / "m.csv", pd.DataFrame({"y": [0, 1, 2]})
    path.write_text("0.5,2\n3,4\n5,6\n")
    with pytest.raises(bp.InputError, match="join='position'"):
        bp.read(path, samples=table)
    X = bp.read(path, samples=table, features=pd.DataFrame({"gene": ["A", "B"]}), join="position")
    assert X.values.tolist() == [[0.5, 2], [3, 4], [5, 6]]
    assert list(X.gene.values) == ["A", "B"]
    with pytest.raises(bp.InputError, match=r"3 samples.*1 row"):
        bp.read(path, samples=table[:1], join="position")


def test_features_are_kept(join):
    features = pd.DataFrame({"symbol": ["TP53"], "size": pd.array([3], "Int64")}, ["B"])
    with pytest.warns(bp.DataWarning, match="lacks 1 of"):
        X = join(["S1", "S2"], {"id": ["S1", "S2"]}, features=features)
    np.testing.assert_array_equal(X["size"], [np.nan, 3])
    assert X.gene.fillna("").values.tolist() == ["", "TP53"]


def test_a_range_is_ids_unless_it_counts_from_zero(tmp_path):
    def convert(first, labels=lambda index: index):
        ids, y = labels(pd.RangeIndex(first, first + 3)), np.array([2, 0, 1])
        X = xr.DataArray([[0], [1], [2]], {"sample": ids}, ("sample", "feature"))
        table = pd.DataFrame({"id": y + first, "y": y + 0.5})
        return bp.convert(X, tmp_path / "x.zarr", samples=table, overwrite=True)

    for X in convert(1), convert(0, lambda index: index.astype(str)):
        assert X.y.values.tolist() == [0.5, 1.5, 2.5]
    with pytest.raises(bp.InputError, match=r"no sample IDs.*make them text"):
        convert(0)
