"""Hard genotype calls at two bits each: 0, 1 or 2 copies of the counted allele, and 3 for missing.

Each feature is a row of bytes. Sample i is in byte ``i // 4``, from bit ``2 (i % 4)`` up. Zeros
fill each row up to whole 64-bit words.
"""

import numpy as np

from bigpen.data.arrays import MISSING_INT8
from bigpen.data.jit import compiled

MISSING_CODE = 3
_SHIFTS = np.arange(0, 8, 2)
_CODES = np.arange(256)[:, None] >> _SHIFTS & 3  # the four codes of each byte
_AS_INT8 = np.where(_CODES == MISSING_CODE, MISSING_INT8, _CODES).astype(np.int8).view(np.uint32)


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
    codes = np.array(meaning)[_CODES]
    if samples is not None and np.any(np.diff(samples) <= 0):
        values = unpack(recode(rows, meaning, n, None), n).take(samples, axis=1)
        return pack(values, masked=True)
    is_kept = np.zeros(4 * rows.shape[1], bool)
    is_kept[slice(n) if samples is None else samples] = True
    patterns = np.packbits(is_kept.reshape(-1, 4), axis=1, bitorder="little")[:, 0]
    # For each pattern of kept samples and each byte: the kept codes, moved together.
    keeps = np.arange(16)[:, None] >> np.arange(4) & 1
    places = 2 * (np.cumsum(keeps, axis=1) - keeps)
    table = ((keeps << places) @ codes.T).astype(np.uint8)
    count = int(is_kept.sum())
    words = np.zeros((len(rows), row_bytes(count) // 4), np.uint32)
    widths = (2 * keeps.sum(axis=1)).astype(np.uint8)[patterns]
    _compress(rows, patterns, widths, table, words)
    return words.view(np.uint8)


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
