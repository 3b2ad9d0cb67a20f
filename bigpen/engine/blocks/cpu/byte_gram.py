"""A Gram matrix from values that are rounded to bytes, at a fraction of the cost of float32.

Within a run of samples, row j is ``scale_j × digits_j``, where its largest value is the digit 127.
The rounding errors are independent, so a correlation is off by about 0.01 / √n. That will do for a
matrix that only steers a solver, and the result is positive semidefinite whatever the errors are.
"""

from collections.abc import Sequence

import numpy as np

from bigpen.data.hard_calls import row_bytes
from bigpen.data.jit import borrowing, compiled
from bigpen.engine.blocks.cpu import lookups
from bigpen.engine.blocks.cpu.byte_tiles import (
    DIGIT_SHIFT,
    FEATURES,
    ROWS,
    SMALL_DIGIT,
    fill_panel,
    tile_of_digits,
    tile_of_small_digits,
)
from bigpen.engine.blocks.cpu.vectors import HAS_AVX2, HAS_VNNI, address_of
from bigpen.engine.device import Device

# Samples that share a scale. Even a lone outlier then leaves the others an error of only 1%.
RUN = 2048
_LARGEST_DIGIT = 127
_STRIP = 32
# Twice the first is still a digit, and twice the second a small one. The second divides the first.
_LARGEST_ROOT, _SMALL_ROOT = 63, SMALL_DIGIT // 2
# Small digits may shift this share of the weight, which is about what a fold's own samples do.
_MOST_SHIFTED = 0.12
# With fewer multiply-adds than this, float32 takes less time than compiling these kernels would.
_LEAST_WORK = 2e10


def is_worthwhile(count: int, n: int, device: Device) -> bool:
    return device.name == "cpu" and HAS_AVX2 and count * count * n >= _LEAST_WORK


def rounded_gram(
    parts: Sequence[np.ndarray],
    means: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
    samples: slice,
) -> np.ndarray:
    """``Z diag(weights) Zᵀ`` over some samples. The parts are rows without missing cells."""
    count = len(factors)
    digits, scales = np.empty((count, RUN), np.int8), np.empty(count, np.float32)
    gram = np.zeros((count, count), np.float32)
    for first in range(samples.start, samples.stop, RUN):
        run = slice(first, min(first + RUN, samples.stop))
        roots, span = np.sqrt(weights[run]), slice(0, 0)
        for rows in parts:
            span = slice(span.stop, span.stop + len(rows))
            rows, start = (rows, first) if rows.flags.c_contiguous else (rows[:, run].copy(), 0)
            round_rows(rows, start, means[span], roots, digits[span], scales[span])
        add_gram(digits, (scales * factors).astype(np.float32), False, gram)
    mirror(gram)
    return gram


def roundable(weights: np.ndarray, largest_root: int = _LARGEST_ROOT) -> np.ndarray:
    """The nearest weights for which `gram_of_codes` is exact on known hard calls."""
    unit = np.sqrt(weights.max()) / largest_root
    return (np.rint(np.sqrt(weights) / unit) * unit) ** 2


def quickest(weights: np.ndarray) -> np.ndarray:
    """`roundable` weights, and if those are near enough, ones that make small digits."""
    coarse = roundable(weights, _SMALL_ROOT)
    is_near = abs(coarse - weights).sum() <= _MOST_SHIFTED * weights.sum()
    return coarse if is_near and not HAS_VNNI else roundable(weights)


