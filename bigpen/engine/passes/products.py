"""Products with the centred, scaled and imputed matrix Z, which is never formed."""

from dataclasses import dataclass

import numpy as np

from bigpen.data.arrays import Array
from bigpen.engine.blocks.base import FLOAT32, FLOAT64, Block, new_link
from bigpen.engine.blocks.operands import Vectors
from bigpen.engine.blocks.standardized import Standardized
from bigpen.engine.device import Device
from bigpen.engine.passes.moments import Moments
from bigpen.engine.reduction import Features, Part, Reduction, Result

# Rounding error of a product, in units of eps × the sum of its terms' magnitudes. Errors of
# random sign give about 0.2; this allows for sorted outcomes, whose partial sums grow.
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

    def of(self, block: Block, features: Features, subtract_first: bool = False) -> Standardized:
        """The columns of Z that a block holds."""
        centres = self.moments.centres(features, subtract_first)
        return Standardized(block, centres, self.factor[features])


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
        residuals = residuals if overwrite else residuals.copy(order="K")
        take_out_sums(residuals, weights)
        inverse = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
        size = np.sqrt(np.einsum("ik,ik,i->k", residuals, residuals, inverse).max())
        self._allowed = error / max(_ROUNDING * size, 1e-300)  # eps times a column's magnitude
        self.vectors = Vectors(residuals.T, sum_to_zero=True)

    def tile(self, block: Block, samples: slice, features: Features) -> Array:
        return self._products(block, self.vectors.of_samples(samples), features)

    def _products(self, block: Block, vectors: Vectors, features: Features) -> Array:
        moments, factor = self.scaling.moments, self.scaling.factor[features]
        magnitude = np.hypot(moments.mean[features], moments.sd[features])
        largest = (magnitude * factor).max()
        in_range = magnitude.max() < 1e15 and factor.max() < 1e15
        is_single = in_range and largest * np.finfo(np.float32).eps <= self._allowed
        subtract_first = not is_single and largest * np.finfo(np.float64).eps > self._allowed
        z = self.scaling.of(block, features, subtract_first)
        return z.rmatmat(vectors, FLOAT32 if is_single else FLOAT64).T


class Gradient(ResidualProducts[list[np.ndarray], np.ndarray]):
    """Brings those products to the client."""

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        vectors, step = self.vectors.of_samples(samples), self.device.most_vectors(block.shape[1])
        if len(vectors) <= step:
            return self.device.get(self._products(block, vectors, features))
        batches = (
            Vectors(vectors.values[first : first + step], sum_to_zero=vectors.sum_to_zero)
            for first in range(0, len(vectors), step)
        )
        return np.hstack([self.device.get(self._products(block, own, features)) for own in batches])

    def close(self, result: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(result)


def take_out_sums(residuals: np.ndarray, weights: np.ndarray) -> None:
    """Taking each residual's sum out of it, in place, is the same as centring every feature."""
    sums = residuals.sum(axis=0, dtype=np.float64)
    step = max(1, _CENTRED_CELLS // len(weights))
    for part in (slice(first, first + step) for first in range(0, len(sums), step)):
        residuals.T[part] -= np.outer(sums[part], weights)


class Predictor(Reduction[np.ndarray, np.ndarray, np.ndarray]):
    """``Z B``, where B has a row for each of some features, in increasing order."""

    def __init__(
        self, scaling: Scaling, features: np.ndarray, coef: np.ndarray, dtype: np.dtype = FLOAT64
    ) -> None:
        """`dtype` is the precision of the terms."""
        self.scaling, self.features, self.coef, self.dtype = scaling, features, coef, dtype

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        first = features.start if isinstance(features, slice) else features[0]
        start, (count, n) = np.searchsorted(self.features, first), block.shape
        coef = self.coef[start : start + count].T
        z = self.scaling.of(block, features, self.scaling.moments.is_swamped(features))
        result = np.zeros((len(self.scaling.weights), len(coef)))
        step = block.device.most_vectors(n)
        for batch in (slice(first, first + step) for first in range(0, len(coef), step)):
            eta = new_link(len(coef[batch]), n, block.device)
            z.add_matmat(coef[batch], self.dtype, eta)
            result[samples, batch] = block.device.get(eta)[:, :n].T
        return result

    def finish(self, partial: np.ndarray, features: Features) -> np.ndarray:
        return partial
