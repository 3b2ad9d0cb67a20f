"""Anderson acceleration (Anderson 1965; for coordinate descent, Bertrand and Massias 2021).

Let the last epochs have ended at the coefficients x_a, after the steps s_a, which are scaled by the
root of the Hessian's diagonal. The extrapolated point is ``Σ c_a x_a``, where c minimizes
``‖Σ c_a s_a‖`` subject to ``Σ c_a = 1``. With the steps' Gram matrix G, ``c = G⁻¹1 / 1ᵀG⁻¹1``.
η is linear in x, so it is extrapolated with the same c.

Each epoch starts from the exact gradient, so the extrapolation learns what the quadratic model
leaves out: correlation between groups, and the off-diagonal part of the Cox Hessian.
"""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, internal
from bigpen.solvers.kernels.cholesky import factorize, substitute
from bigpen.solvers.kernels.columns import RESPONSE, Design, add, copy, inner

DEPTH = 10  # epochs that are remembered
_RIDGE = 1e-12  # steps become linearly dependent near the optimum
_TINY = 1e-300  # keeps a step of length zero from dividing by zero


class History(NamedTuple):
    """Ring buffers. Epoch t is in row ``t % DEPTH``."""

    coefs: np.ndarray
    etas: np.ndarray
    steps: np.ndarray
    gram: np.ndarray  # of the steps


@internal
def new_history(size: int, n: int) -> History:
    return History(
        coefs=np.empty((DEPTH, size)),
        etas=np.empty((DEPTH, n)),
        steps=np.empty((DEPTH, size)),
        gram=np.empty((DEPTH, DEPTH)),
    )


@internal
def anderson_step(
    history: History,
    count: int,
    before: np.ndarray,
    diagonal: np.ndarray,
    coef: np.ndarray,
    eta: np.ndarray,
) -> None:
    """Record epoch number `count` (from 1), which began at `before`, and extrapolate.

    `coef` and `eta` receive the extrapolated point.
    """
    row = (count - 1) % DEPTH
    depth = min(count, DEPTH)
    latest = history.coefs[row]
    step = history.steps[row]
    gram = history.gram
    for slot in range(len(step)):
        step[slot] = (latest[slot] - before[slot]) * np.sqrt(diagonal[slot])
    for a in range(depth):
        gram[a, row] = gram[row, a] = inner(step, history.steps[a])

    # Steps shrink by orders of magnitude, so solve with their cosines.
    scale = np.empty(depth)
    weights = np.empty(depth)
    system = np.empty((depth, depth))
    for a in range(depth):
        weights[a] = scale[a] = 1 / np.sqrt(gram[a, a] + _TINY)
        for b in range(a + 1):
            system[a, b] = gram[a, b] * scale[a] * scale[b]
        system[a, a] += _RIDGE
    factorize(system, depth, _RIDGE)
    substitute(system, depth, weights)
    whole = inner(weights, scale)

    copy(latest, coef)
    copy(history.etas[row], eta)
    for a in range(depth):
        if a != row:
            share = weights[a] * scale[a] / whole
            _move(coef, share, history.coefs[a], latest)
            _move(eta, share, history.etas[a], history.etas[row])


@borrowing
def keep_orthant(design: Design, latest: np.ndarray, coef: np.ndarray, eta: np.ndarray) -> None:
    """Set to zero the groups of `coef` that are zero in `latest`, or point against it.

    Where members have a penalty of their own, the same goes for each of them.
    """
    for g in range(len(design.penalties)):
        agreement = 0.0
        for slot in range(design.starts[g], design.starts[g + 1]):
            agreement += latest[slot] * coef[slot]
        if agreement <= 0 or design.penalty.sparsity:
            for slot in range(design.starts[g], design.starts[g + 1]):
                if coef[slot] != 0 and (agreement <= 0 or latest[slot] * coef[slot] <= 0):
                    j = design.columns[slot]
                    step = coef[slot] * design.factors[j]
                    add(design.table, j, design.shifts[j], -step, eta)
                    coef[design.table[j, RESPONSE]] -= step * design.column_means[j]
                    coef[slot] = 0.0


@borrowing
def _move(target: np.ndarray, share: float, to: np.ndarray, away_from: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += share * (to[i] - away_from[i])
