"""Low counts, second modes, controls and size factors."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
import xarray as xr

import bigpen as bp
from bigpen.solvers.differential.low_counts import CountModel
from bigpen.solvers.differential.normalization import Basis

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")


def draw(seed, n, means, change=0.0, depth=1.0, dispersion=0.05):
    """Two groups of n, their size factors, and negative binomial counts."""
    rng, x = np.random.default_rng(seed), np.repeat([0, 1], n)
    sizes = depth ** (x - 0.5) * rng.lognormal(0, 0.3, 2 * n)
    means = np.outer(sizes, means) * 2.0 ** np.outer(x, change)
    return rng.poisson(rng.gamma(1 / dispersion, means * dispersion)), x, sizes


def spread(low, high, genes=1000):
    return np.random.default_rng(0).permutation(np.geomspace(low, high, genes))


def warned(result, words):
    return any(words in text for text in result.dataset.attrs["warnings"])


@pytest.mark.parametrize("normalization", ["robust", "l1"])
@pytest.mark.parametrize(("n", "high"), [(100, 3), (100, 1000), (10, 30)])
def test_depth_is_no_effect_in_sparse_counts(n, high, normalization):
    counts, x, sizes = draw(n + high, n, spread(0.5, high, 2000), depth=5, dispersion=0.3)
    result = bp.differential(counts, x, min_count=0, normalization=normalization)
    assert 0.03 < np.mean(result.dataset.p < 0.05) < 0.065
    assert np.sum(result.dataset.fdr <= 0.05) <= 2
    assert not result.dataset.attrs["warnings"]
    assert np.std(np.log(result.size_factors() / sizes)) < 0.05
    np.testing.assert_array_equal(result.dataset.depth.round(), counts.sum(axis=1))


def test_low_counts_keep_their_fold_changes_and_their_power():
    change = np.select([np.arange(1000) < 100, np.arange(1000) < 110], [1.5, -30])
    counts, x, _ = draw(0, 100, spread(0.5, 3), change, depth=5, dispersion=0.3)
    table = bp.differential(counts, x, min_count=0).table().sort_index()
    assert table.log2_fold_change[:100].mean() == pytest.approx(1.5, abs=0.07)
    assert np.mean((table.ci_low[:100] < 1.5) & (table.ci_high[:100] > 1.5)) > 0.9
    assert table.fdr[:110].max() < 0.05


def test_plain_logs_warn_where_depth_biases_them():
    counts, x, _ = draw(0, 50, spread(0.5, 3), depth=5)
    assert warned(bp.differential(counts, x, min_count=0, trend=False), "pass for a change")
    counts, x, _ = draw(0, 50, spread(500, 3000), depth=5)
    assert not bp.differential(counts, x, trend=False).dataset.attrs["warnings"]


def test_the_model_of_counts_is_a_weighted_poisson_glm():
    rng = np.random.default_rng(0)
    design = Basis.of(rng.normal(size=(30, 2)), rng.normal(size=(30, 1)))
    offset, depth = rng.normal(size=30), rng.uniform(0.3, 3, 30)
    model = CountModel(design, depth, offset)
    for counts in rng.poisson(2 * np.exp(offset + 9 * design.basis[:, -1])), np.arange(30) == 4:
        weights = 1 / (1 + counts.mean() * depth)
        coef = model.fit(np.array([counts.mean()]), ((weights * counts) @ design.basis)[None])
        family = sm.families.Poisson()
        peer = sm.GLM(counts + model.prior, design.basis, family, offset, var_weights=weights)
        np.testing.assert_allclose(coef[0], peer.fit().params, atol=1e-5)


@pytest.mark.parametrize("holder", [sp.csc_array, lambda X: da.from_array(X, (15, 70))])
def test_low_counts_on_the_device_and_in_tiles(gpu, holder):
    counts, x, _ = draw(0, 20, np.geomspace(0.05, 300, 200), depth=5, dispersion=0.3)
    expected = bp.differential(counts, x, min_count=0).dataset
    assert 0 < expected.is_counted.sum() < 200
    with gpu():
        found = bp.differential(holder(1.0 * counts), x, min_count=0).dataset
    xr.testing.assert_allclose(found, expected, rtol=1e-5)


def test_sparse_counts_take_six_passes_and_given_factors_fewer(tmp_path):
    counts, x, sizes = draw(0, 200, spread(0.5, 100, 3000), depth=5)
    X = bp.convert(xr.DataArray(counts, dims=("sample", "feature")), tmp_path / "x.zarr")
    with bp.set_options(memory="10MB"):
        assert 4 < bp.differential(X, x, min_count=0, controls=range(50)).passes <= 6
        assert bp.differential(X, x, min_count=0, size_factors=sizes).passes <= 4


@pytest.mark.parametrize(("share", "change"), [(0.6, -1), (0.95, -1), (0.6, -0.6), (0.8, 0.6)])
def test_a_second_mode_warns_however_small_or_close(share, change):
    counts, x, _ = draw(1, 5, spread(100, 1000), change * (np.arange(1000) < 1000 * share))
    result = bp.differential(counts, x)
    assert warned(result, "second mode")
    distance = result.dataset.second_mode - result.dataset.centre
    assert distance.item() == pytest.approx(-change, abs=0.25)


def test_a_second_mode_in_one_of_three_groups_warns():
    counts, *_ = draw(1, 6, spread(100, 1000))
    counts[8:, :800] //= 2
    assert warned(bp.differential(counts, np.repeat(list("abc"), 4)), "second mode")


@pytest.mark.parametrize("mean", [0, 1])
def test_changes_of_all_sizes_are_no_second_mode(mean):
    change = np.random.default_rng(0).normal(mean, 1, 1000) * (np.arange(1000) < 300)
    counts, x, _ = draw(1, 5, spread(100, 1000), change)
    assert not bp.differential(counts, x).dataset.attrs["warnings"]


@pytest.mark.parametrize("imbalance", [0.5, 1.5])
def test_a_hidden_factor_is_no_second_mode(imbalance):
    rng, x = np.random.default_rng(0), np.repeat([0, 1], 5)
    factor = np.tile(np.linspace(-1, 1, 5), 2) + imbalance * x
    means = np.exp(rng.uniform(3.5, 7, 4000) + 0.2 * np.outer(factor, rng.standard_normal(4000)))
    counts = rng.poisson(means * rng.gamma(40, 1 / 40, means.shape))
    assert not bp.differential(counts, x).dataset.attrs["warnings"]


def test_controls_settle_which_mode_is_unchanged():
    is_halved, rates = np.arange(1000) < 650, []
    for seed in range(10):
        counts, x, _ = draw(seed, 5, spread(100, 1000), -1.0 * is_halved)
        result = bp.differential(counts, x, controls=range(950, 1000))
        assert not result.dataset.attrs["warnings"]
        called = result.dataset.fdr.values <= 0.05
        rates.append([np.mean(~is_halved[called]), np.mean(called[is_halved])])
    false, power = np.mean(rates, axis=0)
    assert false <= 0.07 and power > 0.9


@pytest.mark.parametrize(("controls", "pipetting"), [(1, 0), (20, 0.3)])
def test_the_uncertainty_of_the_controls_enters_the_tests(controls, pipetting):
    rates = []
    for seed in range(60):
        counts, x, _ = draw(seed, 5, spread(100, 1000, 60))
        noise = np.random.default_rng(seed + 100).lognormal(0, pipetting, (10, 1))
        counts[:, :controls] = counts[:, :controls] * noise
        p = bp.differential(counts, x, controls=range(controls)).dataset.p.values
        rates.append(np.mean(p[controls:] < 0.05))
    assert np.mean(rates) < 0.09  # 5% and two Monte Carlo errors: all genes share the error


def test_forms_of_controls_and_bad_anchors():
    counts, x, sizes = draw(0, 4, spread(100, 1000, 100), 3.0 * (np.arange(100) < 5))
    ids, mask = pd.Index([f"g{i}" for i in range(100)]), np.arange(100) >= 90
    coords = {"feature": ids, "spike": ("feature", mask), "gene": ("feature", ids.str.upper())}
    X = xr.DataArray(counts, coords, ("sample", "feature"))
    expected = bp.differential(X, x, controls=ids[mask]).dataset.p
    for form in "spike", mask, X.spike, pd.Series(mask, ids)[::-1], set(ids[mask].str.upper()):
        np.testing.assert_array_equal(bp.differential(X, x, controls=form).dataset.p, expected)
    assert warned(bp.differential(X, x, controls=["g99", "ACTB"]), "lacks 1 of 2 controls")
    assert warned(bp.differential(X, x, controls=ids[:12]), "controls disagree")
    for options, message in [
        ({"controls": ["ACTB"]}, "No control.*is a gene of X"),
        ({"controls": []}, "empty"),
        ({"controls": mask[1:]}, "99 booleans"),
        ({"controls": "gene"}, "true or false"),
        ({"controls": "spike", "size_factors": sizes}, "not both"),
        ({"size_factors": np.log(sizes)}, "not a positive number"),
        ({"size_factors": np.append(sizes[1:], np.nan)}, "missing"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            bp.differential(X, x, **options)


@pytest.mark.parametrize("log", [True, False])
def test_given_size_factors_are_kept(log):
    counts, x, sizes = draw(0, 5, spread(100, 1000, 300), np.ones(300))
    result = bp.differential(counts if log else np.log2(counts), x, size_factors=7 * sizes, log=log)
    np.testing.assert_allclose(result.size_factors(), sizes / np.exp(np.log(sizes).mean()))
    assert result.dataset.log2_fold_change.mean() == pytest.approx(1, abs=0.04)


def test_equal_variances_give_the_unweighted_huber_centre():
    counts, x, _ = draw(0, 5, spread(20, 1000, 101), np.arange(101) < 30)
    result = bp.differential(counts, x, normalization="l1", equal_variances=True, min_count=0)
    variance, centred = np.unique(result.dataset.variance).item(), (x - 0.5) / np.sqrt(2.5)
    z = centred @ (np.log2(counts + 1) - result.dataset.offset.values[:, None])
    kept = np.clip(z, -result.alpha * variance, result.alpha * variance)
    assert kept.sum() == pytest.approx(0, abs=1e-8)
    np.testing.assert_allclose(result.dataset.coef * np.sqrt(2.5), z - kept, atol=1e-8)


@pytest.mark.parametrize("genes", [8, 300])
def test_the_components_are_those_of_the_normalized_logs(genes):
    counts, x, _ = draw(0, 10, spread(20, 1000, genes), 2.0 * (np.arange(genes) < genes // 4))
    result = bp.differential(counts, x, min_count=0)
    logs = np.log2(counts / result.size_factors().values[:, None] + 1)
    left, values, _ = np.linalg.svd(logs - logs.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(abs(result.dataset.scores), abs(left * values)[:, :2], atol=1e-7)
    np.testing.assert_allclose(result.dataset.explained, values[:2] ** 2 / (values**2).sum())


def test_a_copy_of_the_tested_column_warns():
    counts, x, _ = draw(0, 10, spread(20, 1000, 50))
    age = np.random.default_rng(0).uniform(20, 80, 20)
    table = pd.DataFrame(counts).add_prefix("g").assign(AGE=age.round(5), case=x + 1)
    assert warned(bp.differential(table, age), "'AGE' is the tested column")
    assert warned(bp.differential(table, np.array(["a", "b"])[x]), "'case' is the tested column")
    on_and_off = np.column_stack([counts, counts[:, 0] * 1000 * x])
    assert not warned(bp.differential(on_and_off, x), "tested column")


def test_designs_with_too_few_samples_to_calibrate_warn():
    counts, *_ = draw(0, 30, spread(20, 1000, 50))
    assert warned(bp.differential(counts, np.arange(60) < 2), "about 2 of the 60 samples")
    assert not warned(bp.differential(counts, np.arange(60) < 6), "lopsided")
    assert warned(bp.differential(counts[:4], list("aabb")), "poorly known")
    assert not warned(bp.differential(counts[:6], list("aaabbb")), "poorly known")


def test_empty_samples_and_empty_controls():
    counts, x, _ = draw(0, 5, spread(1, 100, 100))
    counts[3], counts[:, 0] = 0, 0
    assert warned(bp.differential(counts, x, min_count=0), "no count at all in 1 sample ('3')")
    with pytest.raises(bp.InputError, match="No control can be used"):
        bp.differential(counts, x, min_count=0, controls=[0])
