"""The held-out test of whether a column x adds to an unpenalized model with the columns Z.

With the null fit's residuals r and its Hessian H in η, the efficient score is ``S = aᵀr``, where
``a = x − Z (ZᵀHZ)⁺ ZᵀHx``. A term often has under five carriers, so S is far from normal. And an
offset, covariates, weights or censoring give the residuals unequal variances, so they cannot be
permuted. The p-value is twice the smaller tail of S, under one or both of these distributions.

- **The fitted null**, where the family says how the outcome varies. It holds however the carriers
  differ from the rest. S is a weighted sum of Bernoulli or Poisson counts, whose tail comes from
  `saddlepoint`. The events of a survival outcome are Poisson counts over each sample's time at
  risk, and their sum is scaled to the variance ``aᵀHa``.
- **Permutations of a**, where the family's variance is unknown, or is often too small. They hold
  for any outcome if the carriers are like the rest. The statistic is studentized, so that they hold
  in large samples also if not (DiCiccio and Romano 2017).

A Poisson outcome gets the larger of the two. Weights are sampling weights: a row is one sample.
"""

from functools import cached_property

import numpy as np

from bigpen.families.base import Loss
from bigpen.families.poisson import PoissonLoss
from bigpen.solvers.interactions.saddlepoint import BernoulliCounts, PoissonCounts, upper_tail
from bigpen.solvers.unpenalized import fit_unpenalized

PERMUTATIONS = 49_999  # at most; with the observed order, 50,000
# Permuting ends once both tails are reached so often (Besag and Clifford 1991), which leaves the
# p-value a relative error of a tenth.
_ENOUGH = 100
_FIRST_BATCH, _PERMUTED_CELLS = 500, 250_000
# The change of η from which a difference of gradients gives a product with the Hessian.
_DIFFERENCE = 1e-4
# A share of a variance, a curvature or a statistic that is below this is rounding.
_ROUNDING = 1e-8


