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


@pytest.fixture
def read(tmp_path):
    """Read a matrix and tables that are given as text."""

    def read(matrix, **tables):
        for name, text in {"matrix": matrix, **tables}.items():
            (tmp_path / name).write_text(text, "utf-8")
        return bp.read(tmp_path / "matrix", **{name: tmp_path / name for name in tables})

    return read


@pytest.mark.parametrize(
    ("matrix", "table"),
    [
        ('"",A,B\n3,5,6\n1,7,8\n9,5,5\n', '"",y\n1,0.5\n2,1.5\n3,2.5\n'),
        ("id,A,B\n2,5,6\n0,7,8\n1,5,5\n", "Unnamed: 0,y\n0,0.5\n1,1.5\n2,2.5\n"),
        ("A,B\n1,5,6\n2,7,8\n3,5,5\n", "patient,y\n3,0.5\n1,1.5\n7,2.5\n"),
    ],
)
def test_row_numbers_are_no_ids(read, matrix, table):
    with pytest.raises(bp.InputError, match=r"row numbers, and no IDs.*join='position'"):
        read(matrix, samples=table)


def test_row_numbers_on_both_sides_and_beside_ids(read):
    with pytest.warns(bp.DataWarning, match="joined in order"):
        read(",A,B\n1,5,6\n2,7,8\n", samples=",y\n1,0.5\n2,1.5\n")
    with pytest.warns(bp.DataWarning, match="Left out"):
        X = read("id,A,B\n1,5,6\n2,7,8\n3,5,5\n", samples=",id,y\n1,3,0.5\n2,1,1.5\n3,8,2.5\n")
    assert X.y.to_series().to_dict() == {"1": 1.5, "3": 0.5}


@pytest.mark.parametrize("row", ["{},{}", "{1}\t{0}", "{} {} 4"])
def test_a_first_row_with_a_sample_is_data(read, row):
    cells = [("S2", "a"), ("S1", "b"), ("S3", "c")]
    table = "".join(row.format(*pair) + "\n" for pair in cells)
    with pytest.warns(bp.DataWarning, match="has no header"):
        X = read("gene,S1,S2,S3\nA,1,2,3\n", samples=table)
    assert list(X["column_1" if "\t" in row else "column_2"].values) == ["b", "a", "c"]


@pytest.mark.filterwarnings("error::bigpen.DataWarning")
@pytest.mark.parametrize("space", ["\xa0", "\u202f", "\u3000"])
def test_any_white_space_is_a_space(read, space):
    table = f"id,body{space}mass\nS 2,7{space}\nS{space}1,6\n"
    assert read(f"gene,S 1,S{space}2\nA,1,2\n", samples=table)["body mass"].values.tolist() == [
        6,
        7,
    ]
    X = read("gene S1 S2\nA 1 2\n".replace(" ", space), samples="id,y\nS1,3\nS2,4\n")
    assert X.values.tolist() == [[1], [2]]


@pytest.mark.filterwarnings("error::bigpen.DataWarning")
@pytest.mark.parametrize(
    "matrix", ["id,p1,p2\na,1,2\nb,3,4\n", "id,a,b\np1,1,3\np2,2,4\n", "p1 p2\n1 2\n3 4\n"]
)
def test_a_table_of_features_tells_the_orientation(read, matrix):
    X = read(matrix, features="probe,symbol\np2,B\np1,A\n")
    assert (X.values.tolist(), list(X.gene.values)) == ([[1, 2], [3, 4]], ["A", "B"])


@pytest.mark.parametrize(("ours", "theirs"), [(".3", ""), ("", ".12"), (".3", ".4")])
def test_versions_of_ensembl_ids(read, ours, theirs):
    matrix = f"gene,S1\nENSG01{ours},1\nENSG02{ours},2\n"
    table = f"id,symbol\nENSG02{theirs},B\nENSG01{theirs},A\n"
    with pytest.warns(bp.DataWarning, match="ignoring the versions"):
        X = read(matrix, samples="id,y\nS1,3\n", features=table)
    assert list(X.gene.values) == ["A", "B"]
