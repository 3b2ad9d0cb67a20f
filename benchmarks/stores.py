"""Simulated stores that are too large to make in memory. They are written once and reused."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

import bigpen as bp
from benchmarks.workloads import Simulator
from bigpen.data.arrays import MISSING_INT8
from bigpen.data.lazy import lazy_array


@dataclass(frozen=True)
class Generated:
    """A `ColumnSource` whose runs of features are drawn from seeds of their own."""

    draw: Callable[[np.random.Generator, int, int], np.ndarray]
    shape: tuple[int, int]
    dtype: np.dtype
    chunk_width: int
    masked: bool = False
    token: str = "generated"

    def read(self, features: np.ndarray) -> np.ndarray:
        runs, columns = np.divmod(features, self.chunk_width)
        size = self.chunk_width, self.shape[0]
        parts = [
            self.draw(np.random.default_rng([1, run]), *size)[columns[runs == run]]
            for run in np.unique(runs)
        ]
        return np.concatenate(parts).T

    def stored(self, path: Path, **columns: np.ndarray) -> None:
        coords = {name: ("sample", values) for name, values in columns.items()}
        bp.convert(xr.DataArray(lazy_array(self), coords, ("sample", "feature")), path)


def _calls(rng: np.random.Generator, count: int, n: int) -> np.ndarray:
    """Hardy-Weinberg dosages at frequencies from 5% to 50%, with 0.4% of calls missing."""
    frequency = rng.uniform(0.05, 0.5, (count, 1))
    u = rng.bit_generator.random_raw(count * n // 8).view(np.uint8).reshape(count, n)
    both, either = (
        np.uint8(np.round(255 * share)) for share in (frequency**2, 1 - (1 - frequency) ** 2)
    )
    calls = (u < both).view(np.int8) + (u < either).view(np.int8)
    calls[u == 255] = MISSING_INT8
    return calls


def _normal(rng: np.random.Generator, count: int, n: int) -> np.ndarray:
    return rng.standard_normal((count, n), dtype=np.float32)


def genotypes(folder: Path, n: int = 50_000, p: int = 200_000) -> Path:
    """int8 dosages, with a disease that 500 variants, age and sex cause."""
    path = folder / f"genotypes-{n}x{p}.zarr"
    if not path.exists():
        source, draw = Generated(_calls, (n, p), np.dtype(np.int8), 8, masked=True), Simulator(0)
        causal = source.read(np.sort(draw.rng.choice(p, 500, replace=False))).clip(0).astype(float)
        effects = np.append(0.2, draw.rng.normal(0, 0.04, 499))
        age, sex = draw.rng.normal(55, 8, n), draw.rng.integers(2, size=n)
        eta = (causal - causal.mean(axis=0)) @ (effects / causal.std(axis=0))
        source.stored(
            path, age=age, sex=sex, y=draw.classes(eta + 0.03 * (age - 55) + 0.3 * sex - 0.5)
        )
    return path


def parprox(folder: Path, p: int) -> Path:
    """The simulation of Ko et al.: 500 samples, with coefficients ``(-1)^j exp(-(j - 1)/100)``."""
    path = folder / f"parprox-{p}.zarr"
    if not path.exists():
        source, j = Generated(_normal, (500, p), np.dtype(np.float32), 256), np.arange(4096)
        source.stored(
            path, y=Simulator(0).classes(source.read(j) @ (-((-1) ** j) * np.exp(-j / 100)))
        )
    return path
