"""Dask arrays of small integers or sparse chunks, on which ordinary arithmetic is right.

Counts are held in the smallest type that fits. In that type NumPy lets ``X * X`` wrap around and
gives ``log1p(X)`` three digits, and pydata sparse cannot sum more than 127 rows. It also has no
median. So an operation first gets the array in a form in which it is right.
"""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from bigpen.data.indexing import IndexedArray

_BLOCK_BYTES = 32_000_000
_WIDE = np.dtype(np.int64)
# Of sparse chunks. Dask sums dense ones in a wide type by itself.
_REDUCTIONS = {"any", "all"} | {
    f"{nan}{name}"
    for nan in ("", "nan")
    for name in ("sum", "mean", "var", "std", "prod", "min", "max")
}
_PRODUCTS = {"einsum", "dot", "tensordot", "vdot", "diff"}
# These fail on sparse chunks. xarray makes the mask of missing integers with full_like.
_NEED_DENSE = {"einsum", "full_like", "percentile"} | {
    f"{nan}{name}"
    for nan in ("", "nan")
    for name in ("median", "quantile", "cumsum", "cumprod", "argmax", "argmin")
}


class SafeArray(IndexedArray):
    """Selections and copies of it, and what NumPy's functions make of it, are safe too."""

    def widened(self) -> da.Array:
        """With int64 in the place of smaller integers, in blocks that are no larger for it."""
        if not self._is_narrow:
            return _plain(self)
        return (_plain(self) if self._is_sparse else self.in_blocks_for(_WIDE)).astype(_WIDE)

    def densified(self) -> da.Array:
        if not self._is_sparse:
            return _plain(self)
        dtype = _WIDE if self._is_narrow else self.dtype
        meta = np.empty((0,) * self.ndim, dtype)
        return self.in_blocks_for(dtype).map_blocks(_dense, dtype, dtype=dtype, meta=meta)

    def in_blocks_for(self, dtype: np.dtype) -> da.Array:
        """The same values, in blocks that are of the usual size once they have this type."""
        if np.prod(self.chunksize) * dtype.itemsize <= _BLOCK_BYTES:
            return _plain(self)
        limit = _BLOCK_BYTES * self.dtype.itemsize // dtype.itemsize
        axis = int(np.argmax(self.numblocks)) if self.npartitions > 1 else self.ndim - 1
        return _plain(self).rechunk({axis: "auto"}, block_size_limit=limit)

    @property
    def _is_narrow(self) -> bool:
        return self.dtype.kind in "iu" and self.dtype.itemsize < _WIDE.itemsize

    def __array__(self, *arguments: Any, **keywords: Any) -> np.ndarray:
        """One sample or feature of a sparse matrix becomes dense on request, as totals do."""
        plain = self.densified() if self._is_sparse and self.ndim == 1 else self
        return da.Array.__array__(plain, *arguments, **keywords)

    def __array_function__(
        self, function: Callable, types: tuple[type, ...], arguments: tuple, keywords: dict
    ) -> object:
        name = function.__name__
        if self._is_sparse and name in _NEED_DENSE:
            return function(*_each(SafeArray.densified, arguments), **keywords)
        if self._is_sparse and name in _REDUCTIONS:
            return _as_totals(function(*_each(SafeArray.widened, arguments), **keywords))
        if name in _PRODUCTS:
            return function(*_each(SafeArray.widened, arguments), **keywords)
        return safe(super().__array_function__(function, types, arguments, keywords))

    def __array_ufunc__(self, numpy_ufunc: Any, method: Any, *inputs: Any, **kwargs: Any) -> Any:
        is_test = all(types.endswith("?") for types in numpy_ufunc.types)
        inputs = inputs if is_test else _each(SafeArray.widened, inputs)
        return safe(super().__array_ufunc__(numpy_ufunc, method, *inputs, **kwargs))

    def __getitem__(self, key: object) -> da.Array:
        return safe(super().__getitem__(key))

    def transpose(self, *axes: Any) -> da.Array:
        return safe(super().transpose(*axes))

    def __deepcopy__(self, memo: dict[int, object]) -> da.Array:
        return safe(super().__deepcopy__(memo))

    def __dask_postcompute__(self) -> tuple[Callable, tuple]:
        finalize, arguments = super().__dask_postcompute__()
        if self._is_sparse and self._is_narrow:
            return _computed_wide, (finalize, *arguments)
        return finalize, arguments


def _operator(name: str, prepare: Callable[[SafeArray], da.Array]) -> Callable[..., da.Array]:
    return lambda *operands: safe(getattr(da.Array, name)(*_each(prepare, operands)))


for _name in "add", "radd", "sub", "rsub", "mul", "rmul", "pow", "rpow", "matmul", "rmatmul":
    setattr(SafeArray, f"__{_name}__", _operator(f"__{_name}__", SafeArray.widened))
for _name in "lt", "le", "eq", "ne", "ge", "gt":
    setattr(SafeArray, f"__{_name}__", _operator(f"__{_name}__", lambda array: array))


def safe(array: Any) -> Any:
    """A Dask array as a `SafeArray`. Anything else is returned as it is."""
    if type(array) not in (da.Array, IndexedArray):
        return array
    return SafeArray(array.dask, array.name, array.chunks, meta=array._meta)


def _plain(array: da.Array) -> da.Array:
    return da.Array(array.dask, array.name, array.chunks, meta=array._meta)


def _each(change: Callable[[Any], da.Array], values: tuple) -> tuple:
    return tuple(change(value) if isinstance(value, SafeArray) else value for value in values)


def _dense(block: Any, wanted: np.dtype) -> np.ndarray:
    return block.todense().astype(wanted, copy=False)


def _as_totals(reduced: da.Array) -> da.Array:
    whole = reduced.rechunk(-1) if reduced.ndim else reduced
    return whole.map_blocks(_totals, meta=reduced._meta)


def _totals(block: Any) -> Any:
    from bigpen.data.sparse_totals import Totals

    return Totals(block) if hasattr(block, "nnz") else block


def _computed_wide(blocks: object, finalize: Callable, *arguments: object) -> object:
    return finalize(blocks, *arguments).astype(_WIDE)
