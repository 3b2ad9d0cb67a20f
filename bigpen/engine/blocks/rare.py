"""The rare variants of a packed working set, once more as lists of their carriers.

A solver multiplies a working set thousands of times. With the lists, a rare variant costs each of
those products as much as it has carriers. They take at most a quarter of the packed bytes.
"""

from typing import NamedTuple, Self

import numpy as np

from bigpen.data.jit import compiled
from bigpen.engine.blocks.base import Block
from bigpen.engine.blocks.operands import Centres
from bigpen.engine.blocks.packed_cpu import CpuPackedBlock

# A variant is listed if at most this share of its calls is not 0.
_RARE_SHARE = 1 / 128
# The lists cost each product a few calls, so they must stand for this share of the block.
_LEAST_LISTED = 0.2


class RareLists(NamedTuple):
    is_listed: np.ndarray  # per feature; the others have no entries
    starts: np.ndarray
    samples: np.ndarray
    values: np.ndarray  # NaN is a missing call
    means: np.ndarray

    @classmethod
    def of(cls, block: Block, centres: Centres) -> Self | None:
        """None where they would gain nothing."""
        if not isinstance(block, CpuPackedBlock):
            return None
        entries = block.count_nonzero().astype(np.int64)
        is_listed = entries <= _RARE_SHARE * block.n
        if not is_listed.any() or is_listed.mean() < _LEAST_LISTED:
            return None
        lists = block.take(np.flatnonzero(is_listed)).carriers()
        starts = np.append(0, np.cumsum(entries * is_listed))
        return cls(is_listed, starts, lists.indices, lists.data, centres.means)


@compiled
def fill_products(
    lists: RareLists,
    residuals: np.ndarray,
    sums: np.ndarray,
    is_wanted: np.ndarray,
    products: np.ndarray,
) -> None:
    """The wanted cells of ``R Dᵀ`` for the listed features. `sums` are those of the residuals."""
    for fit in range(len(residuals)):
        residual = residuals[fit]
        for j in range(len(lists.means)):
            if lists.is_listed[j] and is_wanted[fit, j]:
                mean = lists.means[j]
                total = -mean * sums[fit]
                for entry in range(lists.starts[j], lists.starts[j + 1]):
                    value = lists.values[entry]
                    total += (value if value == value else mean) * residual[lists.samples[entry]]
                products[fit, j] = total


@compiled
def add_products(lists: RareLists, coef: np.ndarray, eta: np.ndarray) -> None:
    """``eta += B D`` for the listed features."""
    for fit in range(len(coef)):
        link, shift = eta[fit], 0.0
        for j in range(len(lists.means)):
            if lists.is_listed[j] and coef[fit, j] != 0:
                mean = lists.means[j]
                shift += coef[fit, j] * mean
                for entry in range(lists.starts[j], lists.starts[j + 1]):
                    value = lists.values[entry]
                    link[lists.samples[entry]] += coef[fit, j] * (value if value == value else mean)
        for i in range(len(link)):
            link[i] -= shift
