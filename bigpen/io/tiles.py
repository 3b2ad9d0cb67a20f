"""A matrix that arrives in pieces of any shape, and is then read feature by feature."""

import tempfile
import threading
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from bigpen.data.arrays import MISSING_INT8
from bigpen.data.errors import InputError
from bigpen.data.options import format_bytes, memory_budget
from bigpen.io.dtypes import ValueRange


@dataclass
class _Tile:
    samples: slice
    features: slice
    values: ValueRange
    content: np.ndarray | int  # (feature, sample) values, or their offset in the scratch file


class Tiles:
    """A `ColumnSource` for this process alone. What exceeds its share of memory goes to disk.

    Parameters
    ----------
    name : str
        The input, for messages.
    scratch : Path or None
        A folder for the overflow. Without one, a matrix that is too large is refused.
    taken : int
        The bytes of its share that other parts of the same matrix hold.
    """

    chunk_width = 1

    def __init__(self, name: str, scratch: Path | None, taken: int = 0) -> None:
        self.shape = (0, 0)
        self.token = uuid.uuid4().hex
        self._name, self._scratch = name, scratch
        self._spare_bytes = memory_budget() // (4 if scratch else 2) - taken
        self._values = ValueRange()
        self._tiles: list[_Tile] = []
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    @property
    def dtype(self) -> np.dtype:
        return self._values.dtype

    @property
    def masked(self) -> bool:
        return self._values.masked

    @property
    def held_bytes(self) -> int:
        contents = (tile.content for tile in self._tiles)
        return sum(content.nbytes for content in contents if isinstance(content, np.ndarray))

    def add(self, values: np.ndarray, sample: int, feature: int) -> None:
        """Take (sample, feature) values whose first cell is at the given position."""
        seen = ValueRange.of(values)
        self._keep(seen.encode(values.T), seen, sample, feature)

    def add_genotypes(self, rows: np.ndarray, feature: int) -> None:
        """Keep (feature, sample) dosages, or int8 calls with `MISSING_INT8`, of all samples."""
        if rows.dtype == np.int8:
            self._keep(rows, ValueRange(high=2, missing=True), 0, feature)
        elif (rows[0] % 1 > 0).any():  # which settles the type
            self._keep(rows, ValueRange(high=2, whole=False, missing=True), 0, feature)
        else:
            self.add(rows.T, 0, feature)

    def _keep(self, raw: np.ndarray, seen: ValueRange, sample: int, feature: int) -> None:
        self._values.add(seen)
        n, p = sample + raw.shape[1], feature + raw.shape[0]
        self.shape = max(self.shape[0], n), max(self.shape[1], p)
        self._spare_bytes -= raw.nbytes
        content = raw if self._spare_bytes >= 0 else self._spill(raw)
        self._tiles.append(_Tile(slice(sample, n), slice(feature, p), seen, content))

    def read(self, features: np.ndarray) -> np.ndarray:
        out = np.empty((len(features), self.shape[0]), self.dtype)
        for tile in self._tiles:
            start, stop = np.searchsorted(features, (tile.features.start, tile.features.stop))
            if start == stop:
                continue
            rows = features[start:stop] - tile.features.start
            raw = self._rows(tile, int(rows[0]), int(rows[-1]) + 1)
            raw = raw if len(raw) == len(rows) else raw[rows - rows[0]]
            out[start:stop, tile.samples] = raw
            if tile.values.masked and not self.masked:
                out[start:stop, tile.samples][raw == MISSING_INT8] = np.nan
        return out.T

    def close(self) -> None:
        self._tiles.clear()
        if self._file is not None:
            self._file.close()

    def too_large(self) -> InputError:
        return InputError(
            f"{self._name} is too large to hold within the memory budget of "
            f"{format_bytes(memory_budget())}. Turn it into a store first, with "
            "bigpen.convert(file, 'matrix.zarr') or `bigpen convert`, and read that."
        )

    def _spill(self, raw: np.ndarray) -> int:
        if self._scratch is None:
            raise self.too_large()
        if self._file is None:
            # It has no name, so not even a killed process leaves it behind.
            self._file = tempfile.TemporaryFile(dir=self._scratch)  # noqa: SIM115
        offset = self._file.seek(0, 2)
        self._file.write(raw.data)
        return offset

    def _rows(self, tile: _Tile, start: int, stop: int) -> np.ndarray:
        if isinstance(tile.content, np.ndarray):
            return tile.content[start:stop]
        assert self._file is not None
        dtype, n = tile.values.dtype, tile.samples.stop - tile.samples.start
        with self._lock:
            self._file.seek(tile.content + start * n * dtype.itemsize)
            content = self._file.read((stop - start) * n * dtype.itemsize)
        return np.frombuffer(content, dtype).reshape(-1, n)
