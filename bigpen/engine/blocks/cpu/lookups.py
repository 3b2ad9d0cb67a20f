"""Products of standardized genotypes with one vector at a time, for just the features it needs.

A feature is a row of codes and a table of four numbers. Hard calls take four values, one for each
code: ``z = table[code]``, with 0 for a missing call. One instruction looks up 16 samples. For
dosages, ``z = table[OFFSET] + table[SLOPE] × code``, but ``table[FILL]`` where the code is
``table[GAP]``. Each row of `beta` or `residuals` is a fit of its own, so a feature costs nothing in
the fits that do not use it.

Vectors of samples are padded with zeros to the length of a row of codes. Sums in float32 are short,
and are added up in float64.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from bigpen.data.jit import borrowing, compiled, keep_alive
from bigpen.engine.blocks.cpu.vectors import (
    F32,
    F64,
    HAS_AVX2,
    HAS_AVX512,
    I32,
    I64,
    Builder,
    address_of,
    constants,
    written_in_llvm,
)

# Features that share each load and store of the vector of samples. Their tables are in registers.
_TOGETHER = 8 if HAS_AVX512 else 4
# Samples in a vector of float32, and in the 32-bit word that is decoded at a time.
_WIDTH, _WORD = 16 if HAS_AVX512 else 8, 16
# Words whose products are summed in float32.
_SHORT_SUM = 64
OFFSET, SLOPE, GAP, FILL = range(4)


class Coding(NamedTuple):
    bits: int  # for each sample
    has_gaps: bool  # whether dosages have to be compared with the code of a missing one


# A kernel gets its coding as a position in this list.
CODINGS = [Coding(2, False), Coding(8, False), Coding(8, True), Coding(16, False), Coding(16, True)]
CALLS = 0


def _values(
    build: Builder, coding: Coding, row: ir.Value, table: ir.Value, word: ir.Value, first: int
) -> ir.Value:
    """z for the `_WIDTH` samples from `first` on, in the word with this number."""
    code, start = build.code, build.address(row, word, _WORD * coding.bits // 8)
    if coding.bits == 2:
        return _look_up(build, table, build.load(start, I32), first)
    place = build.address(start, first, coding.bits // 8)
    codes = build.load(place, ir.VectorType(ir.IntType(coding.bits), _WIDTH))
    codes = code.zext(codes, ir.VectorType(I32, _WIDTH))
    codes = code.sitofp(codes, ir.VectorType(table.type.element, _WIDTH))
    offset, slope, gap, fill = (build.shuffle(table, [k] * _WIDTH) for k in range(4))
    z = code.fadd(code.fmul(codes, slope, flags=["contract"]), offset, flags=["contract"])
    return code.select(code.fcmp_ordered("==", codes, gap), fill, z) if coding.has_gaps else z


def _for_each_coding(write: Callable[..., None]) -> Callable[[tuple[int, ...]], None]:
    """`written_in_llvm`, with a body for each coding. The first argument chooses among them."""

    def write_all(build: Builder, chosen: ir.Value, *arguments: ir.Value) -> None:
        for number, coding in enumerate(CODINGS):
            with build.code.if_then(build.code.icmp_signed("==", chosen, I64(number))):
                write(build, coding, *arguments)

    return written_in_llvm(write_all)


def _look_up(build: Builder, table: ir.Value, word: ir.Value, first: int) -> ir.Value:
    """The table's values for the `_WIDTH` samples of a word from `first` on."""
    code, kind = build.code, table.type.element
    vector = ir.VectorType(kind, _WIDTH)
    shifts = constants(I32, range(2 * first, 2 * (first + _WIDTH), 2))
    codes = code.lshr(build.broadcast(word, _WIDTH), shifts)  # in the two lowest bits
    if kind == F32 and HAS_AVX2:
        return _permute(build, table, range(4), codes)
    if HAS_AVX512:  # a register holds eight float64, and an index has three bits
        half, repeated = ir.VectorType(F64, 8), build.shuffle(table, [0, 1, 2, 3] * 2)
        wide = build.broadcast(code.zext(word, I64), 8)
        halves = [
            build.call(
                "llvm.x86.avx512.permvar.df.512",
                half,
                repeated,
                code.lshr(wide, constants(I64, range(start, start + 16, 2))),
            )
            for start in (0, 16)
        ]
        return code.shuffle_vector(*halves, constants(I32, range(_WIDTH)))
    if HAS_AVX2:  # each half of a float64 is looked up as if it were a float32
        # In this order of the samples, putting the halves together stays within 128-bit lanes.
        order = 0, 1, 4, 5, 2, 3, 6, 7
        shifts = constants(I32, [2 * (first + k) for k in order])
        codes = code.lshr(build.broadcast(word, _WIDTH), shifts)
        singles = code.bitcast(table, ir.VectorType(F32, 8))
        halves = [_permute(build, singles, range(half, 8, 2), codes) for half in (0, 1)]
        pairs = constants(I32, [k + half for k in order for half in (0, _WIDTH)])
        return code.bitcast(code.shuffle_vector(*halves, pairs), vector)
    zeros = constants(I32, [0] * _WIDTH)
    low, high = (
        code.icmp_unsigned("!=", code.and_(codes, constants(I32, [bit] * _WIDTH)), zeros)
        for bit in (1, 2)
    )
    values = [build.shuffle(table, [k] * _WIDTH) for k in range(4)]
    below, above = code.select(low, values[1], values[0]), code.select(low, values[3], values[2])
    return code.select(high, above, below)


