"""Residuals as combinations of a few vectors of bytes, for sweeps over hard calls.

A processor multiplies bytes four times as fast as float32, and sums them exactly. One byte is too
coarse for a residual r, but not for what is left of it once the fit's last residuals have predicted
it. So each r becomes ``r̂ = mixing @ digits``, and adds a row of digits only while

    ‖r − r̂‖ = √Σ_i (r_i − r̂_i)² / w_i

is above the error that is allowed. By Cauchy and Schwarz, ``|zᵀr − zᵀr̂| ≤ ‖r − r̂‖`` for each
centred column z of unit variance under the sample weights w. So the error is a bound.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from bigpen.data.hard_calls import row_bytes
from bigpen.engine.threads import in_threads

_LARGEST_DIGIT = 127
# Eight digits hold more than a float64 does.
_MOST_DIGITS = 8
# The earlier residuals that predict one. Three follow a parabola.
_PREDICTORS = 3


class Digits(NamedTuple):
    digits: np.ndarray  # (rows, padded samples) of int8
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
            lambda own: _encode_fit([residuals[k] for k in own], inverse, allowed[own]),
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


def _encode_fit(residuals: list[np.ndarray], inverse: np.ndarray, allowed: np.ndarray) -> Digits:
    n, rows = len(inverse), []
    mixing = np.zeros((len(residuals), _MOST_DIGITS * len(residuals)))
    errors = np.empty(len(residuals))
    recent: deque[tuple[int, np.ndarray]] = deque(maxlen=_PREDICTORS)  # positions, and their r̂
    for k, residual in enumerate(residuals):
        rest = residual.astype(np.float64)
        if recent:
            positions, decoded = (np.array(part) for part in zip(*recent, strict=True))
            shares = np.linalg.lstsq(decoded @ decoded.T, decoded @ rest, rcond=1e-10)[0]
            mixing[k] = shares @ mixing[positions]
            rest -= shares @ decoded
        before = len(rows)
        errors[k] = np.sqrt((rest * inverse) @ rest)
        while errors[k] > allowed[k] and len(rows) < before + _MOST_DIGITS:
            unit = mixing[k, len(rows)] = max(rest.max(), -rest.min()) / _LARGEST_DIGIT
            digit = np.rint(rest * (1 / unit))
            rows.append(digit.astype(np.int8))
            digit *= unit
            rest -= digit
            errors[k] = np.sqrt((rest * inverse) @ rest)
        if len(rows) > before:
            recent.append((k, residual - rest))
    digits = np.zeros((len(rows), 4 * row_bytes(n)), np.int8)
    for target, row in zip(digits, rows, strict=True):
        target[:n] = row
    return Digits(digits, mixing[:, : len(rows)], errors)
