"""What the first pass learns of how a matrix is held, as facts that others may act on."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bigpen.engine.blocks.base import Block, RowBlock
from bigpen.engine.blocks.choosing import Effort
from bigpen.engine.blocks.dense import DenseBlock
from bigpen.engine.blocks.dosage import DosageBlock, WideDosageBlock, grids_of
from bigpen.engine.blocks.dosage_cpu import CpuDosageBlock, CpuWideDosageBlock
from bigpen.engine.blocks.grids import Grids
from bigpen.engine.blocks.packed_cpu import CpuPackedBlock
from bigpen.engine.blocks.packed_cuda import CudaPackedBlock
from bigpen.engine.blocks.sparse import SPARSE_DENSITY, SparseBlock
from bigpen.engine.device import Device

# For genotypes that take so many bits each: the storage of a working set, on the host and a GPU.
_WORKING_CLASSES: dict[float, dict[str, type[RowBlock]]] = {
    2: {"cpu": CpuPackedBlock, "gpu": CudaPackedBlock},
    8: {"cpu": CpuDosageBlock, "gpu": DosageBlock},
    16: {"cpu": CpuWideDosageBlock, "gpu": WideDosageBlock},
}


@dataclass(frozen=True)
class Storage:
    """Sums over some blocks."""

    cells: Counter[type[Block]] = field(default_factory=Counter)  # by storage
    nbytes: int = 0
    bits: float = 0  # the most that a genotype takes; infinity unless all are known to be such
    entries: int = 0  # cells that are not known to be 0
    common_entries: int = 0  # those of features that have too many for a list

    @classmethod
    def of(cls, block: Block) -> "Storage":
        """All but `bits`."""
        total, n = cls(), block.shape[1]
        for rows, part in block.parts():
            cells, size = Counter({type(part): len(rows) * n}), part.nbytes
            if isinstance(part, DenseBlock):
                total += cls(cells, size, entries=cells.total(), common_entries=cells.total())
                continue
            entries = part.count_nonzero()
            common = int(entries[entries >= SPARSE_DENSITY * n].sum())
            total += cls(cells, size, entries=int(entries.sum()), common_entries=common)
        return total

    def __add__(self, other: "Storage") -> "Storage":
        return Storage(
            cells=self.cells + other.cells,
            nbytes=self.nbytes + other.nbytes,
            bits=max(self.bits, other.bits),
            entries=self.entries + other.entries,
            common_entries=self.common_entries + other.common_entries,
        )

    @property
    def are_calls(self) -> bool:
        return self.bits <= 2

    @property
    def are_genotypes(self) -> bool:
        """Whether the matrix is hard calls or dosages, whose linkage is local."""
        return self.bits in _WORKING_CLASSES

    @property
    def has_few_zeros(self) -> bool:
        """Whether a solver would gain little from skipping them.

        For genotypes that depends on the values alone, and not on where the blocks were cut.
        """
        if self.are_genotypes:
            return 2 * self.common_entries > self.entries
        return 2 * self.cells[SparseBlock] < self.cells.total() or (
            2 * self.entries > self.cells.total()
        )

    @property
    def is_as_read(self) -> bool:
        """Whether no smaller storage was found, so that later passes need not look for one."""
        return self.cells[DenseBlock] == self.cells.total()

    @property
    def multiplies_bytes(self) -> bool:
        """Whether a sweep is quicker on residuals that are rounded to bytes."""
        gaining = sum(cells for kind, cells in self.cells.items() if kind.multiplies_bytes)
        return 2 * gaining > self.cells.total() - self.cells[SparseBlock]

    def working_class(self, device: Device) -> type[RowBlock]:
        """The storage of a working set's columns."""
        return _WORKING_CLASSES[self.bits][device.name] if self.are_genotypes else DenseBlock

    def describe(self, device: Device) -> str:
        """A phrase for a result, such as ``hard calls at two bits``."""
        total, phrases = self.cells.total(), []
        for kind, cells in self.cells.most_common():
            share = f" ({100 * cells / total:.3g}% of the cells)" if cells < total else ""
            phrases.append(kind.description + share)
        return " and ".join(phrases) + (", on a GPU" if device.name == "gpu" else "")


class TileStorage(NamedTuple):
    """Of some samples of some features. A working set needs one grid for all of a feature's."""

    storage: Storage
    grids: Grids | None  # None unless all are known to be genotypes

    @classmethod
    def of(cls, block: Block, effort: Effort) -> "TileStorage":
        parts = block.parts()
        if effort != Effort.ALL or any(isinstance(part, DenseBlock) for _, part in parts):
            return cls(Storage.of(block), None)
        order = np.argsort(np.concatenate([rows for rows, _ in parts]))
        by_field = zip(*(grids_of(part) for _, part in parts), strict=True)
        return cls(Storage.of(block), Grids(*(np.concatenate(own)[order] for own in by_field)))

    def merged(self, other: "TileStorage") -> "TileStorage":
        """With other samples of the same features."""
        grids = self.grids and other.grids and self.grids.merged(other.grids)
        return TileStorage(self.storage + other.storage, grids)

    def finished(self) -> Storage:
        return replace(self.storage, bits=float(self.grids.bits().max()) if self.grids else np.inf)
