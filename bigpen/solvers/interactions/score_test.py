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
  in large samples also if not (DiCiccio and Romano 2017). Its variance comes from a model of the
  squared residuals, whose own error is largest for carriers unlike the rest. So the p-value is at
  least that of Student's t, with the degrees of freedom that this error leaves.

A Poisson outcome gets the largest of all. Weights are sampling weights: a row is one sample.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import stdtr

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
# A sample whose leverage is near 1 has no residual to scale up.
_LEAST_FREEDOM = 0.01
_NORMAL_NOISE = 2.0  # the variance of a squared normal deviate


class _VarianceModel(NamedTuple):
    variance: np.ndarray  # of each residual
    basis: np.ndarray  # (samples, columns), orthonormal: what its logarithm may depend on
    noise: float  # the variance of a squared residual, in units of its squared mean


class NullModel:
    """The fit on an intercept and a few rows. All samples of `loss` must have weight."""

    def __init__(self, loss: Loss, columns: np.ndarray) -> None:
        self.loss = loss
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
        if self.loss.is_coupled or self.loss.is_binary:
            return self._fitted_null_p(a, product)
        start = self.loss.evaluate(self.loss.initial_intercept() + self.loss.data.offset)[1]
        if not abs(self.residual).max() > _ROUNDING * abs(start).max():  # the null fits exactly
            return 1.0
        model = self._variance_model(a)
        p = max(self._permutation_p(a, model.variance, rng), self._student_p(a, model))
        return max(p, self._fitted_null_p(a, product)) if self.loss.is_count else p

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
        q = abs(score) - step / 2
        if self.loss.is_coupled and np.ptp(weights) == 0:
            # An event ends the time at risk. If k carriers all have one, that time is as short as
            # observed when k or more Poisson events occur, which is the half step. It is as long
            # when fewer than k occur, which is a whole step further out. If few have one, the
            # time is continuous and hardly depends on the count, so it needs no half step.
            ended = np.average(self.loss.y[used] > 0, weights=contrast**2)
            skew = np.average(b, weights=information)  # a step, for rare carriers and short times
            if skew > 0:
                q += (1 - ended) * skew / 2
            else:  # but no further out than where the carriers have no event at all
                without_events = np.maximum(-b, 0) @ (curvature / weights) - step / 2
                q = max(q, min(q - ended * skew, without_events))
        counts: BernoulliCounts | PoissonCounts = PoissonCounts(curvature / weights)
        if self.loss.is_binary:
            counts = BernoulliCounts(self.eta[used])
        return min(2 * upper_tail(counts, b, q, step), 1.0)

    def _permutation_p(
        self, a: np.ndarray, variance: np.ndarray, rng: np.random.Generator
    ) -> float:
        observed = self._studentized(a[None], variance)[0]
        rounding = _ROUNDING * abs(observed)
        done, upper, lower = 0, 0, 0
        while done < PERMUTATIONS:
            size = min(max(done, _FIRST_BATCH), 1 + _PERMUTED_CELLS // len(a), PERMUTATIONS - done)
            shuffled = rng.permuted(np.broadcast_to(a, (size, len(a))), axis=1)
            gaps = self._studentized(self._projected(shuffled), variance) - observed
            uppers = upper + np.cumsum(gaps >= -rounding)
            lowers = lower + np.cumsum(gaps <= rounding)
            if len(ends := np.flatnonzero(np.minimum(uppers, lowers) >= _ENOUGH)):
                return min(2 * _ENOUGH / (done + int(ends[0]) + 1), 1.0)
            done += size
            upper, lower = int(uppers[-1]), int(lowers[-1])
        # The observed order counts as one of the permutations, so that p is never 0.
        return 2 * (min(upper, lower) + 1) / (PERMUTATIONS + 1)

    def _student_p(self, a: np.ndarray, model: _VarianceModel) -> float:
        """Against Student's t, with Satterthwaite's degrees of freedom for the variance."""
        shares = a**2 * model.variance / (a**2 @ model.variance)
        squared_error = model.noise * np.sum((shares @ model.basis) ** 2)  # of its logarithm
        statistic = self._studentized(a[None], model.variance)[0]
        return float(2 * stdtr(2 / squared_error, -abs(statistic)))

    def _studentized(self, rows: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """S for each row a, over the larger of two estimates of its standard deviation.

        One is from the modelled variances. The other is the sandwich ``Σ a² (r − βha)²``, of the
        residuals after a Newton step β along a, which alone would be too noisy with few carriers.
        """
        r, h, tiny = self.residual, self.curvature, np.finfo(float).tiny
        squares, score = rows * rows, rows @ r
        columns = np.column_stack([h, variance, r * r])
        information, modelled, plain = (squares @ columns).T
        beta = score / np.maximum(information, tiny)
        cubes = squares * rows
        sandwich = plain - 2 * beta * (cubes @ (r * h)) + beta**2 * ((cubes * rows) @ (h * h))
        return score / np.sqrt(np.maximum(np.maximum(modelled, sandwich), tiny))

    def _variance_model(self, a: np.ndarray) -> _VarianceModel:
        """Log-linear in the columns, the log weight, and the log curvature and its square.

        It is fitted to the residuals after a Newton step along a, so that an effect is not noise.
        """
        h = np.maximum(self.curvature, _ROUNDING * self.curvature.mean())
        step = h * a / (h @ a**2)
        leverage = np.einsum("ik,ki->i", self._projector, self._design) + step * a
        freedom = np.maximum(1 - leverage, _LEAST_FREEDOM)
        pearson = (self.residual - (a @ self.residual) * step) ** 2 / h / freedom
        pearson += _ROUNDING * np.mean(self.residual**2 / h)  # the step may fit exactly
        logs = np.log(h / h.mean())
        rows = np.vstack([self._design, np.log(self.loss.data.weights), logs, logs**2])
        basis = orth(rows.T, rcond=_ROUNDING)
        squares = PoissonLoss(pearson / pearson.mean(), freedom)
        fit = fit_unpenalized(squares, np.sqrt(len(h)) * basis.T)
        dispersion = pearson.mean() * np.maximum(np.exp(fit.eta), _ROUNDING)
        noise = max(float(np.var(pearson / dispersion)), _NORMAL_NOISE)
        return _VarianceModel(h * dispersion, basis, noise)
