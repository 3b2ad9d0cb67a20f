"""A list, a pattern or a folder of genotype files is the matrix that their merge is."""

import gzip
import pickle
import shutil

import fsspec
import numpy as np
import pytest

import bigpen as bp
from bigpen.data.lazy import selection_of
from bigpen.engine.blocks.choosing import Effort
from bigpen.engine.chunking import layout_of
from tests.genotype_files import cohort, trait
from tests.io.matrices import assert_matrix

pytestmark = pytest.mark.filterwarnings("error::bigpen.DataWarning", "ignore:.*missing cell")

WHOLE = cohort()
CHROMOSOMES = "1", "2", "10", "X"


def write(folder, formats=("bed",) * 4, shuffled=("2", "X")):
    files = []
    for seed, (name, kind) in enumerate(zip(CHROMOSOMES, formats, strict=True)):
        people = np.random.default_rng(seed).permutation(120) if name in shuffled else slice(None)
        files.append(getattr(WHOLE.part(name, people), kind)(folder / f"chr{name}"))
    return files


@pytest.mark.parametrize("formats", [["bed"] * 4, ["pgen"] * 4, ["vcz", "bed", "pgen", "vcz"]])
def test_a_list_a_pattern_and_a_folder(tmp_path, formats):
    files = write(tmp_path, formats)
    (tmp_path / "chr2.log").write_text("log")
    (tmp_path / "regions.bed").write_text("chr1\t1\t2\n")
    (tmp_path / "people.fam").write_text("f p1 0 0 0 -9\n")
    for source in files[::-1], tmp_path / "chr*", tmp_path, tmp_path.glob("chr*"):
        X = bp.read(source)
        assert_matrix(X, WHOLE.calls)
        assert list(X.chromosome.values) == list(WHOLE.variants.chromosome)
        assert selection_of(X.data) is not None
    order = np.random.default_rng(0).permutation(40)[:25]
    assert_matrix(X[::-3][:, order], WHOLE.calls.iloc[::-3, order])
    assert_matrix(bp.convert(files, tmp_path / "all.zarr"), WHOLE.calls)
    assert_matrix(bp.read(tmp_path), WHOLE.calls)


@pytest.mark.parametrize("formats", [["bgen"] * 4, ["vcf", "bcf", "bgen", "vcf"]])
def test_bgen_and_vcf_by_chromosome(tmp_path, formats):
    files = write(tmp_path, formats)
    for source in files[::-1], tmp_path / "chr*", tmp_path:
        assert_matrix(bp.read(source), WHOLE.calls)
    assert_matrix(bp.convert(files, tmp_path / "all.zarr"), WHOLE.calls)
    WHOLE.bed(tmp_path / "made")  # beside which the others are passed over
    assert "PLINK 1" in bp.read(tmp_path).attrs["description"]


def test_a_block_of_bgen_files_carries_only_its_offsets(tmp_path):
    X = bp.read(write(tmp_path, ["bgen"] * 4))
    layout = layout_of(X.data[:, [13, 11, 22]], None, None, Effort.ZEROS)
    layout.cut(2**20, 1)
    block = pickle.loads(pickle.dumps(layout.source(0, 0)[0]))
    assert sum(len(part.source.offsets) for part in block.source.parts.values()) <= 4
    expected = WHOLE.calls.iloc[:, block.positions()]
    np.testing.assert_array_equal(block.decoded(), expected)


@pytest.mark.parametrize("short", ["1", "X"])
def test_a_file_that_lacks_some_people(tmp_path, short):
    write(tmp_path, shuffled=())
    WHOLE.part(short, slice(3, None)).bed(tmp_path / f"chr{short}")
    with pytest.warns(bp.DataWarning, match=f"3 samples that not every.*'p0'.*chr{short}.bed"):
        X = bp.read(tmp_path)
    assert_matrix(X, WHOLE.calls[3:])
    assert selection_of(X.data).packed().shape[0] == 40
    WHOLE.part(short, slice(60, None)).bed(tmp_path / f"chr{short}")
    for table in None, WHOLE.calls[["rs0"]][50:].reset_index():
        with pytest.raises(bp.InputError, match="60 only in"):
            bp.read(tmp_path, samples=table)
    with pytest.warns(bp.DataWarning, match="60 samples that not every"):
        X = bp.read(tmp_path, samples=WHOLE.calls[["rs0"]][60:].reset_index())
    assert_matrix(X, WHOLE.calls[60:])


def test_dosages_beside_hard_calls(tmp_path):
    second = WHOLE.part("2")
    second.calls = second.calls * 0.75
    X = bp.read([WHOLE.part("1").bed(tmp_path / "a"), second.pgen(tmp_path / "b", dosages=True)])
    assert_matrix(X, WHOLE.part("1").calls.join(second.calls))


def test_compressed_and_remote_files(tmp_path):
    for file in write(tmp_path)[1:3]:
        file.with_suffix(".bed.gz").write_bytes(gzip.compress(file.read_bytes()))
        file.unlink()
    assert_matrix(bp.read(tmp_path), WHOLE.calls)
    memory = fsspec.filesystem("memory")
    memory.put(f"{tmp_path}/", f"/{tmp_path.name}", recursive=True)
    for source in "", "/chr*.bed*":
        assert_matrix(bp.read(f"memory://{tmp_path.name}{source}"), WHOLE.calls)
    memory.rm(f"/{tmp_path.name}", recursive=True)


@pytest.mark.parametrize("place", ["here", "cluster"])
def test_the_fit_is_that_of_the_merge(tmp_path, as_if_large, request, monkeypatch, place):
    write(tmp_path)
    y = trait(WHOLE.calls).mask(np.arange(120) % 7 == 0).dropna()
    sources = WHOLE.bed(tmp_path / "merged"), tmp_path / "chr*.bed"
    merged, joined = (bp.read(source).sel(sample=y.index.to_numpy()) for source in sources)
    monkeypatch.setattr("bigpen.engine.chunking.MAX_WIDTH", 7)  # so that blocks span files
    # Unpacked reads are refused, so the fit has to take the two bits from the files.
    monkeypatch.setattr("bigpen.io.genotype_sets.source.Joined.read", None)
    monkeypatch.setattr("bigpen.models.regression.one_trait.warn_of_leaks", lambda *_: None)
    options = {"cv": 3, "n_lambdas": 5, "lambda_ratio": 0.01, "tol": 1e-7}
    with as_if_large(), pytest.warns(bp.DataWarning, match="last of the path"):
        expected = bp.regress(merged, bp.Linear(y), **options)
        with request.getfixturevalue("cluster")() if place == "cluster" else bp.set_options():
            fit = bp.regress(joined, bp.Linear(y), **options)
    exact = 0 if place == "here" else 1e-6
    np.testing.assert_allclose(fit.dataset.coef, expected.dataset.coef, rtol=0, atol=exact)
    np.testing.assert_allclose(fit.path.cv_mean, expected.path.cv_mean, rtol=exact)
    assert place == "cluster" or fit.passes == expected.passes


def test_blocks_follow_the_chunks_and_carry_only_their_files(tmp_path):
    X = bp.read(write(tmp_path, ["vcz"] * 4))
    layout = layout_of(X.data, None, None, Effort.ZEROS)
    layout.cut(2 * layout.least_block_bytes(), 1)
    assert layout.feature_bounds.tolist() == [0, 8, 10, 18, 20, 28, 30, 38, 40]
    block = pickle.loads(pickle.dumps(layout.source(0, 2)[0]))
    assert len(block.source.parts) == 1
    np.testing.assert_array_equal(block.decoded(), WHOLE.calls.iloc[:, 10:18])


def test_other_people_are_named(tmp_path):
    write(tmp_path)
    other = WHOLE.part("10", slice(2, None))
    other.calls = other.calls.rename({"p5": "stranger"})
    other.bed(tmp_path / "chr10")
    message = r"3 only in .*chr1.bed \('p0', 'p1', 'p5'\), and 1 only in .*chr10.bed \('stranger'\)"
    with pytest.raises(bp.InputError, match=message):
        bp.read(tmp_path)


def test_bad_sets(tmp_path):
    files = write(tmp_path)
    (table := tmp_path / "pheno.tsv").write_text("IID\ty\np1\t1\n")
    for source, message in [
        ([], "is empty"),
        (tmp_path / "chrom*.bed", "matches no file"),
        ([*files, tmp_path / "chr3.bed"], "chr3.bed does not exist"),
        ([*files, table], "not so for .*pheno.tsv"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            bp.read(source)
    with pytest.warns(bp.DataWarning, match="1 file without genotypes"):
        bp.read(tmp_path / "*")
    merged = WHOLE.bed(tmp_path / "merged")
    with pytest.raises(bp.InputError, match="both have the variant 'rs0'"):
        bp.read(tmp_path)
    merged.write_bytes(b"")  # a damaged or lost chromosome is never passed over
    with pytest.raises(bp.InputError, match=r"merged\.bed does not have"):
        bp.read(tmp_path / "*.bed")
    shutil.move(merged, tmp_path / "elsewhere")
    with pytest.raises(bp.InputError, match=r"needs the file merged\.bed"):
        bp.read(tmp_path)
