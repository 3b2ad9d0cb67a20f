"""Counts from 10x, BIOM and STAR, repeats in a MAF, and formats that are named but not read."""

import gzip
import json

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import bigpen as bp
from tests.io.matrices import assert_matrix, dense

pytestmark = pytest.mark.filterwarnings("error::bigpen.DataWarning")

COUNTS = pd.DataFrame([[0, 2, 1], [7, 0, 0]], ["a", "b"], ["g1", "g2", "g3"])
GENES = [b"A", b"B", b"C"]


@pytest.mark.parametrize(
    ("matrix", "samples", "features", "genes"),
    [
        ("matrix", "matrix/barcodes", "matrix/features/id", "matrix/features/name"),
        ("hg19", "hg19/barcodes", "hg19/genes", "hg19/gene_names"),
        ("sample/matrix", "sample/ids", "observation/ids", "observation/metadata/gene"),
    ],
)
def test_hdf5(tmp_path, matrix, samples, features, genes):
    counts = scipy.sparse.csc_matrix(COUNTS.T)
    with h5py.File(tmp_path / "m.h5", "w") as file:
        for part in "data", "indices", "indptr":
            file[f"{matrix}/{part}"] = getattr(counts, part)
        file[samples], file[genes] = np.array(COUNTS.index, "S"), GENES
        file[features] = np.array(COUNTS.columns, "S")
    X = bp.read(tmp_path / "m.h5")
    assert_matrix(X, COUNTS)
    assert list(X.gene.values) == ["A", "B", "C"]


def test_anndata_with_unreadable_notes(tmp_path):
    data = anndata.AnnData(COUNTS.astype("f4"), uns={"note": np.arange(2)})
    with anndata.settings.override(zarr_write_format=3):
        data.write_zarr(tmp_path / "m.zarr")
    root = json.loads((tmp_path / "m.zarr/zarr.json").read_text())
    root["consolidated_metadata"]["metadata"]["uns/note"]["data_type"] = "of-the-future"
    (tmp_path / "m.zarr/zarr.json").write_text(json.dumps(root))
    assert_matrix(bp.read(tmp_path / "m.zarr"), COUNTS)


@pytest.mark.parametrize("name", ["{}_ReadsPerGene", "{}/ReadsPerGene", "{}/{}.ReadsPerGene"])
def test_star(tmp_path, name):
    for sample, counts in COUNTS.iterrows():
        path = tmp_path / f"{name.format(sample, sample)}.out.tab"
        path.parent.mkdir(exist_ok=True)
        rows = "".join(f"{gene}\t{n + 1}\t1\t{n}\n" for gene, n in counts.items())
        path.write_text(f"N_unmapped\t9\t9\t9\n{rows}")
        path.with_name("Log.final.out").write_text("Started job on | today\n")
    with pytest.raises(bp.InputError, match=r"strand=.*6 unstranded, 3 forward, 3 reverse"):
        bp.read(tmp_path)
    with pytest.warns(bp.DataWarning, match="unassigned reads"):
        assert_matrix(bp.read(tmp_path, strand="reverse"), COUNTS)
        assert_matrix(bp.read(tmp_path, strand="unstranded"), COUNTS + 1)


SALMON = b"Name\tLength\tEffectiveLength\tTPM\tNumReads\nt\t8\t6\t4\t3\n"
KALLISTO = b"target_id\tlength\teff_length\test_counts\ttpm\nt\t8\t6\t4\t3\n"
FOREIGN = {
    "read.arff": b"% notes\n\n@RELATION r\n@attribute g numeric\n@data\n1\n",
    "readRDS": gzip.compress(b"X\n\0\0\0\x03\0\x04"),
    "RData": gzip.compress(b"RDX3\nX\n\0\0"),
    "CLS": b"4 2 1\r\n# u v\r\nu u v v\r\n",
    "salmon": SALMON,
    "kallisto": KALLISTO,
}


@pytest.mark.parametrize("message", FOREIGN)
def test_a_foreign_format_is_named(write, message):
    path = write(FOREIGN[message], "data")
    for source, samples in (path, None), (write(COUNTS.to_csv()), path):
        with pytest.raises(bp.InputError, match=message):
            bp.read(source, samples=samples)


@pytest.mark.parametrize(("name", "content"), [("quant.sf", SALMON), ("abundance.tsv", KALLISTO)])
def test_folders_of_transcripts(write, tmp_path, name, content):
    (tmp_path / "a").mkdir()
    write(content, f"a/{name}")
    with pytest.raises(bp.InputError, match="tximport"):
        bp.read(tmp_path)


@pytest.mark.parametrize("end", ["\t", "\t\t", "\t\t\t\t"])
def test_separators_at_the_end_of_rows_alone(write, end):
    maf = write(
        f"Hugo_Symbol\tTumor_Sample_Barcode\teffect\nA\ta\tSplice_Site{end}\nB\tb\tSplice_Site{end}\n"
    )
    X = bp.read(maf, samples=write(f"id\tage\tsex\nb\t50\tf{end}\na\t40\tm{end}\n", "s.tsv"))
    assert (dense(X).tolist(), X.age.values.tolist()) == ([[1, 0], [0, 1]], [40, 50])
    matrix = write(f"gene\ta\tb\ng1\t0\t7{end}\ng2\t2\t0{end}\ng3\t1\t0{end}\n")
    assert_matrix(bp.read(matrix, orientation="features-in-rows"), COUNTS)


@pytest.mark.parametrize(
    ("columns", "first", "second"),
    [("Start_Position", "5", "9"), ("HGVSp_Short", "p.R1H", "p.R2H"), ("pos,alt", "5,A", "5,T")],
)
def test_a_variant_counts_once(write, tmp_path, columns, first, second):
    rows = [("a", first), ("a", second), ("a", first), ("b", first)]
    text = "".join(f"A,{sample},{variant}\n" for sample, variant in rows)
    with pytest.warns(bp.DataWarning, match="1 row with a repeated variant"):
        X = bp.convert(write(f"Hugo_Symbol,Tumor_Sample_Barcode,{columns}\n{text}"), tmp_path / "m")
    assert X.values.tolist() == [[2], [1]]
    assert bp.read(tmp_path / "m").attrs["bigpen_kind"] == "mutations"
    assert bp.read(tmp_path / "m").attrs["bigpen_decisions"] == X.attrs["bigpen_decisions"]
    assert "repeated variant" in X.attrs["bigpen_decisions"][-1]


def test_germline_variants(write):
    text = "Hugo_Symbol,Tumor_Sample_Barcode,Mutation_Status\nA,a,Somatic\nB,a,GERMLINE\n"
    with pytest.warns(bp.DataWarning, match="counted 1 germline variant"):
        assert dense(bp.read(write(text))).tolist() == [[1, 1]]
