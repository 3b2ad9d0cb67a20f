"""The exact test of a pair of genes, among tumours of one stratum and of about the same burden.

Tumours with many mutations have any two genes mutated more often, so only like ones are compared.
But among tumours with the same total, a mutation in one gene leaves fewer for the other. That is
cautious in a test of co-occurrence, and would invent mutual exclusivity. There the burden leaves
out the pair's own genes, which is cautious in that direction.
"""

from functools import partial

import numpy as np

from bigpen.data.jit import compiled
from bigpen.engine.intrinsics import ones_in
from bigpen.engine.passes.mutated import GeneBits
from bigpen.solvers.overlap_test import overlap_test, strata_of

# Pairs × cells that are counted at a time.
_COUNTED_AT_ONCE = 30_000


def adjusted_test(
    genes: GeneBits, pairs: np.ndarray, burden: np.ndarray, strata: np.ndarray, alternative: str
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's expected number of shared patients, and its p-value.

    The two-sided one is twice the smaller of the others, whose expected number goes with it.
    """
    if alternative == "two-sided":
        more, fewer = (
            np.array(adjusted_test(genes, pairs, burden, strata, side))
            for side in ("greater", "less")
        )
        expected, p = np.where(more[1] <= fewer[1], more, fewer)
        return expected, np.minimum(2 * p, 1)
    # A row for each number of the pair's genes that a tumour may have mutated.
    own = np.arange(3)[:, None] if alternative == "less" else np.zeros((3, 1), int)
    levels = strata_of(burden - own).reshape(own.size, -1)
    cells = np.unique(strata * (levels.max() + 1) + levels, return_inverse=True)[1]
    rows = genes.of_pairs(partial(_test, cells.reshape(levels.shape)), pairs)
    return rows[:, 0], rows[:, 1 if alternative == "greater" else 2]


def _test(cells: np.ndarray, left: np.ndarray, right: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """The fields of `Overlaps` as columns."""
    unmutated = np.bincount(cells[0], minlength=cells.max() + 1)
    step, parts = max(1, _COUNTED_AT_ONCE // len(unmutated)), []
    for start in range(0, len(pairs), step):
        own = pairs[start : start + step]
        sizes, both = np.tile(unmutated, (len(own), 1)), np.zeros(len(own), np.int64)
        counts = np.zeros((2 * len(own), len(unmutated)), np.int64)
        _count(cells, left, right, own, sizes, counts, both)
        rows = np.arange(len(counts)).reshape(-1, 2)
        parts.append(np.column_stack(overlap_test(sizes, counts, rows, both)))
    return np.concatenate(parts)


@compiled
def _count(
    cells: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    pairs: np.ndarray,
    sizes: np.ndarray,
    counts: np.ndarray,
    both: np.ndarray,
) -> None:
    """Move each pair's carriers to their cells in `sizes`, and add them to two rows of `counts`."""
    for k in range(len(pairs)):
        first, second = left[pairs[k, 0]], right[pairs[k, 1]]
        for w in range(len(first)):
            word = first[w] | second[w]
            while word:
                below = word - np.uint64(1)
                patient = 64 * w + ones_in(below & ~word)
                has_first = ones_in(first[w] & word & ~below)
                has_second = ones_in(second[w] & word & ~below)
                cell = cells[has_first + has_second, patient]
                sizes[k, cells[0, patient]] -= 1
                sizes[k, cell] += 1
                counts[2 * k, cell] += has_first
                counts[2 * k + 1, cell] += has_second
                both[k] += has_first * has_second
                word &= below
