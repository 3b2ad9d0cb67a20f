"""The quadratic model of the loss, and its minimum under the penalty, by coordinate descent.

The model's Hessian is

    B = scale (G − UUᵀ) + VVᵀ ,

where G is a block-diagonal Gram matrix. With S the last steps and Y the changes of the gradient
along them, ``UUᵀ = GS (SᵀGS)⁻¹ SᵀG`` takes out what G says about those directions, and
``VVᵀ = Y (SᵀY)⁻¹ Yᵀ`` puts in what was seen. This is the block BFGS update (Schnabel 1983). It
keeps B positive semidefinite, and ``BS = Y``, so that on a fixed support the steps converge as
conjugate gradients do. Each new step adds a column to U and to V, by Gram–Schmidt.

Vectors have an entry for each column, and coefficients one for each slot. Overlapping groups have
several slots on one column. The model is the same for all fits, and each fit's own scales are
applied on the way from slots to columns and back.
"""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, compiled, inlined, internal
from bigpen.solvers.kernels.block_descent import SCRATCH_ROWS, block_step_for
from bigpen.solvers.kernels.penalty import PenaltyData

# The steps that the model remembers. U and V lie side by side, as one vector of 16 float32.
MEMORY = 8
# A step teaches nothing new if less than this share of it, squared, is outside the earlier ones.
_LEAST_NOVELTY = 1e-4
# A step along which the loss has less than this share of G's curvature is taken for noise.
LEAST_CURVATURE = 1e-3
# The model is left unsolved after this many updates per group. The next step goes on from there.
MOST_UPDATES = 300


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
    scales: np.ndarray  # per column: the fit's own factor on it; 0 holds its coefficients at zero


class PenaltyTerm(NamedTuple):
    """The slots before ``starts[0]`` are unpenalized, and group g begins at ``starts[g]``."""

    starts: np.ndarray
    columns: np.ndarray  # per slot
    thresholds: np.ndarray  # per group: λ times its weight, or infinity to keep it out
    lam: float
    penalty: PenaltyData


class _Step(NamedTuple):
    """The step d so far."""

    gram_product: np.ndarray  # G d
    projections: np.ndarray  # −scale Uᵀd, then Vᵀd
    signs: np.ndarray  # −scale for U, and 1 for V


State = tuple[Model, _Step, np.ndarray]  # with each slot's column


def minimize(
    model: Model, term: PenaltyTerm, coef: np.ndarray, guess: np.ndarray, tol: float
) -> tuple[np.ndarray, int]:
    """``coef + d``, found from `guess`, and the number of updates that it took."""
    count = int(np.isfinite(term.thresholds).sum())
    return descend(model, term, coef, guess, tol, MOST_UPDATES * (count + 100))


