"""How kernels are compiled: serial, free of the GIL, and cached on disk."""

import gc
from typing import Any

from llvmlite.binding import Linkage, ModuleRef
from numba import njit
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _LinkOnly(JITCodeLibrary):
    """Code that is only ever linked into its callers.

    numba optimizes and emits each function with all that it calls, so a leaf is compiled once for
    every function above it. Here that is left to the outermost one.
    """

    def _optimize_final_module(self) -> None:
        self._for_callers = self._final_module.clone()
        for function in self._for_callers.functions:
            if not function.is_declaration and function.linkage == Linkage.external:
                function.linkage = Linkage.linkonce_odr
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = Linkage.available_externally  # gets no machine code

    def _get_module_for_linking(self) -> ModuleRef:
        self._ensure_finalized()
        return self._for_callers


class _Roomy(Compiler):
    """CPython maps and unmaps memory whenever a call crosses the end of a 16 kB chunk of its stack.

    numba's deep recursion does that all the time. One huge frame makes it take a large chunk.
    Full garbage collections would take another tenth of the time, so they wait until the end.
    """

    def compile_extra(self, func: Any) -> Any:
        thresholds = gc.get_threshold()
        gc.set_threshold(thresholds[0] and max(thresholds[0], 20_000), thresholds[1], 10**6)
        try:
            return super().compile_extra(func)
        finally:
            gc.set_threshold(*thresholds)

    compile_extra.__code__ = compile_extra.__code__.replace(co_stacksize=2**15)


class _Deferring(_Roomy):
    def define_pipelines(self) -> Any:
        # These hooks are numba's own business. Without them, compiling is only slower.
        if {"_optimize_final_module", "_get_module_for_linking"} <= set(dir(JITCodeLibrary)):
            self.state.library = _LinkOnly(self.state.targetctx.codegen(), "internal")
        return super().define_pipelines()


# Reordering sums lets them vectorize. NaN and infinity keep their meaning.
_MATHS: dict[str, Any] = {
    "pipeline_class": _Roomy,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}
COMPILE: dict[str, Any] = _MATHS | {"cache": True}
_INTERNAL: dict[str, Any] = _MATHS | {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": _Deferring,
}
_jit: Any = njit  # its stubs do not know all of its options

# For a function that Python calls.
compiled: Any = _jit(nogil=True, no_cfunc_wrapper=True, _nrt=True, **COMPILE)
# For one that only compiled code calls; from Python it would crash. Without the code that converts
# its arguments it compiles in half the time, and it is cached as part of its callers.
internal: Any = _jit(_nrt=True, **_INTERNAL)
# The same without reference counts, for one that neither makes an array nor gets a new one back.
borrowing: Any = _jit(_nrt=False, **_INTERNAL)
# The same, for a small one whose sums must be taken as they are written. It is always inlined.
in_order: Any = _jit(_nrt=False, forceinline=True, **_INTERNAL | {"fastmath": {"contract"}})
