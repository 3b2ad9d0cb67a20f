"""exp and log for the kernels of losses, within a few units in the last place.

The C library's take one number at a time, and were most of a loss's cost. These are plain
arithmetic, so the loops around them vectorize.

    exp x = 2^k exp(x − k log 2),  for the integer k nearest to x / log 2, by Taylor's series.
    log x = k log 2 + 2 atanh((m − 1) / (m + 1)),  for x = 2^k m with m from √½ to √2.
"""

import math

import numpy as np

from bigpen.data.jit import in_order
from bigpen.engine.intrinsics import bits_of, float_of

# log 2 in two parts. The first ends in zeros, so its product with an exponent is exact.
_LOG2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG2_LOW = 1.9082149292705877e-10
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(21, 0, -2))
_BIAS, _MANTISSA_BITS = 1023, 52
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS  # a sum with it has the nearest integer in its last bits
_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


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
    scale = float_of((bits_of(twos) + _BIAS) << _MANTISSA_BITS)
    twos -= _ROUNDER
    return scale * _horner(_EXP_SERIES, x - twos * _LOG2_HIGH - twos * _LOG2_LOW)


@in_order
def log(x: float) -> float:
    """For positive, finite x that is not subnormal."""
    twos = (bits_of(x) - _ROOT_HALF) >> _MANTISSA_BITS
    rest = float_of(bits_of(x) - (twos << _MANTISSA_BITS))  # from √½ to √2
    ratio = (rest - 1) / (rest + 1)
    return np.int32(twos) * math.log(2) + ratio * _horner(_ATANH_SERIES, ratio * ratio)


@in_order
def log1p(x: float) -> float:
    """For x of at least 0."""
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded
