"""Fused loops for two steps that take NumPy many passes over a block. They are shortcuts only.

The array code beside their callers gives the same result, on any device.
"""

import numpy as np

from bigpen.data.jit import compiled
from bigpen.data.lazy import MISSING_INT8


def suits(values: object) -> bool:
    """Whether these are contiguous host values of a type that is worth compiling for."""
    if not isinstance(values, np.ndarray):
        return False
    return values.flags.c_contiguous and values.dtype in (np.int8, np.float32, np.float64)


@compiled
def dense_moments(values: np.ndarray, masked: bool, weights: np.ndarray) -> np.ndarray:
    """The rows of a moments tile."""
    count, n = values.shape
    result, gap = np.empty((5, count)), MISSING_INT8 if masked else np.nan
    for j in range(count):
        row = values[j]
        seen = first = second = missing = 0.0
        for i in range(n):
            x = np.float64(row[i])
            absent = (x != x) | (x == gap)
            seen += 0.0 if absent else weights[i]
            first += 0.0 if absent else weights[i] * x
            missing += 1.0 if absent else 0.0
        mean = first / seen if seen > 0 else first
        for i in range(n):
            x = np.float64(row[i])
            second += 0.0 if (x != x) | (x == gap) else weights[i] * (x - mean) ** 2
        result[0, j], result[1, j], result[2, j] = seen, mean, second
        result[3, j], result[4, j] = missing, n
    return result


@compiled
def fill_calls(calls: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """int8 as floats of the type of `mean`, which takes the place of missing values."""
    result = np.empty(calls.shape, mean.dtype)
    for j in range(len(calls)):
        source, target, fill = calls[j], result[j], mean[j]
        for i in range(len(source)):
            target[i] = fill if source[i] == MISSING_INT8 else np.float32(source[i])
    return result
