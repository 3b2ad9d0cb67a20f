"""A stand-in for a GPU: array-api-strict's second device, which refuses to mix with the host.

CUDA kernels run on it too: their own text is compiled for the host through `cuda_on_host.h`. It
counts what would cost time on a real one, and its memory can be finite.
"""

import ctypes
import hashlib
import os
import re
import shutil
import subprocess
import tempfile
import threading
import time
import weakref
from collections import Counter
from contextlib import contextmanager
from functools import cache, wraps
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import ClassVar

import array_api_strict as strict
import numpy as np
import pytest
import scipy.sparse as sp

from bigpen.engine.blocks import device_choice
from bigpen.engine.device import CUDA_BLOCK, CudaDevice

PLACE = strict.Device("device1")
SHIM = Path(__file__).with_name("cuda_on_host.h")
_ARRAY = type(strict.asarray(0))
_WAITING = "__bool__", "__float__", "__int__"
_OPERATORS = "add sub mul truediv pow matmul and or xor lshift rshift mod floordiv"
_OPTIONS = (
    "-std=c++17 -O3 -march=native -fno-trapping-math -fno-strict-aliasing -shared -fPIC -x c++ -"
)
_lock, _state, _allocations = threading.RLock(), threading.local(), set()


def _inside(array):
    assert array.device == PLACE, "a host array reached the device"
    return array._array


def _owner(values):
    while isinstance(values.base, np.ndarray):
        values = values.base
    return values


def _allocate(values):
    """Count an array's memory until it is freed, unless it is a view of one that is counted."""
    owner = _owner(values)
    with _lock:
        if id(owner) in _allocations:
            return False
        if SimulatedDevice.used + owner.nbytes > SimulatedDevice.capacity:
            raise MemoryError(
                f"The device has {SimulatedDevice.capacity - SimulatedDevice.used:,} bytes free, "
                f"and is asked for {owner.nbytes:,}."
            )
        _allocations.add(id(owner))
        SimulatedDevice.used += owner.nbytes
        SimulatedDevice.peak = max(SimulatedDevice.peak, SimulatedDevice.used)
    weakref.finalize(owner, _free, id(owner), owner.nbytes)
    return True


def _free(key, size):
    with _lock:
        _allocations.discard(key)
        SimulatedDevice.used -= size


def device_code(function, event="launches"):
    """Count a call's time as the device's, with its event, its arrays and any new memory."""

    @wraps(function)
    def counted(*arguments, **keywords):
        if getattr(_state, "is_inside", False):
            return function(*arguments, **keywords)
        _state.is_inside = True
        start = time.thread_time() if SimulatedDevice.is_timed else None
        try:
            result = function(*arguments, **keywords)
            is_array = isinstance(result, _ARRAY) and result.device == PLACE
            is_new = is_array and _allocate(result._array)
            is_view = is_array and not is_new and not function.__name__.startswith("__i")
            if event and not is_view:
                arrays = [x for x in (*arguments, result) if isinstance(x, _ARRAY)]
                with _lock:
                    SimulatedDevice.counts[event] += 1
                    SimulatedDevice.counts["touched"] += sum(x._array.nbytes for x in arrays)
            return result
        finally:
            _state.is_inside = False
            if start is not None:
                with _lock:
                    SimulatedDevice.counts["seconds"] += time.thread_time() - start

    return counted


def _count_array_methods():
    names = [f"__{side}{name}__" for name in _OPERATORS.split() for side in ("", "r", "i")]
    others = "eq ne lt le gt ge neg abs invert getitem setitem"
    for name in names + [f"__{name}__" for name in others.split()]:
        setattr(_ARRAY, name, device_code(getattr(_ARRAY, name)))
    for name in _WAITING:
        setattr(_ARRAY, name, device_code(getattr(_ARRAY, name), "waits"))


def _counted_namespace():
    members = {name: getattr(strict, name) for name in strict.__all__}
    for name, member in members.items():
        if isinstance(member, FunctionType):
            is_free = name in ("isdtype", "finfo", "iinfo")
            members[name] = device_code(member, None if is_free else "launches")
    return SimpleNamespace(**members)


def _on_device(array):
    result = _ARRAY._new(np.array(array), device=PLACE)
    _allocate(result._array)
    return result


def kernel_names(text):
    """Those of the text's kernels, with the ones that its macro makes in each precision."""
    names = re.findall(r'extern "C" __global__ void (\w+)(##suffix)?', text)
    suffixes = re.findall(r"^IN_PRECISION\(\w+, (\w+)\)", text, re.MULTILINE)
    return [name + end for name, is_made in names for end in (suffixes if is_made else [""])]


@cache
def _compiled_for_the_host(source):
    compiler = shutil.which("g++") or shutil.which("clang++")
    if compiler is None:
        pytest.skip("the simulated device needs a C++ compiler for its kernels")
    text = source.read_text()
    text = SHIM.read_text() + text + "".join(f"LAUNCHER({name})\n" for name in kernel_names(text))
    folder = Path(__file__).with_name("__pycache__")
    folder.mkdir(exist_ok=True)
    digest = hashlib.sha256((_OPTIONS + text).encode()).hexdigest()
    library = folder / f"{source.stem}-{digest[:16]}.so"
    if not library.exists():
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            built = Path(scratch) / library.name
            subprocess.run(
                [compiler, *_OPTIONS.split(), "-o", built], input=text.encode(), check=True
            )
            built.replace(library)
    return ctypes.CDLL(os.fspath(library))


class SparseOnDevice:
    """The few operations of CuPy's sparse matrices that block code may use."""

    def __init__(self, matrix):
        assert matrix.dtype in (np.float32, np.float64), "CuPy has no such sparse type"
        self._matrix, self.shape = matrix, matrix.shape
        self.data, self.indices, self.indptr = (
            _ARRAY._new(own, device=PLACE) for own in (matrix.data, matrix.indices, matrix.indptr)
        )
        for own in matrix.data, matrix.indices, matrix.indptr:
            _allocate(own)

    @property
    def T(self):
        return SparseOnDevice(self._matrix.T)

    @device_code
    def toarray(self):
        return _ARRAY._new(self._matrix.toarray(), device=PLACE)

    @device_code
    def __getitem__(self, key):
        key = (key[0], _inside(key[1])) if isinstance(key, tuple) else _inside(key)
        return SparseOnDevice(self._matrix[key])

    @device_code
    def __matmul__(self, dense):
        return _ARRAY._new(self._matrix @ _inside(dense), device=PLACE)


class SimulatedDevice(CudaDevice):
    xp = _counted_namespace()
    moved: ClassVar = Counter()  # bytes, "to" and "from" the device
    # "launches" of kernels, "waits" for the device, the bytes of the arrays that those have
    # "touched", and the CPU "seconds" of device code.
    counts: ClassVar = Counter()
    is_timed = False  # reading the clock takes longer than most operations on small arrays
    kernels: ClassVar = []  # the name and the threads of each launch of a CUDA kernel
    capacity, used, peak = np.inf, 0, 0  # bytes

    def put(self, array):
        assert isinstance(array, np.ndarray), "already on the device"
        with _lock:
            self.moved["to"] += array.nbytes
        return device_code(_on_device, None)(array)

    def get(self, array):
        result = device_code(lambda own: _inside(own).copy(), "waits")(array)
        with _lock:
            self.moved["from"] += result.nbytes
        return result

    def dtype(self, dtype):
        return getattr(strict, np.dtype(dtype).name)

    def empty(self, shape, dtype):
        """Filled with what no kernel may rely on."""

        def allocate():
            values = np.empty(shape, dtype)
            values.reshape(-1).view(np.uint8)[:] = 0xFF
            return _ARRAY._new(values, device=PLACE)

        return device_code(allocate, None)()

    def zeros(self, shape, dtype):
        return self.xp.zeros(shape, dtype=self.dtype(dtype), device=PLACE)

    @device_code
    def in_c_order(self, array):
        return _ARRAY._new(np.ascontiguousarray(_inside(array)), device=PLACE)

    def nbytes(self, array):
        return _inside(array).nbytes

    def csr(self, data, indices, indptr, shape):
        parts = tuple(map(_inside, (data, indices, indptr)))
        return device_code(lambda: SparseOnDevice(sp.csr_array(parts, shape=shape)), None)()

    @device_code
    def launch(self, source, kernel, threads, *arguments):
        values = []
        for argument in arguments:
            if not isinstance(argument, int):
                assert _inside(argument).flags.c_contiguous, "a kernel got a strided array"
                argument = _inside(argument).ctypes.data
            values.append(argument)
        with _lock:
            launcher = getattr(_compiled_for_the_host(source), f"launch_{kernel}")
        passed = (ctypes.c_longlong * len(values))(*values)
        wanted = launcher(-(-threads // CUDA_BLOCK), CUDA_BLOCK, passed, len(values))
        assert not wanted, f"{kernel} takes {wanted} arguments"
        self.kernels.append((kernel, threads))

    def free_here(self):
        return self.capacity - self.used


def simulate_gpu(patch=setattr, capacity=np.inf):
    """Have this process find a simulated device. On a cluster, run it on each worker."""
    patch(device_choice, "missing_gpu", lambda: None)
    patch(device_choice, "CudaDevice", SimulatedDevice)
    assert device_choice.gpu_obstacle() is None
    patch(SimulatedDevice, "capacity", SimulatedDevice.used + capacity)
    SimulatedDevice.peak = SimulatedDevice.used
    for record in SimulatedDevice.moved, SimulatedDevice.counts, SimulatedDevice.kernels:
        record.clear()


@contextmanager
def gpus_on_workers(client, capacity):
    """Each worker has a device of that size, and this process has none to speak of.

    Gives a function that returns the most bytes that each device has held.
    """
    with gpus_only_on_workers(client, capacity), pytest.MonkeyPatch.context() as patch:
        simulate_gpu(patch.setattr, capacity=0)
        yield lambda: list(client.run(_peak).values())


@contextmanager
def gpus_only_on_workers(client, capacity):
    """Each worker has a device of that size, and this process finds none."""
    client.run(_plug_in, capacity)
    try:
        yield
    finally:
        client.run(_unplug)


def _plug_in(capacity, dask_worker):
    dask_worker.gpu_patch = pytest.MonkeyPatch()
    simulate_gpu(dask_worker.gpu_patch.setattr, capacity)
    dask_worker.gpu_used = SimulatedDevice.used


def _peak(dask_worker):
    return SimulatedDevice.peak - dask_worker.gpu_used


def _unplug(dask_worker):
    dask_worker.gpu_patch.undo()


_count_array_methods()
