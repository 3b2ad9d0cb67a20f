"""The same simulated fits on the CPU and on a GPU, to see that they agree and which is faster."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bigpen.data.errors import DataWarning
from bigpen.data.options import set_options
from bigpen.engine.blocks.device_choice import choose_device
from bigpen.engine.blocks.kernel_check import KernelComparison, compare_kernels
from bigpen.families.cox import Cox
from bigpen.families.linear import Linear
from bigpen.families.logistic import Logistic
from bigpen.models.interactions.fit import interactions
from bigpen.models.regression.fit import regress
from bigpen.models.results.path_result import PathResult

# Two certified paths have objectives that agree to far better than this share.
AGREEMENT = 1e-5


class Comparison(NamedTuple):
    name: str
    cpu_seconds: float
    gpu_seconds: float
    difference: float  # the largest between the objectives, as a share of the CPU's
    kkt: float  # the worst on the GPU

    @property
    def agrees(self) -> bool:
        return self.difference <= AGREEMENT and self.kkt <= 1e-3


def compare_gpu_kernels(n: int, p: int) -> Iterator[KernelComparison]:
    with set_options(device="gpu"):
        return compare_kernels(n, p, choose_device(lambda function: [function()]))


def compare_devices(n: int, p: int) -> Iterator[Comparison]:
    """Each fit is timed the second time that it runs, once its kernels are compiled."""
    for name, fit in _fits(n, p).items():
        gpu, gpu_seconds = _timed(fit, "gpu")
        cpu, cpu_seconds = _timed(fit, "cpu")
        ours, theirs = cpu.path.objective.values, gpu.path.objective.values
        difference = abs(theirs / ours - 1).max() if len(ours) == len(theirs) else np.inf
        yield Comparison(name, cpu_seconds, gpu_seconds, difference, float(gpu.path.kkt.max()))


def _timed(fit: Callable[[], PathResult], device: str) -> tuple[PathResult, float]:
    with set_options(device=device), warnings.catch_warnings(action="ignore", category=DataWarning):
        fit()
        start = time.perf_counter()
        return fit(), time.perf_counter() - start


def _fits(n: int, p: int) -> dict[str, Callable[[], PathResult]]:
    """One for each kind of block that a GPU holds."""
    rng = np.random.default_rng(0)
    calls = (rng.integers(5, size=(p, n), dtype=np.int8) // 2).T
    dosages = calls + rng.random((p, n), np.float32).T / 10
    mutations = sp.random_array((n, p), density=0.01, format="csc", random_state=rng)
    items = calls[:, : min(p, 200)] == 2
    risk = (calls[:, :20] - 0.8) @ rng.standard_normal(20) / 3 + rng.standard_normal(n)
    burden = mutations[:, :20].sum(axis=1) + rng.standard_normal(n) / 10
    combined = 2.0 * items[:, :3].all(axis=1) + rng.standard_normal(n) / 10
    survival, groups = Cox(np.exp(-risk), np.ones(n)), np.arange(p) // 4
    return {
        "hard calls": lambda: regress(calls, Linear(risk), n_lambdas=30, lambda_ratio=0.1),
        "dosages": lambda: regress(dosages, Logistic(risk > 0), n_lambdas=30, lambda_ratio=0.1),
        "groups, Cox": lambda: regress(
            dosages, survival, groups=groups, cv=None, n_lambdas=30, lambda_ratio=0.2
        ),
        "sparse": lambda: regress(mutations, Linear(burden), n_lambdas=30, lambda_ratio=0.1),
        "interactions": lambda: interactions(
            items, Linear(combined), cv=2, n_lambdas=5, lambda_ratio=0.3
        ),
    }
