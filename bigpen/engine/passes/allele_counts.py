"""Unweighted counts of each feature among some samples, for filters and for carriers."""

from typing import NamedTuple

import numpy as np

from bigpen.engine.blocks.base import Block
from bigpen.engine.reduction import Features, Reduction, spread_over

_FIRST_FEATURES, _FEW_ENTRIES = 8, 0.2


class Counts(NamedTuple):
    """One entry per feature. A dosage counts as the nearest whole number of alleles."""

    missing: np.ndarray
    total: np.ndarray  # the sum of the known values
    nonzero: np.ndarray
    with_counted: np.ndarray  # samples with at least one copy of the counted allele
    with_other: np.ndarray  # and of the other allele
    out_of_range: np.ndarray  # values that are no count of alleles: below 0, or above 2
    squares: np.ndarray  # the sum of the known values' squares

    @property
    def are_alleles(self) -> bool:
        return not np.any(self.out_of_range > 0)

    def frequency(self, n: int) -> np.ndarray:
        """Of the counted allele, among n samples."""
        return self.total / np.maximum(2 * (n - self.missing), 1)

    def genotypes(self, n: int) -> np.ndarray:
        """Three rows: the samples with no copy of the counted allele, with one, and with two."""
        known = n - self.missing
        none, two = known - self.with_counted, known - self.with_other
        return np.array([none, known - none - two, two])

    def are_calls(self, n: int) -> np.ndarray:
        """Whether a feature's sums are those of hard calls."""
        _, one, two = self.genotypes(n)
        return (self.total == one + 2 * two) & (self.squares == one + 4 * two)

    def info(self, n: int) -> np.ndarray:
        """MaCH's r²: the dosages' variance over 2f(1 − f), that of known genotypes. Or NaN."""
        mean = 2 * self.frequency(n)
        variance = self.squares / np.maximum(n - self.missing, 1) - mean**2
        expected = mean * (1 - mean / 2)
        return variance / np.where(expected > 0, expected, np.nan)

    def carriers(self, n: int) -> np.ndarray:
        """Samples with the minor allele or, in a matrix of other values, those that are not 0."""
        if not self.are_alleles:
            return self.nonzero.copy()  # a view would keep all the other counts
        return np.where(self.frequency(n) <= 0.5, self.with_counted, self.with_other)


class AlleleCounts(Reduction[np.ndarray, list[np.ndarray], Counts]):
    """With `only_of_counts`, a block of measurements is skipped, and gets NaN."""

    def __init__(self, is_counted: np.ndarray, only_of_counts: bool = False) -> None:
        self.is_counted, self.only_of_counts = is_counted, only_of_counts

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        return self._counts(block, self.is_counted[samples])

    def tile_among(
        self, block: Block, rows: np.ndarray, samples: slice, features: Features
    ) -> np.ndarray:
        return self._counts(block, spread_over(self.is_counted[samples], rows, block.shape[1]))

    def close(self, result: list[np.ndarray]) -> Counts:
        return Counts(*np.concatenate(result, axis=1))

    def _counts(self, block: Block, is_counted: np.ndarray) -> np.ndarray:
        if self.only_of_counts and not _holds_counts(block):
            return np.full((len(Counts._fields), block.shape[0]), np.nan)
        missing, total, nonzero, carriers, homozygous, *others = block.allele_counts(is_counted)
        with_other = np.count_nonzero(is_counted) - missing - homozygous
        return np.array([missing, total, nonzero, carriers, with_other, *others])


def _holds_counts(block: Block) -> bool:
    """Whether its first features are hard calls, or nearly all zeros."""
    first = block.take(np.arange(min(_FIRST_FEATURES, block.shape[0])))
    if first.count_nonzero().mean() < _FEW_ENTRIES * block.shape[1]:
        return True
    return bool(first.are_calls().all())
