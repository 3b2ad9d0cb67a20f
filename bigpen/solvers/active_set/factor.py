"""The exact minimum of the model under the lasso, by an active-set method.

G is block diagonal, so each block is its own problem. On its nonzero coefficients A, with signs
σ, the model is a quadratic. With ``RᵀR = G_AA``, the step p to its minimum solves

    R p = z ,    where    z = −R⁻ᵀ [(ḡ + tσ) / c + G (x − b)]_A .

The coefficients go that way until one reaches zero, and it leaves A. At the minimum, those outside
whose gradient is above their threshold join A (Osborne, Presnell and Turlach 2000). A variable that
joins adds a column to R, and one that leaves is rotated out of R and z. So each change takes about
as long as one triangular solve, and R serves from step to step and from one λ to the next.
"""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, compiled, internal

# This share of the diagonal is added, since G and R are float32. It is also the least pivot.
DAMPING = 3e-5
# Of two violators with a squared correlation above this, only the worse joins at a time.
_LINKED = 0.5
# A variable that has left is a hole in R, until one in so many is.
_HOLE_RATIO = 12
_HOLE = -1
# A new R is made in panels of so many rows, each of which begins with a matrix product.
_PANEL = 32


class GramBlocks(NamedTuple):
    """Block k begins with the feature ``bounds[k]``, and its rows at ``values[starts[k]]``."""

    bounds: np.ndarray
    starts: np.ndarray
    values: np.ndarray  # float32


class Factor(NamedTuple):
    """The active sets of one fit, and the last solution of its model."""

    upper: np.ndarray  # (blocks, capacity, capacity) of float32: each block's R
    members: np.ndarray  # (blocks, capacity): the feature of each row of R within its block
    sizes: np.ndarray  # per block: the rows in use, with the holes
    x: np.ndarray  # per feature
    signs: np.ndarray  # per feature; 0 outside of A
    ridge: np.ndarray  # per feature: what is added to the diagonal of G


class Model(NamedTuple):
    """Per feature, and divided by c."""

    base: np.ndarray
    gradient: np.ndarray
    thresholds: np.ndarray
    may_join: np.ndarray


class _Block(NamedTuple):
    gram: np.ndarray
    upper: np.ndarray
    members: np.ndarray
    x: np.ndarray
    signs: np.ndarray
    ridge: np.ndarray
    z: np.ndarray
    scratch: np.ndarray


def new_factor(gram: GramBlocks, beta: np.ndarray, ridge: np.ndarray, capacity: int) -> Factor:
    """On the nonzero coefficients, of which no block may have more than `capacity`."""
    count = len(gram.starts)
    capacity += -capacity % 32 + 16  # rows whose length is a power of two would share cache lines
    factor = Factor(
        upper=np.empty((count, capacity, capacity), np.float32),
        members=np.empty((count, capacity), np.int64),
        sizes=np.zeros(count, np.int64),
        x=beta.copy(),
        signs=np.sign(beta),
        ridge=ridge,
    )
    _list_members(gram, factor)
    for first in range(0, factor.sizes.max(), _PANEL):
        for k in np.flatnonzero(factor.sizes > first) if first else []:
            upper = factor.upper[k, : factor.sizes[k], first : factor.sizes[k]]
            np.matmul(upper[:first, :_PANEL].T, upper[:first], out=upper[first : first + _PANEL])
        _finish_panel(gram, factor, first)
    return factor


@compiled
def _list_members(gram: GramBlocks, factor: Factor) -> None:
    for k in range(len(factor.sizes)):
        for j in range(gram.bounds[k + 1] - gram.bounds[k]):
            if factor.x[gram.bounds[k] + j] != 0:
                factor.members[k, factor.sizes[k]] = j
                factor.sizes[k] += 1


@compiled
def _finish_panel(gram: GramBlocks, factor: Factor, first: int) -> None:
    """``R_i = (G_i − Σ_{h<i} R_hi R_h) / R_ii``. Each row holds the sum over h < `first`."""
    for k in range(len(factor.sizes)):
        block, size = _block(gram, factor, k), factor.sizes[k]
        for i in range(first, min(first + _PANEL, size)):
            j, row, members = block.members[i], block.upper[i, i:size], block.members[i:size]
            products = block.gram[j]
            for m in range(len(row)):
                row[m] = products[np.uint64(members[m])] - (row[m] if first else np.float32(0))
            for above in range(first, i):
                _subtract(row, block.upper[above, i], block.upper[above, i:size])
            least = DAMPING * products[j] + block.ridge[j]
            pivot = np.float32(np.sqrt(max(row[0] + least, least)))
            for m in range(len(row)):
                row[m] /= pivot
            row[0] = pivot


