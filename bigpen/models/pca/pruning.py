"""Thinning linked variants, so that no region of the genome makes a component of its own.

Variants are taken in order. One is kept unless its r² with one of the last variants that were kept
on its chromosome is above the limit. So the result does not depend on the blocks or the budget.
"""

import numpy as np

from bigpen.engine.block_matrix import Matrix
from bigpen.engine.passes.components import SampledRows
from bigpen.engine.passes.products import Scaling

# The window counts kept variants, so it reaches further where the linkage is long.
_WINDOW = 500
# So many evenly spaced samples give an r² of 0.2 a standard error of 0.016.
_SAMPLES = 2000
# Variants that are compared with the window in one product.
_STEP = 128


def pruning_bytes(n: int, p: int) -> int:
    """The least that `unlinked` holds: the window, and a copy of it."""
    return 2 * 4 * min(n, _SAMPLES) * min(p, _WINDOW + _STEP)


def unlinked(
    matrix: Matrix, scaling: Scaling, features: np.ndarray, chromosomes: np.ndarray, limit: float
) -> np.ndarray:
    """Those of some features that are kept, in one read. `chromosomes` has a code for all."""
    n = matrix.shape[0]
    rows = np.arange(min(n, _SAMPLES)) * n // min(n, _SAMPLES)
    at_once = _STEP * max(1, matrix.budget.working_set // (2 * 4 * len(rows) * _STEP))
    window = np.empty((0, len(rows)), np.float32)
    kept: list[int] = []
    for start in range(0, len(features), at_once):
        batch = features[start : start + at_once]
        z = matrix.reduce(SampledRows(scaling, rows), batch)
        for first in range(0, len(batch), _STEP):
            own, new = batch[first : first + _STEP], _unit_rows(z[first : first + _STEP])
            positions = np.concatenate([np.array(kept[-_WINDOW:], np.int64), own])
            window = np.concatenate([window, new])
            is_linked = (new @ window.T) ** 2 > limit
            is_linked &= chromosomes[own, None] == chromosomes[positions]
            is_kept = np.arange(len(window)) < len(window) - len(new)
            for place, links in enumerate(is_linked, len(window) - len(new)):
                is_kept[place] = not (links & is_kept).any()
            kept += own[is_kept[-len(new) :]].tolist()
            window = window[np.flatnonzero(is_kept)[-_WINDOW:]]
        del z
    return np.array(kept)


def _unit_rows(z: np.ndarray) -> np.ndarray:
    """Centred, and of length 1. A variant that does not vary in these samples is 0."""
    z = z - z.mean(axis=1, keepdims=True, dtype=np.float64).astype(np.float32)
    lengths = np.linalg.norm(z, axis=1, keepdims=True)
    return z / np.where(lengths > 0, lengths, 1)
