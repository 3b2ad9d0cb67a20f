"""Unweighted counts of each feature among some samples, for filters on variants."""

from typing import NamedTuple

import numpy as np

from bigpen.engine.blocks.base import Block
from bigpen.engine.reduction import Features, Reduction, spread_over


class Counts(NamedTuple):
    """One entry per feature. A dosage counts as the nearest whole number of alleles."""

    missing: np.ndarray
    total: np.ndarray  # the sum of the known values
    nonzero: np.ndarray
    with_counted: np.ndarray  # samples with at least one copy of the counted allele
    with_other: np.ndarray  # and of the other allele
    out_of_range: np.ndarray  # values that are no count of alleles: below 0, or above 2


class AlleleCounts(Reduction[np.ndarray, list[np.ndarray], Counts]):
    def __init__(self, is_counted: np.ndarray) -> None:
        self.is_counted = is_counted

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        return _counts(block, self.is_counted[samples])

    def tile_among(
        self, block: Block, rows: np.ndarray, samples: slice, features: Features
    ) -> np.ndarray:
        return _counts(block, spread_over(self.is_counted[samples], rows, block.shape[1]))

    def close(self, result: list[np.ndarray]) -> Counts:
        return Counts(*np.concatenate(result, axis=1))


def _counts(block: Block, is_counted: np.ndarray) -> np.ndarray:
    missing, total, nonzero, carriers, homozygous, outside = block.allele_counts(is_counted)
    with_other = np.count_nonzero(is_counted) - missing - homozygous
    return np.array([missing, total, nonzero, carriers, with_other, outside])
