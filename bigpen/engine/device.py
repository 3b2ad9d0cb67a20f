"""Where blocks live and are multiplied: the host (NumPy, SciPy) or a GPU (CuPy).

Block code takes its array namespace from a `Device`, and moves data only through it.
"""

import threading
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from bigpen.data.arrays import Array, SparseArray

# Calls a function in every process that runs tasks.
OnWorkers = Callable[[Callable[[], float]], list[float]]

# Threads in each block of a kernel's grid: whole warps, and few enough for their registers.
CUDA_BLOCK = 128


class Device:
    """The host, and the interface of every other device. Those of one class are equal."""

    name = "cpu"
    # Cells that are cast and multiplied at a time. On the host they should stay in the cache.
    slab_cells = 1 << 18
    # The most that the budget allows a slab, as float64.
    slab_bytes = 1 << 40

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    def __hash__(self) -> int:
        return hash(type(self))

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

    def fetched(self, array: Array, home: "Device") -> Array:
        """A dense array of any device, on this one."""
        return array if home == self else self.put(home.get(array))

    def dtype(self, dtype: np.dtype) -> Any:
        """One of NumPy's types, as `xp` knows it."""
        return dtype

    def empty(self, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        return self.xp.empty(shape, dtype=dtype)

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        return self.xp.zeros(shape, dtype=dtype)

    def in_c_order(self, array: Array) -> Array:
        return np.ascontiguousarray(array)

    def nbytes(self, array: Array) -> int:
        return array.nbytes

    def csr(
        self, data: Array, indices: Array, indptr: Array, shape: tuple[int, ...]
    ) -> SparseArray:
        """A sparse matrix from arrays of this device."""
        return sp.csr_array((data, indices, indptr), shape=shape, copy=False)

    def put_sparse(self, matrix: SparseArray) -> SparseArray:
        """A CSR matrix of the host, on this device."""
        data, indices, indptr = map(self.put, (matrix.data, matrix.indices, matrix.indptr))
        return self.csr(data, indices, indptr, matrix.shape)

    def get_sparse(self, matrix: SparseArray) -> sp.csr_array:
        parts = matrix.data, matrix.indices, matrix.indptr
        return sp.csr_array(tuple(map(self.get, parts)), shape=matrix.shape)

    def launch(self, source: Path, kernel: str, threads: int, *arguments: Array | int) -> None:
        """Run a kernel of a CUDA source on at least so many threads. Arrays must be in C order."""
        raise NotImplementedError("only a GPU runs CUDA kernels")

    def limit_slabs(self, on_host: int, on_device: int) -> None:
        """Keep slabs within so many bytes, of the memory that they are in."""
        self.slab_bytes = on_host

    def free_bytes(self, on_workers: OnWorkers) -> list[float]:
        """Each worker's free bytes for blocks, where those are outside the memory budget."""
        return [np.inf]

    def most_vectors(self, n: int) -> int:
        """How many vectors over n samples one product may take, where no budget has said so."""
        return 1 << 40

    def host_bytes(self, size: int) -> int:
        """What arrays of this device take of the host's memory."""
        return size

    def product_threads(self, threads: int) -> int:
        """How many of the host's threads can share one product."""
        return threads

    def task_threads(self, idle_cores: int) -> int:
        """The threads of one task on a worker, which has so many cores for each of its own."""
        return 1


class CudaDevice(Device):
    """The current GPU of the process that runs the task. dask-cuda gives each worker its own."""

    name = "gpu"
    slab_cells = 1 << 24

    _modules: ClassVar[dict[Path, Any]] = {}
    _compiling: ClassVar = threading.Lock()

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

    def in_c_order(self, array: Array) -> Array:
        import cupy

        return cupy.ascontiguousarray(array)

    def csr(
        self, data: Array, indices: Array, indptr: Array, shape: tuple[int, ...]
    ) -> SparseArray:
        import cupyx.scipy.sparse

        return cupyx.scipy.sparse.csr_matrix((data, indices, indptr), shape=shape)

    def launch(self, source: Path, kernel: str, threads: int, *arguments: Array | int) -> None:
        import cupy

        with self._compiling:
            if source not in self._modules:
                code = source.read_text(encoding="utf-8")
                self._modules[source] = cupy.RawModule(code=code, options=("--std=c++17",))
            function = self._modules[source].get_function(kernel)
        if threads:
            values = tuple(np.int64(x) if isinstance(x, int) else x for x in arguments)
            function((-(-threads // CUDA_BLOCK),), (CUDA_BLOCK,), values)

    def limit_slabs(self, on_host: int, on_device: int) -> None:
        self.slab_bytes = on_device

    def free_bytes(self, on_workers: OnWorkers) -> list[float]:
        return on_workers(self.free_here)

    def free_here(self) -> float:
        import cupy

        return cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()

    def most_vectors(self, n: int) -> int:
        """They may take the memory of a few slabs."""
        return max(1, 4 * self.slab_bytes // (8 * n))

    def host_bytes(self, size: int) -> int:
        return 0

    def product_threads(self, threads: int) -> int:
        return 1

    def task_threads(self, idle_cores: int) -> int:
        """dask-cuda gives a worker one thread, and the other cores of its machine would idle."""
        return idle_cores


HOST = Device()
