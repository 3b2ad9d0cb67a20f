"""Differential expression when 60% of the genes go up, which defeats the usual normalization."""

import numpy as np
import xarray as xr

import bigpen as bp

rng = np.random.default_rng(0)
condition = np.repeat(["control", "induced"], 5)
truth = np.where(np.arange(3000) < 1800, rng.uniform(0.5, 4, 3000), 0)
means = rng.lognormal(5, 1, 3000) * 2 ** np.outer(condition == "induced", truth)
counts = rng.poisson(means * rng.lognormal(0, 0.3, (10, 1)) * rng.gamma(100, 0.01, means.shape))
X = xr.DataArray(counts, {"condition": ("sample", condition)}, ("sample", "feature"))

result = bp.differential(X, "condition", reference="control")
print(result)
print(result.table().head())
error = result.dataset.log2_fold_change - truth
print(f"Median error of the log2 fold changes: {error.median():.3f}")

# Spike-ins or housekeeping genes settle which genes are unchanged, and a threshold asks for more.
anchored = bp.differential(X, "condition", controls=range(2950, 3000))
print(f"More than fourfold: {(anchored.table(min_lfc=2).fdr <= 0.05).sum()} genes")
