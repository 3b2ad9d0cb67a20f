"""Private hooks of numba that halve the time to compile. They change no result.

numba may change them in any release, so they are used only on versions that they were tried on.
"""

import gc
from collections.abc import Callable

from llvmlite.binding import Linkage, ModuleRef
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# Allocations between young collections, and middle collections between full ones.
_YOUNG_THRESHOLD, _FULL_THRESHOLD = 20_000, 10**6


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


class LargeStackCompiler(Compiler):
    """CPython maps and unmaps memory whenever a call crosses the end of a 16 kB chunk of its stack.

    numba's deep recursion does that all the time. One huge frame makes it take a large chunk.
    Full garbage collections would take another tenth of the time, so they wait until the end.
    """

    def compile_extra(self, func: Callable[..., object]) -> object:
        young, middle, full = gc.get_threshold()
        if young:  # 0 means that the collector is off
            gc.set_threshold(max(young, _YOUNG_THRESHOLD), middle, _FULL_THRESHOLD)
        try:
            return super().compile_extra(func)
        finally:
            gc.set_threshold(young, middle, full)

    compile_extra.__code__ = compile_extra.__code__.replace(co_stacksize=2**15)


class LinkOnlyCompiler(LargeStackCompiler):
    def define_pipelines(self) -> object:
        self.state.library = _LinkOnly(self.state.targetctx.codegen(), "internal")
        return super().define_pipelines()
