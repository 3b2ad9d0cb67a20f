"""Products with the centred, scaled and imputed matrix Z, which is never formed."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from bigpen.data.arrays import Array, SparseArray
from bigpen.engine.blocks import Block
from bigpen.engine.device import Device
from bigpen.engine.passes import host_kernels
from bigpen.engine.passes.moments import Moments
from bigpen.engine.reduction import Features, Part, Reduction, Result

# Rounding error of a product, in units of eps × the sum of its terms' magnitudes. Errors of
# random sign give about 0.2; this leaves room for sorted outcomes, whose partial sums grow.
_ROUNDING = 8
# Cells of the residuals that are centred at a time, which bounds the temporary array.
_CENTRED_CELLS = 100_000


@dataclass(frozen=True)
class Scaling:
    """Column j of Z is ``(X[:, j] - mean[j]) * factor[j]``, and 0 where X is missing."""

    weights: np.ndarray  # the sample weights behind the means; they sum to 1
    moments: Moments
    factor: np.ndarray  # 0 takes a feature out

    @property
    def largest_sd(self) -> float:
        """Of a column of Z."""
        return float((self.moments.sd * self.factor).max())


class ResidualProducts(Reduction[Array, Part, Result]):
    """``Zᵀ R`` for a matrix R of residuals, within an absolute error where float64 allows it."""

    def __init__(
        self,
        scaling: Scaling,
        residuals: np.ndarray,
        error: float,
        device: Device,
        overwrite: bool = False,
    ) -> None:
        self.scaling, self.device = scaling, device
        weights = scaling.weights
        self.residuals = residuals if overwrite else residuals.copy(order="K")
        take_out_sums(self.residuals, weights)
        inverse = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
        size = np.sqrt(np.einsum("ik,ik,i->k", self.residuals, self.residuals, inverse).max())
        self._room = error / max(_ROUNDING * size, 1e-300)
        self._placed: dict[tuple[type, bool], Array] = {}

    def host_residuals(self) -> np.ndarray:
        return self.residuals

    def tile(self, block: Block, samples: slice, features: Features) -> Array:
        xp, moments = self.device.xp, self.scaling.moments
        magnitude = np.hypot(moments.mean[features], moments.sd[features])
        largest = (magnitude * self.scaling.factor[features]).max()
        in_range = magnitude.max() < 1e15 and self.scaling.factor[features].max() < 1e15
        single = in_range and largest * np.finfo(np.float32).eps <= self._room
        centre = not single and largest * np.finfo(np.float64).eps > self._room
        kind = np.float32 if single else np.float64
        key = kind, block.is_sparse
        if key not in self._placed:
            convert = np.ascontiguousarray if block.is_sparse else np.asarray  # as SciPy needs them
            self._placed[key] = self.device.put(convert(self.host_residuals(), kind))
        residuals = self._placed[key][samples, :]
        parts = [x @ residuals for _, x in filled(block, moments, features, kind, centre)]
        product = parts[0] if len(parts) == 1 else xp.concat(parts, axis=0)
        if centre and block.is_sparse:  # centred tiles may be merged with this one
            product -= self.device.put(moments.mean[features, None]) * xp.sum(residuals, axis=0)
        product *= self.device.put(self.scaling.factor[features, None].astype(kind))
        return product


class Gradient(ResidualProducts[list[np.ndarray], np.ndarray]):
    """Brings those products to the client."""

    def finish(self, partial: Array, features: Features) -> list[np.ndarray]:
        return [self.device.get(partial)]

    def close(self, result: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(result)


def take_out_sums(residuals: np.ndarray, weights: np.ndarray) -> None:
    """Taking each residual's sum out of it, in place, is the same as centring every feature."""
    sums = residuals.sum(axis=0, dtype=np.float64)
    step = max(1, _CENTRED_CELLS // len(weights))
    for part in (slice(first, first + step) for first in range(0, len(sums), step)):
        residuals.T[part] -= np.outer(sums[part], weights)


class Predictor(Reduction[np.ndarray, np.ndarray, np.ndarray]):
    """``Z B`` in float64, where B has a row for each of some features, in increasing order."""

    def __init__(self, scaling: Scaling, features: np.ndarray, coef: np.ndarray) -> None:
        self.moments, self.n = scaling.moments, len(scaling.weights)
        self.features, self.coef = features, coef * scaling.factor[features, None]

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        first = features.start if isinstance(features, slice) else features[0]
        start = np.searchsorted(self.features, first)
        coef = self.coef[start : start + block.values.shape[0]]
        placed = block.device.put(coef)
        mean = self.moments.mean[features]
        # Centring takes a copy, and is needed only where a mean would swamp its feature's digits.
        centre = not block.is_sparse and bool(np.any(abs(mean) > 100 * self.moments.sd[features]))
        slabs = filled(block, self.moments, features, np.float64, centre)
        result = np.zeros((self.n, coef.shape[1]))
        result[samples] = block.device.get(
            reduce(add, (x.T @ placed[part, :] for part, x in slabs))
        )
        if not centre:
            result[samples] -= mean @ coef
        return result

    def finish(self, partial: np.ndarray, features: Features) -> np.ndarray:
        return partial


def filled(
    block: Block, moments: Moments, features: Features, kind: type, centre: bool
) -> Iterator[tuple[slice, Array | SparseArray]]:
    """Slabs as floats, with means for missing cells. A sparse block is whole and never centred."""
    xp = block.device.xp
    dtype = xp.float32 if kind is np.float32 else xp.float64
    impute = bool(moments.missing[features].any())
    mean = block.device.put(moments.mean[features].astype(kind)) if impute or centre else None
    whole = slice(0, block.values.shape[0])
    if block.is_sparse:
        x = xp.astype(block.sparse.data, dtype, copy=False)
        if impute:
            x = xp.where(xp.isnan(x), xp.take(mean, block.entry_features()), x)
        yield whole, block.with_entries(x)
    elif mean is None and block.values.dtype == dtype:
        yield whole, block.values
    else:
        # BLAS repacks the other factor for each slab, so a slab needs several features.
        for part, slab in block.slabs(least=32):
            if mean is not None and block.masked and host_kernels.suits(slab):
                x = host_kernels.fill_calls(slab, mean[part])
            else:
                x = xp.astype(slab, dtype, copy=centre)
                if mean is not None and impute:
                    x = xp.where(block.missing(slab), mean[part, None], x)
            if mean is not None and centre:
                x -= mean[part, None]
            yield part, x
