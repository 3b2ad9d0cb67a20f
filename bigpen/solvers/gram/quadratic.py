"""The quadratic model of the loss, and its minimum under the penalty, by coordinate descent.

The model's Hessian is

    B = scale (G − UUᵀ) + VVᵀ ,

where G is a block-diagonal Gram matrix. With S the last steps and Y the changes of the gradient
along them, ``UUᵀ = GS (SᵀGS)⁻¹ SᵀG`` takes out what G says about those directions, and
``VVᵀ = Y (SᵀY)⁻¹ Yᵀ`` puts in what was seen. This is the block BFGS update (Schnabel 1983). It
keeps B positive semidefinite, and ``BS = Y``, so that on a fixed support the steps converge as
conjugate gradients do. Each new step adds a column to U and to V, by Gram–Schmidt.

Vectors have an entry for each column, and coefficients one for each slot. Overlapping groups have
several slots on one column.
"""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, compiled, inlined, internal
from bigpen.solvers.kernels.concave import Concavity, slope_share
from bigpen.solvers.kernels.penalty import Mix, norm, prox, soft

# The steps that the model remembers. U and V lie side by side, as one vector of 16 float32.
MEMORY = 8
# A step teaches nothing new if less than this share of it, squared, is outside the earlier ones.
_LEAST_NOVELTY = 1e-4
# A step along which the loss has less than this share of G's curvature is taken for noise.
_LEAST_CURVATURE = 1e-3
# The model is left unsolved after this many updates per group. The next step goes on from there.
_MOST_UPDATES = 300
# A group's step is taken again if it meets this many times the curvature that it assumed.
_OVERSHOOT = 1.5


class Gram(NamedTuple):
    """Row j is ``shares[j] × values[starts[j]:stops[j]]``, from column ``first[j]`` on.

    So the rows of a feature's responses can have the same values.
    """

    first: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    shares: np.ndarray
    values: np.ndarray  # float32
    diagonal: np.ndarray
    is_dense: bool


class Model(NamedTuple):
    gram: Gram
    scale: float
    secants: np.ndarray  # (columns, 2 MEMORY) of float32: U, then V
    neg_gradient: np.ndarray  # per column
    moves: np.ndarray  # per column: False holds its coefficients at zero


class Penalty(NamedTuple):
    """The slots before ``starts[0]`` are unpenalized, and group g begins at ``starts[g]``."""

    starts: np.ndarray
    columns: np.ndarray  # per slot
    thresholds: np.ndarray  # per group: λ times its weight, or infinity to keep it out
    lam: float
    mix: Mix
    concavity: Concavity


class _Step(NamedTuple):
    """The step d so far."""

    gram_product: np.ndarray  # G d
    projections: np.ndarray  # −scale Uᵀd, then Vᵀd
    signs: np.ndarray  # −scale for U, and 1 for V


def minimize(
    model: Model, penalty: Penalty, coef: np.ndarray, guess: np.ndarray, tol: float
) -> tuple[np.ndarray, int]:
    """``coef + d``, found from `guess`, and the number of updates that it took."""
    count = int(np.isfinite(penalty.thresholds).sum())
    return descend(model, penalty, coef, guess, tol, _MOST_UPDATES * (count + 100))


