from functools import reduce
from itertools import combinations

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from scipy.stats import hypergeom

import bigpen as bp
from bigpen.solvers.overlap_test import overlap_test


def tumours(n, p, seed=0, rate=0.1):
    rng = np.random.default_rng(seed)
    return rng.poisson(rate * np.outer(rng.lognormal(0, 1, n), rng.lognormal(0, 0.7, p)))


COUNTS = tumours(150, 40)
PAIRS = list(combinations(range(12), 2))[::2]


def assert_counts(X, counts=COUNTS):
    result, has = bp.co_mutation(X, PAIRS), (counts > 0).astype(int)
    table, shared = result.table().sort_index(), has.T @ has
    assert table.both.tolist() == [shared[pair] for pair in PAIRS]
    assert table.mutated_b.tolist() == [shared[b, b] for _, b in PAIRS]
    pool = np.array([shared[pair] for pair in combinations(np.unique(PAIRS), 2)])
    np.testing.assert_allclose(table.p_random_pairs, [np.mean(pool > k) for k in table.both])
    np.testing.assert_array_equal(result.dataset.burden, has.sum(axis=1))
    return result


@pytest.mark.parametrize("kind", [np.asarray, sp.csc_array, lambda x: da.from_array(x, (37, 7))])
@pytest.mark.parametrize("rate", [0.01, 0.3])
def test_counts_match_brute_force(kind, rate):
    counts = tumours(150, 40, rate=rate)
    assert assert_counts(kind(counts), counts).passes == pytest.approx(1)


@pytest.mark.parametrize("kind", [np.asarray, sp.csc_array])
def test_on_a_gpu(gpu, kind):
    with gpu():
        assert_counts(kind(COUNTS))


def test_the_segments_of_a_gene_count_once(small_working_sets, tmp_path):
    genes = np.arange(40) % 13
    X = xr.DataArray(COUNTS, {"gene": ("feature", genes.astype(str))}, ("sample", "feature"))
    X = X.assign_coords(feature=[f"segment{j}" for j in range(40)])
    result = assert_counts(X, COUNTS @ (genes[:, None] == np.arange(13)))
    result.save(tmp_path / "saved.zarr")
    pd.testing.assert_frame_equal(bp.load(tmp_path / "saved.zarr").table(), result.table())


def test_drawn_pairs_agree_with_all_pairs(monkeypatch):
    exact = bp.co_mutation(COUNTS, PAIRS, pool="matrix").table()
    monkeypatch.setattr("bigpen.models.co_mutation.fit._RANDOM_PAIRS", 700)
    monkeypatch.setattr("bigpen.models.co_mutation.fit._DRAWN_AT_ONCE", 100)
    drawn = bp.co_mutation(COUNTS, PAIRS, pool="matrix")
    assert drawn.dataset.random_pairs.sum() == 700
    np.testing.assert_allclose(drawn.table().p_random_pairs, exact.p_random_pairs, atol=0.06)


@pytest.mark.parametrize("seed", range(5))
def test_the_tail_is_that_of_the_convolution(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 60, 5)
    counts = rng.integers(sizes + 1, size=(2, 5))
    parts = [
        hypergeom.pmf(np.arange(n + 1), n, a, b) for n, a, b in zip(sizes, *counts, strict=True)
    ]
    mass = reduce(np.convolve, parts)
    found = overlap_test(sizes, counts, np.tile([0, 1], (len(mass), 1)), np.arange(len(mass)))
    np.testing.assert_allclose(found.p_greater, mass[::-1].cumsum()[::-1], rtol=1e-9)
    np.testing.assert_allclose(found.p_less, mass.cumsum(), rtol=1e-9)


def test_exclusivity_within_strata_is_that_of_a_table_for_each_other_burden():
    has, kind = tumours(200, 8, rate=0.2) > 0, np.arange(200) % 3
    X = pd.DataFrame(has, columns=[*"abcdefgh"]).assign(kind=kind)
    p = {
        side: bp.co_mutation(X, [("a", "b")], strata="kind", alternative=side).table().p_adjusted[0]
        for side in ("greater", "less", "two-sided")
    }
    parts = [
        hypergeom.pmf(np.arange(len(own) + 1), len(own), own.a.sum(), own.b.sum())
        for _, own in X.groupby([kind, has[:, 2:].sum(axis=1)])
    ]
    assert p["less"] == pytest.approx(reduce(np.convolve, parts)[: np.sum(X.a & X.b) + 1].sum())
    assert p["two-sided"] == pytest.approx(min(1, 2 * p["less"], 2 * p["greater"]))


def test_strata_take_out_the_type_of_cancer():
    rng, kind = np.random.default_rng(0), np.arange(2000) % 2
    rates = np.full((2, 20), 0.2)
    rates[0, :2] = rates[1, 2:4] = 0.7
    has, pairs = rng.random((2000, 20)) < rates[kind], [(0, 1), (0, 2), (4, 5), (6, 7)]
    has[:, 5] &= ~has[:, 4]
    for strata, found in (None, [0, 1, 2]), (kind, [2]):
        table = bp.co_mutation(has, pairs, strata=strata, alternative="two-sided").table()
        assert sorted(table.index[table.fdr < 0.01]) == found
    for strata, message in (np.where(kind, 1, np.nan), "missing"), (np.arange(2000), "nobody"):
        with pytest.raises(bp.InputError, match=message):
            bp.co_mutation(has, pairs, strata=strata)


def test_a_small_panel_of_independent_genes_is_not_exclusive():
    has = np.random.default_rng(0).random((3000, 16)) < 0.2
    table = bp.co_mutation(has, list(combinations(range(16), 2)), alternative="less").table()
    assert np.mean(table.p_adjusted <= 0.05) < 0.1


def test_burden_alone_is_no_co_mutation():
    counts = tumours(1500, 300, rate=0.15)
    counts[:, 1] = np.where(np.arange(1500) % 3, counts[:, 1], counts[:, 0])
    table = bp.co_mutation(counts, list(combinations(range(80), 2))).table()
    assert table.index[0] == 0 and table.fdr[0] < 1e-6
    null = table.drop(0)
    assert 0.02 < np.mean(null.p_adjusted <= 0.05) < 0.06
    assert np.mean(hypergeom.sf(null.both - 1, 1500, null.mutated_a, null.mutated_b) <= 0.05) > 0.9


def test_awkward_input():
    with pytest.warns(bp.DataWarning, match="2 pairs: repeats, loops"):
        assert len(bp.co_mutation(COUNTS, [(0, 1), (1, 0), (2, 2)]).table()) == 1
    with pytest.warns(bp.DataWarning, match="1 pair with a gene that X lacks: '99'"):
        assert len(bp.co_mutation(COUNTS, pd.DataFrame([(0, 1), (1, 99)])).table()) == 1
    with pytest.warns(bp.DataWarning, match="Each counts as no mutation"):
        assert_counts(np.where(COUNTS == 2, np.nan, COUNTS), COUNTS * (COUNTS != 2))
    for X, pairs, message in [
        (-COUNTS, PAIRS, "negative values"),
        (COUNTS, [("a", "b")], "both genes of no pair"),
        (COUNTS, {"set": [1, 2, 3]}, "has one of 3"),
        (COUNTS, [], "is empty"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            bp.co_mutation(X, pairs)


@pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
def test_leukaemias(real_data):
    X = bp.read(real_data / "aml/tcga_laml.maf.gz")
    table = bp.co_mutation(X, [("NPM1", "DNMT3A"), ("NPM1", "FLT3"), ("NPM1", "ACTB1")]).table()
    assert table.sort_index().both.tolist() == [16, 17, 0]
