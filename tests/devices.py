"""A stand-in for a GPU: array-api-strict's second device, which refuses to mix with the host."""

from collections import Counter
from typing import ClassVar

import array_api_strict as strict
import numpy as np
import scipy.sparse as sp

from bigpen.engine.device import Device

PLACE = strict.Device("device1")


def _inside(array):
    assert array.device == PLACE, "a host array reached the device"
    return np.from_dlpack(array.to_device(strict.Device("CPU_DEVICE")))


def _on_device(array):
    return strict.asarray(array, device=PLACE, copy=True)


class SparseOnDevice:
    """The few operations of CuPy's sparse matrices that block code may use."""

    def __init__(self, matrix):
        assert matrix.dtype in (np.float32, np.float64), "CuPy has no such sparse type"
        self._matrix, self.shape = matrix, matrix.shape
        self.data, self.indices, self.indptr = map(
            _on_device, (matrix.data, matrix.indices, matrix.indptr)
        )

    @property
    def T(self):
        return SparseOnDevice(self._matrix.T)

    def toarray(self):
        return _on_device(self._matrix.toarray())

    def __getitem__(self, rows):
        return SparseOnDevice(self._matrix[_inside(rows)])

    def __matmul__(self, dense):
        return _on_device(self._matrix @ _inside(dense))


class SimulatedDevice(Device):
    name = "gpu"
    xp = strict
    moved: ClassVar = Counter()  # bytes, "to" and "from" the device

    def put(self, array):
        assert isinstance(array, np.ndarray), "already on the device"
        self.moved["to"] += array.nbytes
        return _on_device(array)

    def get(self, array):
        result = _inside(array).copy()
        self.moved["from"] += result.nbytes
        return result

    def csr(self, data, indices, indptr, shape):
        return SparseOnDevice(
            sp.csr_array(tuple(map(_inside, (data, indices, indptr))), shape=shape)
        )
