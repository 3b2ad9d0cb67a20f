"""Bring some features to the client's memory, as they are stored."""

import numpy as np
import scipy.sparse as sp

from bigpen.data.arrays import SparseArray
from bigpen.data.lazy import MISSING_INT8
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks import Block, float_type
from bigpen.engine.passes.moments import Moments
from bigpen.engine.passes.products import Scaling
from bigpen.engine.reduction import Features, Reduction, positions_of

Piece = tuple[np.ndarray, SparseArray]  # features, and their (features, samples), sparse or dense


def held_type(dtype: np.dtype) -> np.dtype:
    """The type of a gathered dense feature without missing cells."""
    return np.dtype(np.int8) if dtype in (np.int8, bool) else float_type(dtype)


def gathered_bytes(matrix: Matrix, moments: Moments, features: np.ndarray) -> np.ndarray:
    """What each feature takes once it is gathered."""
    entries, dtype = moments.entries[features].astype(np.int64), held_type(matrix.dtype)
    dense = np.where((moments.missing[features] > 0) & (dtype != np.int8), 8, dtype.itemsize)
    return entries * np.where(entries < matrix.shape[0], 12, dense)


class Gather(Reduction[list[SparseArray], list[Piece], list[Piece]]):
    """Gives pieces that are CSR, or C-ordered int8, float32 or float64.

    CSR is float32 where that is exact, as it is for counts, and otherwise float64.
    Missing floats are replaced by the feature's mean. In int8 they stay `MISSING_INT8`.
    """

    def __init__(self, moments: Moments, features: np.ndarray) -> None:
        self.features, self.mean = features, moments.mean[features]
        self.incomplete = moments.missing[features] > 0

    def tile(self, block: Block, samples: slice, features: Features) -> list[SparseArray]:
        if block.is_sparse:
            return [block.device.get_sparse(block.values)]
        values = block.device.get(block.dense())
        dtype = held_type(values.dtype)
        if values.dtype == np.int8 and not block.masked and values.min() == MISSING_INT8:
            dtype = np.dtype(np.float32)
        return [np.ascontiguousarray(values, dtype)]

    def finish(self, partial: list[SparseArray], features: Features) -> list[Piece]:
        features = positions_of(features)
        if len(partial) == 1:
            values = partial[0]
        elif all(map(sp.issparse, partial)):
            values = sp.hstack(partial, format="csr")
        else:
            values = np.hstack([part.toarray() if sp.issparse(part) else part for part in partial])
        rows = np.searchsorted(self.features, features)
        mean, incomplete = self.mean[rows], self.incomplete[rows].any()
        if sp.issparse(values):
            data = values.data.astype(np.float64)
            if incomplete:
                data = np.where(np.isnan(data), np.repeat(mean, np.diff(values.indptr)), data)
            with np.errstate(over="ignore"):
                single = data.astype(np.float32)
            data = single if np.array_equal(single, data) else data
            pattern = values.indices.astype(np.int32), values.indptr.astype(np.int32)
            values = sp.csr_array((data, *pattern), shape=values.shape)
        elif incomplete and values.dtype != np.int8:
            values = np.where(np.isnan(values), mean[:, None], values)
        return [(features, values)]


def gather_dense(matrix: Matrix, moments: Moments, features: np.ndarray) -> np.ndarray:
    """A few features (increasing, distinct) as float64 rows, with means for missing cells."""
    result = np.empty((len(features), matrix.shape[0]))
    if len(features):
        for piece in matrix.reduce(Gather(moments, features), features):
            result[np.searchsorted(features, piece[0])] = _filled(piece, moments, slice(None))
    return result


def standardized(piece: Piece, scaling: Scaling, samples: slice) -> np.ndarray:
    """Some samples of a piece, centred and scaled."""
    values = _filled(piece, scaling.moments, samples) - scaling.moments.mean[piece[0], None]
    values *= scaling.factor[piece[0], None]
    return values


def _filled(piece: Piece, moments: Moments, samples: slice) -> np.ndarray:
    features, values = piece[0], piece[1][:, samples]
    if values.dtype == np.int8:
        return np.where(values == MISSING_INT8, moments.mean[features, None], values)
    return values.toarray() if sp.issparse(values) else values
