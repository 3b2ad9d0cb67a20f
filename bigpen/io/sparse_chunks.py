"""SciPy sparse matrices as Dask arrays that xarray can wrap."""

from typing import TYPE_CHECKING

import dask.array as da
import numpy as np
import scipy.sparse

from bigpen.data.lazy import side_by_side
from bigpen.data.options import memory_budget
from bigpen.io.contents import Values

if TYPE_CHECKING:
    import sparse

_CHUNK_BYTES = 2**25
_ENTRY_BYTES = 24  # a row, a column and a value


def with_sparse_chunks(values: Values) -> Values:
    """Give SciPy matrices and chunks the type of pydata sparse. Anything else is returned as is.

    This comes after samples are selected, since pydata sparse compiles its indexing first.
    """
    if isinstance(values, da.Array) and scipy.sparse.issparse(values._meta):
        return values.map_blocks(_coo, meta=_coo(values._meta), dtype=values.dtype)
    if not isinstance(values, scipy.sparse.spmatrix | scipy.sparse.sparray):
        return values
    columns = values.tocsc()
    n, p = columns.shape
    width = stripe(p, columns.nnz)
    parts = [columns[:, start : start + width] for start in range(0, p, width)]
    chunks = (n,), tuple(part.shape[1] for part in parts)
    return side_by_side(_coo, parts, chunks, _coo(columns[:0, :0]))


def stripe(lines: int, entries: int) -> int:
    """How many rows or columns make a chunk, if entries are spread evenly over them."""
    per_chunk = min(_CHUNK_BYTES, memory_budget() // 32) // _ENTRY_BYTES
    return max(1, min(lines, lines * per_chunk // max(1, entries)))


def _coo(block: scipy.sparse.spmatrix) -> "sparse.COO":
    import sparse  # slow to import

    block = block.tocsr(copy=True)
    block.sum_duplicates()
    block = block.tocoo()
    cells = np.stack([block.row, block.col]).astype(np.intp)
    return sparse.COO(cells, block.data, block.shape, has_duplicates=False, sorted=True)
