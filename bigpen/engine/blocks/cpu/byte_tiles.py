"""One tile of a matrix product of bytes, with its sums in registers and exact in 32 bits.

One factor is a panel: `FEATURES` rows with their 32-bit words side by side, so that one load has
four bytes of each of several features. The other is `ROWS` rows of signed bytes, the digits. One
instruction multiplies four unsigned bytes by four digits, and adds them up.
"""

from collections.abc import Callable
from functools import partial
from itertools import chain

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from bigpen.data.jit import borrowing
from bigpen.engine.blocks.cpu.vectors import (
    HAS_VNNI,
    I8,
    I16,
    I32,
    I64,
    Builder,
    constants,
    written_in_llvm,
)

# 32-bit sums in a vector, vectors of features, and rows of digits.
_WIDTH, _VECTORS, ROWS = (16, 4, 6) if HAS_VNNI else (8, 2, 4)
FEATURES = _WIDTH * _VECTORS
_VECTOR = ir.VectorType(I32, _WIDTH)
# What `tile_of_bytes` takes from each byte. Without VNNI, two products of 255 would overflow.
BYTE_SHIFT = 0 if HAS_VNNI else 128
# What `tile_of_digits` adds to each digit of the panel, since VNNI takes that factor as unsigned.
DIGIT_SHIFT = 128 - BYTE_SHIFT
# The largest of the small digits, and the words whose products with them fit in 16 bits.
SMALL_DIGIT, _SHORT_SUM = 14, 32


@written_in_llvm
def tile_of_calls(
    build: Builder, panel: ir.Value, rows: ir.Value, words: ir.Value, result: ir.Value
) -> None:
    """For a panel of two-bit codes, of which a word holds 16.

    Shifting by 2s and masking leaves the samples s, s + 4, s + 8 and s + 12 as four bytes.
    """
    code, mask = build.code, constants(I32, [0x03030303] * _WIDTH)

    def unsigned(step: ir.Value) -> list[ir.Value]:
        shift = code.shl(code.and_(code.trunc(step, I32), I32(3)), I32(1))
        shifts = build.broadcast(shift, _WIDTH)
        packed = _load_word(build, panel, code.lshr(step, I64(2)))
        return [code.and_(code.lshr(own, shifts), mask) for own in packed]

    _write_tile(build, unsigned, rows, code.mul(words, I64(4)), result)


@written_in_llvm
def tile_of_digits(
    build: Builder, panel: ir.Value, rows: ir.Value, words: ir.Value, result: ir.Value
) -> None:
    """For a panel of digits, each of which counts as `DIGIT_SHIFT` more."""
    load = _load_shifted if DIGIT_SHIFT else _load_word
    _write_tile(build, partial(load, build, panel), rows, words, result, is_signed=not DIGIT_SHIFT)


@written_in_llvm
def tile_of_small_digits(
    build: Builder, panel: ir.Value, rows: ir.Value, words: ir.Value, result: ir.Value
) -> None:
    """For AVX2 and digits within ±`SMALL_DIGIT`. Each of the panel counts as that much more.

    Short sums stay in 16 bits, which halves the instructions.
    """
    if HAS_VNNI:  # it is never called there, and has other vectors
        return
    code, as_bytes, pairs = build.code, ir.VectorType(I8, 32), ir.VectorType(I16, 16)
    starts = [build.load(build.address(rows, row, 8), I64) for row in range(ROWS)]
    totals = [build.variable(_VECTOR) for _ in range(ROWS * _VECTORS)]
    shift, ones = constants(I8, [SMALL_DIGIT] * 32), constants(I16, [1] * 16)
    with cgutils.for_range_slice(code, I64(0), words, I64(_SHORT_SUM)) as (first, _):
        end = code.add(first, I64(_SHORT_SUM))
        end = code.select(code.icmp_signed("<", end, words), end, words)
        sums = [[build.variable(pairs) for _ in range(_VECTORS)] for _ in range(ROWS)]
        with cgutils.for_range(code, end, first) as loop:
            vectors = _load_word(build, panel, loop.index)
            vectors = [code.add(code.bitcast(own, as_bytes), shift) for own in vectors]
            for start, row_sums in zip(starts, sums, strict=True):
                word = build.load(build.address(start, loop.index, 4), I32)
                digits = code.bitcast(build.broadcast(word, _WIDTH), as_bytes)
                for own, short in zip(vectors, row_sums, strict=True):
                    products = build.call("llvm.x86.avx2.pmadd.ub.sw", pairs, own, digits)
                    code.store(code.add(code.load(short), products), short)
        for short, total in zip(chain(*sums), totals, strict=True):
            fours = build.call("llvm.x86.avx2.pmadd.wd", _VECTOR, code.load(short), ones)
            code.store(code.add(code.load(total), fours), total)
    for k, total in enumerate(totals):
        build.store(code.load(total), build.address(result, k, 4 * _WIDTH))


