"""Public files against readings by pandas, SciPy or bit by bit."""

import gzip
import io

import h5py
import numpy as np
import pandas as pd
import pgenlib
import pyarrow as pa
import pytest
import scipy.io
import zarr
from click.testing import CliRunner

import bigpen as bp
from bigpen.cli import main
from bigpen.io.text.tables import read_table
from tests.io.matrices import assert_matrix

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")


@pytest.fixture(autouse=True)
def in_data(real_data, monkeypatch):
    monkeypatch.chdir(real_data)


def tabs(path, **keywords):
    return pd.read_csv(path, sep="\t", float_precision="round_trip", **keywords)


@pytest.mark.parametrize(
    ("matrix", "samples", "key", "column"),
    [
        ("breast_pcr/exprdata_set2_cut.txt.gz", "sample_set2.txt.gz", "GEO_accession", "age_years"),
        ("methylation/betas.csv.gz", "samples.csv", "sampleID", "sex"),
        ("pickrell/counts.csv.gz", "samples.csv", "Unnamed: 0", "gender"),
        ("prostate/expression.csv.gz", "samples.csv", "Unnamed: 0", "PSA"),
        ("pasilla/pasilla_gene_counts.tsv", "pasilla_sample_annotation.csv", "file", "condition"),
    ],
)
def test_delimited(matrix, samples, key, column):
    samples = f"{matrix.partition('/')[0]}/{samples}"
    expected = pd.read_csv(matrix, sep="\t" if "tsv" in matrix else ",", index_col=0)
    X = bp.read(matrix, samples=samples)
    assert_matrix(X, expected if "prostate" in matrix else expected.T)
    table = pd.read_csv(samples, sep="\t" if "txt" in samples else ",")
    values = table[column].set_axis(table[key].str.removesuffix("fb"))
    np.testing.assert_array_equal(X[column], values[X.sample.values])


def test_glioblastoma():
    path = "glioblastoma/somatic_sum_table_GBM.tsv.gz"
    X, expected = bp.read(path, samples="glioblastoma/primary_TCGA_CDR_GBM.tsv"), tabs(path)
    assert X.shape == (390, 25_307)
    np.testing.assert_array_equal(X, expected[X.sample.values].T)
    assert list(X.gene.values) == list(expected.gene_name)


def test_files_without_ids():
    tables = [f"combo/{name}.csv" for name in ("BMI", "FatData", "CaloriData")]
    X = bp.read(
        "combo/GeneraCounts.csv", samples=tables, features="combo/GeneraPhylo.csv", join="position"
    )
    np.testing.assert_array_equal(X.T, np.loadtxt("combo/GeneraCounts.csv", delimiter=","))
    for name in "BMI", "FatData", "CaloriData":
        np.testing.assert_array_equal(X[name], np.loadtxt(f"combo/{name}.csv"))
    assert X.column_7.values[0] == "Asaccharobacter"


@pytest.mark.parametrize(
    "name",
    [
        "tables/rochdale.csv",
        "tables/reinis.csv",
        "tables/lizardRAW.txt",
        "tables/lizardAGG.txt",
        "pickrell/sex_genes.csv",
    ],
)
def test_tables(name):
    expected = pd.read_csv(name, sep="," if "csv" in name else r"\s+", dtype=str)
    table = read_table(name, "sample")
    assert {c: table.text(c) for c in table.columns if c} == expected.to_dict("list")


@pytest.mark.parametrize(
    "path", ["aml/tcga_laml.maf.gz", "formats/cbioportal/data_mutations_extended.maf"]
)
def test_maf(path):
    maf = tabs(path, skiprows=int("cbio" in path)).query("Hugo_Symbol != 'Unknown'")
    expected = pd.crosstab(maf.Tumor_Sample_Barcode, maf.Hugo_Symbol)
    assert_matrix(
        bp.read(path, variant_classes="all"), expected.loc[maf.Tumor_Sample_Barcode.unique()]
    )


