"""The cells of many rows in one array, so that a long table costs no Python call for each row."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


@dataclass(frozen=True)
class Rows:
    """Rows of text of any lengths. Each has at least one cell."""

    cells: np.ndarray
    starts: np.ndarray  # of each row, in `cells`
    lengths: np.ndarray
    filled: np.ndarray  # the lengths without the empty cells at the end
    lines: np.ndarray  # the numbers of the lines, from 1

    @classmethod
    def of(cls, numbered: Iterable[tuple[int, list[str]]]) -> "Rows":
        """From the number and the cells of each line."""
        cells: list[str] = []
        lengths, lines = [], []
        for line, row in numbered:
            cells += row or [""]
            lengths.append(len(row) or 1)
            lines.append(line)
        return cls._of_cells(np.array(cells, object), np.array(lengths, int), np.array(lines, int))

    @classmethod
    def split(cls, lines: Sequence[str], separator: str, first_line: int) -> "Rows":
        """From lines without quotes. Runs of spaces separate as one does."""
        text = pa.array(lines, pa.large_string())
        if separator == " ":
            rows = pc.utf8_split_whitespace(pc.utf8_trim_whitespace(text))
        else:
            rows = pc.split_pattern(text, separator)
        cells = pc.utf8_trim_whitespace(rows.flatten()).to_numpy(zero_copy_only=False)
        lengths = rows.value_lengths().to_numpy().astype(int)
        return cls._of_cells(cells, lengths, first_line + np.arange(len(lines)))

    @classmethod
    def _of_cells(cls, cells: np.ndarray, lengths: np.ndarray, lines: np.ndarray) -> "Rows":
        starts = np.cumsum(lengths) - lengths
        ends = np.where(cells != "", np.arange(1, len(cells) + 1), 0)
        filled = np.maximum(np.maximum.reduceat(ends, starts) - starts, 0)
        return cls(cells, starts=starts, lengths=lengths, filled=filled, lines=lines)

    def __len__(self) -> int:
        return len(self.starts)

    def take(self, which: np.ndarray | slice) -> "Rows":
        return Rows(
            self.cells,
            starts=self.starts[which],
            lengths=self.lengths[which],
            filled=self.filled[which],
            lines=self.lines[which],
        )

    def first(self, count: int) -> list[list[str]]:
        spans = zip(self.starts[:count], self.lengths[:count], strict=True)
        return [self.cells[start : start + length].tolist() for start, length in spans]

    def column(self, position: int) -> np.ndarray:
        """A column that every row reaches."""
        return self.cells[self.starts + position]
