"""From the probabilities of one variant of a BGEN file to dosages of its second allele.

A dosage is ``2 E[copies] / ploidy``, so it lies between 0 and 2 at any ploidy. It is summed in
whole numbers and divided once, so the dosages of an 8-bit file are exact multiples of 1/255.
"""

import deflate
import numpy as np
from numcodecs import zstd

from bigpen.data.jit import borrowing, compiled_exactly
from bigpen.io.readers.bgen.layout import PLAIN, ZLIB, Header

_IS_MISSING, _PLOIDY = 0x80, 0x3F
# Neither zlib nor zstd shrinks anything by more.
_MOST_COMPRESSION = 2**16


def decode(packed: bytes, header: Header, out: np.ndarray) -> None:
    """Fill `out` with the dosages. Raises ValueError for a damaged block."""
    block = _unpacked(packed, header)
    if header.layout == 1:
        if len(block) != 6 * len(out):
            raise ValueError("its probabilities have the wrong length")
        _from_triples(np.frombuffer(block, "<u2"), out)
    elif not _from_bits(np.frombuffer(block, np.uint8), out):
        raise ValueError("its probabilities do not fit its samples and alleles")


def _unpacked(packed: bytes, header: Header) -> bytearray:
    """Always of one type, so that each kernel is compiled once."""
    if header.compression == PLAIN:
        return bytearray(packed)
    size = 6 * header.n_samples
    if header.layout == 2:
        size, packed = int.from_bytes(packed[:4], "little"), packed[4:]
    if not 0 < size <= _MOST_COMPRESSION * len(packed):
        raise ValueError("its probabilities have an impossible length")
    try:
        if header.compression == ZLIB:
            return deflate.zlib_decompress(packed, size)
        return zstd.decompress(packed, bytearray(size))
    except (deflate.DeflateError, RuntimeError):
        raise ValueError("its probabilities cannot be unpacked") from None


@compiled_exactly
def _from_triples(triples: np.ndarray, out: np.ndarray) -> None:
    """BGEN 1.1. What three probabilities lack to 1 is that of no call, so 0/0 gives NaN."""
    for i in range(len(out)):
        none, one, two = float(triples[3 * i]), float(triples[3 * i + 1]), float(triples[3 * i + 2])
        out[i] = (one + 2 * two) / (none + one + two)


@compiled_exactly
def _from_bits(block: np.ndarray, out: np.ndarray) -> bool:
    """BGEN 1.2 and 1.3. False if the block cannot be that of ``len(out)`` samples."""
    n = len(out)
    if len(block) < 10 + n or _bits_at(block, 0, 32) != n:
        return False
    n_alleles, ploidies = _bits_at(block, 32, 16), block[8 : 8 + n]
    is_phased = block[8 + n] == 1
    bits = _bits_at(block, 8 * (9 + n), 8)
    numbers = block[10 + n :]
    if not 1 <= bits <= 32 or n_alleles == 0:
        return False
    if not (n_alleles == 2 and block[6] == 2 and block[7] == 2):
        alleles = np.zeros(_PLOIDY + 1, np.int64)
        return _any_variant(numbers, ploidies, n_alleles, is_phased, bits, alleles, out)
    if 8 * len(numbers) < 2 * n * bits:
        return False
    # Two numbers for each sample: P(0 copies) and P(1 copy), or each haplotype's P(first allele).
    one, weight = (1 << bits) - 1, 1 if is_phased else 2
    if bits == 8:
        _from_pairs(numbers, ploidies, one, weight, out)
    elif bits == 16:
        _from_pairs(numbers[: 4 * n].view(np.uint16), ploidies, one, weight, out)
    else:
        for i in range(n):
            first = _bits_at(numbers, 2 * i * bits, bits)
            second = _bits_at(numbers, (2 * i + 1) * bits, bits)
            dosage = max(0, 2 * one - weight * first - second) / one
            out[i] = np.nan if ploidies[i] & _IS_MISSING else dosage
    return True


@compiled_exactly
def _from_pairs(
    numbers: np.ndarray, ploidies: np.ndarray, one: int, weight: int, out: np.ndarray
) -> None:
    """The same in float32, which holds these whole numbers, so that the loop is vectorized."""
    whole, factor = np.float32(one), np.float32(weight)
    for i in range(np.uint64(len(out))):
        first, second = np.float32(numbers[i + i]), np.float32(numbers[i + i + np.uint64(1)])
        dosage = max(np.float32(0), whole + whole - factor * first - second) / whole
        out[i] = np.float32(np.nan) if ploidies[i] & _IS_MISSING else dosage


@borrowing
def _any_variant(
    numbers: np.ndarray,
    ploidies: np.ndarray,
    n_alleles: int,
    is_phased: bool,
    bits: int,
    alleles: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Each set of probabilities lacks its last, which is what the others lack to 1."""
    one, at = (1 << bits) - 1, 0
    for i in range(len(out)):
        ploidy, total = ploidies[i] & _PLOIDY, 0
        # A haplotype is stored as a genotype of ploidy 1 is.
        sets, size = (ploidy, 1) if is_phased else (min(ploidy, 1), ploidy)
        for _ in range(sets):
            alleles[:size] = 0
            rest = one
            while alleles[0] < n_alleles - 1:
                if at + bits > 8 * len(numbers):
                    return False
                probability = _bits_at(numbers, at, bits)
                at += bits
                rest -= probability
                total += probability * _copies(alleles, size)
                _next_genotype(alleles, size)
            total += max(rest, 0) * _copies(alleles, size)
        out[i] = np.nan if ploidies[i] & _IS_MISSING else 2 * total / (one * ploidy)
    return True


@borrowing
def _copies(alleles: np.ndarray, ploidy: int) -> int:
    copies = 0
    for k in range(ploidy):
        copies += alleles[k] == 1
    return copies


@borrowing
def _next_genotype(alleles: np.ndarray, ploidy: int) -> None:
    """In the order 0/0, 0/1, 1/1, 0/2, 1/2, 2/2."""
    k = 0
    while k < ploidy - 1 and alleles[k] == alleles[k + 1]:
        alleles[k] = 0
        k += 1
    alleles[k] += 1


@borrowing
def _bits_at(content: np.ndarray, start: int, bits: int) -> int:
    word = 0
    for k in range(((start & 7) + bits + 7) >> 3):
        word |= content[(start >> 3) + k] * (1 << 8 * k)
    return (word >> (start & 7)) & ((1 << bits) - 1)
