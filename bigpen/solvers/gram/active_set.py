"""The minimum of a dense model under the lasso or the elastic net, where descent alone crawls.

While no coefficient changes its sign, the objective on the nonzero ones A is a quadratic, and the
step s to its minimum solves

    (B_AA + diag(ridge × t)) s = −(g + B d)_A − t (sign(β) + ridge × β) ,

where t are the thresholds. The coefficients go that way until one reaches zero. It is held there,
and they go on towards the minimum over the others (Osborne, Presnell and Turlach 2000). Epochs of
descent between such steps bring in new coefficients, and say when the model is solved.
"""

import numpy as np

from bigpen.data.jit import compiled
from bigpen.solvers.gram.quadratic import MEMORY, Model, PenaltyTerm, descend
from bigpen.solvers.kernels.cholesky import substitute
from bigpen.solvers.kernels.penalty import CONVEX

# Epochs of descent before each factorization: a few, and one more for each so many groups.
_EPOCHS, _GROUPS_PER_EPOCH = 4, 128
_MOST_FACTORIZATIONS = 20
# This share of the diagonal is added, since B is rounded to float32.
_DAMPING = 1e-6


def is_lasso(term: PenaltyTerm) -> bool:
    """Whether every group has one slot, under a convex penalty."""
    slots = term.starts[-1] - term.starts[0]
    return slots == len(term.thresholds) and term.penalty.kernel == CONVEX


def minimize_lasso(
    model: Model, term: PenaltyTerm, coef: np.ndarray, guess: np.ndarray, tol: float
) -> np.ndarray:
    """`quadratic.minimize`, for a dense Gram matrix and a penalty that `is_lasso`."""
    count = int(np.isfinite(term.thresholds).sum())
    most_updates = (_EPOCHS + count // _GROUPS_PER_EPOCH) * (count + 1)
    for _ in range(_MOST_FACTORIZATIONS):
        new, updates = descend(model, term, coef, guess, tol, most_updates)
        if updates < most_updates:
            return new
        try:
            with np.errstate(all="ignore"):  # a wild step may overflow, and is then rejected
                guess = _on_support(model, term, coef, new)
        except np.linalg.LinAlgError:
            if not model.secants.any():
                return new
            # By rounding, the secants have taken more from G than it had.
            model, guess = model._replace(secants=np.zeros_like(model.secants)), coef
    return guess


def _on_support(model: Model, term: PenaltyTerm, coef: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The coefficients after the step s from `new`, where d is ``new − coef``."""
    free, width = term.starts[0], len(model.scales)
    slots = np.append(np.arange(free), free + np.flatnonzero(new[free:]))
    columns = term.columns[slots]
    # The step is taken on the model's columns, so the fit's own scales move into the penalty.
    scales = model.scales[columns]
    beta = new[slots] * scales
    thresholds = np.append(np.zeros(free), term.thresholds)[slots] / scales
    ridge = term.penalty.ridge / scales
    gram = model.gram.values[free:].reshape(width - free, -1)
    rows = gram[columns[free:] - free]
    signed = model.secants[columns] * np.repeat([-model.scale, 1.0], MEMORY)

    step = (model.scales * np.bincount(term.columns, new - coef, width)).astype(np.float32)
    product = model.scale * np.append(step[:free], rows @ step[free:]).astype(float)
    neg_gradient = model.neg_gradient[columns] - product - signed @ (step @ model.secants)
    neg_gradient -= thresholds * (np.sign(beta) + ridge * beta)

    hessian = signed @ model.secants[columns].T
    hessian[free:, free:] += model.scale * rows.take(columns[free:] - free, axis=1)
    diagonal = _DAMPING * model.scale * model.gram.diagonal[columns]
    diagonal += ridge * thresholds
    diagonal[:free] += model.scale  # there G is the identity
    hessian[np.diag_indices(len(slots))] += diagonal
    result = new.copy()
    result[slots] = keep_signs(np.linalg.cholesky(hessian), neg_gradient, beta, free) / scales
    return result


@compiled
def keep_signs(factor: np.ndarray, step: np.ndarray, beta: np.ndarray, free: int) -> np.ndarray:
    """Move `beta` towards the minimum, but not past zero. `step` comes as minus the gradient.

    Holding coefficient j at zero takes ``w wᵀ`` from the inverse Hessian, where w is its column j
    over the root of its diagonal entry. The rows of `held` are those w.
    """
    size = len(beta)
    substitute(factor, size, step)
    held = np.empty((size, size))
    for count in range(size):
        share, first = 1.0, -1
        for j in range(free, size):
            if beta[j] * (beta[j] + share * step[j]) < 0:
                share, first = -beta[j] / step[j], j
        for j in range(size):
            beta[j] += share * step[j]
            step[j] *= 1 - share
        if first < 0:
            break
        beta[first] = 0.0
        w = held[count]
        w.fill(0.0)
        w[first] = 1.0
        substitute(factor, size, w)
        for earlier in range(count):
            for j in range(size):
                w[j] -= held[earlier, first] * held[earlier, j]
        if not w[first] > 0:
            break
        excess, root = step[first] / w[first], np.sqrt(w[first])
        for j in range(size):
            is_held = j >= free and beta[j] == 0
            step[j] = 0.0 if is_held else step[j] - excess * w[j]
            w[j] /= root
    return beta