def test_cbioportal():
    path = "formats/cbioportal/data_{}.txt".format
    X = bp.read(
        path("expression_median"), samples=[path("clinical_patients"), path("clinical_samples")]
    )
    clinical = tabs(path("clinical_samples"), skiprows=4).merge(
        tabs(path("clinical_patients"), skiprows=4, na_values="[Not Available]"), how="left"
    )
    expected = tabs(path("expression_median"), index_col=0).T
    assert_matrix(X, expected[expected.index.isin(clinical.SAMPLE_ID)])
    months = clinical.set_index("SAMPLE_ID").OS_MONTHS[X.sample.values]
    np.testing.assert_array_equal(X.OS_MONTHS, months)


def test_gct():
    expected = tabs("formats/all_aml_train.gct", skiprows=2, index_col=0).iloc[:, 1:]
    assert_matrix(bp.read("formats/all_aml_train.gct"), expected.T)
    X = bp.read("formats/test_l1000.gct")
    cells = tabs("formats/test_l1000.gct", skiprows=2, index_col=0, dtype=str)
    assert_matrix(X, cells.iloc[35:, 11:].T.astype(float))
    np.testing.assert_array_equal(X.qc_iqr, cells.loc["qc_iqr"].iloc[11:].astype(float))
    assert list(X.gene.values) == list(cells.pr_gene_symbol.iloc[35:])


def test_geo():
    path = "formats/GSE285754_series_matrix.txt.gz"
    with gzip.open(path, "rt", encoding="utf-8") as file:
        text = "".join(line for line in file if line[0] != "!")
    X = bp.read(path)
    assert_matrix(X, tabs(io.StringIO(text), index_col=0).T)
    assert list(X["ev treatment"].values[3:5]) == ["No", "Yes"]
    with pytest.raises(bp.InputError, match="GEO series matrix is empty"):
        bp.read("formats/GSE52778_series_matrix.txt")


def test_htseq():
    expected = tabs("formats/WTCHG_536273_229157.tsv", header=None, index_col=0)[[3]]
    assert_matrix(bp.read("formats/WTCHG_536273_229157.tsv"), expected[:-5].T.set_axis([0]))


def test_single_cells():
    barcodes, genes = (
        tabs(f"formats/10x/{n}.tsv.gz", header=None)[0] for n in ("barcodes", "features")
    )
    counts = scipy.io.mmread("formats/10x/matrix.mtx.gz").T.toarray()
    assert_matrix(bp.read("formats/10x"), pd.DataFrame(counts, barcodes, genes))
    with h5py.File("formats/10x_pbmc68k_reduced.h5ad") as file:
        ids = [file[key][file[key].attrs["_index"]].asstr()[:] for key in ("obs", "var")]
        assert_matrix(bp.read(file.filename), pd.DataFrame(file["X"][:], *ids))


@pytest.mark.parametrize(
    ("path", "id_column"),
    [("formats/plink_missing/example-missing.{}", 1), ("penncath/penncath_lite.{}.gz", 0)],
)
def test_plink_1(path, id_column):
    fam, bim = (pd.read_csv(path.format(end), sep=r"\s+", header=None) for end in ("fam", "bim"))
    with pa.input_stream(path.format("bed")) as file:
        packed = np.frombuffer(file.read(), np.uint8, offset=3).reshape(len(bim), -1, 1)
    codes = ((packed >> np.uint8([0, 2, 4, 6])) & 3).reshape(len(bim), -1)[:, : len(fam)]
    X = bp.read(path.format("bed"))
    assert_matrix(X, pd.DataFrame(np.float32([2, np.nan, 1, 0])[codes.T], fam[id_column], bim[1]))
    assert list(X.counted_allele.values) == list(bim[4])