@compiled
def descend(
    model: Model,
    term: PenaltyTerm,
    coef: np.ndarray,
    guess: np.ndarray,
    tol: float,
    most_updates: int,
) -> tuple[np.ndarray, int]:
    """`minimize`, until no update exceeds `tol` times its threshold, or the updates are spent.

    After each epoch over all groups, only those that have not settled are visited, until they have.
    Nearly identical features need hundreds of updates, and all others need two or three.
    """
    starts, penalty, thresholds = term.starts, term.penalty, term.thresholds
    state = model, new_step(model), term.columns
    new = np.empty(len(coef))
    for slot in range(len(coef)):
        new[slot] = guess[slot]
        if guess[slot] != coef[slot]:
            move(state, slot, guess[slot] - coef[slot])
    diagonal, scratch = np.empty(len(coef)), np.empty((SCRATCH_ROWS, len(coef)))
    for slot in range(starts[0]):
        diagonal[slot] = _diagonal(state, slot)
    groups, count = np.empty(len(thresholds), np.int64), 0
    for g in range(len(thresholds)):
        if thresholds[g] < np.inf:
            groups[count] = g
            count += 1
            for slot in range(starts[g], starts[g + 1]):
                diagonal[slot] = _diagonal(state, slot)

    # Per group: the multiple of the diagonal that stands for its block of B.
    lipschitz, waiting = np.ones(len(thresholds)), np.empty(count, np.int64)
    updates, random = 0, np.uint64(1)
    is_settled = False
    while not is_settled and updates < most_updates:
        is_settled = True
        for slot in range(starts[0]):
            neg_gradient = neg_gradient_at(state, slot)
            is_settled &= abs(neg_gradient) <= tol * term.lam
            new[slot] += neg_gradient / diagonal[slot]
            move(state, slot, neg_gradient / diagonal[slot])
        updates += 1
        if model.gram.is_dense:  # under common factors, a fixed order is many times slower
            random = shuffle(groups[:count], random)
        size = count
        for k in range(size):
            waiting[k] = groups[k]
        while size and updates < most_updates:
            updates += size
            unsettled = 0
            for k in range(size):
                g = waiting[k]
                moved = _block_step(
                    state, penalty, thresholds[g], starts, g, diagonal, lipschitz, scratch, new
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
    if not sy > LEAST_CURVATURE * scale * sgs > 0:
        return
    new_sgs, new_sy = sgs, sy
    for k in range(MEMORY):
        new_sgs -= projections[k] * projections[k]
        new_sy -= projections[MEMORY + k] * projections[MEMORY + k]
    keeps = new_sgs > _LEAST_NOVELTY * sgs and new_sy > LEAST_CURVATURE * scale * new_sgs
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
def new_step(model: Model) -> _Step:
    signs = np.empty(2 * MEMORY, np.float32)
    for k in range(MEMORY):
        signs[k], signs[MEMORY + k] = -model.scale, 1.0
    return _Step(np.zeros(len(model.scales), np.float32), np.zeros(2 * MEMORY, np.float32), signs)


@inlined
def _add_row(gram: Gram, j: int, factor: float, product: np.ndarray) -> None:
    row, target = gram.values[gram.starts[j] : gram.stops[j]], product[gram.first[j] :]
    single = np.float32(factor * gram.shares[j])
    for k in range(len(row)):
        target[k] += single * row[k]


@inlined
def neg_gradient_at(state: State, slot: int) -> float:
    """``−(g + B d)``."""
    model, step, columns = state
    j, low_rank = columns[slot], np.float32(0.0)
    for k in range(2 * MEMORY):
        low_rank += model.secants[j, k] * step.projections[k]
    return model.scales[j] * (model.neg_gradient[j] - model.scale * step.gram_product[j] - low_rank)


@inlined
def move(state: State, slot: int, change: float) -> float:
    """Add to d."""
    model, step, columns = state
    j, before = columns[slot], neg_gradient_at(state, slot)
    change *= model.scales[j]
    _add_row(model.gram, j, change, step.gram_product)
    single = np.float32(change)
    for k in range(2 * MEMORY):
        step.projections[k] += single * step.signs[k] * model.secants[j, k]
    return before


@inlined
def _diagonal(state: State, slot: int) -> float:
    model, step, columns = state
    j, low_rank = columns[slot], np.float32(0.0)
    for k in range(2 * MEMORY):
        low_rank += step.signs[k] * model.secants[j, k] * model.secants[j, k]
    plain = model.scale * model.gram.diagonal[j]
    # A column of the scale 0 has no gradient, so any curvature will do.
    square = model.scales[j] ** 2 if model.scales[j] else 1.0
    return square * max(plain + low_rank, LEAST_CURVATURE * plain)


_block_step = block_step_for(neg_gradient_at, move)


@borrowing
def shuffle(values: np.ndarray, random: np.uint64) -> np.uint64:
    """Fisher and Yates, on Knuth's linear congruential generator, so that every run is the same."""
    for k in range(1, len(values)):
        random = random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        other = ((random >> np.uint64(32)) * np.uint64(k + 1)) >> np.uint64(32)
        values[k], values[other] = values[other], values[k]
    return random
