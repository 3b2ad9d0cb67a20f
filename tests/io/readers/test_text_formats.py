import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bigpen as bp
from tests.io.matrices import assert_matrix, dense

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")

EXPECTED = pd.DataFrame([[1, 4], [2.5, np.nan], [3, 6]], ["S1", "S2", "S3"], ["NA", "007"])
GCT = "#1.2\n2\t3\nName\tDescription\tS1\tS2\tS3\nNA\t5\t1\t2.5\t3\n007\t6\t4\t\t6\n"
GCT3 = (
    "#1.3\n2\t3\t1\t2\nid\tsymbol\tS1\tS2\tS3\nage\tna\t40\t-666\t60\narm\tna\ta\tb\ta\n"
    "NA\tX\t1\t2.5\t3\n007\tY\t4\tNA\t6\n"
)
GEO = (
    '!Series_title\t"A, b"\n!Series_geo_accession\t"GSE1"\n\n!Sample_title\t"a"\t"b"\t"c"\n'
    '!Sample_characteristics_ch1\t"age: 40"\t"arm: b"\t"age: 60"\n'
    '!Sample_characteristics_ch1\t"arm: a"\t""\t"arm: a"\n!series_matrix_table_begin\n'
    '"ID_REF"\t"S1"\t"S2"\t"S3"\n"NA"\t1\t2.5\t3\n"007"\t4\tnull\t6\n!series_matrix_table_end\n'
)
XENA = "sample\tS1\tS2\tS3\nNA\t1\t2.5\t3\n007\t4\tNA\t6\n"
PORTAL = "Hugo_Symbol\tEntrez_Gene_Id\tS1\tS2\tS3\nNA\t7\t1\t2.5\t3\n007\t\t4\tNA\t6\n"
MAF = (
    "#version 2.4\nHugo_Symbol\tVariant_Classification\tTumor_Sample_Barcode\tHGVSp_Short\n"
    "TP53\tMissense_Mutation\tS1\tp.R175H\nTP53\tNonsense_Mutation\tS1\tp.R20*\n"
    "NA\tSplice_Site\tS2\t\nTP53\tSilent\tS3\tp.P100P\n"
)
PAIRS = "sample\tgene\nS1\tTP53\nS1\tTP53\nS2\tNA\n"
EDGES = "A\tB\nB\tC\nC\tA\nB\tA\nD\tD\n"
MANIFEST = (
    "Illumina, Inc.,,,\n[Assay],,,\nIlmnID,CHR,UCSC_RefGene_Name,UCSC_RefGene_Group\n"
    "cg1,1,A;A;B,Body;Body;TSS200\ncg2,1,,\ncg3,2,A,Body\n[Controls],,,\n27630314,STAINING,Red\n"
)
SAVED = {
    "plain": str.encode,
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "gzip with a BOM": lambda text: gzip.compress(text.encode("utf-8-sig")),
    "padded": lambda text: text.replace("\n", "\t\t\n").encode(),
    "semicolons": lambda text: text.replace("\t", ";").replace("2.5", "2,5").encode(),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize(
    "text", [GCT, GCT3, GEO, XENA, PORTAL], ids=["gct", "gct3", "geo", "xena", "portal"]
)
def test_matrices(write, text, saved):
    X = bp.read(write(SAVED[saved](text)))
    assert_matrix(X, EXPECTED)
    if text in (GCT3, GEO):
        np.testing.assert_array_equal(X.age, [40, np.nan, 60])
        assert list(X.arm.values) == ["a", "b", "a"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GCT.replace("2\t3\nN", "999999999999\t3\nN"), "line 2 declares 999,999,999,999 rows"),
        (GCT.replace("2\t3\nN", "2\t4\nN"), "line 2 declares 4 samples"),
        (GCT3.replace("\t-666", ""), "line 4 has 4 fields"),
        (GEO[: GEO.index('"NA"')] + "!series_matrix_table_end\n", "line 8: .* is empty"),
        (GEO[: GEO.index('"007"')], "line 9 without !series_matrix_table_end"),
        (MAF + "TP53\tSilent\n", "line 7 has 2 fields"),
        (MAF + "TP53\tSilent\t\tp.A1A\n", "line 7 has no sample"),
    ],
)
def test_refusals(write, text, message):
    with pytest.raises(bp.InputError, match=message):
        bp.read(write(text))


def test_feature_counts(write):
    text = (
        "# Program:featureCounts v2\nGeneid\tChr\tStart\tEnd\tStrand\tLength\t"
        "/b/S1.bam\t/b/S2.bam\n"
        "A\t1;1\t5;50\t9;90\t+;+\t46\t1\t2\nB\t2\t7\t9\t-\t3\t3\t4\nC\t2\t17\t19\t-\t3\t0\t0\n"
    )
    X = bp.read(write(text), samples=write("id,age\nS2,5\nS1,4\n", "s.csv"))
    assert X.values.tolist() == [[1, 3, 0], [2, 4, 0]]
    assert (X.age.values.tolist(), X.Length.values.tolist()) == ([4, 5], [46, 3, 3])


def test_folder_of_counts(write, tmp_path):
    write("A\t1\nB\t2\n__no_feature\t9\n", "S1.counts.txt")
    write(gzip.compress(b"B\t4\nA\t3\n__no_feature\t9\n"), "S2.counts.txt.gz")
    assert_matrix(bp.read(tmp_path), pd.DataFrame([[1, 2], [3, 4]], ["S1", "S2"], ["A", "B"]))
    write("A\t1\nC\t2\n__no_feature\t9\n", "S3.txt")
    with pytest.raises(bp.InputError, match=r"S3.txt and S1.counts.txt differ .* 'B', 'C'"):
        bp.read(tmp_path)


@pytest.mark.parametrize("saved", SAVED)
def test_maf(write, saved):
    with pytest.warns(bp.DataWarning, match=r"'Silent' \(1\)"):
        X = bp.read(write(SAVED[saved](MAF)))
    assert type(X.data._meta).__name__ == "COO"
    assert_matrix(X, pd.DataFrame([[0, 2], [1, 0], [0, 0]], ["S1", "S2", "S3"], ["NA", "TP53"]))


def test_variant_classes(write):
    assert dense(bp.read(write(MAF.replace("Tumor_Sample_", "Tumor Sample ")))).sum() == 3
    assert dense(bp.read(write(MAF), variant_classes=["silent"])).tolist() == [[0], [0], [1]]
    assert dense(bp.read(write(MAF), variant_classes="all")).sum() == 4
    with pytest.raises(bp.InputError, match="Did you mean 'Missense_Mutation'"):
        bp.read(write(MAF), variant_classes="Misense_Mutation")
    with pytest.raises(bp.InputError, match="are for a MAF"):
        bp.read(write(XENA), variant_classes="all")


@pytest.mark.parametrize("text", [PAIRS, PAIRS.partition("\n")[2]])
def test_samples_without_mutations(write, text, tmp_path):
    path, table = write(text), write("id,age\ns4,4\ns2,2\ns1,1\n", "s.csv")
    with pytest.warns(bp.DataWarning, match="'s4'.*absent_samples='zero'"):
        assert bp.read(path, samples=table).age.values.tolist() == [1, 2]
    X = bp.convert(path, tmp_path / "m.zarr", samples=table, absent_samples="zero")
    assert (X.age.values.tolist(), X.values.tolist()) == ([1, 2, 4], [[0, 2], [1, 0], [0, 0]])


def test_segments(write):
    table = write("gene,start,end,segment\nTP53,100,288,DBD\nTP53,175,175,hot\n", "d.csv")
    X = bp.read(write(MAF), segments=table, variant_classes="all")
    ids = ["NA:unplaced", "TP53:100-288", "TP53:175-175", "TP53:linker"]
    counts = [[0, 1, 1, 1], [1, 0, 0, 0], [0, 1, 0, 0]]
    assert_matrix(X, pd.DataFrame(counts, ["S1", "S2", "S3"], ids))
    assert list(X.gene.values) == ["NA", "TP53", "TP53", "TP53"]
    with pytest.raises(bp.InputError, match="needs positions in the protein"):
        bp.read(write(PAIRS), segments=table)


def test_overlapping_segments_count_as_a_loop_does(write):
    rng = np.random.default_rng(0)
    spans = {(f"G{rng.integers(1, 5)}", *sorted(rng.integers(1, 40, 2))) for _ in range(15)}
    variants = {(f"S{rng.integers(9)}", f"G{rng.integers(4)}", k % 45) for k in range(200)}
    hits = []
    for sample, gene, at in variants:
        inside = [f"{a}-{b}" for own, a, b in spans if own == gene and a <= at <= b]
        hits += [(sample, f"{gene}:{name}") for name in inside or ["linker"]]
    maf = ["Hugo_Symbol\tTumor_Sample_Barcode\tHGVSp_Short"]
    maf += [f"{gene}\t{sample}\tp.A{at}T" for sample, gene, at in sorted(variants)]
    table = pd.DataFrame(sorted(spans), columns=["gene", "start", "end"])
    X = bp.read(write("\n".join(maf)), segments=write(table.to_csv(index=False), "d.csv"))
    expected = pd.crosstab(*map(np.array, zip(*hits, strict=True)))
    assert sorted(X.feature.values) == list(expected.columns)
    assert_matrix(X, expected[X.feature.values])


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("header", ["", "protein1\tprotein2\n"])
def test_edges(write, header, saved):
    with pytest.warns(bp.DataWarning, match="2 edges"):
        groups = bp.read_groups(write(SAVED[saved](header + EDGES)))
    assert groups == {"A|B": ["A", "B"], "B|C": ["B", "C"], "C|A": ["C", "A"]}


