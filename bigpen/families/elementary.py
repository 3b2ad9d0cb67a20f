"""exp and log for the kernels of losses, within a few units in the last place.

The C library's take one number at a time, and were most of a loss's cost. These are plain
arithmetic, so the loops around them vectorize.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from bigpen.data.jit import in_order

# log 2 in two parts. The first ends in zeros, so its product with an exponent is exact.
_LOG2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG2_LOW = 1.9082149292705877e-10
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(21, 0, -2))
_BIAS, _MANTISSA_BITS = 1023, 52
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # a sum with it has the nearest integer in its last bits
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _reinterpret(typing_context: Any, value: Any) -> Any:
    other = types.int64 if value == types.float64 else types.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(other))

    return other(value), generate


_same_bits: Any = intrinsic(_reinterpret)  # a float as an integer, or the reverse


@in_order
def _horner(series: tuple[float, ...], x: float) -> float:
    value = 0.0
    for term in series:
        value = value * x + term
    return value


@in_order
def exp(x: float) -> float:
    """For x from -700 to 700. Beyond, it stays at the value of that end."""
    x = -700.0 if x < -700.0 else 700.0 if x > 700.0 else x
    twos = x * (1 / math.log(2)) + _ROUNDER
    scale = _same_bits((_same_bits(twos) + _BIAS) << _MANTISSA_BITS)
    twos -= _ROUNDER
    return scale * _horner(_EXP_SERIES, x - twos * _LOG2_HIGH - twos * _LOG2_LOW)


@in_order
def log(x: float) -> float:
    """For positive, finite x that is not subnormal."""
    twos = (_same_bits(x) - _ROOT_HALF) >> _MANTISSA_BITS
    rest = _same_bits(_same_bits(x) - (twos << _MANTISSA_BITS))  # from √½ to √2
    ratio = (rest - 1) / (rest + 1)
    return np.int32(twos) * math.log(2) + ratio * _horner(_ATANH_SERIES, ratio * ratio)


@in_order
def log1p(x: float) -> float:
    """For x of at least 0."""
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded
