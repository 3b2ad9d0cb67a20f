"""BGEN files, as the library bgen writes them and as the format's authors publish them."""

import itertools
import shutil

import fsspec
import numpy as np
import pandas as pd
import pytest
from bgen import BgenReader, BgenWriter

import bigpen as bp
from bigpen.data.lazy import selection_of
from bigpen.engine.blocks.grids import Grids
from tests.genotype_files import Cohort, cohort, trait
from tests.io.matrices import assert_matrix

pytestmark = pytest.mark.filterwarnings("error::bigpen.DataWarning", "ignore:.*missing cell")

CALLS = cohort(n=37, each=3)
NOISE = np.random.default_rng(0).uniform(0, 0.3, CALLS.calls.shape)
DOSAGES = Cohort(abs(CALLS.calls - NOISE), CALLS.variants)


def index_of(file):
    return file.with_suffix(".bgen.bgi")


def write_people(path, ids):
    rows = "".join(f"f{name} {name} 0 {k % 3} {k % 2}\n" for k, name in enumerate(ids))
    path.write_text(f"ID_1 ID_2 missing sex PHENO1\n0 0 0 D B\n{rows}")


@pytest.mark.parametrize(
    ("layout", "compression", "bits"),
    [(1, "zlib", 16), (1, None, 16), (2, None, 8), (2, "zstd", 16)]
    + [(2, "zlib", bits) for bits in (1, 3, 8, 13, 25, 32)],
)
def test_every_version_and_depth(tmp_path, layout, compression, bits):
    file = DOSAGES.bgen(tmp_path / "g", bits, layout=layout, compression=compression)
    X = bp.read(file)
    assert selection_of(X.data) is not None
    np.testing.assert_allclose(X, DOSAGES.calls, rtol=0, atol=max(2 / (2**bits - 1), 1e-6) * 2)
    with BgenReader(file) as theirs:
        expected = np.transpose([variant.probabilities @ [0, 1, 2] for variant in theirs])
    np.testing.assert_allclose(X, expected, rtol=0, atol=1e-4 if layout == 1 else 1e-6)
    index_of(file).unlink()
    for labelled in X, bp.read(file):
        assert list(labelled.sample.values) == list(CALLS.calls.index)
        labels = labelled.feature.coords.to_dataset().to_dataframe()[CALLS.variants.columns]
        assert labels.to_dict() == CALLS.variants.to_dict()
    np.testing.assert_array_equal(bp.read(file)[::2, [7, 2, 3]], X.values[::2, [7, 2, 3]])


def test_eight_bits_lie_on_the_grid_of_a_byte(tmp_path):
    halved = Cohort(DOSAGES.calls / 2.01, CALLS.variants)
    rows = bp.read(halved.bgen(tmp_path / "g")).values.T
    grids = Grids.of(rows.ravel(), np.arange(len(rows) + 1) * rows.shape[1])
    assert (grids.divisors == 255).all() and (grids.bits() == 8).all()


@pytest.mark.parametrize("is_phased", [False, True])
@pytest.mark.parametrize(("n_alleles", "ploidies"), [(2, [2] * 3), (2, [1, 2, 4]), (4, [3, 2, 1])])
def test_phase_ploidy_and_alleles(tmp_path, is_phased, n_alleles, ploidies):
    rng, rows, expected = np.random.default_rng(0), [], []
    for ploidy in ploidies:
        if is_phased:
            odds = rng.dirichlet(np.ones(n_alleles), ploidy)
            expected.append(2 * odds[:, 1].mean())
        else:  # the specification orders the counts of the alleles, the last allele slowest
            every = itertools.product(range(ploidy + 1), repeat=n_alleles)
            copies = [counts[-2] for counts in every if sum(counts) == ploidy]
            odds = rng.dirichlet(np.ones(len(copies)))
            expected.append(2 * odds @ copies / ploidy)
        rows.append(odds.ravel())
    file, alleles = tmp_path / "g.bgen", list("ACGT"[:n_alleles])
    with BgenWriter(file, 3, list("abc")) as out:
        odds = pd.DataFrame(rows).to_numpy().copy()
        out.add_variant("v", ".", "1", 5, alleles, odds, np.uint8(ploidies), is_phased, 21)
    if n_alleles == 2:
        X = bp.read(file)
    else:
        with pytest.warns(bp.DataWarning, match="several ALT alleles"):
            X = bp.read(file)
    np.testing.assert_allclose(X.values[:, 0], expected, atol=2e-5)
    assert (X.feature.item(), X.counted_allele.item()) == ("v", "C")
    assert X.other_allele.item() == ("A" if n_alleles == 2 else "A,G,T")


def test_sample_files(tmp_path):
    file, ids = CALLS.bgen(tmp_path / "c1", has_ids=False), list(CALLS.calls.index)
    table = pd.DataFrame({"IID": ids[::-1], "sex": "unknown"})
    assert bp.read(file).shape == CALLS.calls.shape
    with pytest.raises(bp.InputError, match=r"does not name its people.*c1\.sample"):
        bp.read(file, samples=table)
    write_people(tmp_path / "all.sample", ids)
    with pytest.warns(bp.DataWarning, match=r"taken to have the people of .*all\.sample"):
        assert_matrix(bp.read(file), CALLS.calls)
    for name in "c1_s37.sample", "c1.sample":
        write_people(tmp_path / name, ids)
        assert_matrix(X := bp.read(file), CALLS.calls)
    np.testing.assert_array_equal(X.sex[:3], [np.nan, 1, 2])
    np.testing.assert_array_equal(X.PHENO1[:3], [0, 1, 0])
    assert set(bp.read(file, samples=table).sex.values) == {"unknown"}
    write_people(tmp_path / "c1.sample", ids[1:])
    with pytest.raises(bp.InputError, match=r"c1\.sample lists 36 samples, but .* has 37"):
        bp.read(file)
    CALLS.bgen(tmp_path / "c1")
    write_people(tmp_path / "c1.sample", ids[::-1])
    with pytest.raises(bp.InputError, match=r"other people than .* or another order"):
        bp.read(file)


@pytest.mark.parametrize("has_index", [True, False])
def test_a_cut_file(tmp_path, has_index):
    file = DOSAGES.bgen(tmp_path / "g")
    whole = file.read_bytes()
    if not has_index:
        index_of(file).unlink()
    for size in 0, 10, *range(22, len(whole), 53), len(whole) - 1:
        file.write_bytes(whole[:size])
        with pytest.raises(bp.InputError, match="cut short"):
            bp.read(file)
    file.write_bytes(whole + whole)
    with pytest.raises(bp.InputError, match="goes on after the 12 variants"):
        bp.read(file)
    file.write_bytes(whole[:-20] + bytes(20))
    with pytest.raises(bp.InputError, match="damaged: at the variant 'rs11'"):
        bp.read(file).compute()


def test_a_wrong_index(tmp_path):
    file = CALLS.bgen(tmp_path / "g", compression=None)
    moved = Cohort(CALLS.calls, CALLS.variants.assign(position=CALLS.variants.position + 1))
    for other, compression in (moved, None), (CALLS.part("1"), None), (CALLS, "zlib"):
        shutil.copy(index_of(other.bgen(tmp_path / "h", compression=compression)), index_of(file))
        with pytest.raises(bp.InputError, match=r"g\.bgen\.bgi is not the index of"):
            bp.read(file)
    index_of(file).write_text("no database")
    with pytest.raises(bp.InputError, match=r"is not the index of .* cannot be read"):
        bp.read(file)


def test_a_url(tmp_path):
    CALLS.bgen(tmp_path / "g")
    memory = fsspec.filesystem("memory")
    memory.put(f"{tmp_path}/", f"/{tmp_path.name}", recursive=True)
    assert_matrix(bp.read(f"memory://{tmp_path.name}/g.bgen"), CALLS.calls)
    memory.rm(f"/{tmp_path.name}", recursive=True)


def test_every_format_gives_the_same_fit(tmp_path):
    whole = cohort()
    y, options = bp.Linear(trait(whole.calls)), {"cv": None, "lambdas": [0.3, 0.1], "tol": 1e-8}
    first, *others = (
        bp.regress(bp.read(getattr(whole, kind)(tmp_path / kind)), y, **options).dataset
        for kind in ("pgen", "bgen", "vcf", "bcf")
    )
    for other in others:
        np.testing.assert_allclose(other.coef, first.coef, atol=1e-6)
        assert other.feature_counted_allele.equals(first.feature_counted_allele)


@pytest.mark.parametrize(("name", "bits"), [("v11", 15), ("8bits", 8), ("16bits.zstd", 16)])
def test_the_published_examples(real_data, name, bits):
    folder = real_data / "formats/bgen"
    table = pd.read_csv(folder / "example.gen.gz", sep=r"\s+", header=None, index_col=2)
    odds = table.iloc[:, 5:].to_numpy(float).reshape(len(table), -1, 3)
    expected = np.where(odds.any(axis=2), odds @ [0, 1, 2], np.nan)
    X = bp.read(folder / f"example.{name}.bgen").sel(feature=table.index.to_numpy())
    # Each of two probabilities is rounded, and those of the text add up to 1 only roughly.
    rough = 2 * abs(odds.sum(axis=2) - 1)[odds.any(axis=2)].max()
    np.testing.assert_allclose(X.T, expected, rtol=0, atol=2 / (2**bits - 1) + rough)
    assert X.sample.values[-1] == "sample_500" and list(X.counted_allele) == list(table[5])


def test_the_published_haplotypes_and_ploidies(real_data):
    folder = real_data / "formats/bgen"
    haplotypes = np.loadtxt(folder / "haplotypes.haps", usecols=range(6, 14))
    X = bp.read(folder / "haplotypes.bgen")
    np.testing.assert_array_equal(X.T, haplotypes[:, ::2] + haplotypes[:, 1::2])
    with pytest.warns(bp.DataWarning, match="several ALT|ploidy above 2"):
        X = bp.read(folder / "complex.bgen")
        for field in "GT", "GP":
            np.testing.assert_allclose(X, bp.read(folder / "complex.vcf", field=field), atol=1e-7)
    assert X.sel(feature="M10").values.tolist() == [0, 0.5, 1, 1.5]
