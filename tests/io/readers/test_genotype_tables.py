"""PLINK's dosages, its text exports and its phenotypes."""

import numpy as np
import pandas as pd
import pgenlib
import pytest

import bigpen as bp
from bigpen.data.lazy import selection_of
from tests.io.matrices import assert_matrix

pytestmark = pytest.mark.filterwarnings("error::bigpen.DataWarning")

CALLS = pd.DataFrame([[0, 2], [1, np.nan], [2, 0]], [*"abc"], ["v1_A", "v2_C"])
RAW = (
    "FID IID PAT MAT SEX PHENOTYPE v1_A v2_C\n0 a 0 0 1 2 0 2\n0 b 0 0 2 -9 1 NA\n0 c 0 0 0 1 2 0\n"
)


@pytest.mark.parametrize("separator", [" ", "\t", ","])
def test_raw(write, separator):
    path = write(RAW.replace(" ", separator))
    X = bp.read(path, samples=write("FID IID y\n0 c 3\n0 a 1\n0 b 2.5\n", "y.txt"))
    assert_matrix(X, CALLS)
    np.testing.assert_array_equal(X.PHENOTYPE, [2, np.nan, 1])
    assert (X.y.values.tolist(), X.attrs["bigpen_kind"]) == ([1, 2.5, 3], "genotypes")
    assert X.attrs["bigpen_case_control"] == ["PHENOTYPE"]


@pytest.mark.parametrize("text", [f"Export\n{RAW}", RAW.replace("PHENOTYPE", "Phenotype")])
def test_raw_that_was_edited(write, text):
    with pytest.warns(bp.DataWarning) as caught:
        assert_matrix(bp.read(write(text)), CALLS)
    assert "samples in rows" in str(caught[-1].message)


@pytest.mark.parametrize("people", ["0_a 0_b 0_c", "a_a b_b c_c", "f_a f_b g_c"])
def test_traw_and_names_with_families(write, people):
    text = f"CHR SNP (C)M POS COUNTED ALT {people}\n1 v1 0 5 T G 0 1 2\n1 v2 0 9 T C 2 NA 0\n"
    with pytest.warns(bp.DataWarning, match="as FID_IID"):
        X = bp.read(write(text), samples=write("FID IID y\ng c 30\nf a 10\nf b 20\n", "y.txt"))
    np.testing.assert_array_equal(X, CALLS)
    assert (X.y.values.tolist(), X.position.values.tolist()) == ([10, 20, 30], [5, 9])
    assert list(X.other_allele.values) == ["G", "C"]


@pytest.mark.parametrize(("variants", "imputed"), [(3, 0), (3, 2), (70_000, 69_999), (3, None)])
def test_dosages(write, tmp_path, variants, imputed):
    path, dosages = tmp_path / "g.pgen", np.float32([0.25, -9, 1.625])
    with pgenlib.PgenWriter(bytes(path), 3, variants, False, dosage_present=True) as out:
        for variant in range(variants):
            if variant == imputed:
                out.append_dosages(dosages)
            else:
                out.append_biallelic(np.int8([0, 1, 2]))
    write("#IID\na\nb\nc\n", "g.psam")
    rows = "".join(f"1\t{i}\tv{i}\tA\tG\n" for i in range(variants))
    write(f"#CHROM\tPOS\tID\tREF\tALT\n{rows}", "g.pvar")
    expected = np.tile([[0.0], [1], [2]], variants)
    if imputed is not None:
        expected[:, imputed] = 0.25, np.nan, 1.625
    X = bp.read(path)
    np.testing.assert_array_equal(X, expected)
    assert selection_of(X.data).source.dtype == (np.int8 if imputed is None else np.float32)
    stored = bp.convert(X[:, -3:], tmp_path / "m.zarr")
    np.testing.assert_array_equal(stored, expected[:, -3:])
    assert stored.attrs["bigpen_kind"] == "genotypes"


@pytest.mark.parametrize("header", ["FID IID PHENO1\n", "#FID IID PHENO1\n", ""])
def test_zero_among_cases_and_controls_is_missing(write, header):
    table = write(f"{header}0 a 2\n0 b 0\n0 c 1\n", "y.pheno")
    with pytest.warns(bp.DataWarning) as caught:
        X = bp.read(write(RAW), samples=table)
    assert "1 cell of 0 in 'PHENO1'" in str(caught[-1].message)
    np.testing.assert_array_equal(X.PHENO1, [2, np.nan, 1])
    assert "PHENO1" in X.attrs["bigpen_case_control"]


@pytest.mark.parametrize(("name", "cells"), [("y.covar", [2, 0, 1]), ("y.pheno", [1, 0, 1])])
def test_zero_is_a_value_elsewhere(write, name, cells):
    rows = "".join(f"0 {person} {cell}\n" for person, cell in zip("abc", cells, strict=True))
    X = bp.read(write(RAW), samples=write(f"FID IID y\n{rows}", name))
    assert X.y.values.tolist() == cells


def test_only_a_column_that_changes_is_worth_a_warning(write):
    path = write("FID IID PAT MAT SEX PHENOTYPE v_A\nf a 0 0 0 0 1\ng b 0 0 0 0 2\n")
    assert bp.read(path, samples=write("FID IID SEX\nf a 1\ng b 2\n", "y.txt")).SEX.sum() == 3
    with pytest.warns(bp.DataWarning, match="'FID' of .* replace"):
        bp.read(path, samples=write("FID IID y\nh a 5\ng b 6\n", "y.txt"))