@internal
def minimize(gram: GramBlocks, factor: Factor, model: Model, slack: float, rounds: int) -> bool:
    """Move ``factor.x`` to the minimum, with at most so many rounds of new variables.

    A gradient may be above its threshold by the share `slack`. Returns whether R was big enough.
    """
    is_large_enough = True
    for k in range(len(factor.sizes)):
        block, own = _block(gram, factor, k), slice(gram.bounds[k], gram.bounds[k + 1])
        part = Model(
            model.base[own], model.gradient[own], model.thresholds[own], model.may_join[own]
        )
        size = factor.sizes[k]
        _aim(block, size, part)
        size = _descend(block, size)
        for _ in range(rounds):
            before = size
            size = _admit(block, size, part, slack)
            is_large_enough &= size < len(block.members)
            if size == before:
                break
            size = _descend(block, size)
        factor.sizes[k] = size
    return is_large_enough


@internal
def gradient_at_minimum(gram: GramBlocks, factor: Factor, model: Model, result: np.ndarray) -> None:
    """Fill in the model's gradient at ``factor.x``, for all variables that have moved."""
    for k in range(len(factor.sizes)):
        block, first = _block(gram, factor, k), gram.bounds[k]
        moved = _moved(block, model.base[first:])
        for j in range(len(moved)):
            if block.signs[j] != 0:
                result[first + j] = -model.thresholds[first + j] * block.signs[j]
            elif moved[j] != 0:
                result[first + j] = model.gradient[first + j] + _times_row(block, j, moved)


@internal
def _moved(block: _Block, base: np.ndarray) -> np.ndarray:
    moved = np.empty(len(block.x), np.float32)
    for j in range(len(moved)):
        moved[j] = block.x[j] - base[j]
    return moved


@borrowing
def _times_row(block: _Block, j: int, moved: np.ndarray) -> float:
    return _dot(block.gram[j], moved) + block.ridge[j] * moved[j]


@internal
def _block(gram: GramBlocks, factor: Factor, k: int) -> _Block:
    first, end = gram.bounds[k], gram.bounds[k + 1]
    count, capacity = end - first, factor.members.shape[1]
    values = gram.values[gram.starts[k] : gram.starts[k] + count * count]
    return _Block(
        values.reshape(count, count),
        factor.upper[k],
        factor.members[k],
        factor.x[first:end],
        factor.signs[first:end],
        factor.ridge[first:end],
        np.zeros(capacity, np.float32),
        np.empty(capacity, np.float32),
    )


@borrowing
def _aim(block: _Block, size: int, model: Model) -> None:
    """Set z, as ``R (b − x)_A − R⁻ᵀ [(ḡ + tσ)_A − G_AN b_N]``, where N is all that is not in A."""
    z, gap = block.z, block.scratch
    for i in range(size):
        j = block.members[i]
        z[i] = gap[i] = 0.0
        if j != _HOLE:
            z[i] = -(model.gradient[j] + model.thresholds[j] * block.signs[j])
            gap[i] = model.base[j] - block.x[j]
    for j in range(len(block.x)):
        if model.base[j] != 0 and block.signs[j] == 0:
            row, amount = block.gram[j], model.base[j]
            for i in range(size):
                if block.members[i] != _HOLE:
                    z[i] += amount * row[np.uint64(block.members[i])]
    for i in range(size):  # both terms in one read of R
        row = block.upper[i]
        z[i] /= row[i]
        _subtract(z[i + 1 : size], z[i], row[i + 1 : size])
        z[i] += _dot(row[i:size], gap[i:size])


@borrowing
def _descend(block: _Block, size: int) -> int:
    """Go to the minimum on A, less those that reach zero on the way. Returns the new size."""
    step = block.scratch
    while True:
        for i in range(size - 1, -1, -1):
            row = block.upper[i]
            step[i] = (block.z[i] - _dot(row[i + 1 : size], step[i + 1 : size])) / row[i]
        share, first = 1.0, _HOLE
        for i in range(size):
            j = block.members[i]
            if j != _HOLE and block.signs[j] * (block.x[j] + share * step[i]) < 0:
                share, first = max(-block.x[j] / step[i], 0.0), i
        for i in range(size):
            j = block.members[i]
            block.z[i] *= 1 - share
            if j != _HOLE:
                block.x[j] += share * step[i]
        if first == _HOLE:
            return _without_holes(block, size)
        # All that have just joined and head the wrong way leave at once.
        for i in range(size - 1, -1, -1):
            j = block.members[i]
            if j != _HOLE and (i == first or (block.x[j] == 0 and block.signs[j] * step[i] < 0)):
                _remove(block, size, i)


