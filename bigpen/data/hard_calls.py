"""Hard genotype calls at two bits each: 0, 1 or 2 copies of the counted allele, and 3 for missing.

Each feature is a row of bytes. Sample i is in byte ``i // 4``, from bit ``2 (i % 4)`` up. Zeros
fill each row up to whole 64-bit words.
"""

from functools import cache

import numpy as np

from bigpen.data.arrays import MISSING_INT8
from bigpen.data.jit import compiled

MISSING_CODE = 3
_SHIFTS = np.arange(0, 8, 2)
_CODES = np.arange(256)[:, None] >> _SHIFTS & 3  # the four codes of each byte
_AS_INT8 = np.where(_CODES == MISSING_CODE, MISSING_INT8, _CODES).astype(np.int8).view(np.uint32)
_KEEPS = np.arange(16)[:, None] >> np.arange(4) & 1  # which of a byte's samples are kept
_KEPT_BITS = (2 * _KEEPS.sum(axis=1)).astype(np.uint8)
# Times this, the lowest bits of a word's four bytes come together in its highest byte.
_GATHER_BITS = 0x01020408


def row_bytes(n: int) -> int:
    return 8 * -(-n // 32)


def pack(values: np.ndarray, masked: bool) -> np.ndarray:
    """(features, samples) of 0, 1, 2 and missing: NaN, or `MISSING_INT8` if `masked`."""
    codes = np.zeros((len(values), row_bytes(values.shape[1])), np.uint8)
    _pack(np.ascontiguousarray(values), masked, codes)
    return codes


def unpack(codes: np.ndarray, n: int) -> np.ndarray:
    """As int8, with `MISSING_INT8` for a missing call."""
    return _AS_INT8.ravel().take(codes).view(np.int8)[:, :n]


def recode(rows: np.ndarray, meaning: list[int], n: int, samples: np.ndarray | None) -> np.ndarray:
    """Some of the n samples of rows in another code of two bits, where c stands for meaning[c]."""
    if samples is not None and np.any(np.diff(samples) <= 0):
        values = unpack(recode(rows, meaning, n, None), n).take(samples, axis=1)
        return pack(values, masked=True)
    is_kept = np.zeros(4 * rows.shape[1], bool)
    is_kept[slice(n) if samples is None else samples] = True
    patterns = (is_kept.view(np.uint32) * np.uint32(_GATHER_BITS) >> 24).astype(np.uint8)
    count = int(np.count_nonzero(is_kept))
    words = np.zeros((len(rows), row_bytes(count) // 4), np.uint32)
    _compress(rows, patterns, _KEPT_BITS.take(patterns), _moved_together(*meaning), words)
    return words.view(np.uint8)


@cache
def _moved_together(*meaning: int) -> np.ndarray:
    """For each pattern of kept samples and each byte: the kept codes, side by side."""
    places = 2 * (np.cumsum(_KEEPS, axis=1) - _KEEPS)
    return ((_KEEPS << places) @ np.array(meaning)[_CODES].T).astype(np.uint8)


@compiled
def _pack(values: np.ndarray, masked: bool, codes: np.ndarray) -> None:
    n = values.shape[1]
    own = np.zeros(4 * codes.shape[1], np.uint8)
    quads = own.view(np.uint32)
    for j in range(len(values)):
        row, target = values[j], codes[j]
        for i in range(n):
            is_one, is_two = row[i] == 1, row[i] == 2
            is_missing = (row[i] != row[i]) | (masked & (row[i] == MISSING_INT8))
            own[i] = is_one + 2 * is_two + MISSING_CODE * is_missing
        for k in range(len(quads)):
            target[k] = quads[k] | quads[k] >> 6 | quads[k] >> 12 | quads[k] >> 18


@compiled
def _compress(
    rows: np.ndarray, patterns: np.ndarray, widths: np.ndarray, table: np.ndarray, words: np.ndarray
) -> None:
    """Append the bits that the table gives for each byte, and write them out 32 at a time."""
    for j in range(len(rows)):
        row, target = rows[j], words[j]
        waiting = count = written = np.uint64(0)
        for k in range(len(row)):
            waiting |= np.uint64(table[patterns[k], row[k]]) << count
            count += np.uint64(widths[k])
            if count >= np.uint64(32):
                target[written] = waiting
                written += np.uint64(1)
                waiting >>= np.uint64(32)
                count -= np.uint64(32)
        if count:
            target[written] = waiting
