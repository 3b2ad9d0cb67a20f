"""One group's step of block coordinate descent, on any quadratic model of the loss.

With the model's gradient g and Hessian B, the step d minimizes

    g_groupᵀd + ½ L dᵀDd + penalty(γ + d) ,

where D is the diagonal of the group's block of B. For a group of one, L = 1 and the step is exact.
A larger block is never formed: L is raised whenever a step meets more curvature, ``dᵀBd / dᵀDd``.

A model gives two functions of a slot. `epoch` has those for columns in memory, and `gram.quadratic`
those for a Gram matrix.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from bigpen.data.jit import inlined
from bigpen.solvers.kernels.penalty import PenaltyData, prox, prox_of_one

State = TypeVar("State")

# A step still descends if it meets under twice the curvature that it assumed. This leaves a margin.
_MOST_EXCESS_CURVATURE = 1.5
# The rows of the scratch array: the group's coefficients and minus its gradient before the step,
# and where the step goes.
SCRATCH_ROWS = 3
BEFORE, NEG_GRADIENT, TARGET = range(SCRATCH_ROWS)


def block_step_for(
    neg_gradient_at: Callable[[State, int], float], move: Callable[[State, int, float], float]
) -> Callable[..., float]:
    """Compile the step for a model.

    `move` adds to a slot's coefficient in the model, and returns `neg_gradient_at` from before.
    """

    @inlined
    def block_step(
        state: State,
        penalty: PenaltyData,
        threshold: float,
        starts: np.ndarray,
        g: int,
        diagonal: np.ndarray,
        lipschitz: np.ndarray,
        scratch: np.ndarray,
        coef: np.ndarray,
    ) -> float:
        """Update group g in `coef` and in the model. Returns how far its gradient has moved."""
        start, stop = starts[g], starts[g + 1]
        before, neg_gradient, target = scratch[BEFORE], scratch[NEG_GRADIENT], scratch[TARGET]
        if stop == start + 1:
            neg_gradient[start] = neg_gradient_at(state, start)
            value = prox_of_one(
                coef[start], neg_gradient[start], diagonal[start], threshold, penalty
            )
            change = value - coef[start]
            if change == 0:
                return 0.0
            move(state, start, change)
            coef[start] = value
            return abs(change) * (diagonal[start] + threshold * penalty.ridge)

        for slot in range(start, stop):
            before[slot] = coef[slot]
            neg_gradient[slot] = neg_gradient_at(state, slot)
        met = 0.0  # dᵀBd, which each move adds to
        while True:
            prox(
                before,
                neg_gradient,
                diagonal,
                lipschitz[g],
                start,
                stop,
                threshold,
                penalty,
                target,
            )
            assumed = squares = 0.0
            for slot in range(start, stop):
                change = target[slot] - coef[slot]
                if change != 0:
                    now = move(state, slot, change)
                    coef[slot] = target[slot]
                    met += change * (2 * (neg_gradient[slot] - now) + change * diagonal[slot])
                step = coef[slot] - before[slot]
                assumed += step * step * diagonal[slot]
                squares += (step * diagonal[slot]) ** 2
            is_too_long = met > _MOST_EXCESS_CURVATURE * lipschitz[g] * assumed > 0
            # No correlation matrix has an eigenvalue above its size.
            if not is_too_long or lipschitz[g] >= stop - start:
                return lipschitz[g] * np.sqrt(squares)
            lipschitz[g] = min(met / assumed, stop - start)

    return block_step
