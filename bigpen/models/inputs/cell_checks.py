"""Cells of the matrix that the first pass took at face value, but that may mean something else."""

import numpy as np
import pandas as pd

from bigpen.data.errors import counted, examples, warn
from bigpen.data.inputs.codes import code_among_calls
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks.base import FLOAT64, Block, new_link
from bigpen.engine.blocks.operands import Centres
from bigpen.engine.passes.gather import gather_dense
from bigpen.engine.passes.moments import Moments
from bigpen.engine.reduction import Features, Reduction

# A code is looked for in the first features: in about this many cells, and no fewer features.
_PROBED_CELLS, _FEWEST_PROBED = 50_000, 4
# A few features with the fewest gaps nearly always show that every sample has some value.
_FULLEST = 16


def warn_of_code_among_calls(matrix: Matrix, moments: Moments, weights: np.ndarray) -> None:
    """Of a 9, say, where all other cells are 0, 1 and 2."""
    mean, (n, p) = moments.mean, matrix.shape
    # Values from 0 to 2 with the mean m have a variance of at most m (2 − m).
    excess = moments.sd**2 - mean * (2 - mean)
    if matrix.storage.are_calls or not (matrix.is_resident or _may_be_whole(moments, weights)):
        return
    count = min(p, max(_FEWEST_PROBED, _PROBED_CELLS // n))
    suspects = np.argpartition(-excess, min(_FEWEST_PROBED, p - 1))[:_FEWEST_PROBED]
    features = np.union1d(np.arange(count), suspects)
    values = gather_dense(matrix, moments, features)
    values[(values == mean[features, None]) & (moments.missing[features, None] > 0)] = np.nan
    if (code := code_among_calls(values)) is not None:
        share = np.mean(values == code)
        warn(
            f"X looks like genotypes, but {share:.1%} of the cells that were looked at are "
            f"{code:g}, which is fitted as a number. If it marks a missing call, pass "
            f"na_values={code:g} to bigpen.read (--na-values {code:g}), or make those cells NaN."
        )


def _may_be_whole(moments: Moments, weights: np.ndarray) -> bool:
    """Whether the features add up to whole numbers, where the weights let the means tell."""
    if weights.min() < weights.max():
        return abs(np.median(moments.mean) - 1) < 1 and bool(np.median(moments.mean) > 0.1)
    totals = moments.mean * (len(weights) - moments.missing)
    return np.allclose(totals, totals.round(), rtol=0, atol=1e-3)


class _HasValue(Reduction[list[np.ndarray], np.ndarray, np.ndarray]):
    """Per sample: whether any cell is known.

    A missing cell's deviation is 0 from any mean. So lowering a feature's mean by m raises just its
    known cells by m, and two products count those without unpacking the block.
    """

    def __init__(self, moments: Moments) -> None:
        self.shifts = 1 + abs(moments.mean) + moments.sd

    def tile(self, block: Block, samples: slice, features: Features) -> list[np.ndarray]:
        shifts, n = self.shifts[features], block.shape[1]
        counts = new_link(1, n, block.device)
        for sign, means in (1, -shifts), (-1, np.zeros(len(shifts))):
            block.add_matmat(sign / shifts[None], Centres(means, has_gaps=True), FLOAT64, counts)
        return [block.device.get(counts)[0, :n] > 0.5]

    def finish(self, partial: list[np.ndarray], features: Features) -> np.ndarray:
        return np.concatenate(partial)

    def combine(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left | right


def warn_of_empty_samples(matrix: Matrix, moments: Moments, samples: pd.Index) -> None:
    """Of samples whose every cell is missing, as after a failed array or xarray's `where`."""
    if not moments.missing.min():
        return
    fullest = np.sort(np.argsort(moments.missing, kind="stable")[:_FULLEST])
    if matrix.reduce(_HasValue(moments), fullest).all():
        return
    if (is_empty := ~matrix.reduce(_HasValue(moments))).any():
        warn(
            f"X has no value at all for {counted(int(is_empty.sum()), 'sample')} "
            f"({examples(samples[is_empty], 3)}), which can only distort the fit. Leave them out, "
            "with X.dropna('sample', how='all') or with --remove."
        )
