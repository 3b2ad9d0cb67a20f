"""The Newton subproblem of a log-linear model, on a working set of terms.

It minimizes ``½ dᵀHd − neg_gradientᵀd + lam Σ_a ‖β_a + d_a‖₂`` over the step d. Proximal gradient
steps of length 1 / lipschitz find the support, where lipschitz follows the curvature that the last
step met. Conjugate gradients then take a Newton step on it. There the penalty of a term has the
gradient ``lam × unit`` and the Hessian ``tangential (I − unit unitᵀ)``, with ``unit = β_a / ‖β_a‖``
and ``tangential = lam / ‖β_a‖``.

Less any ridge, H is ``Xᵀ (diag p − ppᵀ) X``. Its product with a vector is two transforms of the
table. With binary factors its entries are also ``t[a XOR b] − t[a] t[b]``, for the moments
``t = Xᵀp``, which is cheaper when the table is large and the working set small. Free main
effects are profiled out beforehand, which takes WᵀW from H (see `main_effects`).
"""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import compiled
from bigpen.engine.blocks.contrasts import transform
from bigpen.engine.interrupts import stop_if_abandoned
from bigpen.solvers.kernels.columns import inner
from bigpen.solvers.kernels.penalty import LASSO, norm, violation
from bigpen.solvers.loglinear.main_effects import take_out_main_effects

_MAX_PRODUCTS = 20_000
# The kernel returns to Python, where it can be interrupted, after products with so many cells.
_CELLS_PER_CALL = 1 << 22
# Proximal steps find the support, and conjugate gradients then work on it for at most this long.
_PROXIMAL_STEPS, _CONJUGATE_STEPS = 6, 60
# A proximal step descends if it meets under twice the curvature that it assumed.
_MOST_EXCESS_CURVATURE = 1.9
# From one step to the next, `lipschitz` falls at most to this share, and never below the floor.
_LIPSCHITZ_DECAY, _LEAST_LIPSCHITZ = 0.5, 1e-12
# Conjugate gradients cut the squared remainder to this share. More is lost if the support changes.
_FORCING = 0.01
# The search along a Newton step tries this many lengths, each so many times shorter than the last.
_SEARCH_STEPS, _BACKTRACKING = 12, 3
_TINY = 1e-300  # keeps divisors above zero


class Hessian(NamedTuple):
    levels: np.ndarray
    matrices: np.ndarray
    positions: np.ndarray  # of the working set's coefficients in the table
    probabilities: np.ndarray
    entries: np.ndarray  # the matrix itself, or empty
    scratch: np.ndarray
    profiled: np.ndarray  # W, with a row for each coefficient of a free main effect; or empty
    upper: np.ndarray  # U, if the main effects are profiled out without W; or empty


class Penalty(NamedTuple):
    """``lam Σ ‖β_a‖ + ridge ‖β‖² / 2``, where term a has the slots ``starts[a]:starts[a + 1]``."""

    starts: np.ndarray
    lam: float
    ridge: float


@compiled
def binary_hessian(moments: np.ndarray, positions: np.ndarray) -> np.ndarray:
    entries = np.empty((len(positions), len(positions)))
    for i, a in enumerate(positions):
        for j in range(i + 1):
            entries[i, j] = entries[j, i] = (
                moments[a ^ positions[j]] - moments[a] * moments[positions[j]]
            )
    return entries


