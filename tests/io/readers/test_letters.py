"""HapMap tables and plain tables of calls in letters."""

import numpy as np
import pandas as pd
import pytest

import bigpen as bp
from tests.genotype_files import cohort, trait
from tests.io.matrices import assert_matrix

pytestmark = pytest.mark.filterwarnings("error::bigpen.DataWarning")

LINES = cohort(n=60, chromosomes=("1", "2"), each=20)
IUPAC = {"AG": "R", "CT": "Y", "CG": "S", "AT": "W", "GT": "K", "AC": "M"}
STYLES = {
    "pairs": (lambda pair: pair, "NN"),
    "slashes": ("/".join, "-/-"),
    "lower": (str.lower, "--"),
    "iupac": (lambda pair: IUPAC.get("".join(sorted(pair)), pair[0]), "N"),
}
UNUSED = ["strand", "assembly#", "center", "protLSID", "assayLSID", "panelLSID", "QCcode"]
NAN = np.nan


def letters(style, lines=LINES):
    spell, missing = STYLES[style]
    columns = {}
    for name, _, _, counted, other in lines.variants.itertuples():
        words = [spell(pair) for pair in (other * 2, counted + other, counted * 2)]
        columns[name] = lines.calls[name].map(dict(enumerate(words))).fillna(missing)
    return pd.DataFrame(columns)


def hapmap(path, calls, alleles, chromosomes="1", positions=1):
    labels = {"alleles": alleles, "chrom": chromosomes, "pos": positions}
    table = pd.DataFrame(labels | dict.fromkeys(UNUSED, "NA"), calls.columns)
    table.join(calls.T).to_csv(path, sep="\t", index_label="rs#")
    return path


@pytest.mark.parametrize("style", STYLES)
def test_hapmap_by_chromosome(tmp_path, style):
    for name in "12":
        part = LINES.part(name)
        alleles = part.variants.other_allele + "/" + part.variants.counted_allele
        file = tmp_path / f"chr{name}.hmp.txt"
        hapmap(file, letters(style, part), alleles, name, part.variants.position)
    assert_matrix(bp.read(file), part.calls)
    assert_matrix(X := bp.read(tmp_path), LINES.calls)
    labels = X.feature.coords.to_dataset().to_dataframe()[LINES.variants.columns]
    assert labels.to_dict() == LINES.variants.to_dict()


@pytest.mark.parametrize("samples_in_rows", [True, False])
@pytest.mark.parametrize("style", ["pairs", "iupac"])
def test_plain_tables(tmp_path, style, samples_in_rows):
    table = letters(style).assign(height=1.5) if samples_in_rows else letters(style).T
    table.to_csv(tmp_path / "calls.csv")
    traits = trait(LINES.calls).reset_index()
    with bp.set_options(memory="100kB"):  # several batches
        X = bp.convert(tmp_path / "calls.csv", tmp_path / "calls.zarr", samples=traits)
    is_later = LINES.variants.counted_allele > LINES.variants.other_allele
    assert_matrix(X, abs(LINES.calls - 2 * ~is_later))
    assert list(X.counted_allele) == list(LINES.variants.iloc[:, 2:].max(axis=1))
    assert ("height" in X.coords) == samples_in_rows


def test_a_line_alone_is_predicted_as_in_its_cohort(tmp_path):
    """Alone, it shows only one allele of most markers."""
    table = letters("pairs")
    table.to_csv(tmp_path / "all.csv")
    table[:1].to_csv(tmp_path / "one.csv")
    X, Z = (
        bp.read(tmp_path / name, orientation="samples-in-rows") for name in ("all.csv", "one.csv")
    )
    with pytest.warns(bp.DataWarning):
        fit = bp.regress(X, bp.Linear(trait(LINES.calls)), cv=None, lambdas=[0.1])
        np.testing.assert_allclose(fit.predict(Z), fit.predict(X)[:1], atol=1e-5)


def test_crosses_indels_and_wrong_lists(tmp_path):
    (tmp_path / "f2.csv").write_text("id,chr,pos,a,b,c,d\nm1,1,0.5,A,H,B,-\nm2,1,2.5,B,B,H,A\n")
    X = bp.read(tmp_path / "f2.csv")
    np.testing.assert_array_equal(X.values.T, [[0, 1, 2, NAN], [2, 2, 1, 0]])
    assert X.pos.values.tolist() == [0.5, 2.5]
    calls = pd.DataFrame({"m1": [*"+0-N"], "m2": [*"A0-G"], "m3": [*"CYTT"]}, list("abcd"))
    with pytest.warns(bp.DataWarning, match="1 marker with calls of alleles.*'m3'"):
        X = bp.read(hapmap(tmp_path / "g.hmp.txt", calls, ["+/-", "G/A", "A/G"]))
    np.testing.assert_array_equal(X.values.T, [[0, 1, 2, NAN], [2, NAN, NAN, 0], [0, 1, 2, 2]])
    assert X.counted_allele.values.tolist() == ["-", "A", "T"]


def test_the_ids_may_be_in_any_column_but_must_be_there(tmp_path):
    table, file = letters("pairs").T, tmp_path / "calls.csv"
    table.assign(marker=table.index).to_csv(file, index=False)
    X = bp.read(file, orientation="features-in-rows")
    assert X.shape == LINES.calls.shape and list(X.feature) == list(table.index)
    table.to_csv(file, index=False)
    with pytest.raises(bp.InputError, match="no column of IDs"):
        bp.read(file)


def test_bad_cells(tmp_path):
    table = letters("pairs")
    table.iloc[2, 3] = "XX"
    file = hapmap(tmp_path / "g.hmp.txt", table, "NA")
    with pytest.raises(bp.InputError, match="line 5, column 'p2': 'XX' is not a call"):
        bp.read(file)
    assert np.isnan(bp.read(file, na_values="XX")[2, 3])
    file.write_text(file.read_text()[:-20])
    with pytest.raises(bp.InputError, match="line 41"):
        bp.read(file, na_values="XX")


def test_nothing_is_set_aside_or_cut_in_silence(tmp_path):
    table, file = letters("pairs").T, tmp_path / "calls.csv"
    table.iloc[:25, 2] = "fail"
    table.to_csv(file)
    with pytest.warns(bp.DataWarning, match="'p2'.* an annotation.*'fail'"):
        bp.read(file, orientation="features-in-rows")
    assert len(bp.read(file, orientation="features-in-rows", na_values="fail")) == 60
    with pytest.warns(bp.DataWarning, match="cut to whole numbers: '12.500'"):
        bp.read(hapmap(file, letters("pairs"), "NA", positions="12.500"))


def test_numbers_with_annotations_in_letters_are_numbers(tmp_path):
    (tmp_path / "m.csv").write_text("id,u,v,w,a,b,c\nm1,A,G,T,0,0,0\nm2,C,T,A,0,1,0\n")
    X = bp.read(tmp_path / "m.csv", orientation="features-in-rows")
    assert X.values.T.tolist() == [[0, 0, 0], [0, 1, 0]]
