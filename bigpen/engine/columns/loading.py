"""Bringing a working set's columns together: in this process, on disk, or on every worker."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Protocol, TypeVar

import numpy as np

from bigpen.data.group_index import offsets
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks.base import RowBlock
from bigpen.engine.blocks.choosing import float64_view
from bigpen.engine.blocks.standardized import Standardized
from bigpen.engine.columns.held import HeldColumns
from bigpen.engine.columns.scratch import ScratchFile, Spilled
from bigpen.engine.device import Device
from bigpen.engine.passes.gather import Gather, Piece
from bigpen.engine.passes.products import Scaling
from bigpen.engine.threads import in_threads, serial_blas

S = TypeVar("S")
P = TypeVar("P")
R = TypeVar("R")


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


class Loader(Gather):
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
        self.dtype, self.device, self.n = dtype, device, matrix.shape[0]
        self.kind: type[RowBlock] = matrix.storage.working_class(device)
        form = partial(Standardized.held_as, kind=self.kind, dtype=dtype, device=device)
        super().__init__(scaling.moments, scaling.factor[features], features, form)
        self.row_bytes = self.kind.row_bytes(self.n, dtype)
        # A slab is made of whole blocks, so that no block is read for two of them.
        width = slab_bytes // self.row_bytes
        cuts = np.unique(np.searchsorted(features, matrix.layout.feature_bounds)).tolist()
        bounds = [0]
        for start, end in pairwise(cuts):
            if end - bounds[-1] > width and start > bounds[-1]:
                bounds.append(start)
        self.bounds = np.array([*bounds, len(features)])

    def slabs(self, numbers: range, pieces: list[Piece]) -> Iterator[Standardized]:
        """Put pieces together, and let go of each. None of them lies in two slabs."""
        by_slab = {k: list[Piece]() for k in numbers}
        while pieces:
            place = np.searchsorted(self.features, pieces[-1][0][0])
            by_slab[int(np.searchsorted(self.bounds, place, "right")) - 1].append(pieces.pop())
        for k in numbers:
            features, parts = zip(*reversed(by_slab.pop(k)), strict=True)
            slab = Standardized.stacked(parts)
            del parts
            order = np.argsort(np.concatenate(features))
            yield slab.take(order) if np.any(np.diff(order) < 0) else slab

    def held(self, slabs: list[Standardized | Spilled]) -> HeldColumns:
        return HeldColumns(
            features=self.features,
            slabs=slabs,
            bounds=self.bounds,
            kind=self.kind,
            n=self.n,
            dtype=self.dtype,
            device=self.device,
        )


class WorkerLoader(Loader):
    def close(self, result: list[Piece]) -> HeldColumns:  # type: ignore[override]
        slabs = self.slabs(range(len(self.bounds) - 1), list(result))
        return self.held([slab.for_many_products() for slab in slabs])


def borrow(matrix: Matrix, scaling: Scaling, features: np.ndarray) -> HeldColumns | None:
    """The whole matrix without a copy, if it is float64 in this process and needs no repair."""
    layout, moments, (n, p) = matrix.layout, scaling.moments, matrix.shape
    if not layout.in_memory or matrix.transform is not None or len(features) < p:
        return None
    if moments.is_swamped(np.flatnonzero(scaling.factor)) or moments.missing.any():
        return None
    slabs: list[Standardized | Spilled] = []
    for column in range(len(layout.feature_bounds) - 1):
        block = float64_view(*layout.source(0, column), matrix.device)
        if block is None:
            return None
        slabs.append(scaling.of(block, layout.features(column)))
    return HeldColumns(
        features=features,
        slabs=slabs,
        bounds=layout.feature_bounds,
        kind=matrix.storage.working_class(matrix.device),
        n=n,
        dtype=matrix.dtype,
        device=matrix.device,
    )


def hold_here(
    matrix: Matrix, loader: Loader, earlier: HeldColumns | None, spills: bool
) -> HeldColumns:
    """Only the features that `earlier` lacks are read. Its slabs are used up on the way."""
    # Rows that take other bytes now were rounded to another precision.
    if earlier is not None and earlier.kind.row_bytes(loader.n, earlier.dtype) != loader.row_bytes:
        earlier.slabs.clear()
        earlier = None
    is_new = ~np.isin(loader.features, () if earlier is None else earlier.features)
    scratch, count = ScratchFile() if spills else None, len(loader.bounds) - 1

    def gathered(span: slice) -> list[Piece]:
        features = loader.features[span][is_new[span]]
        return matrix.reduce(loader, features) if len(features) else []

    # If they fit, all new columns come in one pass, whose blocks are read side by side. If not, a
    # pass gathers those of as many slabs as fit.
    new_before = offsets(is_new)[loader.bounds]
    waiting: list[Piece] = []
    slabs: list[Standardized | Spilled] = []
    gathered_to = 0
    copies = 5 if matrix.on_cluster else 2  # of the pieces: a scheduler here passes them on too
    for k in range(count):
        if k == gathered_to:
            spare_bytes = matrix.working_bytes() - _bytes_in_memory(earlier)
            if spills and not matrix.on_cluster:
                spare_bytes = int(min(spare_bytes, matrix.spare_device_bytes()))
            most = spare_bytes // (copies * loader.row_bytes) if spills else len(is_new)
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
        slabs.append(slab.for_many_products() if scratch is None else scratch.write(slab))
    return loader.held(slabs)


def _bytes_in_memory(columns: HeldColumns | None) -> int:
    if columns is None:
        return 0
    slabs = [slab for slab in columns.slabs if isinstance(slab, Standardized)]
    return columns.device.host_bytes(sum(slab.block.nbytes for slab in slabs))


def _taken(columns: HeldColumns, features: np.ndarray) -> list[Piece]:
    """Copies of some features. The slabs before them are let go."""
    places, pieces = np.searchsorted(columns.features, features), []
    cuts = np.searchsorted(places, columns.bounds)
    for k in np.flatnonzero(np.diff(cuts)).tolist():
        own = slice(cuts[k], cuts[k + 1])
        pieces.append((features[own], columns.slab(k).take(places[own] - columns.bounds[k])))
        columns.slabs[:k] = [pieces[-1][1].take(np.empty(0, np.int64))] * k
    return pieces
