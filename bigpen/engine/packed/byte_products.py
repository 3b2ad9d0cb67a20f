"""The product of a block of hard calls with many vectors of bytes, in exact integers.

It is a matrix product with a tile of sums in registers. A panel holds the codes of `_FEATURES`
features with their 32-bit words side by side, so that one load has 16 samples of each of several
features. Shifting by 2s and masking leaves the samples s, s + 4, s + 8 and s + 12 as four bytes,
which one instruction multiplies by four digits and adds up. Missing calls count as 3 there, and
are corrected afterwards.
"""

from typing import NamedTuple, Self

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from bigpen.data.hard_calls import MISSING_CODE
from bigpen.data.jit import borrowing, compiled
from bigpen.engine.intrinsics import ones_in
from bigpen.engine.packed.vectors import (
    HAS_AVX2,
    HAS_VNNI,
    I8,
    I16,
    I32,
    I64,
    Builder,
    address_of,
    constants,
    written_in_llvm,
)

# The tile: 32-bit sums in a vector, vectors of features, and rows of digits, all in registers.
_WIDTH, _VECTORS, _ROWS = (16, 4, 6) if HAS_VNNI else (8, 2, 4)
_FEATURES = _WIDTH * _VECTORS
# With more samples, a sum of codes times digits could overflow 32 bits.
_MOST_SAMPLES = 2**31 // (MISSING_CODE * 127)
# Digits of one sample that are summed as one vector.
_RUN = 64
_LOW_BITS = np.uint64(0x5555555555555555)


def is_available(n: int) -> bool:
    return HAS_AVX2 and n <= _MOST_SAMPLES


