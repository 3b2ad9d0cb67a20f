"""Genotypes of three populations that have drifted apart, and of their children."""

import numpy as np
import xarray as xr


def drifted(n, p, seed=0, drift=0.05, missing=0.0):
    """Sample i is of population i % 3."""
    rng = np.random.default_rng(seed)
    common = rng.uniform(0.15, 0.85, p)
    frequencies = rng.beta(common * (1 / drift - 1), (1 - common) * (1 / drift - 1), (3, p))
    calls = rng.binomial(2, frequencies[np.arange(n) % 3]).astype(float)
    calls[rng.random((n, p)) < missing] = np.nan
    return calls


def child_of(parents, rng):
    return rng.binomial(1, np.nan_to_num(parents) / 2).sum(axis=0)


def labelled(calls, chromosomes="1", prefix="s"):
    n, p = calls.shape
    columns = {"chromosome": chromosomes, "counted_allele": "A", "other_allele": "G"}
    coords = {name: ("feature", np.resize(cells, p)) for name, cells in columns.items()}
    coords |= {"position": ("feature", np.arange(1, p + 1))}
    coords |= {"sample": [f"{prefix}{i}" for i in range(n)], "feature": [f"v{j}" for j in range(p)]}
    return xr.DataArray(calls, coords, ("sample", "feature"))
