"""Bringing a working set's columns together: in this process, on disk, or on every worker."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol, TypeVar

import numpy as np

from bigpen.data.arrays import Array
from bigpen.data.group_index import offsets
from bigpen.data.hard_calls import MISSING_CODE
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks import Block, PackedBlock
from bigpen.engine.columns.held import HeldColumns, column_bytes
from bigpen.engine.columns.scratch import ScratchFile, Spilled
from bigpen.engine.device import Device
from bigpen.engine.passes.products import Scaling
from bigpen.engine.reduction import Features, Reduction, positions_of
from bigpen.engine.threads import in_threads, serial_blas

S = TypeVar("S")
P = TypeVar("P")
R = TypeVar("R")

_MOST_SHIFT = 100  # standard deviations

Piece = tuple[np.ndarray, Array]  # features, and their rows of a slab


class Placement(Protocol):
    """Where a working set is, and so where the work on it runs."""

    def spread(
        self, function: Callable[[HeldColumns, S, P], R], shared: S, parts: Sequence[P]
    ) -> list[R]:
        """Call the function for each part, side by side."""


@dataclass(frozen=True)
class InProcess:
    columns: HeldColumns
    threads: int

    def spread(
        self, function: Callable[[HeldColumns, S, P], R], shared: S, parts: Sequence[P]
    ) -> list[R]:
        with serial_blas():
            calls = in_threads(
                lambda part: function(self.columns, shared, part), parts, self.threads
            )
            return list(calls)


@dataclass(frozen=True)
class OnWorkers:
    """Each worker that runs a task gets a copy of the columns. The client never sees them."""

    matrix: Matrix
    columns: HeldColumns  # a future of them

    def spread(
        self, function: Callable[[HeldColumns, S, P], R], shared: S, parts: Sequence[P]
    ) -> list[R]:
        return self.matrix.spread(function, self.columns, shared, parts)


class Loader(Reduction[list[Array], list[Piece], R]):
    """Gathers some features as the rows of slabs, and puts those together."""

    def __init__(
        self,
        matrix: Matrix,
        scaling: Scaling,
        features: np.ndarray,
        dtype: np.dtype,
        device: Device,
        slab_bytes: int,
    ) -> None:
        self.features, self.dtype, self.device, self.n = features, dtype, device, matrix.shape[0]
        self.mean, self.factor = scaling.moments.mean[features], scaling.factor[features]
        self.is_incomplete = scaling.moments.missing[features] > 0
        self.is_packed = bool(scaling.moments.is_packed.all())
        # A slab is made of whole blocks, so that no block is read for two of them.
        width = slab_bytes // column_bytes(self.n, dtype, self.is_packed)
        cuts = np.unique(np.searchsorted(features, matrix.layout.feature_bounds)).tolist()
        bounds = [0]
        for start, end in pairwise(cuts):
            if end - bounds[-1] > width and start > bounds[-1]:
                bounds.append(start)
        self.bounds = np.array([*bounds, len(features)])

    def tile(self, block: Block, samples: slice, features: Features) -> list[Array]:
        if self.is_packed:
            assert isinstance(block, PackedBlock)
            rows = block.values.codes
        else:
            rows = self._standardized(block, self._span(features))
        return [rows if block.device.name == self.device.name else block.device.get(rows)]

    def finish(self, partial: list[Array], features: Features) -> list[Piece]:
        rows = partial[0] if len(partial) == 1 else self.device.xp.concat(partial, axis=1)
        return [(self.features[self._span(features)], rows)]

    def slabs(self, numbers: range, pieces: list[Piece]) -> Iterator[Array]:
        """Put pieces together, and let go of each. None of them lies in two slabs."""
        xp, by_slab = self.device.xp, {k: list[Piece]() for k in numbers}
        while pieces:
            place = np.searchsorted(self.features, pieces[-1][0][0])
            by_slab[int(np.searchsorted(self.bounds, place, "right")) - 1].append(pieces.pop())
        for k in numbers:
            features, rows = zip(*reversed(by_slab.pop(k)), strict=True)
            slab = rows[0] if len(rows) == 1 else xp.concat(rows, axis=0)
            del rows
            order = np.argsort(np.concatenate(features))
            yield (
                xp.take(slab, self.device.put(order), axis=0)
                if np.any(np.diff(order) < 0)
                else slab
            )

    def held(self, slabs: list[Array | Spilled]) -> HeldColumns:
        tables = None
        if self.is_packed:
            tables = (np.arange(4.0) - self.mean[:, None]) * self.factor[:, None]
            tables[:, MISSING_CODE] = 0
        return HeldColumns(
            features=self.features,
            slabs=slabs,
            bounds=self.bounds,
            tables=tables,
            n=self.n,
            dtype=self.dtype,
            device=self.device,
        )

    def _span(self, features: Features) -> np.ndarray:
        return np.searchsorted(self.features, positions_of(features))

    def _standardized(self, block: Block, places: np.ndarray) -> Array:
        xp, put = block.device.xp, block.device.put
        mean, factor = put(self.mean[places, None]), put(self.factor[places, None])
        kind = xp.float32 if self.dtype == np.float32 else xp.float64
        result = xp.empty(block.values.shape, dtype=kind, device=mean.device)
        for part, cells in block.slabs():
            z = xp.astype(cells, xp.float64, copy=False) - mean[part, :]
            z *= factor[part, :]
            if self.is_incomplete[places[part]].any():
                z = xp.where(block.missing(cells), 0.0, z)
            result[part, :] = xp.astype(z, kind, copy=False)
        return result


class WorkerLoader(Loader[HeldColumns]):
    def close(self, result: list[Piece]) -> HeldColumns:
        return self.held(list(self.slabs(range(len(self.bounds) - 1), list(result))))


def borrow(matrix: Matrix, scaling: Scaling, features: np.ndarray) -> HeldColumns | None:
    """The whole matrix without a copy, if it is float64 in this process and needs no repair."""
    layout, moments, (n, p) = matrix.layout, scaling.moments, matrix.shape
    is_plain = layout.in_memory and matrix.dtype == np.float64 and matrix.transform is None
    if not is_plain or matrix.device.name != "cpu" or len(features) < p:
        return None
    # Centring after the product loses the digits of a feature whose mean swamps its spread.
    is_shifted = abs(moments.mean) * scaling.factor > _MOST_SHIFT * moments.sd * scaling.factor
    blocks = [layout.source(0, column) for column in range(len(layout.feature_bounds) - 1)]
    are_views = all(type(block) is np.ndarray and rows is None for block, rows in blocks)
    if not are_views or is_shifted.any() or moments.missing.any():
        return None
    return HeldColumns(
        features=features,
        slabs=[np.asarray(block).T for block, _ in blocks],
        bounds=layout.feature_bounds,
        tables=None,
        n=n,
        dtype=matrix.dtype,
        device=matrix.device,
        scaling=(moments.mean, scaling.factor),
    )


def hold_here(
    matrix: Matrix, loader: Loader[list[Piece]], earlier: HeldColumns | None, spills: bool
) -> HeldColumns:
    """Only the features that `earlier` lacks are read. Its slabs are used up on the way."""
    if earlier is not None and not loader.is_packed and earlier.dtype != loader.dtype:
        earlier.slabs.clear()
        earlier = None
    is_new = ~np.isin(loader.features, () if earlier is None else earlier.features)
    scratch, count = ScratchFile() if spills else None, len(loader.bounds) - 1

    def gathered(span: slice) -> list[Piece]:
        features = loader.features[span][is_new[span]]
        return matrix.reduce(loader, features) if len(features) else []

    # With room, all new columns come in one pass, whose blocks are read side by side. Without, a
    # pass gathers those of as many slabs as fit.
    size = column_bytes(loader.n, loader.dtype, loader.is_packed)
    new_before = offsets(is_new)[loader.bounds]
    waiting: list[Piece] = []
    slabs: list[Array | Spilled] = []
    gathered_to = 0
    for k in range(count):
        if k == gathered_to:
            room = matrix.working_room() - _bytes_in_memory(earlier)
            most = room // (2 * size) if spills else len(is_new)
            gathered_to = max(
                k + 1, int(np.searchsorted(new_before, new_before[k] + most, "right")) - 1
            )
            waiting = gathered(slice(*loader.bounds[[k, gathered_to]].tolist()))
        span = slice(*loader.bounds[k : k + 2].tolist())
        features, pieces = loader.features[span], []
        while waiting and waiting[0][0][0] <= features[-1]:
            pieces.append(waiting.pop(0))
        if earlier is not None:
            pieces += _taken(earlier, features[~is_new[span]])
        (slab,) = loader.slabs(range(k, k + 1), pieces)
        slabs.append(slab if scratch is None else scratch.write(loader.device.get(slab)))
    return loader.held(slabs)


def _bytes_in_memory(columns: HeldColumns | None) -> int:
    slabs = [] if columns is None else columns.slabs
    return sum(slab.nbytes for slab in slabs if isinstance(slab, np.ndarray))


def _taken(columns: HeldColumns, features: np.ndarray) -> list[Piece]:
    """Copies of some features. The slabs before them are let go."""
    places, pieces = np.searchsorted(columns.features, features), []
    cuts = np.searchsorted(places, columns.bounds)
    for k in np.flatnonzero(np.diff(cuts)).tolist():
        own, device = slice(cuts[k], cuts[k + 1]), columns.device
        index = device.put(places[own] - columns.bounds[k])
        pieces.append((features[own], device.xp.take(columns.slab(k), index, axis=0)))
        columns.slabs[:k] = [np.empty(0)] * k
    return pieces
