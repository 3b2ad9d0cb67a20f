"""Scoring a number of features, and not a λ.

At the λ where all samples select four genes, one fold may have three and another five. To score a
panel of four, each fold uses its own model of four genes, at the λ nearest to that one. If it has
none of that size, it uses the largest that is smaller.
"""

import numpy as np
import xarray as xr

from bigpen.models.fitting.cross_validation import Folds, summarize
from bigpen.solvers.state import PathState


def at_same_sizes(
    folds: Folds, state: PathState, end: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The certificates, scores and held-out predictions that stand for the first `end` models."""
    positions = _positions(state, end)
    kkt = np.take_along_axis(state.kkt, positions, axis=1)
    scores = np.take_along_axis(state.scores[1:], positions[folds.scored_fits()], axis=1)
    return kkt, scores, state.held_out[positions[1 + folds.codes].T, np.arange(folds.n_samples)]


def scores_by_size(folds: Folds, state: PathState, end: int) -> dict[str, xr.Variable]:
    """For `by_size`, beside the ordinary scores. Ridge selects nothing, and has none."""
    if (state.sizes[:, :end] < 0).any():
        return {}
    own = slice(1, 1 + len(folds.names))
    scores = np.take_along_axis(state.scores[own], _positions(state, end)[own], axis=1)
    summary = summarize(scores, folds.weights, folds.metric)
    both = np.column_stack([summary.cv_mean, summary.cv_se])
    return {"size_score": xr.Variable(("lambda_", "mean_and_se"), both)}


def _positions(state: PathState, end: int) -> np.ndarray:
    """By (fit, λ): where on its own path the fit has the size that fit 0 has at that λ."""
    sizes = state.sizes[:, : state.end]
    positions = np.empty((len(sizes), end), int)
    for k in range(end):
        allowed = np.where(sizes <= sizes[0, k], sizes, -1)
        is_largest = allowed == allowed.max(axis=1, keepdims=True)
        distances = np.where(is_largest, abs(np.arange(state.end) - k), state.end)
        positions[:, k] = distances.argmin(axis=1)
    return positions
