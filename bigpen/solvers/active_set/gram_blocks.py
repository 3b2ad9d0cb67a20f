"""The Gram matrix G of `gram.curvature`, as dense blocks of linked neighbours along its diagonal.

Among unrelated people linkage is local, and blocks of a few hundred variants hold nearly all of it.
In families and breeding lines it spans chromosomes, and there the whole working set is one block.
"""

from itertools import pairwise

import numpy as np

from bigpen.data.group_index import offsets
from bigpen.engine.blocks.cpu.byte_gram import quickest
from bigpen.engine.columns.held import HeldColumns
from bigpen.engine.columns.loading import Placement
from bigpen.solvers.active_set.factor import GramBlocks
from bigpen.solvers.active_set.steps import Steering
from bigpen.solvers.gram.curvature import free_roots, sample_shares

# A block is cut where the least linkage is lost among so many neighbours.
_NEIGHBOURS = 8
# A variant that the covariates explain still gets this share of its variance, and so finite steps.
_LEAST_VARIANCE = 1e-4


def measure_steering(
    placement: Placement, count: int, free: np.ndarray, curvature: np.ndarray, most: int, tasks: int
) -> Steering:
    """For `count` features, in blocks of at most `most`. `tasks` can run at once."""
    n = free.shape[1]
    h = quickest(sample_shares(curvature, n)[0])
    unpenalized = np.vstack([np.ones(n), free])
    _, inverse_root = free_roots((unpenalized * h) @ unpenalized.T)
    rows = np.vstack([h, inverse_root @ unpenalized * h])
    tasks = min(tasks, -(-count // most))
    spans = list(pairwise(np.linspace(0, count, tasks + 1, dtype=int).tolist()))
    parts = placement.spread(_measure, (rows, most), spans)
    sizes, values, cross = (
        own[0] if len(own) == 1 else np.concatenate(own, axis=-1)
        for own in zip(*parts, strict=True)
    )
    gram = GramBlocks(offsets(sizes), offsets(sizes**2)[:-1], values)
    return Steering(gram, np.ascontiguousarray(inverse_root), cross)


def _measure(
    columns: HeldColumns, shared: tuple[np.ndarray, int], span: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sizes and the values of the blocks of some features, and their part of M."""
    (rows, most), own = shared, slice(*span)
    h, count = rows[0], own.stop - own.start
    cross = np.zeros((len(rows) - 1, len(columns.features)))
    is_wanted = np.zeros(cross.shape, bool)
    is_wanted[:, own] = True
    columns.fill_products(list(rows[1:]), is_wanted, cross, threads=1)
    cross = np.ascontiguousarray(cross[:, own])

    cuts = [0, count] if count <= most else _cuts(columns.band(h, own, _NEIGHBOURS), most)
    sizes = np.diff(cuts)
    values = columns.diagonal_blocks(h, own.start + np.array(cuts))
    for start, first, size in zip(offsets(sizes**2), cuts, sizes, strict=False):
        block = values[start : start + size * size].reshape(size, size)
        _project(block, cross[:, first : first + size].astype(np.float32))
    return sizes, values, cross


def _project(block: np.ndarray, cross: np.ndarray) -> None:
    """Take MᵀM from a block, in strips that stay in the cache."""
    variances = block.diagonal().copy()
    for first in range(0, len(block), 64):
        block[first : first + 64] -= cross[:, first : first + 64].T @ cross
    # A column of zeros has no gradient, so any curvature will do.
    least = np.where(variances > 0, _LEAST_VARIANCE * variances, 1)
    np.fill_diagonal(block, np.maximum(block.diagonal(), least))


def _cuts(band: np.ndarray, most: int) -> list[int]:
    count, variance = len(band), np.maximum(band[:, 0], 1e-150)
    changes = np.zeros(count + 1)  # of the linkage that a cut before each feature would lose
    for d in range(1, band.shape[1]):
        linkage = band[:-d, d] ** 2 / (variance[:-d] * variance[d:])
        changes[1 : count - d + 1] += linkage
        changes[d + 1 :] -= linkage
    lost, cuts = changes.cumsum(), [0]
    while count - cuts[-1] > most:
        first = cuts[-1] + most // 2
        cuts.append(first + int(lost[first : cuts[-1] + most + 1].argmin()))
    return [*cuts, count]
