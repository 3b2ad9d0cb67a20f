"""The product of a block of dosages with many vectors of bytes, in exact integers.

It is made of `byte_tiles`, once for each byte of the codes. A missing cell counts as its code
there, and is corrected afterwards.
"""

import numpy as np

from bigpen.data.jit import borrowing, compiled
from bigpen.engine.blocks.cpu.byte_products import Operand, sum_rows
from bigpen.engine.blocks.cpu.byte_tiles import (
    BYTE_SHIFT,
    FEATURES,
    ROWS,
    fill_panel,
    tile_of_bytes,
)
from bigpen.engine.blocks.cpu.vectors import address_of

# The samples of a panel. It stays in the cache, and its sums within 32 bits.
_RUN = 2048
# Samples that are searched for missing cells at once.
_SEARCHED = 64


@compiled
def centred_products(
    codes: np.ndarray, width: int, gaps: np.ndarray, means: np.ndarray, operand: Operand
) -> np.ndarray:
    """``(codes − means) @ digitsᵀ`` over the known cells. The means are (features, owners).

    The codes come as bytes, of which each has `width`.
    """
    wide = codes.view(np.uint16)
    count, (n_rows, n) = len(codes), operand.in_order.shape
    products = np.zeros((count, n_rows))
    plane, panel = np.zeros((FEATURES, _RUN), np.uint8), np.zeros((_RUN // 4, FEATURES), np.uint32)
    tile, rows = np.empty((ROWS, FEATURES), np.int32), np.empty(ROWS, np.int64)
    totals, words = np.empty((n_rows, FEATURES)), plane.view(np.uint32)
    samples, sums = np.empty(n, np.int64), np.empty(operand.by_sample.shape[1], np.int32)
    shift = BYTE_SHIFT * (1 + 256 * (width - 1))
    for first in range(0, count, FEATURES):
        size = min(FEATURES, count - first)
        totals.fill(0.0)
        for start in range(0, n, _RUN):
            length = min(_RUN, n - start)
            for byte in range(width):
                for j in range(size):
                    if width == 1:
                        _copy_byte(codes[first + j, start:], byte, plane[j, :length])
                    else:
                        _copy_byte(wide[first + j, start:], byte, plane[j, :length])
                fill_panel(words[:size], panel[: length // 4])
                for row in range(0, n_rows, ROWS):
                    for k in range(ROWS):  # the last tile repeats a row
                        rows[k] = address_of(operand.in_order[min(row + k, n_rows - 1)]) + start
                    tile_of_bytes(
                        (address_of(panel), address_of(rows), length // 4, address_of(tile))
                    )
                    for k in range(min(ROWS, n_rows - row)):
                        for j in range(FEATURES):
                            totals[row + k, j] += (256.0 if byte else 1.0) * tile[k, j]
        for j in range(first, first + size):
            missing = 0
            if gaps[j] and width == 1:
                missing = _list_missing(codes[j, :n], gaps[j], samples)
            elif gaps[j]:
                missing = _list_missing(wide[j, :n], gaps[j], samples)
            sum_rows(operand.by_sample, samples[:missing], sums)
            for k in range(n_rows):
                mean = means[j, operand.owners[k]]
                filled = totals[k, j - first] + (mean - gaps[j]) * sums[k]
                products[j, k] = filled + (shift - mean) * operand.sums[k]
    return products


@borrowing
def _copy_byte(codes: np.ndarray, byte: int, target: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = codes[i] >> 8 if byte else codes[i]


@borrowing
def _list_missing(codes: np.ndarray, gap: int, samples: np.ndarray) -> int:
    count = 0
    for first in range(0, len(codes), _SEARCHED):
        run, has_any = codes[first : first + _SEARCHED], False
        for i in range(len(run)):
            has_any |= run[i] == codes.dtype.type(gap)
        for i in range(len(run) if has_any else 0):
            if run[i] == gap:
                samples[count] = first + i
                count += 1
    return count
