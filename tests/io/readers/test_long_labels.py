"""The labels of a biobank are read in bulk."""

import cProfile
import pstats

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bigpen as bp
from bigpen.io.text.dialect import split
from bigpen.io.text.rows import Rows


def calls_to_read(folder, size):
    (folder / "g.fam").write_text("".join(f"f{i} p{i} 0 0 1 -9\n" for i in range(size)))
    (folder / "g.bim").write_text("".join(f"1\tv{i}\t0\t{i}\tA\tG\n" for i in range(size)))
    (folder / "g.bed").write_bytes(b"l\x1b\x01" + bytes(size * size // 4))
    rows = "".join(f"f{i}\tp{i}\t{i / 8}\n" for i in range(size, 0, -1))  # one stranger
    (folder / "y.tsv").write_text(f"FID\tIID\ty\n{rows}")
    with cProfile.Profile() as profile:
        X = bp.read(folder / "g.bed", samples=folder / "y.tsv")
    np.testing.assert_array_equal(X.y, np.arange(1, size) / 8)
    np.testing.assert_array_equal(X.position, np.arange(size))
    return pstats.Stats(profile).total_calls


@pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
def test_calls_do_not_grow_with_people_or_variants(tmp_path):
    calls_to_read(tmp_path, 4)  # imports
    assert calls_to_read(tmp_path, 4000) - calls_to_read(tmp_path, 1000) < 1000


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.text(" \t,a1é\xa0\x1c\u2003", max_size=8)), st.sampled_from(" \t,"))
def test_bulk_splitting_agrees_with_splitting_by_line(lines, separator):
    rows = Rows.split(lines, separator, 1)
    assert rows.first(len(lines)) == [split(line, separator) or [""] for line in lines]
