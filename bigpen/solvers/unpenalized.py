"""Fits without a penalty: null models, and the models of a likelihood-ratio test."""

import numpy as np

from bigpen.families.base import Loss
from bigpen.solvers.kernels.columns import Design, describe
from bigpen.solvers.kernels.point import Goal
from bigpen.solvers.kernels.step import Track, advance
from bigpen.solvers.problem import Solution, Solved


def fit_unpenalized(loss: Loss, columns: np.ndarray) -> Solved:
    """The fit on an intercept and a few rows of about unit variance."""
    columns, size, nothing = (
        np.ascontiguousarray(columns, np.float64),
        1 + len(columns),
        np.empty(0, np.int64),
    )
    table = np.vstack([np.zeros((1, 4), np.int64), describe(columns)])
    zeros, slots = np.zeros(size), np.arange(size + 1)
    design = Design(
        table, zeros, zeros, np.ones(size), slots[:-1], slots[-1:], np.empty(0), nothing, 0
    )
    track, (eta, residual) = Track.blank(size, 0, 0), np.empty((2, len(loss.y)))
    track.coef[0] = loss.initial_intercept()
    # There is no λ, so judge gradients by the size of the residual.
    scale = loss.residual_size(loss.evaluate(track.coef[0] + loss.data.offset)[1]) or 1.0
    value, kkt, _ = advance(
        loss.pointer, Goal(loss.data, design, scale, 1e-11), track, 0.0, 0, eta, residual
    )
    return Solved(
        Solution(scale, track.coef, nothing, np.empty(0), value + loss.constant(), kkt),
        eta,
        residual,
    )
