"""Samples with entries in very many sparse columns, such as hypermutated tumours.

Each couples all of those columns, and gives the Hessian an eigenvalue far above the rest. With U
their rows times √h, and B the Hessian's blocks, ``(B + UᵀU)⁻¹`` has a closed form (Woodbury):

    (B + UᵀU)⁻¹ = B⁻¹ − B⁻¹Uᵀ (I + U B⁻¹ Uᵀ)⁻¹ U B⁻¹ .

As a preconditioner it saves about half of the conjugate gradient iterations on mutation data.
"""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, internal
from bigpen.solvers.kernels.cholesky import factorize, substitute
from bigpen.solvers.kernels.columns import Design, copy, entry, sparse_length
from bigpen.solvers.kernels.epoch import Model
from bigpen.solvers.kernels.support import Support, solve_groups

# A sample is heavy if its shares of the columns' curvatures add up to this.
_HEAVY = 2.0
# These keep the work of setting up near that of a few iterations.
_MOST_SAMPLES, _ENTRIES_PER_SLOT, _STRIDE = 64, 8, 4
_LEVEL_GROWTH = 1.1  # the level of "heavy" rises by this factor until those limits hold


class Heavy(NamedTuple):
    """The entries of U, slot by slot, and the Cholesky factor of ``I + U B⁻¹ Uᵀ``."""

    slots: np.ndarray
    rows: np.ndarray
    values: np.ndarray
    factor: np.ndarray


@internal
def _heaviest(design: Design, model: Model) -> tuple[np.ndarray, int]:
    """Number the heavy samples from 1, judging by some of the columns. The others get 0."""
    table, starts = design.table, design.starts
    n = len(model.h)
    loads = np.zeros(n)
    counts = np.zeros(n, np.int64)
    # Under zero-sum constraints, the Hessian is that of differences between columns.
    for slot in range(starts[0], 0 if design.n_pools else starts[-1], _STRIDE):
        j = design.columns[slot]
        share = _STRIDE * design.factors[j] * design.factors[j] / model.diagonal[slot]
        for k in range(sparse_length(table, j)):
            row, value = entry(table, j, k)
            loads[row] += share * value * value * model.h[row]
            counts[row] += _STRIDE
    level = _HEAVY
    while True:
        size = entries = 0
        for i in range(n):
            if loads[i] > level:
                size += 1
                entries += counts[i]
        if size <= _MOST_SAMPLES and entries <= _ENTRIES_PER_SLOT * starts[-1]:
            break
        level *= _LEVEL_GROWTH
    numbers = counts  # reused
    size = 0
    for i in range(n):
        numbers[i] = 0
        if loads[i] > level:
            size += 1
            numbers[i] = size
    return numbers, size


@internal
def heavy_samples(design: Design, model: Model, support: Support) -> Heavy:
    """Entries beyond twice the expected number are left out, which only costs iterations."""
    table, starts = design.table, design.starts
    numbers, size = _heaviest(design, model)
    capacity = 2 * _ENTRIES_PER_SLOT * starts[-1] if size else 0
    used = 0
    slots = np.empty(capacity, np.uint32)
    rows = np.empty(capacity, np.uint32)
    values = np.empty(capacity)
    # U v for one group: by row, and then as a list of the rows in which it is not zero.
    sums = np.zeros(size)
    along_rows = np.empty(size + 1, np.uint32)
    along = np.empty(size + 1)
    factor = np.empty((size, size))
    factor.fill(0.0)
    for g in range(len(support.radial) if size else 0):
        group_first = used
        for slot in range(starts[g], starts[g + 1]):
            j = design.columns[slot]
            first = used
            for k in range(
                min(sparse_length(table, j), capacity - used) if support.weight[slot] else 0
            ):
                rows[used], values[used] = entry(table, j, k)
                used += numbers[rows[used]] > 0  # a branch would be mispredicted
            for k in range(first, used):
                values[k] *= design.factors[j] * np.sqrt(model.h[rows[k]])
                slots[k] = slot
                rows[k] = numbers[rows[k]] - 1
                sums[rows[k]] += values[k] * support.unit[slot] * support.inverse[slot]
            _add_half(factor, support.inverse[slot], rows[first:used], values[first:used])
        count = 0
        for row in rows[group_first:used]:
            along_rows[count] = row
            along[count] = sums[row]
            sums[row] = 0.0
            count += along[count] != 0  # a branch would be mispredicted
        _add_half(factor, support.radial[g], along_rows[:count], along[:count])
    for a in range(size):
        for b in range(a + 1):
            factor[a, b] += factor[b, a] + (1.0 if a == b else 0.0)
    factorize(factor, size, 1.0)
    return Heavy(slots=slots[:used], rows=rows[:used], values=values[:used], factor=factor)


@borrowing
def _add_half(matrix: np.ndarray, scale: float, rows: np.ndarray, values: np.ndarray) -> None:
    """Add a matrix M, where M + Mᵀ is the scaled outer square of a sparse vector."""
    for a in range(len(rows)):
        target = matrix[rows[a]]
        value = scale * values[a]
        for b in range(a):
            target[rows[b]] += value * values[b]
        target[rows[a]] += value * values[a] / 2


@internal
def solve_with_heavy(
    heavy: Heavy, support: Support, starts: np.ndarray, vector: np.ndarray
) -> None:
    """Multiply the penalized slots by ``(B + UᵀU)⁻¹``."""
    slots, rows, values, factor = heavy
    if len(factor):
        plain = np.empty(len(vector))
        products = np.zeros(len(factor))
        copy(vector, plain)
        solve_groups(support, starts, plain)
        for k in range(len(values)):
            products[rows[k]] += values[k] * plain[slots[k]]
        substitute(factor, len(factor), products)
        for k in range(len(values)):
            vector[slots[k]] -= values[k] * products[rows[k]]
    solve_groups(support, starts, vector)
