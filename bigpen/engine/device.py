"""Where blocks live and are multiplied: the host (NumPy, SciPy) or a GPU (CuPy).

Block code takes its array namespace from a `Device`, and moves data only through it.
"""

from collections.abc import Callable
from functools import cache
from types import ModuleType

import numpy as np
import scipy.sparse as sp

from bigpen.data.arrays import Array, SparseArray
from bigpen.data.errors import InputError
from bigpen.data.options import OPTIONS


class Device:
    """The host, and the interface of every other device."""

    name = "cpu"
    # Cells that are cast and multiplied at a time. On the host they should stay in the cache.
    slab_cells = 1 << 18
    # The most that the budget allows a slab, as float64.
    slab_bytes = 1 << 40

    @property
    def xp(self) -> ModuleType:
        """The array API namespace."""
        return np

    def put(self, array: Array) -> Array:
        """A dense array, from the host or already here, on this device."""
        return array

    def get(self, array: Array) -> np.ndarray:
        """A dense array of this device, on the host."""
        return array

    def csr(
        self, data: Array, indices: Array, indptr: Array, shape: tuple[int, ...]
    ) -> SparseArray:
        """A sparse matrix from arrays of this device."""
        return sp.csr_array((data, indices, indptr), shape=shape, copy=False)

    def free_bytes(self) -> float:
        """Room for blocks, where it is not the memory that the budget already covers."""
        return np.inf

    def put_sparse(self, matrix: SparseArray) -> SparseArray:
        """A CSR matrix, from the host or already here, on this device."""
        data, indices, indptr = map(self.put, (matrix.data, matrix.indices, matrix.indptr))
        return self.csr(data, indices, indptr, matrix.shape)

    def get_sparse(self, matrix: SparseArray) -> sp.csr_array:
        parts = matrix.data, matrix.indices, matrix.indptr
        return sp.csr_array(tuple(map(self.get, parts)), shape=matrix.shape)


class CudaDevice(Device):
    """The current GPU of the process that runs the task. dask-cuda gives each worker its own."""

    name = "gpu"
    slab_cells = 1 << 24

    @property
    def xp(self) -> ModuleType:
        import array_api_compat.cupy

        return array_api_compat.cupy

    def put(self, array: Array) -> Array:
        import cupy

        return cupy.asarray(array)

    def get(self, array: Array) -> np.ndarray:
        import cupy

        return cupy.asnumpy(array)

    def csr(
        self, data: Array, indices: Array, indptr: Array, shape: tuple[int, ...]
    ) -> SparseArray:
        import cupyx.scipy.sparse

        return cupyx.scipy.sparse.csr_matrix((data, indices, indptr), shape=shape)

    def free_bytes(self) -> float:
        import cupy

        return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()


def choose_device(on_workers: Callable[[Callable[[], str | None]], list[str | None]]) -> Device:
    """The device that the options ask for. `on_workers` calls a function wherever tasks run."""
    if OPTIONS.device == "cpu":
        return Device()
    reason = next(filter(None, on_workers(missing_gpu)), None)
    if reason and OPTIONS.device == "gpu":
        raise InputError(f'device="gpu" needs a GPU on every worker, but {reason}. Use "cpu".')
    return Device() if reason else CudaDevice()


@cache
def missing_gpu() -> str | None:
    """Why this process cannot use a GPU, or None if it can."""
    try:
        import cupy
    except ImportError:
        return "CuPy is not installed (install bigpen's `cuda12` or `cuda13` extra)"
    try:
        return None if cupy.cuda.runtime.getDeviceCount() else "CUDA finds no device"
    except RuntimeError as error:  # no driver, or one that is too old
        return f"CUDA finds no device ({error})"


def is_cuda(array: object) -> bool:
    return type(array).__module__.partition(".")[0] in ("cupy", "cupyx")