class Operand(NamedTuple):
    """The digits, in the two orders that the kernel reads them in."""

    by_shift: np.ndarray  # (rows, samples), with each 16 samples in the order of the shifts
    by_sample: np.ndarray  # (samples, rows)

    @classmethod
    def of(cls, digits: np.ndarray) -> Self:
        count, n = digits.shape
        by_shift = digits.reshape(count, n // 16, 4, 4).transpose(0, 1, 3, 2).reshape(count, n)
        by_sample = np.zeros((n, count + -count % _RUN), np.int8)  # whole vectors
        by_sample[:, :count] = digits.T
        return cls(np.ascontiguousarray(by_shift), by_sample)


def _add_dots(build: Builder, sums: ir.Value, codes: ir.Value, digits: ir.Value) -> ir.Value:
    """Add to each 32-bit sum the products of its four unsigned codes and four signed digits."""
    if HAS_VNNI:
        return build.call("llvm.x86.avx512.vpdpbusd.512", sums.type, sums, codes, digits)
    as_bytes = (build.code.bitcast(x, ir.VectorType(I8, 32)) for x in (codes, digits))
    pairs = build.call("llvm.x86.avx2.pmadd.ub.sw", ir.VectorType(I16, 16), *as_bytes)
    fours = build.call("llvm.x86.avx2.pmadd.wd", sums.type, pairs, constants(I16, [1] * 16))
    return build.code.add(sums, fours)


@written_in_llvm
def _tile(
    build: Builder, panel: ir.Value, rows: ir.Value, words: ir.Value, result: ir.Value
) -> None:
    """Fill in (`_ROWS`, `_FEATURES`) sums. `rows` holds the address of each row of digits."""
    code, vector = build.code, ir.VectorType(I32, _WIDTH)
    starts = [build.load(build.address(rows, row, 8), I64) for row in range(_ROWS)]
    sums = [[build.variable(vector) for _ in range(_VECTORS)] for _ in range(_ROWS)]
    mask = constants(I32, [0x03030303] * _WIDTH)
    with cgutils.for_range(code, code.mul(words, I64(4))) as loop:
        word = build.address(panel, code.lshr(loop.index, I64(2)), 4 * _FEATURES)
        shift = code.shl(code.and_(code.trunc(loop.index, I32), I32(3)), I32(1))
        shifts = build.broadcast(shift, _WIDTH)
        packed = [build.load(build.address(word, k, 4 * _WIDTH), vector) for k in range(_VECTORS)]
        codes = [code.and_(code.lshr(own, shifts), mask) for own in packed]
        for start, row_sums in zip(starts, sums, strict=True):
            digits = build.broadcast(build.load(build.address(start, loop.index, 4), I32), _WIDTH)
            for own, total in zip(codes, row_sums, strict=True):
                code.store(_add_dots(build, code.load(total), own, digits), total)
    for k, total in enumerate(total for row_sums in sums for total in row_sums):
        build.store(code.load(total), build.address(result, k, 4 * _WIDTH))


@written_in_llvm
def _sum_run(
    build: Builder,
    start: ir.Value,
    stride: ir.Value,
    samples: ir.Value,
    count: ir.Value,
    result: ir.Value,
) -> None:
    """Sum `_RUN` neighbouring digits over the listed samples."""
    code, total = build.code, build.variable(ir.VectorType(I32, _RUN))
    with cgutils.for_range(code, count) as loop:
        sample = build.load(build.address(samples, loop.index, 8), I64)
        digits = build.load(build.address(start, sample, stride), ir.VectorType(I8, _RUN))
        code.store(code.add(code.load(total), code.sext(digits, ir.VectorType(I32, _RUN))), total)
    build.store(code.load(total), result)


@compiled
def imputed_products(codes: np.ndarray, means: np.ndarray, operand: Operand) -> np.ndarray:
    """``X @ digitsᵀ``, where X has each feature's mean for its missing calls."""
    words, long_words = codes.view(np.uint32), codes.view(np.uint64)
    count, length, n_rows = len(words), words.shape[1], len(operand.by_shift)
    products = np.empty((count, n_rows))
    panel, tile = np.zeros((length, _FEATURES), np.uint32), np.empty((_ROWS, _FEATURES), np.int32)
    rows, samples = np.empty(_ROWS, np.int64), np.empty(16 * length, np.int64)
    masks = np.empty((2, length // 4 + 2), np.uint64)
    sums = np.empty(operand.by_sample.shape[1], np.int32)
    for first in range(0, count, _FEATURES):
        size = min(_FEATURES, count - first)
        _fill_panel(words[first : first + size], panel)
        for row in range(0, n_rows, _ROWS):
            for k in range(_ROWS):  # the last tile repeats a row
                rows[k] = address_of(operand.by_shift[min(row + k, n_rows - 1)])
            _tile((address_of(panel), address_of(rows), length, address_of(tile)))
            for j in range(size):
                for k in range(min(_ROWS, n_rows - row)):
                    products[first + j, row + k] = tile[k, j]
        for j in range(first, first + size):
            missing = _list_missing(long_words[j], masks, samples)
            _sum_rows(operand.by_sample, samples[:missing], sums)
            for k in range(n_rows):
                products[j, k] += (means[j] - MISSING_CODE) * sums[k]
    return products


@borrowing
def _fill_panel(words: np.ndarray, panel: np.ndarray) -> None:
    """Transpose, in runs short enough that the panel's part stays in the cache."""
    for start in range(0, len(panel), 64):
        part = panel[start : start + 64]
        for j in range(len(words)):
            row = words[j, start:]
            for k in range(len(part)):
                part[k, j] = row[k]


@borrowing
def _list_missing(words: np.ndarray, masks: np.ndarray, samples: np.ndarray) -> int:
    """Fill in the samples whose call is missing, and return their number. `masks` is room.

    A branch on each word would be mispredicted, so the few words that matter are listed first.
    """
    one, pairs = np.uint64(1), len(words) // 2
    marks, places = masks[0], masks[1]
    for k in range(pairs):  # two words share one mask: the even bits and the odd
        even, odd = words[2 * k], words[2 * k + 1]
        marks[k] = (even & (even >> one) & _LOW_BITS) | (odd & (odd << one) & ~_LOW_BITS)
    last = words[len(words) - 1]
    marks[pairs] = (last & (last >> one) & _LOW_BITS) * np.uint64(len(words) % 2)
    marked = np.uint64(0)
    for k in range(pairs + 1):
        places[marked] = k
        marked += np.uint64(marks[k] != 0)
    count = 0
    for k in range(marked):
        mark = marks[places[k]]
        while mark:
            bit = ones_in((mark - one) & ~mark)
            samples[np.uint64(count)] = 64 * np.int64(places[k]) + 32 * (bit & 1) + (bit >> 1)
            count += 1
            mark &= mark - one
    return count


@borrowing
def _sum_rows(by_sample: np.ndarray, samples: np.ndarray, sums: np.ndarray) -> None:
    """The sums are taken `_RUN` at a time, which stay in registers."""
    for first in range(0, len(sums), _RUN):
        start, stride = address_of(by_sample) + first, by_sample.shape[1]
        _sum_run((start, stride, address_of(samples), len(samples), address_of(sums) + 4 * first))


@compiled
def count_codes(codes: np.ndarray) -> np.ndarray:
    """How many calls of each feature are 1, 2 and missing, in three rows."""
    words = codes.view(np.uint64)
    counts = np.empty((3, len(words)))
    for j in range(len(words)):
        row = words[j]
        odd = high = both = 0
        for k in range(len(row)):
            low_bits, high_bits = row[k] & _LOW_BITS, (row[k] >> np.uint64(1)) & _LOW_BITS
            odd += ones_in(low_bits)
            high += ones_in(high_bits)
            both += ones_in(low_bits & high_bits)
        counts[0, j], counts[1, j], counts[2, j] = odd - both, high - both, both
    return counts
