"""A blocking factor, such as the donor of a paired design, is absorbed."""

import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
import xarray as xr

import bigpen as bp
from bigpen.data import progress
from bigpen.solvers.differential import normalization
from bigpen.solvers.differential.absorption import Information, Rows
from bigpen.solvers.differential.low_counts import CountModel
from bigpen.solvers.differential.normalization import Basis

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")


def paired(seed, donors, genes, stages=2):
    """Counts of all sizes, the stages, and confounders. Some donors lack a stage."""
    rng = np.random.default_rng(seed)
    kept = rng.permutation(donors * stages)[: donors * stages - 3]
    donor, stage = np.divmod(kept, stages)
    logs = rng.normal(2, 2, genes) + rng.normal(0, 0.5, (donors, genes))[donor]
    logs += rng.normal(0, 0.4, (len(kept), 1))
    logs += np.outer(stage, rng.normal(size=genes) * (rng.random(genes) < 0.2))
    adjust = pd.DataFrame(
        {
            "lane": rng.choice(["x", "y", "z"], len(kept)),
            "donor": [f"d{k}" for k in donor],
            "quality": rng.normal(7, 1, len(kept)),
        }
    )
    return rng.poisson(rng.gamma(8, np.exp(logs) / 8)), np.array(list("abc"))[stage], adjust


def assert_same(found, expected):
    for name in "log2_fold_change", "se", "statistic", "df", "p", "size_factor", "is_counted":
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_information_is_that_of_the_whole_design(seed):
    rng = np.random.default_rng(seed)
    level = np.sort(np.append(np.arange(6), rng.integers(6, size=14)))
    rows = Rows(level, np.bincount(level) ** -0.5, rng.normal(size=(20, seed)))
    whole = np.hstack([np.eye(6)[level] * rows.scale, rows.z])
    weights, right = rng.lognormal(size=(3, 20)), rng.normal(size=(3, 6 + seed))
    inverse = np.linalg.inv((whole.T * weights[:, None]) @ whole)
    information = Information(rows, weights)
    influence, spread = information.influence()
    np.testing.assert_allclose(information.solve(right), np.einsum("gab,gb->ga", inverse, right))
    np.testing.assert_allclose(influence, (inverse @ whole.T)[:, 6:], atol=1e-9)
    np.testing.assert_allclose(spread, np.einsum("ja,gab,jb->gj", whole, inverse, whole))


def test_the_factor_with_most_levels_is_absorbed_wherever_it_stands():
    rng, donor = np.random.default_rng(0), np.arange(40) // 4
    rare = np.isin(np.arange(40), [0, 22])  # it could pass for one more of the first donors
    confounders = np.column_stack([rare, np.eye(10)[donor][:, 1:], rng.normal(size=40)])
    tested = rng.normal(size=(40, 1))
    design = Basis.of(confounders, tested)
    np.testing.assert_array_equal(design.level, donor)
    np.testing.assert_allclose(design.basis.T @ design.basis, np.eye(13), atol=1e-14)
    np.testing.assert_allclose(design.residual(np.hstack([confounders, tested])), 0, atol=1e-13)


def test_paired_counts_are_a_weighted_poisson_glm():
    rng, donor = np.random.default_rng(0), np.arange(30) % 10
    design = Basis.of(np.eye(10)[donor][:, 1:], rng.normal(size=(30, 1)))
    offset, depth = rng.normal(size=30), rng.uniform(0.3, 3, 30)
    model, counts = CountModel(design, depth, offset), rng.poisson(np.exp(offset)) * (donor != 3)
    weights = 1 / (1 + counts.mean() * depth)
    coef = model.fit(np.array([counts.mean()]), ((weights * counts) @ design.basis)[None])
    family = sm.families.Poisson()
    peer = sm.GLM(counts + model.prior, design.basis, family, offset, var_weights=weights)
    np.testing.assert_allclose(coef[0], peer.fit().params, atol=1e-5)


@pytest.mark.parametrize(("donors", "stages"), [(6, 3), (14, 2), (14, 3)])
def test_absorbing_changes_no_answer(monkeypatch, donors, stages):
    counts, stage, adjust = paired(donors, donors, 200, stages)
    found = bp.differential(counts, stage, adjust=adjust, min_count=0).dataset
    assert 0 < found.is_counted.sum() < 200
    monkeypatch.setattr(normalization, "_longest_factor", lambda confounders: slice(0, 0))
    assert_same(found, bp.differential(counts, stage, adjust=adjust, min_count=0).dataset)


@pytest.mark.parametrize("holder", [np.asarray, sp.csc_array, lambda X: da.from_array(X, (7, 70))])
def test_pairs_on_the_device_and_in_tiles(gpu, holder):
    counts, stage, adjust = paired(0, 14, 200)
    expected = bp.differential(counts, stage, adjust=adjust, min_count=0).dataset
    with gpu():
        found = bp.differential(holder(counts), stage, adjust=adjust, min_count=0).dataset
    assert_same(found, expected)


def test_pairs_from_a_store_on_a_cluster(cluster, tmp_path):
    counts, stage, adjust = paired(0, 14, 200)
    expected = bp.differential(counts, stage, adjust=adjust, min_count=0).dataset
    bp.convert(xr.DataArray(counts, dims=("sample", "feature")), tmp_path / "counts.zarr")
    with cluster():
        X = bp.read(tmp_path / "counts.zarr")
        assert_same(bp.differential(X, stage, adjust=adjust, min_count=0).dataset, expected)


def test_many_donors_keep_to_a_budget_below_one_matrix_for_each_gene():
    counts, stage, adjust = paired(0, 80, 2000)  # 2,000 matrices of 84 × 84 are 113 MB
    bp.differential(counts[:, :100], stage, adjust=adjust, min_count=0)  # makes the imports
    tracemalloc.start()
    try:
        with bp.set_options(memory="15MB"):
            bp.differential(counts, stage, adjust=adjust, min_count=0)
        assert tracemalloc.get_traced_memory()[1] < 15e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("holder", "need", "remedy"),
    [
        (np.asarray, "2,000 genes, for each of the design's 84 columns", "fewer genes"),
        (lambda X: da.from_array(X, (2, -1)), "in several chunks", "bigpen.convert"),
    ],
)
def test_a_refusal_names_the_need_and_its_budget_works(holder, need, remedy):
    counts, stage, adjust = paired(0, 80, 2000)
    with bp.set_options(memory="2MB"), pytest.raises(bp.InputError, match=need) as caught:
        bp.differential(holder(counts), stage, adjust=adjust)
    assert remedy in str(caught.value)
    with bp.set_options(memory=str(caught.value).split('"')[1]):
        assert bp.differential(counts, stage, adjust=adjust).dataset.p.count() > 500


def test_progress_moves_between_passes_and_among_low_counts(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0)
    counts, stage, adjust = paired(0, 14, 200)
    with bp.set_options(progress=True), caplog.at_level("INFO", "bigpen"):
        bp.differential(counts, stage, adjust=adjust, min_count=0)
    assert caplog.text.count("Fitting: found") == 6
    assert "genes with low counts" in caplog.text
