"""An array that waits in memory, or in a scratch file of the process that has it."""

import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

import dask
import numpy as np

from bigpen.data.errors import InputError


class Stored:
    """Arrays with the same `scratch` share a file. Without one, the array stays in memory."""

    def __init__(self, array: np.ndarray, scratch: str | None = None) -> None:
        self._scratch = scratch
        self._shape, self._dtype = array.shape, array.dtype
        self._array = None if scratch else array
        if scratch:
            self._file = _ScratchFile.named(scratch)
            self._offset = self._file.append(array)

    def __reduce__(self) -> tuple[object, ...]:
        return Stored, (self.load(), self._scratch)

    def __sizeof__(self) -> int:
        """Dask places and spills results by this."""
        return 0 if self._array is None else self._array.nbytes

    def load(self) -> np.ndarray:
        if self._array is not None:
            return self._array
        array = np.empty(self._shape, self._dtype)
        self._file.read(self._offset, array)
        return array


class _ScratchFile:
    """It has no name on disk, so it is gone with its last array, also if the process is killed."""

    _open: ClassVar[weakref.WeakValueDictionary[str, "_ScratchFile"]] = (
        weakref.WeakValueDictionary()
    )
    _opening: ClassVar = threading.Lock()

    def __init__(self) -> None:
        self._folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        self._lock = threading.Lock()
        with self._explaining_errors():
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        weakref.finalize(self, self._file.raw.close)  # type: ignore[attr-defined]

    @classmethod
    def named(cls, name: str) -> "_ScratchFile":
        with cls._opening:
            file = cls._open[name] = cls._open.get(name) or cls()
            return file

    def append(self, array: np.ndarray) -> int:
        with self._lock, self._explaining_errors():
            offset = self._file.seek(0, 2)
            self._file.write(np.ascontiguousarray(array).reshape(-1).data)
            self._file.flush()
            return offset

    def read(self, offset: int, into: np.ndarray) -> None:
        with self._lock:
            self._file.seek(offset)
            self._file.readinto(into.reshape(-1).data)

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"What outgrows the memory budget cannot be written to {self._folder} "
                f"({error.strerror}). Set TMPDIR to a folder with space, or raise the budget."
            ) from error
