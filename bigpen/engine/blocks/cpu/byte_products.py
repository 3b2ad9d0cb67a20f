"""The product of a block of hard calls with many vectors of bytes, in exact integers.

It is made of `byte_tiles`. Missing calls count as 3 there, and are corrected afterwards.
"""

from typing import NamedTuple, Self

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from bigpen.data.hard_calls import MISSING_CODE
from bigpen.data.jit import borrowing, compiled
from bigpen.engine.blocks.cpu.byte_tiles import FEATURES, ROWS, fill_panel, tile_of_calls
from bigpen.engine.blocks.cpu.vectors import (
    HAS_AVX2,
    I8,
    I32,
    I64,
    Builder,
    address_of,
    written_in_llvm,
)
from bigpen.engine.intrinsics import ones_in

# With more samples, a sum of codes times digits could overflow 32 bits.
_MOST_SAMPLES = 2**31 // (MISSING_CODE * 127)
# Digits of one sample that are summed as one vector.
_RUN = 64
_LOW_BITS = np.uint64(0x5555555555555555)


def is_available(n: int) -> bool:
    return HAS_AVX2 and n <= _MOST_SAMPLES


class Operand(NamedTuple):
    """The digits, in the two orders that the kernel reads them in."""

    in_order: np.ndarray  # (rows, padded samples), in the order in which the tiles meet the samples
    by_sample: np.ndarray  # (samples, rows)
    owners: np.ndarray  # per row: which of several fits it belongs to
    sums: np.ndarray  # per row

    @classmethod
    def of(
        cls, digits: np.ndarray, in_order: np.ndarray, owners: np.ndarray, sums: np.ndarray
    ) -> Self:
        count, n = digits.shape
        by_sample = np.zeros((n, count + -count % _RUN), np.int8)  # whole vectors
        by_sample[:, :count] = digits.T
        return cls(np.ascontiguousarray(in_order), by_sample, owners, sums)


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
def centred_products(codes: np.ndarray, means: np.ndarray, operand: Operand) -> np.ndarray:
    """``(X − means) @ digitsᵀ`` over the known calls. The means are (features, owners)."""
    words, long_words = codes.view(np.uint32), codes.view(np.uint64)
    count, length, n_rows = len(words), words.shape[1], len(operand.in_order)
    products = np.empty((count, n_rows))
    panel, tile = np.zeros((length, FEATURES), np.uint32), np.empty((ROWS, FEATURES), np.int32)
    rows, samples = np.empty(ROWS, np.int64), np.empty(16 * length, np.int64)
    masks = np.empty((2, length // 4 + 2), np.uint64)
    sums = np.empty(operand.by_sample.shape[1], np.int32)
    for first in range(0, count, FEATURES):
        size = min(FEATURES, count - first)
        fill_panel(words[first : first + size], panel)
        for row in range(0, n_rows, ROWS):
            for k in range(ROWS):  # the last tile repeats a row
                rows[k] = address_of(operand.in_order[min(row + k, n_rows - 1)])
            tile_of_calls((address_of(panel), address_of(rows), length, address_of(tile)))
            for j in range(size):
                for k in range(min(ROWS, n_rows - row)):
                    products[first + j, row + k] = tile[k, j]
        for j in range(first, first + size):
            missing = _list_missing(long_words[j], masks, samples)
            sum_rows(operand.by_sample, samples[:missing], sums)
            for k in range(n_rows):
                mean = means[j, operand.owners[k]]
                products[j, k] -= MISSING_CODE * sums[k] + mean * (operand.sums[k] - sums[k])
    return products


@borrowing
def _list_missing(words: np.ndarray, masks: np.ndarray, samples: np.ndarray) -> int:
    """Fill in the samples whose call is missing, and return their number. `masks` is scratch.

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
def sum_rows(by_sample: np.ndarray, samples: np.ndarray, sums: np.ndarray) -> None:
    """The sums are taken `_RUN` at a time, which stay in registers."""
    for first in range(0, len(sums), _RUN):
        start, stride = address_of(by_sample) + first, by_sample.shape[1]
        _sum_run((start, stride, address_of(samples), len(samples), address_of(sums) + 4 * first))


def count_codes(codes: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    """How many calls of each feature are 1, 2 and missing among some samples, in three rows."""
    bits = np.zeros((4 * codes.shape[1], 2), bool)
    bits[: len(is_counted), 0] = is_counted
    return _count_codes(codes, np.packbits(bits, bitorder="little").view(np.uint64))


@compiled
def _count_codes(codes: np.ndarray, mask: np.ndarray) -> np.ndarray:
    words = codes.view(np.uint64)
    counts = np.empty((3, len(words)))
    for j in range(len(words)):
        row = words[j]
        odd = high = both = 0
        for k in range(len(row)):
            low_bits, high_bits = row[k] & mask[k], (row[k] >> np.uint64(1)) & mask[k]
            odd += ones_in(low_bits)
            high += ones_in(high_bits)
            both += ones_in(low_bits & high_bits)
        counts[0, j], counts[1, j], counts[2, j] = odd - both, high - both, both
    return counts