def minimize(
    hessian: Hessian, penalty: Penalty, coef: np.ndarray, neg_gradient: np.ndarray, goal: float
) -> None:
    """Move `coef` to the model's minimum, within a violation of `goal`.

    `neg_gradient` is minus the gradient of the smooth part, and moves along.
    """
    per_call = max(1, _CELLS_PER_CALL // len(hessian.probabilities))
    lipschitz, left = 1.0 + penalty.ridge, _MAX_PRODUCTS
    while left > 0:
        stop_if_abandoned()
        most = min(per_call, left)
        is_done, products, lipschitz = _descend(
            hessian, penalty, coef, neg_gradient, goal, lipschitz, most
        )
        if is_done:
            return
        left -= products


def times(hessian: Hessian, vector: np.ndarray) -> np.ndarray:
    result = np.empty(len(vector))
    _times(hessian, 0.0, vector, result)
    return result


@compiled
def _descend(
    hessian: Hessian,
    penalty: Penalty,
    coef: np.ndarray,
    neg_gradient: np.ndarray,
    goal: float,
    lipschitz: float,
    most_products: int,
) -> tuple[bool, int, float]:
    """Whether the goal is met, the products that were taken, and the last `lipschitz`."""
    starts = penalty.starts
    step = np.empty(len(coef))
    product = np.empty(len(coef))
    products = 0
    while products < most_products:
        for _ in range(_PROXIMAL_STEPS):
            if _worst(penalty, coef, neg_gradient) <= goal:
                return True, products, lipschitz
            for a in range(len(starts) - 1):
                for slot in range(starts[a], starts[a + 1]):
                    step[slot] = coef[slot] + neg_gradient[slot] / lipschitz
                length = norm(step, starts[a], starts[a + 1]) + _TINY
                kept = max(1 - penalty.lam / lipschitz / length, 0.0)
                for slot in range(starts[a], starts[a + 1]):
                    step[slot] = kept * step[slot] - coef[slot]
            _times(hessian, penalty.ridge, step, product)
            products += 1
            curvature = inner(step, product) / (inner(step, step) + _TINY)
            if curvature < _MOST_EXCESS_CURVATURE * lipschitz:
                _move(coef, neg_gradient, 1.0, step, product)
            lipschitz = max(curvature, _LIPSCHITZ_DECAY * lipschitz, _LEAST_LIPSCHITZ)
        products += _conjugate_gradients(hessian, penalty, coef, neg_gradient, goal)
    return False, products, lipschitz


@compiled
def _conjugate_gradients(
    hessian: Hessian, penalty: Penalty, coef: np.ndarray, neg_gradient: np.ndarray, goal: float
) -> int:
    """A Newton step on the nonzero terms, then a search along it that zeroes those that turn."""
    starts, lam = penalty.starts, penalty.lam
    size = len(coef)
    unit = np.zeros(size)
    tangential = np.zeros(len(starts) - 1)  # 0 only for a term that stays at zero
    remainder = np.zeros(size)
    for a in range(len(tangential)):
        length = norm(coef, starts[a], starts[a + 1])
        if length > 0:
            tangential[a] = max(lam / length, _TINY)
            for slot in range(starts[a], starts[a + 1]):
                unit[slot] = coef[slot] / length
                remainder[slot] = neg_gradient[slot] - lam * unit[slot]
    direction = np.zeros(size)
    search = remainder.copy()
    product = np.empty(size)
    current = inner(remainder, remainder)
    products = 0
    enough = max(_FORCING * current, (0.5 * goal * (lam + penalty.ridge)) ** 2)
    while products < _CONJUGATE_STEPS and current > enough:
        _times(hessian, penalty.ridge, search, product)
        products += 1
        for a in range(len(tangential)):
            along = 0.0
            for slot in range(starts[a], starts[a + 1]):
                along += unit[slot] * search[slot]
            for slot in range(starts[a], starts[a + 1]):
                if tangential[a]:
                    product[slot] += tangential[a] * (search[slot] - along * unit[slot])
                else:
                    product[slot] = 0.0
        share = current / inner(search, product)
        if not 0 < share < np.inf:
            break
        _move(direction, remainder, share, search, product)
        previous = current
        current = inner(remainder, remainder)
        for slot in range(size):
            search[slot] = remainder[slot] + current / previous * search[slot]

    if products == 0:
        return 0
    share = 1.0
    for _ in range(_SEARCH_STEPS):
        gain = 0.0  # of the penalty, written so that it does not drown in rounding
        for a in range(len(tangential)):
            along = squares = 0.0
            for slot in range(starts[a], starts[a + 1]):
                search[slot] = share * direction[slot]
                along += coef[slot] * search[slot]
                squares += search[slot] ** 2
            length = norm(coef, starts[a], starts[a + 1])
            if lam > 0 and length**2 + along <= 0:
                gain += lam * length
                for slot in range(starts[a], starts[a + 1]):
                    search[slot] = -coef[slot]
            elif squares > 0:
                change = 2 * along + squares
                gain -= lam * change / (length + np.sqrt(max(length**2 + change, 0.0)))
        _times(hessian, penalty.ridge, search, product)
        products += 1
        if gain + inner(neg_gradient, search) - inner(search, product) / 2 > 0:
            _move(coef, neg_gradient, 1.0, search, product)
            break
        share /= _BACKTRACKING
    return products


@compiled
def _times(hessian: Hessian, ridge: float, vector: np.ndarray, result: np.ndarray) -> None:
    if len(hessian.entries):
        for i in range(len(vector)):
            result[i] = inner(hessian.entries[i], vector) + ridge * vector[i]
    else:
        _times_by_transforms(hessian, ridge, vector, result)
    for i in range(len(hessian.profiled)):
        along = inner(hessian.profiled[i], vector)
        for slot in range(len(vector)):
            result[slot] -= along * hessian.profiled[i, slot]


@compiled
def _times_by_transforms(
    hessian: Hessian, ridge: float, vector: np.ndarray, result: np.ndarray
) -> None:
    cells, p = hessian.scratch, hessian.probabilities
    cells.fill(0.0)
    for slot in range(len(vector)):
        cells[hessian.positions[slot]] = vector[slot]
    transform(cells, hessian.levels, hessian.matrices, False)
    if len(hessian.upper):
        take_out_main_effects(cells, p, hessian.levels, hessian.matrices, hessian.upper)
    mean = inner(p, cells)
    for i in range(len(cells)):
        cells[i] = p[i] * (cells[i] - mean)
    transform(cells, hessian.levels, hessian.matrices, True)
    for slot in range(len(vector)):
        result[slot] = cells[hessian.positions[slot]] + ridge * vector[slot]


@compiled
def _move(
    coef: np.ndarray, neg_gradient: np.ndarray, share: float, step: np.ndarray, product: np.ndarray
) -> None:
    for slot in range(len(coef)):
        coef[slot] += share * step[slot]
        neg_gradient[slot] -= share * product[slot]


@compiled
def _worst(penalty: Penalty, coef: np.ndarray, neg_gradient: np.ndarray) -> float:
    worst = 0.0
    starts = penalty.starts
    for a in range(len(starts) - 1):
        if penalty.lam > 0:
            worst = max(
                worst,
                violation(coef, neg_gradient, starts[a], starts[a + 1], penalty.lam, LASSO),
            )
        else:
            worst = max(worst, norm(neg_gradient, starts[a], starts[a + 1]) / penalty.ridge)
    return worst