@written_in_llvm
def tile_of_bytes(
    build: Builder, panel: ir.Value, rows: ir.Value, words: ir.Value, result: ir.Value
) -> None:
    """For a panel of unsigned bytes, each of which counts as `BYTE_SHIFT` less."""
    load = _load_shifted if BYTE_SHIFT else _load_word
    _write_tile(build, partial(load, build, panel), rows, words, result, is_signed=BYTE_SHIFT > 0)


@borrowing
def fill_panel(words: np.ndarray, panel: np.ndarray) -> None:
    """Transpose, in runs short enough that the panel's part stays in the cache."""
    for start in range(0, len(panel), 64):
        part = panel[start : start + 64]
        for j in range(len(words)):
            row = words[j, start:]
            for k in range(len(part)):
                part[k, j] = row[k]


def _write_tile(
    build: Builder,
    of_panel: Callable[[ir.Value], list[ir.Value]],
    rows: ir.Value,
    steps: ir.Value,
    result: ir.Value,
    is_signed: bool = False,
) -> None:
    """Fill in (`ROWS`, `FEATURES`) sums. `rows` holds the address of each row of digits."""
    code, add_dots = build.code, _add_signed_dots if is_signed else _add_dots
    starts = [build.load(build.address(rows, row, 8), I64) for row in range(ROWS)]
    sums = [[build.variable(_VECTOR) for _ in range(_VECTORS)] for _ in range(ROWS)]
    with cgutils.for_range(code, steps) as loop:
        vectors = of_panel(loop.index)
        for start, row_sums in zip(starts, sums, strict=True):
            digits = build.broadcast(build.load(build.address(start, loop.index, 4), I32), _WIDTH)
            for own, total in zip(vectors, row_sums, strict=True):
                code.store(add_dots(build, code.load(total), own, digits), total)
    for k, total in enumerate(total for row_sums in sums for total in row_sums):
        build.store(code.load(total), build.address(result, k, 4 * _WIDTH))


def _load_word(build: Builder, panel: ir.Value, index: ir.Value) -> list[ir.Value]:
    word = build.address(panel, index, 4 * FEATURES)
    return [build.load(build.address(word, k, 4 * _WIDTH), _VECTOR) for k in range(_VECTORS)]


def _load_shifted(build: Builder, panel: ir.Value, index: ir.Value) -> list[ir.Value]:
    """Flipping the top bits makes signed bytes unsigned by adding 128, or the reverse."""
    signs = constants(I32, [-0x7F7F7F80] * _WIDTH)
    return [build.code.xor(own, signs) for own in _load_word(build, panel, index)]


def _add_signed_dots(
    build: Builder, sums: ir.Value, signed: ir.Value, digits: ir.Value
) -> ir.Value:
    """`_add_dots` for AVX2, after the signs have moved to the digits."""
    kind = ir.VectorType(I8, 32)
    signed, digits = build.code.bitcast(signed, kind), build.code.bitcast(digits, kind)
    sizes, digits = (build.call("llvm.x86.avx2.psign.b", kind, x, signed) for x in (signed, digits))
    return _add_dots(build, sums, sizes, digits)


def _add_dots(build: Builder, sums: ir.Value, unsigned: ir.Value, digits: ir.Value) -> ir.Value:
    """Add to each 32-bit sum the products of its four unsigned bytes and four digits."""
    if HAS_VNNI:
        return build.call("llvm.x86.avx512.vpdpbusd.512", sums.type, sums, unsigned, digits)
    as_bytes = (build.code.bitcast(x, ir.VectorType(I8, 32)) for x in (unsigned, digits))
    pairs = build.call("llvm.x86.avx2.pmadd.ub.sw", ir.VectorType(I16, 16), *as_bytes)
    fours = build.call("llvm.x86.avx2.pmadd.wd", sums.type, pairs, constants(I16, [1] * 16))
    return build.code.add(sums, fours)
