"""Operations on one column of the working set, whatever its storage.

Columns stay in the arrays that they were gathered into. A table gives each one's kind and
address, so one compiled solver serves any mix of types, and nothing is copied to make a matrix.
Dense columns are read as ``x - mean``. Sparse ones are read as they are, and callers correct for
their mean with `Design.column_means`. So the model's column j is

    z_j = factors[j] × (x_j − shifts[j] − column_means[j]) ,

and in the functions here, x stands for ``x_j − shifts[j]``.

With several responses, η has a part for each, one after another. A feature is then a column for
each response: they share its values, and each acts on its own part of η alone.

A sparse column has so few entries that a call costs as much as its loop, so the operations inline
the usual sparse kind, and call out for the others.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, cast

import numpy as np
import scipy.sparse as sp
from numba import types
from numba.extending import overload

from bigpen.data.arrays import MISSING_INT8
from bigpen.data.jit import borrowing, in_order, internal
from bigpen.engine.intrinsics import Pointer, pointer_at
from bigpen.families.base import part_sum, shift_part
from bigpen.solvers.kernels.penalty import LASSO, PenaltyData

FLOAT64, FLOAT32, INT8, SPARSE32, SPARSE64 = range(5)
# A column's RESPONSE is also the slot of its intercept, and START is where its part of η begins.
FIELDS = 6
KIND, VALUES, ROWS, LENGTH, RESPONSE, START = range(FIELDS)
_WORDS = 0, 0, 0, 2, 3  # by kind: how many times four bytes a packed entry takes
_KINDS = {np.dtype(np.float64): FLOAT64, np.dtype(np.float32): FLOAT32, np.dtype(np.int8): INT8}
_SPARSE_KINDS = {np.dtype(np.float64): SPARSE64, np.dtype(np.float32): SPARSE32}


class _Part(Protocol):
    """The address of one response's part of a vector. It is cheaper to pass on than an array."""

    def __getitem__(self, index: int, /) -> float: ...

    def __setitem__(self, index: int, value: float, /) -> None: ...


_part_at = cast("Callable[[np.integer, type], _Part]", pointer_at)


class Design(NamedTuple):
    """Columns, and the coefficients on them.

    The first coefficients, and as many empty columns, are the responses' intercepts. Those before
    ``starts[0]`` are unpenalized, and group g has ``starts[g]:starts[g + 1]``. Overlapping groups
    have several coefficients on one column.
    """

    table: np.ndarray  # (columns, FIELDS), from `describe`
    shifts: np.ndarray  # per column: what is subtracted on reading
    column_means: np.ndarray  # per column: the mean that is left after that
    factors: np.ndarray  # per column: its scale
    columns: np.ndarray  # per coefficient
    starts: np.ndarray
    penalties: np.ndarray  # per group
    pools: np.ndarray  # per group, the zero-sum constraint that it is in; empty without any
    n_pools: int
    penalty: PenaltyData
    n_responses: int


def plain_design(
    free: np.ndarray, penalized: np.ndarray | sp.csr_array, means: np.ndarray
) -> Design:
    """The lasso on rows as they are, which must outlive it. `means` are those of `penalized`."""
    table = np.vstack([np.zeros((1, FIELDS), np.int64), describe(free), describe(penalized)])
    first = 1 + len(free)
    size = len(table)
    return Design(
        table=table,
        shifts=np.zeros(size),
        column_means=np.append(np.zeros(first), means),
        factors=np.ones(size),
        columns=np.arange(size),
        starts=np.arange(first, size + 1),
        penalties=np.ones(len(means)),
        pools=np.empty(0, np.int64),
        n_pools=0,
        penalty=LASSO,
        n_responses=1,
    )


def describe(values: np.ndarray | sp.csr_array) -> np.ndarray:
    """The table of a (columns, samples) piece. The piece must outlive it."""
    count, n = values.shape
    table = np.zeros((count, FIELDS), np.int64)
    if not isinstance(values, np.ndarray):
        assert values.indices.dtype == np.int32
        starts = values.indptr[:-1].astype(np.int64)
        table[:, KIND] = _SPARSE_KINDS[values.dtype]
        table[:, LENGTH] = np.diff(values.indptr)
        table[:, VALUES] = values.data.ctypes.data + values.data.itemsize * starts
        table[:, ROWS] = values.indices.ctypes.data + 4 * starts
    else:
        assert values.flags.c_contiguous
        table[:, KIND] = _KINDS[values.dtype]
        table[:, LENGTH] = n
        table[:, VALUES] = values.ctypes.data + n * values.itemsize * np.arange(count)
    return table


def _centred(value: float, shift: float) -> float:
    """``value − shift``, and 0 for a missing hard call."""
    raise NotImplementedError("only for compiled code")


@overload(_centred)
def _centred_by_type(value, shift):  # type: ignore[no-untyped-def]  # numba compares signatures
    if value == types.int8:
        return lambda value, shift: 0.0 if value == MISSING_INT8 else np.float64(value) - shift
    return lambda value, shift: np.float64(value) - shift


