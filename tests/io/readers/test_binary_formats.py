import gzip
import pickle
import shutil
import sys

import anndata
import numpy as np
import pandas as pd
import pgenlib
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr
from bed_reader import to_bed

import bigpen as bp
from bigpen.data.lazy import selection_of
from tests.io.matrices import assert_matrix

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")

COUNTS = pd.DataFrame([[0, 2, 1], [1, 0, 0], [2, 0, 1], [0, 1, 0]], [*"abcd"], ["r1", "r2", "r3"])
CALLS = COUNTS.mask(np.eye(4, 3, -1, bool))
SAMPLES = pd.DataFrame({"id": [*"dba"], "age": [4, 2, 1]})


def check(path, expected, tmp_path, **keywords):
    """Whole, joined to a table that lacks a sample, and converted."""
    X = bp.read(path, **keywords)
    assert_matrix(X, expected)
    assert_matrix(bp.read(path, samples=SAMPLES, **keywords), expected.drop("c"))
    stored = bp.convert(path, tmp_path / "out.zarr", samples=SAMPLES, overwrite=True, **keywords)
    assert_matrix(stored, expected.drop("c"))
    assert selection_of(stored.data).source.dtype == np.int8
    assert stored.age.values.tolist() == [1, 2, 4]
    return X


def write_bed(path, calls, counted="A", other="G"):
    p = calls.shape[1]
    alleles = {"allele_1": np.resize([*counted], p), "allele_2": np.resize([*other], p)}
    to_bed(path, calls.to_numpy(float), {"iid": calls.index, "sid": calls.columns, **alleles})
    return path


def test_parquet(tmp_path):
    path = tmp_path / "m.parquet"
    CALLS.T.to_parquet(path)
    check(path, CALLS, tmp_path)
    CALLS.to_parquet(path)
    check(path, CALLS, tmp_path, orientation="samples-in-rows")
    assert_matrix(bp.read(path, samples=SAMPLES), CALLS.drop("c"))


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("place", ["memory", "h5ad", "zarr"])
def test_anndata(tmp_path, form, place):
    source = data = anndata.AnnData(COUNTS.astype("f4"))
    data.X, data.layers["twice"] = form(data.X), form(2 * data.X)
    data.obs["kind"] = pd.Categorical([*"xyxy"])
    if place != "memory":
        getattr(data, f"write_{place}")(source := tmp_path / f"m.{place}")
    X = check(source, COUNTS, tmp_path)
    assert type(X.data._meta).__name__ == ("ndarray" if form is np.array else "COO")
    assert list(X.kind.values) == [*"xyxy"]
    assert_matrix(bp.read(source, layer="twice"), 2 * COUNTS)
    with pytest.raises(bp.InputError, match="Did you mean 'twice'"):
        bp.read(source, layer="twise")


def test_10x(write, tmp_path):
    scipy.io.mmwrite(tmp_path / "matrix.mtx", scipy.sparse.coo_matrix(COUNTS.T))
    write("a\nb\nc\nd\n", "barcodes.tsv")
    with pytest.raises(bp.InputError, match=r"needs the file features\.tsv or genes\.tsv"):
        bp.read(tmp_path)
    write(gzip.compress(b"r1\tNA\nr2\tB\nr3\tC\n"), "genes.tsv.gz")
    assert list(check(tmp_path, COUNTS, tmp_path).gene.values) == ["NA", "B", "C"]
    for sizes, message in ("3 5 1", "declares the size"), ("3 4 999999999999", "Raise memory="):
        write(f"%%MatrixMarket matrix coordinate integer general\n{sizes}\n1 1 1\n", "matrix.mtx")
        with pytest.raises(bp.InputError, match=message):
            bp.read(tmp_path)


def test_plink_1(tmp_path):
    path = write_bed(tmp_path / "g.bed", CALLS)
    X = check(path, CALLS, tmp_path)
    assert list(X.counted_allele.values) == ["A"] * 3
    assert len(pickle.dumps(selection_of(X.data))) < 2000
    for end in "bed", "bim", "fam":
        (tmp_path / f"z.{end}.gz").write_bytes(gzip.compress((tmp_path / f"g.{end}").read_bytes()))
    check(tmp_path / "z.bed.gz", CALLS, tmp_path)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(bp.InputError, match="does not have the 6 bytes"):
        bp.read(tmp_path / "g.fam")


