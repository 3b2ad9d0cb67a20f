"""Operations on one column of the working set, whatever its storage.

Columns stay in the arrays that they were gathered into. A table gives each one's kind and
address, so one compiled solver serves any mix of types, and nothing is copied to make a matrix.
Dense columns are read as ``x - mean``. Sparse ones are read as they are, and callers correct for
their mean with `Design.lifts`.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import carray, types
from numba.extending import intrinsic, overload

from bigpen.data.compiling import borrowing, internal
from bigpen.data.lazy import MISSING_INT8
from bigpen.solvers.kernels.penalty import Mix

FLOAT64, FLOAT32, INT8, SPARSE = range(4)
KIND, VALUES, ROWS, LENGTH = range(4)
_KINDS = {np.dtype(np.float64): FLOAT64, np.dtype(np.float32): FLOAT32, np.dtype(np.int8): INT8}


class Design(NamedTuple):
    """Columns, and the coefficients on them.

    Coefficient 0 is the intercept, those before ``starts[0]`` are unpenalized, and group g has
    ``starts[g]:starts[g + 1]``. Overlapping groups have several coefficients on one column.
    """

    table: np.ndarray  # (columns, 4), from `describe`
    shifts: np.ndarray  # per column: what is subtracted on reading
    lifts: np.ndarray  # per column: the mean that is left after that
    factors: np.ndarray  # per column: its scale
    columns: np.ndarray  # per coefficient
    starts: np.ndarray
    penalties: np.ndarray  # per group
    pools: np.ndarray  # per group, the zero-sum constraint that it is in; empty without any
    n_pools: int
    mix: Mix


def plain_design(free: np.ndarray, penalized: Any, means: np.ndarray) -> Design:
    """The lasso on rows as they are, which must outlive it. `means` are those of `penalized`."""
    table = np.vstack([np.zeros((1, 4), np.int64), describe(free), describe(penalized)])
    first, size, slots = 1 + len(free), len(table), np.arange(len(table) + 1)
    per_column = np.zeros(size), np.append(np.zeros(first), means), np.ones(size)
    return Design(
        table, *per_column, slots[:-1], slots[first:], np.ones(len(means)), slots[:0], 0, Mix()
    )


def describe(values: Any) -> np.ndarray:
    """The table of a (columns, samples) piece. The piece must outlive it."""
    count, n = values.shape
    table = np.zeros((count, 4), np.int64)
    if sp.issparse(values):
        assert values.data.dtype == np.float64 and values.indices.dtype == np.int32
        starts = values.indptr[:-1].astype(np.int64)
        table[:, KIND], table[:, LENGTH] = SPARSE, np.diff(values.indptr)
        table[:, VALUES] = values.data.ctypes.data + 8 * starts
        table[:, ROWS] = values.indices.ctypes.data + 4 * starts
    else:
        assert values.flags.c_contiguous
        table[:, KIND], table[:, LENGTH] = _KINDS[values.dtype], n
        table[:, VALUES] = values.ctypes.data + n * values.itemsize * np.arange(count)
    return table


def _as_pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


_pointer: Any = intrinsic(_as_pointer)


def _centred(value: Any, shift: float) -> float:
    raise NotImplementedError("only for compiled code")


@overload(_centred)
def _centred_by_type(value, shift):  # type: ignore[no-untyped-def]  # numba compares signatures
    if value == types.int8:
        return lambda value, shift: 0.0 if value == MISSING_INT8 else np.float64(value) - shift
    return lambda value, shift: np.float64(value) - shift


@borrowing
def _dot(x: np.ndarray, shift: float, r: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        total += _centred(x[i], shift) * r[i]
    return total


@internal
def dot(table: np.ndarray, j: int, shift: float, r: np.ndarray) -> float:
    """``xᵀr``."""
    kind, values, count = table[j, KIND], _pointer(table[j, VALUES]), table[j, LENGTH]
    if kind == FLOAT32:
        return _dot(carray(values, count, np.float32), shift, r)
    if kind == INT8:
        return _dot(carray(values, count, np.int8), shift, r)
    x = carray(values, count, np.float64)
    if kind == FLOAT64:
        return _dot(x, shift, r)
    rows = carray(_pointer(table[j, ROWS]), count, np.uint32)
    total = 0.0
    for k in range(count):
        total += x[k] * r[rows[k]]
    return total


@borrowing
def _push(x: np.ndarray, shift: float, step: float, h: np.ndarray, r: np.ndarray) -> float:
    total = 0.0
    for i in range(len(x)):
        value = _centred(x[i], shift)
        total += value * r[i]
        r[i] -= step * value * h[i]
    return total


@internal
def push(
    table: np.ndarray, j: int, shift: float, step: float, h: np.ndarray, r: np.ndarray
) -> float:
    """``r -= step * h * x``. Returns ``xᵀr`` from before, which costs nothing more."""
    kind, values, count = table[j, KIND], _pointer(table[j, VALUES]), table[j, LENGTH]
    if kind == FLOAT32:
        return _push(carray(values, count, np.float32), shift, step, h, r)
    if kind == INT8:
        return _push(carray(values, count, np.int8), shift, step, h, r)
    x = carray(values, count, np.float64)
    if kind == FLOAT64:
        return _push(x, shift, step, h, r)
    rows = carray(_pointer(table[j, ROWS]), count, np.uint32)
    total = 0.0
    for k in range(count):
        i = rows[k]
        total += x[k] * r[i]
        r[i] -= step * x[k] * h[i]
    return total


@borrowing
def _sums(x: np.ndarray, shift: float, h: np.ndarray) -> tuple[float, float]:
    first = second = 0.0
    for i in range(len(x)):
        value = _centred(x[i], shift)
        first += h[i] * value
        second += h[i] * value * value
    return first, second


@internal
def sums(table: np.ndarray, j: int, shift: float, h: np.ndarray) -> tuple[float, float]:
    """``Σ h x`` and ``Σ h x²``."""
    kind, values, count = table[j, KIND], _pointer(table[j, VALUES]), table[j, LENGTH]
    if kind == FLOAT32:
        return _sums(carray(values, count, np.float32), shift, h)
    if kind == INT8:
        return _sums(carray(values, count, np.int8), shift, h)
    x = carray(values, count, np.float64)
    if kind == FLOAT64:
        return _sums(x, shift, h)
    rows = carray(_pointer(table[j, ROWS]), count, np.uint32)
    first = second = 0.0
    for k in range(count):
        first += h[rows[k]] * x[k]
        second += h[rows[k]] * x[k] * x[k]
    return first, second


@internal
def pack(table: np.ndarray, count: int, room: int) -> tuple[np.ndarray, np.ndarray]:
    """Copy sparse columns side by side, within `room` bytes, and point the table at the copies.

    Short columns that lie far apart miss the cache, and take five times as long. The returned
    arrays must outlive the table.
    """
    entries = 0
    for j in range(count):
        entries += table[j, LENGTH] if table[j, KIND] == SPARSE else 0
    entries = min(entries, room // 12)
    values, rows, used = np.empty(entries), np.empty(entries, np.uint32), 0
    for j in range(count):
        length = table[j, LENGTH]
        if table[j, KIND] == SPARSE and used + length <= entries:
            copy(carray(_pointer(table[j, VALUES]), length, np.float64), values[used:])
            copy(carray(_pointer(table[j, ROWS]), length, np.uint32), rows[used:])
            table[j, VALUES] = np.int64(values.ctypes.data) + 8 * used
            table[j, ROWS] = np.int64(rows.ctypes.data) + 4 * used
            used += length
    return values, rows


@internal
def predictor(design: Design, coef: np.ndarray, offset: np.ndarray, eta: np.ndarray) -> None:
    """Fill in η. A column that several groups share is read once."""
    beta = np.zeros(len(design.factors))
    for slot in range(1, len(coef)):
        beta[design.columns[slot]] += coef[slot]
    ones, intercept = np.ones(len(eta)), coef[0]
    copy(offset, eta)
    for j in range(len(beta)):
        if beta[j] != 0:
            step = beta[j] * design.factors[j]
            push(design.table, j, design.shifts[j], -step, ones, eta)
            intercept -= step * design.lifts[j]
    for i in range(len(eta)):
        eta[i] += intercept


@borrowing
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Slice assignment takes numba seconds to compile, and is slower."""
    for i in range(len(source)):
        target[i] = source[i]


@borrowing
def inner(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@borrowing
def total(a: np.ndarray) -> float:
    result = 0.0
    for i in range(len(a)):
        result += a[i]
    return result
