"""What the first pass learns of how a matrix is held, as facts that others may act on."""

from collections import Counter
from dataclasses import dataclass, field

from bigpen.engine.blocks.base import Block, RowBlock
from bigpen.engine.blocks.choosing import Effort
from bigpen.engine.blocks.dense import DenseBlock
from bigpen.engine.blocks.packed_cpu import CpuPackedBlock
from bigpen.engine.blocks.packed_cuda import CudaPackedBlock
from bigpen.engine.blocks.sparse import SPARSE_DENSITY, SparseBlock
from bigpen.engine.device import Device


@dataclass(frozen=True)
class Storage:
    """Sums over some blocks."""

    cells: Counter[type[Block]] = field(default_factory=Counter)  # by storage
    nbytes: int = 0
    call_cells: int = 0  # those of features that are known to be hard calls
    entries: int = 0  # cells that are not known to be 0
    common_entries: int = 0  # those of features that have too many for a list

    @classmethod
    def of(cls, block: Block, effort: Effort) -> "Storage":
        total, n = cls(), block.shape[1]
        for rows, part in block.parts():
            cells, size = Counter({type(part): len(rows) * n}), part.nbytes
            if isinstance(part, DenseBlock):
                total += cls(cells, size, 0, cells.total(), cells.total())
                continue
            calls = int(part.are_calls().sum()) if effort == Effort.ALL else 0
            entries = part.count_nonzero()
            common = entries[entries >= SPARSE_DENSITY * n]
            total += cls(cells, size, calls * n, int(entries.sum()), int(common.sum()))
        return total

    def __add__(self, other: "Storage") -> "Storage":
        return Storage(
            cells=self.cells + other.cells,
            nbytes=self.nbytes + other.nbytes,
            call_cells=self.call_cells + other.call_cells,
            entries=self.entries + other.entries,
            common_entries=self.common_entries + other.common_entries,
        )

    @property
    def are_calls(self) -> bool:
        """Whether the matrix is genotypes, whose linkage is local."""
        return self.call_cells == self.cells.total()

    @property
    def has_few_zeros(self) -> bool:
        """Whether a solver would gain little from skipping them.

        For hard calls that depends on the values alone, and not on where the blocks were cut.
        """
        if self.are_calls:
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
        if not self.are_calls:
            return DenseBlock
        return CpuPackedBlock if device.name == "cpu" else CudaPackedBlock

    def describe(self, device: Device) -> str:
        """A phrase for a result, such as ``hard calls at two bits``."""
        total, phrases = self.cells.total(), []
        for kind, cells in self.cells.most_common():
            share = f" ({100 * cells / total:.3g}% of the cells)" if cells < total else ""
            phrases.append(kind.description + share)
        return " and ".join(phrases) + (", on a GPU" if device.name == "gpu" else "")
