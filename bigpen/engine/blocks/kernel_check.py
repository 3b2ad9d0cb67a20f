"""Each kernel on hard calls, on a GPU and on the CPU, with the same simulated input."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bigpen.engine.blocks.base import FLOAT32, FLOAT64, Block, new_link
from bigpen.engine.blocks.dense import DenseBlock
from bigpen.engine.blocks.operands import Centres, Vectors
from bigpen.engine.blocks.packed_cpu import CpuPackedBlock
from bigpen.engine.blocks.packed_cuda import CudaPackedBlock
from bigpen.engine.device import HOST, Device

# About as many as the sweeps and the solver's steps carry with ten folds.
_VECTORS, _BAND = 40, 24
# Kernels that write a float for each cell get only so many features.
_DECODED = 256
# The share of the largest value by which results may differ, in each precision.
_ALLOWED = {FLOAT32: 1e-4, FLOAT64: 1e-12}


class KernelComparison(NamedTuple):
    name: str
    cpu_seconds: float
    gpu_seconds: float  # with the transfers
    difference: float
    allowed: float

    @property
    def agrees(self) -> bool:
        return self.difference <= self.allowed


def compare_kernels(n: int, p: int, gpu: Device) -> Iterator[KernelComparison]:
    rng = np.random.default_rng(0)
    calls = np.resize(np.array([0, 0, 0, 1, 1, 2, -128], np.int8), 256)
    cells = DenseBlock(calls[rng.integers(256, size=(p, n), dtype=np.uint8)], HOST, masked=True)
    on_cpu = CpuPackedBlock.of(cells, HOST)
    on_gpu = CudaPackedBlock.of(on_cpu, gpu)
    for name, (dtype, kernel) in _kernels(n, p, rng).items():
        expected, cpu_seconds = _timed(kernel, on_cpu)
        found, gpu_seconds = _timed(kernel, on_gpu)
        difference = float(abs(found - expected).max() / abs(expected).max())
        yield KernelComparison(name, cpu_seconds, gpu_seconds, difference, _ALLOWED[dtype])


def _timed(kernel: Callable[[Block], np.ndarray], block: Block) -> tuple[np.ndarray, float]:
    kernel(block)  # compiles it
    start = time.perf_counter()
    return kernel(block), time.perf_counter() - start


def _kernels(
    n: int, p: int, rng: np.random.Generator
) -> dict[str, tuple[np.dtype, Callable[[Block], np.ndarray]]]:
    centres, weights = Centres(rng.random(p), has_gaps=True), rng.random(n)
    digits = rng.integers(-127, 128, (_VECTORS, n), np.int8)
    residuals, coef = rng.standard_normal((_VECTORS, n)), rng.standard_normal((_VECTORS, p))
    few, samples = np.arange(min(p, _DECODED)), np.flatnonzero(rng.random(n) < 0.9)

    def sweep(block: Block) -> np.ndarray:
        return block.device.get(block.digit_products(Vectors(digits), centres.means[:, None]))

    def gradient(dtype: np.dtype) -> Callable[[Block], np.ndarray]:
        return lambda block: block.device.get(block.rmatmat(Vectors(residuals), centres, dtype))

    def predictor(dtype: np.dtype) -> Callable[[Block], np.ndarray]:
        def product(block: Block) -> np.ndarray:
            eta = new_link(_VECTORS, n, block.device)
            block.add_matmat(coef, centres, dtype, eta)
            return block.device.get(eta)[:, :n]

        return product

    def recoded(block: Block) -> np.ndarray:
        part = block.take(few).of_samples(samples)
        cells = DenseBlock(part.floats(slice(0, len(few)), FLOAT32, np.nan), block.device)
        return np.nan_to_num(type(block).of(cells, block.device).on_host(), nan=3)

    return {
        "sweep": (FLOAT64, sweep),
        "gradient, float32": (FLOAT32, gradient(FLOAT32)),
        "gradient, float64": (FLOAT64, gradient(FLOAT64)),
        "predictor, float32": (FLOAT32, predictor(FLOAT32)),
        "predictor, float64": (FLOAT64, predictor(FLOAT64)),
        "Gram entries": (FLOAT32, lambda block: block.band(weights, centres, _BAND)),
        "means": (FLOAT64, lambda block: block.moments(weights)[1]),
        "decoding and packing": (FLOAT64, recoded),
    }
