"""How kernels are compiled: cached on disk, serial and free of the GIL."""

from typing import Any

from numba import njit

# Reordering sums lets them vectorize. NaN and infinity keep their meaning.
COMPILE: dict[str, Any] = {
    "cache": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}
compiled = njit(nogil=True, **COMPILE)
