import shutil
import subprocess
from itertools import product
from math import comb

import numpy as np
import pytest
import scipy.sparse as sp

import bigpen as bp
from bigpen.models.regression.hardy_weinberg import exact_p_values
from tests.oracles import genotypes, write_bed
from tests.populations import labelled

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")

OPTIONS = {"n_lambdas": 5, "tol": 1e-8}


def kept_by(fit):
    """A ridge term and a tiny λ select every feature that takes part."""
    return fit.coef(fit.path.lambda_[-1]).values != 0


@pytest.mark.parametrize("form", ["floats", "sparse", "packed"])
def test_a_filtered_fit_is_that_on_the_features_that_pass(form, tmp_path, as_if_large):
    calls, rng = genotypes(150, 200, missing=0.03), np.random.default_rng(0)
    calls[:, ::2] = 2 - calls[:, ::2]
    y = np.nan_to_num(calls[:, :30]).sum(axis=1) + rng.standard_normal(150)
    y[:20] = np.nan
    validates = np.arange(150) % 5 == 0
    fitted = calls[~np.isnan(y) & ~validates]
    frequency = np.nanmean(fitted, axis=0) / 2
    minor = np.where(frequency <= 0.5, fitted, 2 - fitted)
    steps = [np.isnan(fitted).mean(axis=0) <= 0.03, np.minimum(frequency, 1 - frequency) >= 0.1]
    passes = np.logical_and.accumulate([*steps, (minor > 0).sum(axis=0) >= 30])
    options = OPTIONS | {"validation": validates}
    expected = bp.regress(calls[:, passes[-1]], bp.Linear(y), **options)
    options |= {"max_missing": 0.03, "min_maf": 0.1, "min_carriers": 30}
    if form == "packed":
        with as_if_large():
            fit = bp.regress(write_bed(tmp_path / "g.bed", calls), bp.Linear(y), **options)
    else:
        fit = bp.regress(
            sp.csc_array(calls) if form == "sparse" else calls, bp.Linear(y), **options
        )
    np.testing.assert_allclose(fit.path.lambda_, expected.path.lambda_)
    np.testing.assert_allclose(fit.path.objective, expected.path.objective, rtol=1e-8)
    removed = -np.diff(passes.sum(axis=1), prepend=200)
    assert removed.min() > 1
    for count, reason in zip(removed, ["missing in", "with a minor", "with fewer"], strict=True):
        assert f"{count} features {reason}" in repr(fit)


def test_a_group_is_weighted_by_the_members_that_pass():
    calls = genotypes(100, 20, missing=0)
    calls[:, [1, 2, 3, 4, 6]] = np.eye(100)[:, :5]
    outcome, labels = bp.Linear(calls.sum(axis=1) ** 2), np.array(list("abbbbccccddddeeeefff"))
    kept = (calls > 0).sum(axis=0) >= 2
    fit = bp.regress(calls, outcome, groups=labels, min_carriers=2, cv=None, **OPTIONS)
    expected = bp.regress(calls[:, kept], outcome, groups=labels[kept], cv=None, **OPTIONS)
    np.testing.assert_allclose(fit.path.objective, expected.path.objective, rtol=1e-8)


def test_counts_have_carriers_but_no_allele_frequency():
    counts = np.random.default_rng(0).poisson([0.02, 3, 0.03, 2], (100, 4))
    outcome = bp.Linear(counts.sum(axis=1) ** 2)
    fit = bp.regress(counts, outcome, min_carriers=10, cv=None, l1_ratio=0.01, lambdas=[1e-3])
    assert kept_by(fit).tolist() == [False, True, False, True]
    with pytest.raises(bp.InputError, match="min_maf is for counts of alleles"):
        bp.regress(counts, outcome, min_maf=0.01)
    with pytest.raises(bp.InputError, match="leave no feature"):
        bp.regress(counts, outcome, min_carriers=1000)


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
def test_the_filters_keep_what_plink_keeps(tmp_path):
    calls = genotypes(100, 300, missing=0.02)  # so that some shares equal their limits
    X = write_bed(tmp_path / "g.bed", calls)
    words = "--bfile g --maf 0.05 --geno 0.02 --write-snplist --out g --threads 1 --memory 640"
    subprocess.run(["plink2", *words.split()], cwd=tmp_path, check=True, capture_output=True)
    outcome = bp.Linear(np.random.default_rng(0).standard_normal(100))
    options = {"cv": None, "l1_ratio": 1e-7, "lambdas": [1.0]}
    fit = bp.regress(X, outcome, min_maf=0.05, max_missing=0.02, **options)
    assert X.feature.values[kept_by(fit)].tolist() == (tmp_path / "g.snplist").read_text().split()


def test_the_exact_test_is_the_sum_over_all_samples():
    def by_enumeration(a, h, b):
        counts = [(a - k, h + 2 * k, b - k) for k in range(-(h // 2), min(a, b) + 1)]
        ways = {y: 2**y * comb(x + y + z, y) * comb(x + z, x) for x, y, z in counts}
        return sum(own for own in ways.values() if own <= ways[h]) / sum(ways.values())

    cases = [*product(range(6), repeat=3), (300, 150, 90), (100, 400, 80), (0, 1500, 0)]
    expected = [by_enumeration(*case) for case in cases]
    np.testing.assert_allclose(exact_p_values(np.array(cases).T), expected, rtol=1e-9)


def test_badly_imputed_and_miscalled_variants_are_left_out():
    rng = np.random.default_rng(0)
    x = rng.binomial(2, 0.4, (300, 12)).astype(float)
    x[:, :3] = (0.8 + (x[:, :3] - 0.8) * np.array([0.5, 0.7, 0.95])).round(2)
    x[:, 4:6] = 2 * (x[:, 4:6] > 0)  # no heterozygotes, which on X is as it should be
    x[::9, 2:] = np.nan
    X, y = labelled(x, np.where(np.arange(12) == 5, "X", "1")), bp.Linear(rng.normal(size=300))
    fit = bp.regress(X, y, min_info=0.7, min_hwe=1e-6, cv=None, n_lambdas=2)
    assert np.flatnonzero(~fit.dataset.is_candidate.values).tolist() == [0, 1, 4]
    assert "2 features with an imputation quality below 0.7; 1 feature with a Hardy" in repr(fit)
    with pytest.warns(bp.DataWarning, match="only hard calls"):
        bp.regress(X[:, 3:], y, min_info=0.3, cv=None, n_lambdas=2)
    with pytest.raises(bp.InputError, match="min_hwe is for counts of alleles"):
        bp.regress(X + 1, y, min_hwe=1e-6)