def test_people_who_share_an_iid(write, tmp_path):
    path = write_bed(tmp_path / "g.bed", CALLS)
    write("".join(f"{person} 0 0 1 -9\n" for person in ("f 1", "f 2", "g 1", "g 2")), "g.fam")
    X = bp.read(path, samples=write("FID IID y\ng 1 3\nf 2 2\n", "y.txt"))
    assert X.y.to_series().to_dict() == {"f_2": 2, "g_1": 3}


@pytest.mark.parametrize("alt", ["G", "G,T"])
def test_plink_2(write, tmp_path, alt):
    with pgenlib.PgenWriter(bytes(tmp_path / "g.pgen"), 4, variant_ct=3, nonref_flags=False) as out:
        out.append_biallelic_batch(np.ascontiguousarray(CALLS.fillna(-9).T, np.int8))
    write("#IID\tSEX\na\t1\nb\t2\nc\tNA\nd\t1\n", "g.psam")
    rows = "".join(f"1\t{i}\tr{i}\tA\t{alt}\n" for i in (1, 2, 3))
    write(f"##source=test\n#CHROM\tPOS\tID\tREF\tALT\n{rows}", "g.pvar")
    assert list(check(tmp_path / "g.pgen", CALLS, tmp_path).counted_allele.values) == ["G"] * 3


def test_vcf_zarr(tmp_path):
    group = zarr.open_group(tmp_path / "g.vcz", mode="w")
    pairs = np.int8([[0, -2], [1, 0], [1, -2], [0, -1]])  # haploid twice, and half missing
    group.create_array("call_genotype", data=pairs[CALLS.fillna(3).T.astype(int)], chunks=(2, 3, 2))
    texts = {"sample_id": [*"abcd"], "variant_id": [*CALLS], "contig_id": ["1"]}
    for name, cells in (texts | {"variant_allele": [["A", "G"]] * 3}).items():
        group.create_array(name, data=np.array(cells, "T"))
    group["variant_contig"], group["variant_position"] = np.zeros(3, int), np.arange(3)
    check(tmp_path / "g.vcz", CALLS, tmp_path)
    check(shutil.make_archive(tmp_path / "g", "zip", tmp_path / "g.vcz"), CALLS, tmp_path)


@pytest.mark.parametrize("version", [2, 3])
def test_store_that_xarray_wrote(tmp_path, version):
    matrix = xr.DataArray(CALLS.T, dims=("feature", "sample"), name="X")
    matrix.to_zarr(tmp_path / "m.zarr", zarr_format=version, consolidated=False)
    assert check(tmp_path / "m.zarr", CALLS, tmp_path).chunks is not None


def test_missing_library(tmp_path, monkeypatch):
    for part in "pgen", "psam", "pvar":
        (tmp_path / f"g.{part}").touch()
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    with pytest.raises(bp.InputError, match=r"pip install '\.\[plink\]'"):
        bp.read(tmp_path / "g.pgen")


@pytest.mark.parametrize(
    ("start", "kind"), [(b"\x89HDF\r\n\x1a\n", "AnnData"), (b"PAR1\x15", "Parquet")]
)
def test_damaged(write, start, kind):
    with pytest.raises(bp.InputError, match=f"matrix.txt as {kind}"):
        bp.read(write(start + bytes(100)))


def test_predict_follows_the_counted_allele(tmp_path):
    rng = np.random.default_rng(0)
    calls = pd.DataFrame(rng.integers(0, 3, (40, 2)), [f"s{i}" for i in range(40)], ["r1", "r2"])
    y = calls @ [1, -2] + rng.normal(size=40)
    calls = calls.mask(rng.random((40, 2)) < 0.1)
    X = bp.read(write_bed(tmp_path / "a.bed", calls))
    fit = bp.regress(X, bp.Linear(y), cv=None, n_lambdas=3)
    assert len(fit.selected()) == 2
    flipped = bp.read(write_bed(tmp_path / "b.bed", calls.assign(r2=2 - calls.r2), "AG", "GA"))
    with pytest.warns(bp.DataWarning, match="other allele of 1 selected variant.*'r2'"):
        np.testing.assert_allclose(fit.predict(flipped), fit.predict(X), atol=1e-5)
    with pytest.raises(bp.InputError, match="r2: A/G in the fit, A/C in X"):
        fit.predict(bp.read(write_bed(tmp_path / "c.bed", calls, "AA", "GC")))
