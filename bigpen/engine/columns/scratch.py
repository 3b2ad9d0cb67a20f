"""Arrays in a temporary file, for columns that the memory budget cannot hold."""

import os
import tempfile
import threading
import weakref
from dataclasses import dataclass, replace

import dask
import numpy as np

from bigpen.data.errors import InputError
from bigpen.engine.blocks.standardized import Standardized
from bigpen.engine.device import Device


class ScratchFile:
    """It has no name, so it is gone once it is closed, also if the process is killed."""

    def __init__(self) -> None:
        self._folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        try:
            self.file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        except OSError as error:
            raise self._refusal(error) from error
        self._lock = threading.Lock()
        weakref.finalize(self, self.file.raw.close)  # type: ignore[attr-defined]

    def write(self, slab: Standardized) -> "Spilled":
        array = slab.rows.device.get(slab.rows.values)
        try:
            start = self.file.seek(0, os.SEEK_END)
            self.file.write(np.ascontiguousarray(array).data)
            self.file.flush()
        except OSError as error:
            raise self._refusal(error) from error
        hollow = replace(slab, block=slab.rows.with_rows(np.empty((0, 0))))
        return Spilled(self, start, array.shape, array.dtype, hollow)

    def read_into(self, target: np.ndarray, start: int) -> None:
        """Copying is quicker than mapping the file, which makes the threads wait for each other."""
        left = target.reshape(-1).view(np.uint8)
        while len(left):  # one call may read less than it is asked for
            if hasattr(os, "preadv"):
                count = os.preadv(self.file.fileno(), [left.data], start)
            else:
                with self._lock:
                    self.file.seek(start)
                    count = self.file.readinto(left.data)
            if not count:
                raise OSError(f"The scratch file in {self._folder} has been cut short.")
            left = left[count:]
            start += count

    def _refusal(self, error: OSError) -> InputError:
        return InputError(
            "The selected columns do not fit the memory budget, and cannot be written to "
            f"{self._folder}: {error.strerror}. Raise memory=, or set TMPDIR to a larger disk."
        )


@dataclass(frozen=True)
class Spilled:
    scratch: ScratchFile
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype
    hollow: Standardized  # the slab without its rows

    def read(self, device: Device) -> Standardized:
        array = np.empty(self.shape, self.dtype)
        self.scratch.read_into(array, self.start)
        return replace(self.hollow, block=self.hollow.rows.with_rows(device.put(array)))