def test_format_overrides_the_guess(write):
    assert bp.read_groups(write("A,B\nA,C\n"), format="edges") == {
        "A|B": ["A", "B"],
        "A|C": ["A", "C"],
    }
    assert bp.read_groups(write("tf,to\nA,B\nB,A\n"), format="table") == {"A": ["B"], "B": ["A"]}


def test_manifest_and_sizes(write):
    path = write(MANIFEST)
    assert bp.read_groups(path) == {"A:Body": ["cg1", "cg3"], "B:TSS200": ["cg1"]}
    assert list(bp.read_groups(path, min_size=2)) == ["A:Body"]
    assert list(bp.read_groups(path, max_size=1)) == ["B:TSS200"]
    with pytest.raises(bp.InputError, match="1 to 2 members"):
        bp.read_groups(path, min_size=3)
    with pytest.raises(bp.InputError, match="line 4: the probe 'cg1'"):
        bp.read_groups(write(MANIFEST.replace("Body;Body", "Body")))


def test_several_sample_tables(write):
    patients = write("#Patient\tAge\nPATIENT_ID\tAGE\nP2\t50\nP1\t40\n", "p.txt")
    samples = write("PATIENT_ID,SAMPLE_ID\nP1,S1\nP1,S3\nP9,S2\n", "s.txt")
    for tables in [patients, samples], [samples, pd.read_csv(patients, sep="\t", comment="#")]:
        with pytest.warns(bp.DataWarning, match="lacks 1 row"):
            X = bp.read(write(XENA), samples=tables)
        np.testing.assert_array_equal(X.AGE, [40, np.nan, 40])
    with pytest.raises(bp.InputError, match="ID column of the same name"):
        bp.read(write(XENA), samples=[samples, write("id,x\nS1,1\n", "t.csv")])


@pytest.mark.parametrize("header", ["", "FID IID PHENO1\n", "#FID IID PHENO1\n"])
def test_plink_phenotypes(write, header):
    table = write(header + "f S3 0.5\nf S1 -9\ng S2 2\n", "traits.pheno")
    np.testing.assert_array_equal(bp.read(write(XENA), samples=table).PHENO1, [np.nan, 2, 0.5])


@pytest.mark.parametrize("cells", [[1.5, 2, 3], ["case", "control", "case"]])
def test_one_column_without_a_header(write, cells):
    table = write("\n".join(map(str, cells)), "y.csv")
    assert list(bp.read(write(XENA), samples=table, join="position").y.values) == cells


@pytest.mark.parametrize(
    "top", ["Patient,Clinical,\nid,age,weight", "id,age,weight\n,years,kg", "a,b,c\nsample,age,w"]
)
def test_two_header_rows(write, top):
    with pytest.raises(bp.InputError, match=r"header of two rows.*line 2"):
        bp.read(write(XENA), samples=write(f"{top}\nS1,4,5\nS2,6,7\nS3,8,9\n", "s.csv"))


PIECES = st.sampled_from(
    [b"", b"\t", b"\n", b",", b";", b'"', b"#", b"!", b" ", b"0", b"-1", b"\xff"]
)
EDITS = st.tuples(st.integers(0, 300), st.integers(0, 30), PIECES | st.binary(max_size=8))
TEXTS = {"gct": GCT, "gct3": GCT3, "geo": GEO, "maf": MAF, "pairs": PAIRS, "counts": "A\t1\nB\t2\n"}
GROUPS = {"edges": EDGES, "manifest": MANIFEST, "gmt": "s\t\tA\tB\nt\turl\tC\n"}


@pytest.mark.parametrize("kind", [*TEXTS, *GROUPS])
@settings(
    derandomize=True, database=None, deadline=None, max_examples=100,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)  # fmt: skip
@given(edits=st.lists(EDITS, min_size=1, max_size=4))
def test_any_bytes_give_a_result_or_an_input_error(write, kind, edits):
    content = (TEXTS | GROUPS)[kind].encode()
    for at, length, piece in edits:
        at %= len(content) + 1
        content = content[:at] + piece + content[at + length :]
    path = write(content)
    try:
        if kind in GROUPS:
            assert all(bp.read_groups(path).values())
        else:
            X = bp.read(path.parent if kind == "counts" else path)
            assert dense(X).shape == X.shape
    except bp.InputError as error:
        assert path.parent.name in str(error)
