"""Arrays in a temporary file, for columns that the memory budget cannot hold."""

import mmap
import tempfile
import weakref
from dataclasses import dataclass

import dask
import numpy as np

from bigpen.data.errors import InputError

# Where the system can, it maps all pages at once instead of faulting on each.
_OPTIONS: dict[str, int] = {"access": mmap.ACCESS_READ}
if hasattr(mmap, "MAP_POPULATE"):
    _OPTIONS = {"flags": mmap.MAP_SHARED | mmap.MAP_POPULATE, "prot": mmap.PROT_READ}


class ScratchFile:
    """It has no name, so it is gone once it is closed, also if the process is killed."""

    def __init__(self) -> None:
        self._folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        try:
            self.file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        except OSError as error:
            raise self._refusal(error) from error
        weakref.finalize(self, self.file.raw.close)  # type: ignore[attr-defined]

    def write(self, array: np.ndarray) -> "Spilled":
        end = self.file.tell()
        start = end + -end % mmap.ALLOCATIONGRANULARITY
        try:
            self.file.seek(start)
            self.file.write(np.ascontiguousarray(array).data)
            self.file.flush()
        except OSError as error:
            raise self._refusal(error) from error
        return Spilled(self, start, array.shape, array.dtype)

    def _refusal(self, error: OSError) -> InputError:
        return InputError(
            "The selected columns do not fit the memory budget, and cannot be written to "
            f"{self._folder}: {error.strerror}. Raise memory=, or set TMPDIR to a folder with room."
        )


@dataclass(frozen=True)
class Spilled:
    scratch: ScratchFile
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def read(self) -> np.ndarray:
        """A view of the file, which takes memory only while it is in use."""
        size = self.dtype.itemsize * int(np.prod(self.shape))
        pages = mmap.mmap(self.scratch.file.fileno(), size, offset=self.start, **_OPTIONS)
        return np.frombuffer(pages, self.dtype).reshape(self.shape)