def gram_of_codes(
    codes: np.ndarray,
    coding: int,
    tables: np.ndarray,
    rests: np.ndarray,
    factors: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """``Z diag(weights) Zᵀ``, where Z is `factors` times the values of `lookups` less `rests`.

    The values lie within ±2. They are whole numbers for hard calls, and the roots of the weights
    become whole numbers too. The rests δ are taken out afterwards: with F the digits and u their
    weighted sums, the result is ``FFᵀ − δuᵀ − uδᵀ + δδᵀ Σ weights``.
    """
    may_be_small = coding == lookups.CALLS and not HAS_VNNI
    are_small = may_be_small and np.allclose(roundable(weights, _SMALL_ROOT), weights, atol=0)
    count, unit = len(codes), np.sqrt(weights.max()) / (_SMALL_ROOT if are_small else _LARGEST_ROOT)
    roots = np.zeros(4 * row_bytes(len(weights)), np.float32)
    roots[: len(weights)] = np.rint(np.sqrt(weights) / unit)
    gram, sums = np.zeros((count, count), np.float32), np.zeros(count)
    scales = (unit * factors).astype(np.float32)
    for first in range(0, len(roots), RUN):
        run = roots[first : first + RUN]
        digits = np.empty((count, len(run)), np.int8)
        skipped = first * lookups.CODINGS[coding].bits // 8
        lookups.round_codes(codes, coding, tables, skipped, run, digits, sums)
        add_gram(digits, scales, are_small, gram)
    sums = (sums - rests * float(np.sum(roots.astype(float) ** 2)) / 2) * unit**2
    _take_out(gram, (rests * factors).astype(np.float32), (sums * factors).astype(np.float32))
    mirror(gram)
    return gram


@compiled
def _take_out(gram: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """Subtract ``first secondᵀ`` and its transpose from the upper triangle."""
    for j in range(len(gram)):
        row, own_first, own_second = gram[j, j:], first[j:], second[j:]
        for k in range(len(row)):
            row[k] -= own_first[0] * own_second[k] + own_second[0] * own_first[k]


@compiled
def round_rows(
    rows: np.ndarray,
    first: int,
    means: np.ndarray,
    roots: np.ndarray,
    digits: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Round ``(rows − means) × roots`` in the run of samples that begins at `first`."""
    values = np.empty(len(roots), np.float32)
    bits = values.view(np.int32)
    for j in range(len(rows)):
        row, target, mean = rows[j, first:], digits[j], means[j]
        for i in range(len(values)):
            values[i] = (row[i] - mean) * roots[i]
        # Without their signs, floats are in the order of their bits, and that maximum vectorizes.
        top = np.int32(0)
        for i in range(len(values)):
            top = max(top, np.int32(bits[i] & 0x7FFFFFFF))
        largest = np.int32(top).view(np.float32)
        scales[j] = largest / _LARGEST_DIGIT
        factor = np.float32(_LARGEST_DIGIT / largest if largest > 1e-35 else 0)
        for i in range(len(values)):
            target[i] = np.int32(np.rint(values[i] * factor))
        for i in range(len(values), len(target)):
            target[i] = 0


@compiled
def add_gram(digits: np.ndarray, scales: np.ndarray, are_small: bool, gram: np.ndarray) -> None:
    """Add the products of the rows to the upper triangle. Some cells below it get theirs too."""
    words, count = digits.view(np.uint32), len(digits)
    panel, tile = (
        np.zeros((words.shape[1], FEATURES), np.uint32),
        np.empty((ROWS, FEATURES), np.int32),
    )
    rows, excess = np.empty(ROWS, np.int64), np.empty(count, np.int32)
    for j in range(count):
        excess[j] = (SMALL_DIGIT if are_small else DIGIT_SHIFT) * _total(digits[j])
    for first in range(0, count, FEATURES):
        end = min(first + FEATURES, count)
        fill_panel(words[first:end], panel)
        for row in range(0, end, ROWS):
            for k in range(ROWS):  # the last tile repeats a row
                rows[k] = address_of(digits[min(row + k, end - 1)])
            arguments = address_of(panel), address_of(rows), len(panel), address_of(tile)
            if are_small:
                tile_of_small_digits(arguments)
            else:
                tile_of_digits(arguments)
            for j in range(row, min(row + ROWS, end)):
                sums, target, others = tile[j - row], gram[j, first:end], scales[first:end]
                for k in range(len(target)):
                    target[k] += np.float32(np.int32(sums[k] - excess[j])) * scales[j] * others[k]


@compiled
def mirror(gram: np.ndarray) -> None:
    """Copy the upper triangle to the lower, in strips that stay in the cache."""
    for first in range(0, len(gram), _STRIP):
        for j in range(first, len(gram)):
            for k in range(first, min(first + _STRIP, j)):
                gram[j, k] = gram[k, j]


@borrowing
def _total(digits: np.ndarray) -> np.int32:
    total = np.int32(0)
    for i in range(len(digits)):
        total = np.int32(total + digits[i])
    return total