@internal
def _admit(block: _Block, size: int, model: Model, slack: float) -> int:
    """Add the violators to A, the worst first. Returns the new size."""
    count, moved = len(block.x), _moved(block, model.base)
    gradients, excess = np.empty(count), np.empty(count)
    violators, found = np.empty(count, np.int64), 0
    for j in range(count):
        if model.may_join[j] and block.signs[j] == 0:
            gradient = model.gradient[j] + _times_row(block, j, moved)
            if abs(gradient) > (1 + slack) * model.thresholds[j]:
                gradients[j] = gradient
                excess[found] = (abs(gradient) - model.thresholds[j]) ** 2 / block.gram[j, j]
                violators[found] = j
                found += 1
    before = size
    while found and size < len(block.members):
        worst = 0
        for k in range(found):
            worst = k if excess[k] > excess[worst] else worst
        j, row = violators[worst], block.gram[violators[worst]]
        found -= 1
        violators[worst], excess[worst] = violators[found], excess[found]
        is_linked = False
        for other in block.members[before:size]:
            is_linked |= row[other] ** 2 > _LINKED * row[j] * block.gram[other, other]
        if not is_linked:
            block.signs[j] = -np.sign(gradients[j])
            _append(block, size, j, -(gradients[j] + model.thresholds[j] * block.signs[j]))
            size += 1
    return size


@borrowing
def _append(block: _Block, size: int, j: int, slope: float) -> None:
    """Give R and z a place for feature j, along which the model falls with this slope."""
    row, column = block.gram[j], block.scratch
    for i in range(size):
        column[i] = 0.0 if block.members[i] == _HOLE else row[np.uint64(block.members[i])]
    for i in range(size):
        above = block.upper[i]
        column[i] /= above[i]
        above[size] = column[i]
        _subtract(column[i + 1 : size], column[i], above[i + 1 : size])
    least = DAMPING * row[j] + block.ridge[j]
    pivot = np.sqrt(max(row[j] + least - _dot(column[:size], column[:size]), least))
    block.upper[size, size] = pivot
    block.z[size] = (slope - _dot(column[:size], block.z[:size])) / pivot
    block.members[size] = j


@borrowing
def _remove(block: _Block, size: int, place: int) -> None:
    """Leave a hole. Givens rotations spread its row of R and z over the rows below."""
    j, rest = block.members[place], block.upper[place]
    block.x[j] = block.signs[j] = 0.0
    block.members[place] = _HOLE
    rest_of_z = block.z[place]
    for i in range(place + 1, size):
        row = block.upper[i]
        length = np.sqrt(row[i] * row[i] + rest[i] * rest[i])
        cos, sin = row[i] / length, rest[i] / length
        _rotate(row[i:size], rest[i:size], cos, sin)
        block.z[i], rest_of_z = (
            cos * block.z[i] + sin * rest_of_z,
            cos * rest_of_z - sin * block.z[i],
        )
    for i in range(size):
        block.upper[min(i, place), max(i, place)] = 0.0
    rest[place] = 1.0
    block.z[place] = 0.0


@borrowing
def _without_holes(block: _Block, size: int) -> int:
    """Close the holes if there are many, or if R is nearly full. z must be 0."""
    members, holes = block.members, 0
    while size and members[size - 1] == _HOLE:
        size -= 1
    for i in range(size):
        holes += members[i] == _HOLE
    if holes * _HOLE_RATIO < size and size + holes < len(members):
        return size
    kept = 0
    for i in range(size):
        if members[i] != _HOLE:
            source, target, column = block.upper[i], block.upper[kept], kept
            for k in range(i, size):
                target[np.uint64(column)] = source[np.uint64(k)]
                column += members[np.uint64(k)] != _HOLE
            kept += 1
    kept = 0
    for i in range(size):
        if members[i] != _HOLE:
            members[kept] = members[i]
            kept += 1
    return kept


@borrowing
def _dot(first: np.ndarray, second: np.ndarray) -> np.float32:
    total = np.float32(0)
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@borrowing
def _subtract(target: np.ndarray, multiple: np.float32, values: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] -= multiple * values[i]


@borrowing
def _rotate(first: np.ndarray, second: np.ndarray, cos: np.float32, sin: np.float32) -> None:
    for i in range(len(first)):
        first[i], second[i] = cos * first[i] + sin * second[i], cos * second[i] - sin * first[i]
