"""What PLINK's specification allows, beyond what its programs write by default."""

import numpy as np
import pandas as pd
import pytest

import bigpen as bp
from tests.genotype_files import cohort
from tests.io.matrices import assert_matrix

pytestmark = pytest.mark.filterwarnings("error::bigpen.DataWarning")

SMALL = cohort(n=6, chromosomes=("1", "2"), each=3)


def rewrite(file, change):
    rows = (change(k, line.split()) for k, line in enumerate(file.read_text().splitlines()))
    file.write_text("".join(" ".join(row) + "\n" for row in rows))


def test_sexes_categories_and_source_ids(tmp_path):
    file = SMALL.pgen(tmp_path / "g")
    columns = {"#FID": "f", "IID": list("aabcde"), "SID": list("121111"), "SEX": list("MFmfU1")}
    columns["site"] = ["NONE", "x", "none", "x", "x", "x"]
    pd.DataFrame(columns).to_csv(tmp_path / "g.psam", sep="\t", index=False)
    table = pd.DataFrame({"IID": list("aab"), "SID": list("211"), "y": [1.5, 2.5, 3.5]})
    with pytest.warns(bp.DataWarning, match="named by IID_SID"):
        X = bp.read(file)
    assert list(X.sample.values[:3]) == ["a_1", "a_2", "b_1"]
    np.testing.assert_array_equal(X.SEX, [1, 2, 1, 2, np.nan, 1])
    assert pd.isna(X.site.values[0]) and X.site.values[2] == "none"
    with pytest.warns(bp.DataWarning, match="named by IID_SID|3 of"):
        assert bp.read(file, samples=table).y.values.tolist() == [2.5, 1.5, 3.5]


def test_none_in_a_table_of_phenotypes(tmp_path):
    file, table = SMALL.bed(tmp_path / "g"), tmp_path / "pheno.txt"
    table.write_text("IID drug\np0 NONE\n" + "".join(f"p{i} x\n" for i in range(1, 6)))
    with pytest.warns(bp.DataWarning, match="read NONE in 'drug' as missing"):
        assert pd.isna(bp.read(file, samples=table).drug.values[0])
    assert bp.read(file, samples=table, na_values={"drug": []}).drug.values[0] == "NONE"


@pytest.mark.parametrize("phenotypes", [[], ["1.5", "NA", "-2"]])
def test_other_numbers_of_columns(tmp_path, phenotypes):
    file = SMALL.bed(tmp_path / "g")
    rewrite(tmp_path / "g.fam", lambda _, row: row[:5] + phenotypes)
    rewrite(tmp_path / "g.bim", lambda _, row: row[:2] + row[3:])
    assert_matrix(X := bp.read(file), SMALL.calls)
    assert list(X.position) == list(SMALL.variants.position)
    assert list(X.counted_allele) == list(SMALL.variants.counted_allele)
    found = [X[name].values[0] for name in X.coords if name.startswith("PHENO")]
    np.testing.assert_array_equal(found, [1.5, np.nan, -2][: len(phenotypes)])
    rewrite(tmp_path / "g.fam", lambda k, row: row + ["1"] * (k == 0))
    with pytest.raises(bp.InputError, match="line 1"):
        bp.read(file)


def test_a_negative_position_excludes_its_variant(tmp_path):
    for name in "12":
        file = SMALL.part(name).bed(tmp_path / f"chr{name}")
    rewrite(tmp_path / "chr2.bim", lambda k, row: [*row[:3], "-" * (k == 1) + row[3], *row[4:]])
    for source, whole in (file, SMALL.part("2")), (tmp_path, SMALL):
        with pytest.warns(bp.DataWarning, match="1 variant with a negative position.*'rs4'"):
            assert_matrix(bp.read(source), whole.calls.drop(columns="rs4"))


def test_a_pgen_with_a_bim_and_a_fam(tmp_path):
    for name in "12":
        SMALL.part(name).bed(tmp_path / f"chr{name}").unlink()
        file = SMALL.part(name).pgen(tmp_path / f"chr{name}")
        file.with_suffix(".psam").unlink()
        file.with_suffix(".pvar").unlink()
    for end in ".pgen", ".bim", ".fam":
        assert_matrix(bp.read(file.with_suffix(end)), SMALL.part("2").calls)
    for source in tmp_path, tmp_path / "chr*":
        assert_matrix(X := bp.read(source), SMALL.calls)
    assert list(X.counted_allele) == list(SMALL.variants.counted_allele)