@in_order
def _part(table: np.ndarray, j: int, vector: np.ndarray) -> _Part:
    """What column j acts on."""
    return _part_at(np.int64(vector.ctypes.data) + 8 * table[j, START], np.float64)


@borrowing
def _dense_dot(x: Pointer, count: int, shift: float, r: _Part) -> float:
    total = 0.0
    for i in range(count):
        total += _centred(x[i], shift) * r[i]
    return total


@in_order
def _sparse_dot(x: Pointer, rows: Pointer, count: int, r: _Part) -> float:
    """Four plain sums. The vector instructions that gather would take twice as long."""
    a = b = c = d = 0.0
    k = 0
    while k + 3 < count:
        a += x[k] * r[rows[k]]
        b += x[k + 1] * r[rows[k + 1]]
        c += x[k + 2] * r[rows[k + 2]]
        d += x[k + 3] * r[rows[k + 3]]
        k += 4
    while k < count:
        a += x[k] * r[rows[k]]
        k += 1
    return (a + b) + (c + d)


@borrowing
def _other_dot(table: np.ndarray, j: int, shift: float, r: _Part) -> float:
    kind, x, count = table[j, KIND], table[j, VALUES], table[j, LENGTH]
    if kind == FLOAT32:
        return _dense_dot(pointer_at(x, np.float32), count, shift, r)
    if kind == INT8:
        return _dense_dot(pointer_at(x, np.int8), count, shift, r)
    if kind == FLOAT64:
        return _dense_dot(pointer_at(x, np.float64), count, shift, r)
    return _sparse_dot(pointer_at(x, np.float64), pointer_at(table[j, ROWS], np.uint32), count, r)


@in_order
def dot(table: np.ndarray, j: int, shift: float, vector: np.ndarray) -> float:
    """``xᵀr``, where r is the column's part of the vector."""
    r = _part(table, j, vector)
    kind, x, count = table[j, KIND], table[j, VALUES], table[j, LENGTH]
    if kind == SPARSE32:
        return _sparse_dot(
            pointer_at(x, np.float32), pointer_at(table[j, ROWS], np.uint32), count, r
        )
    return _other_dot(table, j, shift, r)


@borrowing
def _dense_add(x: Pointer, count: int, shift: float, step: float, r: _Part) -> None:
    for i in range(count):
        r[i] += step * _centred(x[i], shift)


@in_order
def _sparse_add(x: Pointer, rows: Pointer, count: int, step: float, r: _Part) -> None:
    for k in range(count):
        r[rows[k]] += step * x[k]


@borrowing
def _other_add(table: np.ndarray, j: int, shift: float, step: float, r: _Part) -> None:
    kind, x, count = table[j, KIND], table[j, VALUES], table[j, LENGTH]
    if kind == FLOAT32:
        _dense_add(pointer_at(x, np.float32), count, shift, step, r)
    elif kind == INT8:
        _dense_add(pointer_at(x, np.int8), count, shift, step, r)
    elif kind == FLOAT64:
        _dense_add(pointer_at(x, np.float64), count, shift, step, r)
    else:
        _sparse_add(
            pointer_at(x, np.float64), pointer_at(table[j, ROWS], np.uint32), count, step, r
        )


@in_order
def add(table: np.ndarray, j: int, shift: float, step: float, vector: np.ndarray) -> None:
    """``r += step * x``."""
    r = _part(table, j, vector)
    kind, x, count = table[j, KIND], table[j, VALUES], table[j, LENGTH]
    if kind == SPARSE32:
        _sparse_add(
            pointer_at(x, np.float32), pointer_at(table[j, ROWS], np.uint32), count, step, r
        )
    else:
        _other_add(table, j, shift, step, r)


@borrowing
def _dense_update(x: Pointer, count: int, shift: float, step: float, h: _Part, r: _Part) -> float:
    total = 0.0
    for i in range(count):
        value = _centred(x[i], shift)
        total += value * r[i]
        r[i] -= step * value * h[i]
    return total


@in_order
def _sparse_update(x: Pointer, rows: Pointer, count: int, step: float, h: _Part, r: _Part) -> float:
    total = 0.0
    for k in range(count):
        i, value = rows[k], x[k]
        total += value * r[i]
        r[i] -= step * value * h[i]
    return total


@borrowing
def _other_update(
    table: np.ndarray, j: int, shift: float, step: float, h: _Part, r: _Part
) -> float:
    kind, x, count = table[j, KIND], table[j, VALUES], table[j, LENGTH]
    if kind == FLOAT32:
        return _dense_update(pointer_at(x, np.float32), count, shift, step, h, r)
    if kind == INT8:
        return _dense_update(pointer_at(x, np.int8), count, shift, step, h, r)
    if kind == FLOAT64:
        return _dense_update(pointer_at(x, np.float64), count, shift, step, h, r)
    return _sparse_update(
        pointer_at(x, np.float64), pointer_at(table[j, ROWS], np.uint32), count, step, h, r
    )


