"""Single machine instructions that numba does not offer. Only compiled code can call them."""

from collections.abc import Callable, Sequence
from typing import Protocol, SupportsIndex, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

Generator = Callable[[BaseContext, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value]
Definition = tuple[Signature, Generator]


Result = TypeVar("Result")
Number = TypeVar("Number", bound=np.number, covariant=True)


class Pointer(Protocol[Number]):
    """The numbers that start at an address."""

    def __getitem__(self, index: SupportsIndex, /) -> Number: ...


class _PointerMaker(Protocol):
    def __call__(self, address: int, kind: type[Number], /) -> Pointer[Number]: ...


def as_function(definition: Callable[..., Definition]) -> Callable[..., Result]:
    """Turn what types a call and generates its code into what compiled code can call."""
    return intrinsic(definition)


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
pointer_at: _PointerMaker = as_function(_pointer_at)
# The 64 bits of a float as an integer, and the reverse.
bits_of: Callable[[float], int] = as_function(_bits_of)
float_of: Callable[[int], float] = as_function(_float_of)
# The number of bits that are set in a word.
ones_in: Callable[[int | np.integer], int] = as_function(_ones_in)