class NullModel:
    """The fit on an intercept and a few rows. All samples of `loss` must have weight."""

    def __init__(self, loss: Loss, columns: np.ndarray) -> None:
        self.loss = loss
        self.columns = columns
        self.eta = fit_unpenalized(loss, columns).eta
        _, self.residual, self.curvature = loss.evaluate(self.eta)
        design = np.vstack([np.ones((int(loss.has_intercept), len(self.eta))), columns])
        products = np.array([self._hessian_times(row) for row in design]).reshape(design.shape)
        inverse = np.linalg.pinv(design @ products.T, rcond=_ROUNDING)
        self._design, self._projector = design, (inverse @ products).T

    def p_value(self, column: np.ndarray, rng: np.random.Generator) -> float:
        """The two-sided p-value. It is 1 if the column says nothing that the model does not."""
        x = column.astype(float)
        a = self._projected(x)
        product = self._hessian_times(a)
        if not a @ product > _ROUNDING * self.curvature.sum() * self.loss.data.weights.min():
            return 1.0
        if self.loss.is_coupled or self.loss.name == "logistic":
            return self._fitted_null_p(a, product)
        permuted = self._permutation_p(a, rng)
        if self.loss.name == "poisson":
            return max(permuted, self._fitted_null_p(a, product))
        return permuted

    def _hessian_times(self, vector: np.ndarray) -> np.ndarray:
        if not self.loss.is_coupled:
            return self.curvature * vector
        step = _DIFFERENCE * vector
        below, above = (self.loss.evaluate(self.eta + sign * step)[1] for sign in (-1, 1))
        return (below - above) / (2 * _DIFFERENCE)

    def _projected(self, rows: np.ndarray) -> np.ndarray:
        return rows - rows @ self._projector @ self._design

    def _fitted_null_p(self, a: np.ndarray, product: np.ndarray) -> float:
        """`product` is Ha."""
        score = a @ self.residual
        used = self.curvature > _ROUNDING * self.curvature.mean()
        weights, curvature = self.loss.data.weights[used], self.curvature[used]
        # In a survival model, this is how far a lies from the mean of the sample's risk sets.
        contrast = product[used] / curvature
        information = contrast**2 * curvature
        if not information.any():
            return 1.0
        b = np.sign(score) * contrast * weights * np.sqrt(a @ product / information.sum())
        step = np.average(weights, weights=information)  # of S, when a carrier's count changes
        correction = step / 2
        if self.loss.is_coupled:
            # An event ends the time at risk. If all of k carriers have one, then that time is long
            # as often as fewer than k Poisson events occur, and not as k or fewer do.
            ended = np.average(self.loss.y[used] > 0, weights=contrast**2 * weights)
            correction -= ended * max(-np.average(b, weights=information), 0)
        counts: BernoulliCounts | PoissonCounts = PoissonCounts(curvature / weights)
        if self.loss.name == "logistic":
            counts = BernoulliCounts(self.eta[used])
        return min(2 * upper_tail(counts, b, abs(score) - correction, step), 1.0)

    def _permutation_p(self, a: np.ndarray, rng: np.random.Generator) -> float:
        start = self.loss.evaluate(self.loss.initial_intercept() + self.loss.data.offset)[1]
        if not abs(self.residual).max() > _ROUNDING * abs(start).max():  # the null fits exactly
            return 1.0
        observed = self._studentized(a[None])[0]
        rounding = _ROUNDING * abs(observed)
        done, upper, lower = 0, 0, 0
        while done < PERMUTATIONS:
            size = min(max(done, _FIRST_BATCH), 1 + _PERMUTED_CELLS // len(a), PERMUTATIONS - done)
            shuffled = rng.permuted(np.broadcast_to(a, (size, len(a))), axis=1)
            gaps = self._studentized(self._projected(shuffled)) - observed
            uppers, lowers = (
                upper + np.cumsum(gaps >= -rounding),
                lower + np.cumsum(gaps <= rounding),
            )
            if len(ends := np.flatnonzero(np.minimum(uppers, lowers) >= _ENOUGH)):
                return min(2 * _ENOUGH / (done + int(ends[0]) + 1), 1.0)
            done += size
            upper, lower = int(uppers[-1]), int(lowers[-1])
        # The observed order counts as one of the permutations, so that p is never 0.
        return 2 * (min(upper, lower) + 1) / (PERMUTATIONS + 1)

    def _studentized(self, rows: np.ndarray) -> np.ndarray:
        """S for each row a, over the larger of two estimates of its standard deviation.

        One is from the modelled variances. The other is the sandwich ``Σ a² (r − βha)²``, of the
        residuals after a Newton step β along a, which alone would be too noisy with few carriers.
        """
        r, h, tiny = self.residual, self.curvature, np.finfo(float).tiny
        squares, score = rows * rows, rows @ r
        information, modelled, plain = (squares @ np.column_stack([h, self._variance, r * r])).T
        beta = score / np.maximum(information, tiny)
        cubes = squares * rows
        sandwich = plain - 2 * beta * (cubes @ (r * h)) + beta**2 * ((cubes * rows) @ (h * h))
        return score / np.sqrt(np.maximum(np.maximum(modelled, sandwich), tiny))

    @cached_property
    def _variance(self) -> np.ndarray:
        """Of each residual: log-linear in the columns, and a power of its curvature and weight."""
        h = np.maximum(self.curvature, _ROUNDING * self.curvature.mean())
        pearson = self.residual**2 / h
        rows = np.vstack([self.columns, np.log(h), np.log(self.loss.data.weights)])
        rows = rows[rows.std(axis=1) > _ROUNDING]
        rows = (rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True)
        dispersion = np.exp(fit_unpenalized(PoissonLoss(pearson / pearson.mean()), rows).eta)
        return h * pearson.mean() * dispersion
