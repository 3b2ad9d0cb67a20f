"""Which vector instructions numba compiles for, and help with writing them as LLVM code.

numba vectorizes plain loops, but never into a table lookup or a dot product of bytes. The kernels
that need those are written with llvmlite's builder. All their arguments are 64-bit integers.
"""

from collections.abc import Callable, Sequence

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types

from bigpen.data.jit import borrowing
from bigpen.engine.intrinsics import as_function

I8, I16, I32, I64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
F32, F64 = ir.FloatType(), ir.DoubleType()


def _features() -> set[str]:
    """``NUMBA_CPU_NAME=generic`` and ``NUMBA_ENABLE_AVX=0`` turn them all off."""
    if not numba.config.ENABLE_AVX:  # type: ignore[attr-defined]
        return set()
    listed = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    if listed is None:
        try:
            listed = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell on this system
            return set()
    return {name[1:] for name in listed.split(",") if name.startswith("+")}


FEATURES = _features()
HAS_AVX2 = "avx2" in FEATURES
HAS_AVX512 = {"avx512f", "avx512bw"} <= FEATURES
HAS_VNNI = HAS_AVX512 and "avx512vnni" in FEATURES


class Builder:
    """Appends instructions to the function that numba is compiling."""

    def __init__(self, code: ir.IRBuilder) -> None:
        self.code = code

    def address(self, base: ir.Value, index: ir.Value | int, stride: ir.Value | int) -> ir.Value:
        """``base + index × stride``, in bytes."""
        index, stride = (I64(x) if isinstance(x, int) else x for x in (index, stride))
        return self.code.add(base, self.code.mul(index, stride))

    def load(self, address: ir.Value, kind: ir.Type) -> ir.Value:
        return self.code.load(self.code.inttoptr(address, kind.as_pointer()), align=1)

    def store(self, value: ir.Value, address: ir.Value) -> None:
        self.code.store(value, self.code.inttoptr(address, value.type.as_pointer()), align=1)

    def prefetch(self, address: ir.Value) -> None:
        """Any address will do, since this cannot fault."""
        pointer = self.code.inttoptr(address, I8.as_pointer())
        self.call("llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(3), I32(1))

    def variable(self, kind: ir.Type) -> ir.Value:
        """A place for a sum, which starts at zero. LLVM keeps it in a register."""
        return cgutils.alloca_once_value(self.code, ir.Constant(kind, None))

    def add_to(self, variable: ir.Value, value: ir.Value) -> None:
        total = self.code.fadd(self.code.load(variable), value, flags=["contract"])
        self.code.store(total, variable)

    def shuffle(self, vector: ir.Value, lanes: Sequence[int]) -> ir.Value:
        return self.code.shuffle_vector(vector, vector, constants(I32, lanes))

    def sum_of_lanes(self, vector: ir.Value) -> ir.Value:
        """As a vector of one lane."""
        while (half := vector.type.count // 2) > 0:
            halves = self.shuffle(vector, range(half)), self.shuffle(vector, range(half, 2 * half))
            vector = self.code.fadd(*halves)
        return vector

    def broadcast(self, scalar: ir.Value, width: int) -> ir.Value:
        empty = ir.Constant(ir.VectorType(scalar.type, 1), None)
        return self.shuffle(self.code.insert_element(empty, scalar, I32(0)), [0] * width)

    def call(self, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.code.module, signature, name)
        return self.code.call(function, arguments)


def constants(kind: ir.Type, values: Sequence[int]) -> ir.Constant:
    return ir.Constant(ir.VectorType(kind, len(values)), list(values))


def written_in_llvm(write: Callable[..., None]) -> Callable[[tuple[int, ...]], None]:
    """A function for kernels to call with a tuple of integers, whose body `write` builds."""

    def typer(typing_context, arguments):  # type: ignore[no-untyped-def]
        def generate(context, code, signature, values):  # type: ignore[no-untyped-def]
            write(Builder(code), *cgutils.unpack_tuple(code, values[0]))

        return types.void(types.UniTuple(types.int64, len(arguments))), generate

    return as_function(typer)


@borrowing
def address_of(array: np.ndarray) -> int:
    return np.int64(array.ctypes.data)  # type: ignore[return-value]