def _permute(build: Builder, table: ir.Value, places: range, codes: ir.Value) -> ir.Value:
    """``table[places[code]]`` for float32, where only a code's two lowest bits count."""
    name = "avx512.vpermilvar.ps.512" if HAS_AVX512 else "avx.vpermilvar.ps.256"
    repeated = build.shuffle(table, [*places] * (_WIDTH // 4))
    return build.call(f"llvm.x86.{name}", ir.VectorType(F32, _WIDTH), repeated, codes)


def _table(build: Builder, kind: ir.Type, address: ir.Value) -> ir.Value:
    table = build.load(address, ir.VectorType(F64, 4))
    return build.code.fptrunc(table, ir.VectorType(F32, 4)) if kind == F32 else table


def _features(
    build: Builder, kind: ir.Type, rows: ir.Value, tables: ir.Value
) -> list[tuple[ir.Value, ir.Value]]:
    """The address of each feature's codes, and its table."""
    return [
        (
            build.load(build.address(rows, k, 8), I64),
            _table(build, kind, build.address(tables, k, 32)),
        )
        for k in range(_TOGETHER)
    ]


def _widened(build: Builder, vector: ir.Value) -> ir.Value:
    is_single = vector.type.element == F32
    return build.code.fpext(vector, ir.VectorType(F64, _WIDTH)) if is_single else vector


def _write_sum(
    kind: ir.Type,
    build: Builder,
    coding: Coding,
    rows: ir.Value,
    tables: ir.Value,
    words: ir.Value,
    eta: ir.Value,
) -> None:
    """``eta += Σ_k z_k``."""
    code, features = build.code, _features(build, kind, rows, tables)
    with cgutils.for_range(code, words) as loop:
        for first in range(0, _WORD, _WIDTH):
            terms = [_values(build, coding, *own, loop.index, first) for own in features]
            while len(terms) > 1:
                terms = list(map(code.fadd, terms[::2], terms[1::2]))
            place = build.address(build.address(eta, loop.index, 8 * _WORD), first, 8)
            before = build.load(place, ir.VectorType(F64, _WIDTH))
            build.store(code.fadd(before, _widened(build, terms[0])), place)


def _write_dots(
    kind: ir.Type,
    build: Builder,
    coding: Coding,
    rows: ir.Value,
    tables: ir.Value,
    words: ir.Value,
    residual: ir.Value,
    dots: ir.Value,
) -> None:
    """``dots[k] = z_kᵀ residual``."""
    code, features = build.code, _features(build, kind, rows, tables)
    vector, size = ir.VectorType(kind, _WIDTH), 4 if kind == F32 else 8
    totals = [build.variable(ir.VectorType(F64, _WIDTH)) for _ in features]
    with cgutils.for_range_slice(code, I64(0), words, I64(_SHORT_SUM)) as (start, _):
        stop = code.add(start, I64(_SHORT_SUM))
        stop = code.select(code.icmp_signed("<", stop, words), stop, words)
        sums = [build.variable(vector) for _ in features]
        with cgutils.for_range(code, stop, start) as loop:
            place = build.address(residual, loop.index, size * _WORD)
            for first in range(0, _WORD, _WIDTH):
                values = build.load(build.address(place, first, size), vector)
                for (row, table), own in zip(features, sums, strict=True):
                    z = _values(build, coding, row, table, loop.index, first)
                    build.add_to(own, code.fmul(z, values, flags=["contract"]))
        for own, total in zip(sums, totals, strict=True):
            build.add_to(total, _widened(build, code.load(own)))
    for k, total in enumerate(totals):
        build.store(build.sum_of_lanes(code.load(total)), build.address(dots, k, 8))


def _write_decoded(
    build: Builder,
    coding: Coding,
    row: ir.Value,
    table: ir.Value,
    words: ir.Value,
    scales: ir.Value,
    target: ir.Value,
) -> None:
    """``target = z × scales``."""
    code, table = build.code, _table(build, F32, table)
    with cgutils.for_range(code, words) as loop:
        for first in range(0, _WORD, _WIDTH):
            offset = build.address(I64(4 * first), loop.index, 4 * _WORD)
            own = build.load(code.add(scales, offset), ir.VectorType(F32, _WIDTH))
            z = _values(build, coding, row, table, loop.index, first)
            build.store(code.fmul(z, own), code.add(target, offset))


_decode = _for_each_coding(_write_decoded)
_sum32, _sum64 = (_for_each_coding(partial(_write_sum, kind)) for kind in (F32, F64))
_dots32, _dots64 = (_for_each_coding(partial(_write_dots, kind)) for kind in (F32, F64))


@borrowing
def _next_features(
    codes: np.ndarray, is_used: np.ndarray, start: np.int64, chosen: np.ndarray, rows: np.ndarray
) -> int:
    """Choose the next used features from `start` on, and return how many there are.

    The places that are left over repeat a feature, so that they can be read.
    """
    count = 0
    for j in range(start, len(is_used)):
        if is_used[j]:
            chosen[count] = j
            count += 1
            if count == _TOGETHER:
                break
    for k in range(_TOGETHER if count else 0):
        chosen[k] = chosen[min(k, count - 1)]
        rows[k] = address_of(codes) + chosen[k] * codes.shape[1]
    return count


@compiled
def add_products(
    codes: np.ndarray,
    coding: int,
    tables: np.ndarray,
    beta: np.ndarray,
    is_single: bool,
    eta: np.ndarray,
) -> None:
    """``eta += beta @ Z``."""
    chosen, rows = np.empty(_TOGETHER, np.int64), np.empty(_TOGETHER, np.int64)
    scaled, words = np.empty((_TOGETHER, 4)), eta.shape[1] // _WORD
    for fit in range(len(beta)):
        start = np.int64(0)
        while True:
            count = _next_features(codes, beta[fit], start, chosen, rows)
            if count == 0:
                break
            for k in range(_TOGETHER):
                factor = beta[fit, chosen[k]] if k < count else 0.0
                for code in range(4):
                    scaled[k, code] = factor * tables[chosen[k], code]
                if coding != CALLS:
                    scaled[k, GAP] = tables[chosen[k], GAP]
            arguments = coding, address_of(rows), address_of(scaled), words, address_of(eta[fit])
            if is_single:
                _sum32(arguments)
            else:
                _sum64(arguments)
            start = chosen[count - 1] + 1
    keep_alive(scaled)


@compiled
def dot_products(
    codes: np.ndarray,
    coding: int,
    tables: np.ndarray,
    residuals: np.ndarray,
    is_wanted: np.ndarray,
    products: np.ndarray,
) -> None:
    """Fill in the wanted cells of ``residuals @ Zᵀ``, in the precision of the residuals."""
    chosen, rows = np.empty(_TOGETHER, np.int64), np.empty(_TOGETHER, np.int64)
    own, dots = np.empty((_TOGETHER, 4)), np.empty(_TOGETHER)
    words = residuals.shape[1] // _WORD
    for fit in range(len(residuals)):
        start = np.int64(0)
        while True:
            count = _next_features(codes, is_wanted[fit], start, chosen, rows)
            if count == 0:
                break
            for k in range(_TOGETHER):
                for code in range(4):
                    own[k, code] = tables[chosen[k], code]
            residual = address_of(residuals[fit])
            arguments = coding, address_of(rows), address_of(own), words, residual, address_of(dots)
            if residuals.itemsize == 4:
                _dots32(arguments)
            else:
                _dots64(arguments)
            for k in range(count):
                products[fit, chosen[k]] = dots[k]
            start = chosen[count - 1] + 1
    keep_alive(own)


@compiled
def band_products(
    codes: np.ndarray, coding: int, tables: np.ndarray, weights: np.ndarray, band: np.ndarray
) -> None:
    """Fill in ``band[j, d] = Σ_i weights_i z_ij z_i(j+d)``. The weights are float32."""
    words, (count, width) = len(weights) // _WORD, band.shape
    weighted = np.empty(len(weights), np.float32)
    rows, own, dots = np.empty(_TOGETHER, np.int64), np.empty((_TOGETHER, 4)), np.empty(_TOGETHER)
    for j in range(count):
        row, table, target = address_of(codes[j]), address_of(tables[j]), address_of(weighted)
        _decode((coding, row, table, words, address_of(weights), target))
        end = min(j + width, len(codes))
        for first in range(j, end, _TOGETHER):
            for k in range(_TOGETHER):
                other = min(first + k, end - 1)
                rows[k] = address_of(codes[other])
                for code in range(4):
                    own[k, code] = tables[other, code]
            _dots32((coding, address_of(rows), address_of(own), words, target, address_of(dots)))
            for k in range(min(_TOGETHER, end - first)):
                band[j, first - j + k] = dots[k]
    keep_alive((own, weighted))


@compiled
def round_codes(
    codes: np.ndarray,
    coding: int,
    tables: np.ndarray,
    skipped: int,
    scales: np.ndarray,
    digits: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Round ``z × scales`` after so many bytes of a row, and add ``digits @ scales`` to `sums`."""
    values = np.empty(len(scales), np.float32)
    for j in range(len(codes)):
        row, table = address_of(codes[j]) + skipped, address_of(tables[j])
        _decode((coding, row, table, len(scales) // _WORD, address_of(scales), address_of(values)))
        target, total = digits[j], np.float32(0)
        for i in range(len(values)):
            digit = np.rint(values[i])
            target[i] = np.int32(digit)
            total += digit * scales[i]
        sums[j] += total