@compiled
def descend(
    model: Model,
    penalty: Penalty,
    coef: np.ndarray,
    guess: np.ndarray,
    tol: float,
    most_updates: int,
) -> tuple[np.ndarray, int]:
    """`minimize`, until no update exceeds `tol` times its threshold, or the updates are spent.

    After each epoch over all groups, only those that have not settled are visited, until they have.
    Nearly identical features need hundreds of updates, and all others need two or three.
    """
    starts, columns, thresholds = penalty.starts, penalty.columns, penalty.thresholds
    step = _new_step(model)
    new = np.empty(len(coef))
    for slot in range(len(coef)):
        new[slot] = guess[slot]
        _move(model, step, columns[slot], guess[slot] - coef[slot])
    diagonal, scratch = np.empty(len(coef)), np.empty((3, len(coef)))
    for slot in range(starts[0]):
        diagonal[slot] = _diagonal(model, step, slot)
    groups, count = np.empty(len(thresholds), np.int64), 0
    for g in range(len(thresholds)):
        if thresholds[g] < np.inf:
            groups[count] = g
            count += 1
            for slot in range(starts[g], starts[g + 1]):
                diagonal[slot] = _diagonal(model, step, columns[slot])

    # Per group: the multiple of the diagonal that stands for its block of B.
    lipschitz, waiting = np.ones(len(thresholds)), np.empty(count, np.int64)
    updates, random = 0, np.uint64(1)
    is_settled = False
    while not is_settled and updates < most_updates:
        is_settled = True
        for slot in range(starts[0]):
            neg_gradient = _neg_gradient(model, step, slot)
            is_settled &= abs(neg_gradient) <= tol * penalty.lam
            new[slot] += neg_gradient / diagonal[slot]
            _move(model, step, slot, neg_gradient / diagonal[slot])
        updates += 1
        if model.gram.is_dense:  # under common factors, a fixed order is many times slower
            random = _shuffle(groups[:count], random)
        size = count
        for k in range(size):
            waiting[k] = groups[k]
        while size and updates < most_updates:
            updates += size
            unsettled = 0
            for k in range(size):
                g = waiting[k]
                if starts[g + 1] == starts[g] + 1:
                    moved = _update_feature(model, penalty, step, g, diagonal, new)
                else:
                    moved = _update_group(
                        model, penalty, step, g, diagonal, lipschitz, scratch, new
                    )
                if moved > tol * thresholds[g]:
                    waiting[unsettled] = g
                    unsettled += 1
            is_settled &= unsettled == 0
            # While most are unsettled, a whole epoch costs little more.
            size = unsettled if 2 * unsettled <= count or not model.gram.is_dense else 0
    return new, updates


@compiled
def remember(
    gram: Gram, secants: np.ndarray, place: int, scale: float, s: np.ndarray, y: np.ndarray
) -> None:
    """Put the step s, with the gradient's change y, in one of the `MEMORY` places."""
    gs = np.zeros(len(s), np.float32)
    projections = np.zeros(2 * MEMORY)
    for j in range(len(s)):
        secants[j, place] = secants[j, MEMORY + place] = 0.0
        if s[j] != 0:
            _add_row(gram, j, s[j], gs)
            for k in range(2 * MEMORY):
                projections[k] += secants[j, k] * s[j]
    sgs = sy = 0.0
    for j in range(len(s)):
        sgs += s[j] * gs[j]
        sy += s[j] * y[j]
    if not sy > _LEAST_CURVATURE * scale * sgs > 0:
        return
    new_sgs, new_sy = sgs, sy
    for k in range(MEMORY):
        new_sgs -= projections[k] * projections[k]
        new_sy -= projections[MEMORY + k] * projections[MEMORY + k]
    keeps = new_sgs > _LEAST_NOVELTY * sgs and new_sy > _LEAST_CURVATURE * scale * new_sgs
    if not keeps:  # the step repeats or contradicts the earlier ones, so they go
        new_sgs, new_sy = sgs, sy
        secants.fill(0.0)
    u_factor, v_factor = 1 / np.sqrt(new_sgs), 1 / np.sqrt(new_sy)
    for j in range(len(s)):
        u, v = np.float64(gs[j]), y[j]
        for k in range(MEMORY):
            u -= secants[j, k] * projections[k]
            v -= secants[j, MEMORY + k] * projections[MEMORY + k]
        secants[j, place], secants[j, MEMORY + place] = u * u_factor, v * v_factor


@internal
def _new_step(model: Model) -> _Step:
    signs = np.empty(2 * MEMORY, np.float32)
    for k in range(MEMORY):
        signs[k], signs[MEMORY + k] = -model.scale, 1.0
    return _Step(np.zeros(len(model.moves), np.float32), np.zeros(2 * MEMORY, np.float32), signs)


@inlined
def _add_row(gram: Gram, j: int, factor: float, product: np.ndarray) -> None:
    row, target = gram.values[gram.starts[j] : gram.stops[j]], product[gram.first[j] :]
    single = np.float32(factor * gram.shares[j])
    for k in range(len(row)):
        target[k] += single * row[k]


