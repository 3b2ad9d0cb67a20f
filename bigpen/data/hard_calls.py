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
_LOW_BITS = np.uint64(0x5555555555555555)  # of each code in a word
# A word holds 32 codes, so five moves of 1, 2, 4, 8 and 16 places take one anywhere.
_MOVES = 5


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
    is_kept = np.zeros(4 * row_bytes(n), bool)
    is_kept[slice(n) if samples is None else samples] = True
    words = np.zeros((len(rows), row_bytes(int(np.count_nonzero(is_kept))) // 8), np.uint64)
    patterns = np.array(meaning, np.uint64) * _LOW_BITS
    _compress(np.ascontiguousarray(rows), patterns, *_plan_moves(is_kept), words)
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
def _plan_moves(is_kept: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each word: the mask of its kept codes, those of the codes in each move, and their bits.

    A code goes down by as many places as are dropped below it, one binary digit of that at a time.
    """
    count = len(is_kept) // 32
    kept, widths = np.zeros(count, np.uint64), np.zeros(count, np.uint64)
    moving = np.zeros((_MOVES, count), np.uint64)
    for k in range(count):
        dropped = 0
        for place in range(32):
            if not is_kept[32 * k + place]:
                dropped += 1
                continue
            kept[k] |= np.uint64(3) << np.uint64(2 * place)
            for move in range(_MOVES):
                now = place - dropped % (1 << move)
                moving[move, k] |= np.uint64(3 * (dropped >> move & 1)) << np.uint64(2 * now)
        widths[k] = 2 * (32 - dropped)
    return kept, moving, widths


@compiled
def _compress(
    rows: np.ndarray,
    patterns: np.ndarray,
    kept: np.ndarray,
    moving: np.ndarray,
    widths: np.ndarray,
    words: np.ndarray,
) -> None:
    """``patterns[c]`` is a word full of what the code c stands for."""
    own, one, full = np.zeros(len(kept), np.uint64), np.uint64(1), np.uint64(64)
    own_bytes, (of_0, of_1, of_2, of_3) = own.view(np.uint8), patterns
    for j in range(len(rows)):
        row, target = rows[j], words[j]
        for k in range(len(row)):
            own_bytes[k] = row[k]
        for k in range(len(own)):
            low, high = own[k] & _LOW_BITS, own[k] >> one & _LOW_BITS
            low, high = low | low << one, high | high << one
            below, above = of_1 & low | of_0 & ~low, of_3 & low | of_2 & ~low
            own[k] = (above & high | below & ~high) & kept[k]
        for move in range(_MOVES):
            masks, distance = moving[move], np.uint64(2 << move)
            for k in range(len(own)):
                own[k] = own[k] & ~masks[k] | (own[k] & masks[k]) >> distance
        waiting = count = written = np.uint64(0)
        for k in range(len(own)):
            waiting |= own[k] << count
            if count + widths[k] >= full:
                target[written] = waiting
                written += one
                waiting = own[k] >> one >> (full - one - count)  # a shift by 64 is not defined
            count = (count + widths[k]) % full
        if count:
            target[written] = waiting
