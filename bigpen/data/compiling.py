"""How kernels are compiled: serial, free of the GIL, and cached on disk."""

from typing import Any

from numba import njit

# Reordering sums lets them vectorize. NaN and infinity keep their meaning.
_MATHS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}
COMPILE: dict[str, Any] = _MATHS | {"cache": True}
_INTERNAL: dict[str, Any] = _MATHS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}

# For a function that Python calls.
compiled: Any = njit(**COMPILE | {"nogil": True, "no_cfunc_wrapper": True, "_nrt": True})
# For one that only compiled code calls; from Python it would crash. Without the code that converts
# its arguments it compiles in half the time, and it is cached as part of its callers.
internal: Any = njit(**_INTERNAL | {"_nrt": True})
# The same without reference counts, for one that neither makes an array nor gets a new one back.
borrowing: Any = njit(**_INTERNAL | {"_nrt": False})
