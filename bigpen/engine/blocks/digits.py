"""Residuals as combinations of a few vectors of bytes, for sweeps over hard calls.

A processor multiplies bytes four times as fast as float32, and sums them exactly. One byte is too
coarse for a residual r, but a fit's residuals along a stretch are nearly of low rank. So they
become ``r̂ = mixing @ digits``, by matching pursuit: what is left of the worst one is rounded to a
row of bytes, and that row is taken out of them all. This goes on while any

    ‖r − r̂‖ = √Σ_i (r_i − r̂_i)² / w_i

is above the error that is allowed. By Cauchy and Schwarz, ``|zᵀr − zᵀr̂| ≤ ‖r − r̂‖`` for each
centred column z of unit variance under the sample weights w. So the error is a bound.
"""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import compiled
from bigpen.engine.threads import in_threads

_LARGEST_DIGIT = 127
# Eight digits hold more than a float64 does.
_MOST_DIGITS = 8


class Digits(NamedTuple):
    digits: np.ndarray  # (rows, samples) of int8
    mixing: np.ndarray  # (residuals, rows)
    errors: np.ndarray  # per residual: ‖r − r̂‖


def encode(
    residuals: np.ndarray, fits: np.ndarray, weights: np.ndarray, allowed: np.ndarray, threads: int
) -> Digits:
    """`residuals` has a row for each, and `fits` says whose they are."""
    inverse = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
    by_fit = [np.flatnonzero(fits == fit) for fit in np.unique(fits)]
    parts = list(
        in_threads(
            lambda own: _encode_fit(
                residuals[own].astype(float, copy=False), inverse, allowed[own]
            ),
            by_fit,
            threads,
        )
    )
    digits = np.concatenate([part.digits for part in parts])
    mixing, errors = np.zeros((len(residuals), len(digits))), np.empty(len(residuals))
    first = 0
    for own, part in zip(by_fit, parts, strict=True):
        mixing[own, first : first + len(part.digits)] = part.mixing
        errors[own] = part.errors
        first += len(part.digits)
    return Digits(digits, mixing, errors)


def _encode_fit(rest: np.ndarray, inverse: np.ndarray, allowed: np.ndarray) -> Digits:
    (count, n), most = rest.shape, _MOST_DIGITS * len(rest)
    digits = np.zeros((most, n), np.int8)
    shares, errors = np.empty((most, count)), np.empty(count)
    rows = _pursue(np.ascontiguousarray(rest), inverse, allowed, digits, shares, errors)
    return Digits(digits[:rows].copy(), shares[:rows].T, errors)


@compiled
def _pursue(
    rest: np.ndarray,
    inverse: np.ndarray,
    allowed: np.ndarray,
    digits: np.ndarray,
    shares: np.ndarray,
    errors: np.ndarray,
) -> int:
    """Fill in rows of digits and each residual's share of them, and return how many there are."""
    count, n = rest.shape
    digit, weighted = np.zeros(n), np.zeros(n)
    squares = 1.0
    for row in range(len(digits) + 1):
        worst = 0
        for k in range(count):
            own, along, left = rest[k], 0.0, 0.0
            for i in range(n if row else 0):
                along += own[i] * weighted[i]
            share = shares[row - 1, k] = along / squares
            for i in range(n):
                own[i] -= share * digit[i]
                left += own[i] * own[i] * inverse[i]
            errors[k] = np.sqrt(left)
            if errors[k] / allowed[k] > errors[worst] / allowed[worst]:
                worst = k
        if row == len(digits) or not errors[worst] > allowed[worst]:
            break
        # Nonnegative floats are in the order of their bits, and a maximum of integers vectorizes.
        own, bits, top = rest[worst], digit.view(np.int64), 0
        for i in range(n):
            digit[i] = abs(own[i])
        for i in range(n):
            top = max(top, bits[i])
        bits[0] = top
        scale, target, squares = _LARGEST_DIGIT / digit[0], digits[row], 0.0
        for i in range(n):
            digit[i] = np.rint(scale * own[i])
            weighted[i] = digit[i] * inverse[i]
            squares += digit[i] * weighted[i]
            target[i] = np.int32(digit[i])
    return row