@in_order
def update_residual(
    table: np.ndarray, j: int, shift: float, step: float, curvature: np.ndarray, vector: np.ndarray
) -> float:
    """``r -= step * h * x``. Returns ``xᵀr`` from before, which costs nothing more."""
    h, r = _part(table, j, curvature), _part(table, j, vector)
    kind, x, count = table[j, KIND], table[j, VALUES], table[j, LENGTH]
    if kind == SPARSE32:
        return _sparse_update(
            pointer_at(x, np.float32), pointer_at(table[j, ROWS], np.uint32), count, step, h, r
        )
    return _other_update(table, j, shift, step, h, r)


@borrowing
def _dense_sums(x: Pointer, count: int, shift: float, h: _Part) -> tuple[float, float]:
    first = second = 0.0
    for i in range(count):
        value = _centred(x[i], shift)
        first += h[i] * value
        second += h[i] * value * value
    return first, second


@in_order
def _sparse_sums(x: Pointer, rows: Pointer, count: int, h: _Part) -> tuple[float, float]:
    first = second = 0.0
    for k in range(count):
        term = h[rows[k]] * x[k]
        first += term
        second += term * x[k]
    return first, second


@borrowing
def sums(table: np.ndarray, j: int, shift: float, curvature: np.ndarray) -> tuple[float, float]:
    """``Σ h x`` and ``Σ h x²``."""
    h = _part(table, j, curvature)
    kind, x, count = table[j, KIND], table[j, VALUES], table[j, LENGTH]
    if kind == FLOAT32:
        return _dense_sums(pointer_at(x, np.float32), count, shift, h)
    if kind == INT8:
        return _dense_sums(pointer_at(x, np.int8), count, shift, h)
    if kind == FLOAT64:
        return _dense_sums(pointer_at(x, np.float64), count, shift, h)
    if kind == SPARSE32:
        return _sparse_sums(
            pointer_at(x, np.float32), pointer_at(table[j, ROWS], np.uint32), count, h
        )
    return _sparse_sums(pointer_at(x, np.float64), pointer_at(table[j, ROWS], np.uint32), count, h)


@in_order
def sparse_length(table: np.ndarray, j: int) -> int:
    """The number of entries of a sparse column, and 0 for a dense one."""
    return table[j, LENGTH] if table[j, KIND] >= SPARSE32 else 0


@in_order
def entry(table: np.ndarray, j: int, k: int) -> tuple[np.uint32, np.floating]:
    """The place in η and the value of a sparse column's entry."""
    x = table[j, VALUES]
    row = np.uint32(table[j, START] + pointer_at(table[j, ROWS], np.uint32)[k])
    is_single = table[j, KIND] == SPARSE32
    value = pointer_at(x, np.float32)[k] if is_single else pointer_at(x, np.float64)[k]
    return row, value


@internal
def pack(table: np.ndarray, count: int, spare_bytes: int) -> np.ndarray:
    """Copy sparse columns side by side, within `spare_bytes`, and point the table at the copies.

    Short columns that lie far apart miss the cache, and take five times as long. Zeros fill each
    up to a multiple of four entries. The returned array must outlive the table.
    """
    size = 0
    for j in range(count):
        size += (table[j, LENGTH] + 3) * _WORDS[table[j, KIND]]
    words = np.zeros(min(size, spare_bytes // 4), np.uint32)
    used = 0
    for j in range(count):
        length = table[j, LENGTH]
        width = _WORDS[table[j, KIND]]
        padded = length + -length % 4
        if width and used + width * padded <= len(words):
            for field, each in (VALUES, width - 1), (ROWS, 1):
                source = pointer_at(table[j, field], np.uint32)
                target = words[used:]
                for k in range(each * length):
                    target[k] = source[k]
                table[j, field] = np.int64(words.ctypes.data) + 4 * used
                used += each * padded
            table[j, LENGTH] = padded
    return words


@internal
def predictor(design: Design, coef: np.ndarray, offset: np.ndarray, eta: np.ndarray) -> None:
    """Fill in η. A column that several groups share is read once."""
    beta = np.zeros(len(design.factors))
    for slot in range(len(coef)):
        beta[design.columns[slot]] += coef[slot]
    copy(offset, eta)
    for j in range(design.n_responses, len(beta)):
        if beta[j] != 0:
            step = beta[j] * design.factors[j]
            add(design.table, j, design.shifts[j], step, eta)
            beta[design.table[j, RESPONSE]] -= step * design.column_means[j]
    add_intercepts(beta, design.n_responses, eta)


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
def totals(vector: np.ndarray, n_responses: int, result: np.ndarray) -> None:
    """Put the sum of each response's part in the first places of `result`."""
    n = len(vector) // n_responses
    for k in range(n_responses):
        result[k] = part_sum(vector, k, n)


@borrowing
def add_intercepts(intercepts: np.ndarray, n_responses: int, eta: np.ndarray) -> None:
    n = len(eta) // n_responses
    for k in range(n_responses):
        shift_part(eta, k, n, intercepts[k])
