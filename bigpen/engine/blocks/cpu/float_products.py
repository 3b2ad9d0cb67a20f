"""Products of many float32 rows with a few vectors.

BLAS first copies the rows into panels, which takes longer than a few products with each. This
reads them where they are, and keeps a tile of sums in registers.
"""

from itertools import product

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from bigpen.data.arrays import Array
from bigpen.data.jit import compiled, keep_alive
from bigpen.engine.blocks.cpu.vectors import (
    F32,
    HAS_AVX2,
    HAS_AVX512,
    I64,
    Builder,
    address_of,
    written_in_llvm,
)

# The floats in a register, and the rows and the vectors of a tile.
_WIDTH, _ROWS, _VECTORS = (16, 4, 6) if HAS_AVX512 else (8, 4, 3)
# Samples that are summed at a time. Those of a tile's rows stay in the first cache.
_RUN = 1024
# With more vectors the copy of BLAS pays, and fewer cells are not worth compiling for.
_MOST_VECTORS, _LEAST_CELLS = 48, 50_000


def row_products(vectors: Array, rows: Array) -> Array:
    """``vectors @ rows.T``, on any device."""
    is_plain = isinstance(rows, np.ndarray) and rows.dtype == np.float32 and rows.flags.c_contiguous
    if not (HAS_AVX2 and is_plain and rows.size >= _LEAST_CELLS and rows.shape[1] >= _WIDTH):
        return vectors @ rows.T
    if not _VECTORS // 2 < len(vectors) <= _MOST_VECTORS:
        return vectors @ rows.T
    products = np.zeros((len(rows), len(vectors)), np.float32)
    rows = rows.view()
    rows.flags.writeable = False  # so that one compiled kernel serves files and arrays
    _add_products(rows, np.require(vectors, np.float32, ["C", "W"]), products)
    return products.T


@written_in_llvm
def _tile(
    build: Builder,
    starts: ir.Value,
    steps: ir.Value,
    last: ir.Value,
    ahead: ir.Value,
    result: ir.Value,
) -> None:
    """`starts` has the addresses of the rows, of the vectors, and of the vectors' last registers.

    After `steps` whole registers, the rows have one more, which begins at the sample `last`.
    Meanwhile the memory from the address `ahead` on is fetched, for a later tile.
    """
    code, register = build.code, ir.VectorType(F32, _WIDTH)
    known = [build.load(build.address(starts, k, 8), I64) for k in range(_ROWS + 2 * _VECTORS)]
    rows, vectors, ends = known[:_ROWS], known[_ROWS:-_VECTORS], known[-_VECTORS:]
    sums = [build.variable(register) for _ in range(_ROWS * _VECTORS)]

    def add_terms(of_rows: list[ir.Value], of_vectors: list[ir.Value]) -> None:
        loaded = ([build.load(own, register) for own in side] for side in (of_rows, of_vectors))
        for (x, r), total in zip(product(*loaded), sums, strict=True):
            build.add_to(total, code.fmul(x, r, flags=["contract"]))

    with cgutils.for_range(code, steps) as loop:
        places = [build.address(own, loop.index, 4 * _WIDTH) for own in rows + vectors]
        add_terms(places[:_ROWS], places[_ROWS:])
        build.prefetch(build.address(ahead, loop.index, 4 * _WIDTH))
    add_terms([build.address(own, last, 4) for own in rows], ends)
    for k, total in enumerate(sums):
        build.store(build.sum_of_lanes(code.load(total)), build.address(result, k, 4))


@compiled
def _add_products(rows: np.ndarray, vectors: np.ndarray, products: np.ndarray) -> None:
    (count, n), width = rows.shape, len(vectors)
    starts, tile = np.empty(_ROWS + 2 * _VECTORS, np.int64), np.empty((_ROWS, _VECTORS), np.float32)
    ends = np.empty((width, _WIDTH), np.float32)
    for first in range(0, n, _RUN):
        length = min(_RUN, n - first)
        steps, last = (length - 1) // _WIDTH, length - _WIDTH
        for v in range(width):  # the last register overlaps the one before, and there it is 0
            for i in range(_WIDTH):
                ends[v, i] = vectors[v, first + last + i] if last + i >= steps * _WIDTH else 0
        for row in range(0, count, _ROWS):
            for j in range(_ROWS):  # a tile at the edge repeats a row or a vector
                starts[j] = address_of(rows[min(row + j, count - 1)]) + 4 * first
            for vector in range(0, width, _VECTORS):
                for k in range(_VECTORS):
                    v = min(vector + k, width - 1)
                    starts[_ROWS + k] = address_of(vectors[v]) + 4 * first
                    starts[_ROWS + _VECTORS + k] = address_of(ends[v])
                ahead = starts[vector // _VECTORS % _ROWS] + 4 * n * _ROWS
                _tile((address_of(starts), steps, last, ahead, address_of(tile)))
                for j in range(min(_ROWS, count - row)):
                    for k in range(min(_VECTORS, width - vector)):
                        products[row + j, vector + k] += tile[j, k]
    keep_alive((starts, ends))