def test_plink_2():
    X = bp.read("formats/plink2/sample.pgen", samples="formats/plink2/sample.phe")
    pvar = tabs(pa.input_stream("formats/plink2/sample.pvar.zst"))
    people = pd.read_csv("formats/plink2/sample.phe", index_col="IID")
    assert X.shape == (2000, 8000)
    assert list(X.feature.values) == list(pvar.ID)
    assert list(X.counted_allele.values) == list(pvar.ALT)
    np.testing.assert_allclose(X.QPHE, people.QPHE[X.sample.values])
    calls = np.empty(2000, np.int8)
    with pgenlib.PgenReader(b"formats/plink2/sample.pgen") as reader:
        for variant in 0, 4321, 7999:
            reader.read(variant, calls)
            np.testing.assert_array_equal(X[:, variant], np.where(calls < 0, np.nan, calls))


def test_vcf_zarr():
    group = zarr.open_group(zarr.storage.ZipStore("formats/chr22.vcz.zip"), mode="r")
    calls, X = group["call_genotype"][:], bp.read("formats/chr22.vcz.zip")
    np.testing.assert_array_equal(X.T, np.where((calls < 0).any(2), np.nan, (calls == 1).sum(2)))
    assert list(X.sample.values) == list(group["sample_id"][:])
    assert X.feature.values[0] == "chr22:10510061:A:T"


def test_groups(real_data):
    for name in "h.all.v7.0.symbols.gmt", "ReactomePathways.gmt":
        lines = (real_data / "gene_sets" / name).read_text("utf-8").splitlines()
        expected = [{*line.split("\t")[2:]} - {""} for line in lines]
        assert [*map(set, bp.read_groups(f"gene_sets/{name}").values())] == expected
    edges = tabs("gene_sets/CancerSubnetwork.txt", header=None).values.tolist()
    expected = [edge for edge in dict.fromkeys(map(frozenset, edges)) if len(edge) == 2]
    assert [*map(set, bp.read_groups("gene_sets/CancerSubnetwork.txt").values())] == expected
    path, columns = "breast_pcr/PATHWAYgroup.txt.gz", ["Pathwayid", "Genesym"]
    long = tabs(path)[columns].dropna().drop_duplicates()
    assert (
        bp.read_groups(path, columns=columns)
        == long.groupby("Pathwayid").Genesym.agg(list).to_dict()
    )
    manifest = pd.read_csv("methylation/manifest.csv.gz", index_col=0)
    cells = manifest[["UCSC_REFGENE_NAME", "UCSC_REFGENE_GROUP"]].dropna()
    cells = cells.apply(lambda column: column.str.split(";")).explode(list(cells))
    expected = {(f"{gene}:{region}", probe) for probe, gene, region in cells.itertuples()}
    groups = bp.read_groups("methylation/manifest.csv.gz")
    assert {(name, probe) for name, probes in groups.items() for probe in probes} == expected


FITS = {
    "aml/tcga_laml.maf.gz": "--samples aml/tcga_laml_annot.tsv "
    "--cox days_to_last_followup Overall_Survival_Status",
    "penncath/penncath_lite.bed.gz": "--samples penncath/penncath_clinical.csv --logistic CAD",
    "glioblastoma/somatic_sum_table_GBM.tsv.gz": "--samples glioblastoma/primary_TCGA_CDR_GBM.tsv "
    "--cox OS.time OS --groups gene_sets/CancerSubnetwork.txt",
    "methylation/betas.csv.gz": "--samples methylation/samples.csv --logistic sex --positive M "
    "--groups methylation/manifest.csv.gz",
}


@pytest.mark.parametrize("matrix", FITS)
def test_from_files_to_a_fit(matrix, tmp_path):
    line = f"regress {matrix} {FITS[matrix]} --cv none --n-lambdas 3 --lambda-ratio 0.8 --out"
    result = CliRunner().invoke(main, [*line.split(), str(tmp_path / "out")])
    assert result.exit_code == 0, result.output
    assert len(pd.read_csv(tmp_path / "out" / "selected.csv")) > 0
