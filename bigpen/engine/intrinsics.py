"""Single machine instructions that numba does not offer. Only compiled code can call them."""

from collections.abc import Callable, Sequence
from typing import Protocol, SupportsIndex

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

Generator = Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value]
Definition = tuple[Signature, Generator]


class Pointer(Protocol):
    """The numbers that start at an address."""

    def __getitem__(self, index: SupportsIndex, /) -> np.float64: ...


def _conversion(instruction: str) -> Generator:
    """Apply an LLVM cast to the first argument, to get the signature's return type."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> ir.Value:
        result_type = context.get_value_type(signature.return_type)
        return getattr(builder, instruction)(arguments[0], result_type)

    return generate


def _pointer_at(typing_context: object, address: types.Type, kind: types.NumberClass) -> Definition:
    return types.CPointer(kind.instance_type)(address, kind), _conversion("inttoptr")


def _bits_of(typing_context: object, value: types.Type) -> Definition:
    return types.int64(types.float64), _conversion("bitcast")


def _float_of(typing_context: object, bits: types.Type) -> Definition:
    return types.float64(types.int64), _conversion("bitcast")


def _ones_in(typing_context: object, word: types.Type) -> Definition:
    return types.int64(word), lambda context, builder, _, arguments: builder.ctpop(arguments[0])


# The numbers of a type that start at an address.
pointer_at: Callable[[int, type[np.number]], Pointer] = intrinsic(_pointer_at)
# The 64 bits of a float as an integer, and the reverse.
bits_of: Callable[[float], int] = intrinsic(_bits_of)
float_of: Callable[[int], float] = intrinsic(_float_of)
# The number of bits that are set in a word.
ones_in: Callable[[int | np.integer], int] = intrinsic(_ones_in)
