"""Gathering some features: each block's part of them, with all samples, in the form wanted."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks.base import Block
from bigpen.engine.blocks.choosing import host_columns, host_type
from bigpen.engine.blocks.operands import Centres
from bigpen.engine.blocks.standardized import Standardized
from bigpen.engine.passes.moments import Moments
from bigpen.engine.reduction import Features, Reduction, positions_of

Piece = tuple[np.ndarray, Standardized]  # increasing features, and their columns


class Gather(Reduction[list[Standardized], list[Piece], list[Piece]]):
    """`form` turns a tile into what is held. Only the features' own moments go to the workers."""

    def __init__(
        self,
        moments: Moments,
        factor: np.ndarray,
        features: np.ndarray,
        form: Callable[[Standardized], Standardized],
    ) -> None:
        """`factor` scales these features."""
        self.features, self.factor, self.form = features, factor, form
        self.means, self.has_gaps = moments.mean[features], moments.missing[features] > 0

    def tile(self, block: Block, samples: slice, features: Features) -> list[Standardized]:
        own = np.searchsorted(self.features, positions_of(features))
        centres = Centres(self.means[own], bool(self.has_gaps[own].any()))
        return [self.form(Standardized(block, centres, self.factor[own]))]

    def finish(self, partial: list[Standardized], features: Features) -> list[Piece]:
        return [(positions_of(features), Standardized.joined(partial))]


def gather_on_host(
    matrix: Matrix, moments: Moments, features: np.ndarray
) -> list[tuple[np.ndarray, Block]]:
    """Some features (increasing, distinct) as `host_columns` gives them, in pieces."""
    if not len(features):
        return []
    form = partial(_on_host, source=matrix.dtype)
    pieces = matrix.reduce(Gather(moments, np.ones(len(features)), features, form), features)
    return [(own[rows], part) for own, z in pieces for rows, part in z.block.parts()]


def gather_dense(matrix: Matrix, moments: Moments, features: np.ndarray) -> np.ndarray:
    """A few features (increasing, distinct) as float64 rows, with means for missing cells."""
    result = np.empty((len(features), matrix.shape[0]))
    for own, block in gather_on_host(matrix, moments, features):
        whole = slice(0, len(own))
        fill = moments.centres(own).fill(whole)
        result[np.searchsorted(features, own)] = block.floats(whole, result.dtype, fill)
    return result


def gathered_bytes(matrix: Matrix, moments: Moments, features: np.ndarray) -> np.ndarray:
    """What each feature takes in `gather_on_host`."""
    entries = moments.entries[features].astype(np.int64)
    dtype = np.dtype(np.int8) if matrix.storage.are_calls else host_type(matrix.dtype)
    dense = np.where((moments.missing[features] > 0) & (dtype != np.int8), 8, dtype.itemsize)
    return entries * np.where(entries < matrix.shape[0], 12, dense)


def _on_host(z: Standardized, source: np.dtype) -> Standardized:
    return Standardized(host_columns(z.block, z.centres, source), z.centres, z.factor)
