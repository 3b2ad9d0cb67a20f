"""Unweighted counts of each feature among some samples, for filters on variants."""

from typing import NamedTuple

import numpy as np

from bigpen.engine.blocks import Block, PackedBlock
from bigpen.engine.packed.byte_products import count_codes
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
        return _counts(block, spread_over(self.is_counted[samples], rows, block.values.shape[1]))

    def close(self, result: list[np.ndarray]) -> Counts:
        return Counts(*np.concatenate(result, axis=1))


def _counts(block: Block, is_counted: np.ndarray) -> np.ndarray:
    n, device, xp = np.count_nonzero(is_counted), block.device, block.device.xp
    if isinstance(block, PackedBlock) and isinstance(block.values.codes, np.ndarray):
        ones, twos, missing = count_codes(block.values.codes, is_counted)
        carriers, others = ones + twos, n - twos - missing
        return np.array([missing, ones + 2 * twos, carriers, carriers, others, np.zeros(len(ones))])
    weights, parts = device.put(is_counted.astype(float)), []
    if block.is_sparse:
        slabs = [xp.astype(block.sparse.data, xp.float64)]
    else:
        slabs = (x for _, x in block.dense_slabs(np.nan))  # type: ignore[assignment]
    for x in slabs:
        is_missing = xp.isnan(x)
        x = xp.where(is_missing, xp.zeros_like(x), x)
        marks = is_missing, x, x != 0, x >= 0.5, x > 1.5, (x < 0) | (x > 2)
        cells = (xp.astype(mark, xp.float64, copy=False) for mark in marks)
        sums = [(block.with_entries(own) if block.is_sparse else own) @ weights for own in cells]
        parts.append(device.get(xp.stack(sums)))
    missing, total, nonzero, carriers, homozygous, outside = np.concatenate(parts, axis=1)
    return np.array([missing, total, nonzero, carriers, n - missing - homozygous, outside])
