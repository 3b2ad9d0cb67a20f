"""Data frames that are given to `read` and `convert`."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bigpen as bp
from tests.io.matrices import assert_matrix

pytestmark = pytest.mark.filterwarnings("error::bigpen.DataWarning")

COUNTS = pd.DataFrame([[0, 2, 1], [7, 0, 0]], ["a", "b"], ["g1", "g2", "g3"])
FRAMES = {
    "pandas": COUNTS,
    "sparse": COUNTS.astype(pd.SparseDtype(int, 0)),
    "nullable": COUNTS.astype("Int64"),
    "ID column": COUNTS.reset_index(names="sample"),
    "polars": pl.from_pandas(COUNTS.reset_index(names="sample")),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_a_frame_is_joined_and_stored(kind, tmp_path):
    samples = pd.DataFrame({"id": ["b", "a"], "age": [60, 50]})
    read = bp.read(FRAMES[kind], samples=samples)
    for X in read, bp.convert(FRAMES[kind], tmp_path / "x.zarr", samples=samples):
        assert_matrix(X, COUNTS)
        assert X.age.values.tolist() == [50, 60]


@pytest.mark.parametrize("has_index", [True, False])
def test_features_in_rows_keep_their_annotations(has_index, tmp_path):
    frame = COUNTS.T.assign(symbol=["A", "B", "C"])
    frame = frame if has_index else pl.from_pandas(frame.reset_index(names="probe"))
    X = bp.convert(frame, tmp_path / "x.zarr", orientation="features-in-rows")
    assert_matrix(X, COUNTS)
    assert X.gene.values.tolist() == ["A", "B", "C"]


def test_text_describes_the_samples_and_missing_cells_stay(tmp_path):
    values = COUNTS.mask(np.eye(2, 3, dtype=bool))
    X = bp.convert(values.assign(arm=["drug", "placebo"]), tmp_path / "x.zarr")
    assert_matrix(X, values)
    assert X.arm.values.tolist() == ["drug", "placebo"]


def test_a_frame_without_numbers_is_refused():
    with pytest.raises(bp.InputError, match="no features: 'arm'"):
        bp.read(pd.DataFrame({"arm": ["drug", "placebo"]}))