@inlined
def _move(model: Model, step: _Step, j: int, change: float) -> None:
    """Add to d in column j."""
    if change != 0:
        _add_row(model.gram, j, change, step.gram_product)
        single = np.float32(change)
        for k in range(2 * MEMORY):
            step.projections[k] += single * step.signs[k] * model.secants[j, k]


@inlined
def _neg_gradient(model: Model, step: _Step, j: int) -> float:
    """``−(g + B d)`` in column j."""
    low_rank = np.float32(0.0)
    for k in range(2 * MEMORY):
        low_rank += model.secants[j, k] * step.projections[k]
    return model.neg_gradient[j] - model.scale * step.gram_product[j] - low_rank


@inlined
def _diagonal(model: Model, step: _Step, j: int) -> float:
    low_rank = np.float32(0.0)
    for k in range(2 * MEMORY):
        low_rank += step.signs[k] * model.secants[j, k] * model.secants[j, k]
    plain = model.scale * model.gram.diagonal[j]
    return max(plain + low_rank, _LEAST_CURVATURE * plain)


@inlined
def _update_feature(
    model: Model, penalty: Penalty, step: _Step, g: int, diagonal: np.ndarray, new: np.ndarray
) -> float:
    """Soft thresholding, for a group of one. Returns how far the gradient has moved."""
    slot, threshold = penalty.starts[g], penalty.thresholds[g]
    j, curvature = penalty.columns[slot], diagonal[slot] + threshold * penalty.mix.ridge
    if penalty.concavity.bend:
        threshold *= slope_share(penalty.concavity, abs(new[slot]), threshold)
    value = soft(diagonal[slot] * new[slot] + _neg_gradient(model, step, j), threshold) / curvature
    change = value - new[slot]
    new[slot] = value
    _move(model, step, j, change)
    return abs(change) * curvature


@borrowing
def _update_group(
    model: Model,
    penalty: Penalty,
    step: _Step,
    g: int,
    diagonal: np.ndarray,
    lipschitz: np.ndarray,
    scratch: np.ndarray,
    new: np.ndarray,
) -> float:
    """A proximal step under a multiple of the diagonal. Returns how far the gradient has moved."""
    start, stop, columns = penalty.starts[g], penalty.starts[g + 1], penalty.columns
    before, neg_gradient, target = scratch[0], scratch[1], scratch[2]
    for slot in range(start, stop):
        before[slot] = new[slot]
        neg_gradient[slot] = _neg_gradient(model, step, columns[slot]) * model.moves[columns[slot]]
    threshold = penalty.thresholds[g]
    share = 1.0
    if penalty.concavity.bend:
        share = slope_share(penalty.concavity, norm(before, start, stop), threshold)
    while True:
        prox(
            before,
            neg_gradient,
            diagonal,
            lipschitz[g],
            start,
            stop,
            threshold,
            penalty.mix,
            share,
            target,
        )
        for slot in range(start, stop):
            _move(model, step, columns[slot], target[slot] - new[slot])
            new[slot] = target[slot]
        assumed = met = squares = 0.0  # the step's curvature under the diagonal, and under B
        for slot in range(start, stop):
            change = new[slot] - before[slot]
            if change != 0:
                assumed += change * change * diagonal[slot]
                met += change * (neg_gradient[slot] - _neg_gradient(model, step, columns[slot]))
                squares += (change * diagonal[slot]) ** 2
        # No correlation matrix has an eigenvalue above its size.
        if met <= _OVERSHOOT * lipschitz[g] * assumed or not lipschitz[g] < stop - start:
            return lipschitz[g] * np.sqrt(squares)
        lipschitz[g] = min(met / assumed, stop - start)


@borrowing
def _shuffle(values: np.ndarray, random: np.uint64) -> np.uint64:
    """Fisher and Yates, on Knuth's linear congruential generator, so that every run is the same."""
    for k in range(1, len(values)):
        random = random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        other = ((random >> np.uint64(32)) * np.uint64(k + 1)) >> np.uint64(32)
        values[k], values[other] = values[other], values[k]
    return random
