"""Nested cross-validation, which scores the choice of λ too.

For the outer fold j, λ is chosen by cross-validation among the other folds, and the ordinary fit
without fold j is scored at that λ. The fit without folds i and j serves the inner loops of both,
so K folds need only K(K − 1)/2 more fits, which share the sweeps of the others.

The folds' scores are not independent, since each fold helps to fit the others' models (Bates,
Hastie and Tibshirani 2023). With the folds' weights w, the variance of their mean is V + C:

- V is the variance for fixed models. It is the larger of two estimates. The spread of the folds'
  scores misses what the folds share by design, such as their share of cases. A jackknife within
  each fold misses what the samples of a fold have in common, such as their hospital.
- ``C = Σ_{i≠j} w_i w_j d_ij d_ji`` sums the covariances, where d_ij is how much the score of fold i
  changes when fold j is left out of its model too. The inner fits give that for nothing.

C is noisy, and leaves out that the folds choose each other's λ. On noise the covariances are about
as large as V. So the squared standard error is ``2V + max(C, 0)``. Where the model is so stable
that the folds are independent, that is too wide by a factor of √2.
"""

from itertools import combinations

import numpy as np
import xarray as xr

from bigpen.data.errors import InputError
from bigpen.data.inputs.input_types import ColumnLike, FoldsLike
from bigpen.models.fitting.cross_validation import Folds, per_response, summarize
from bigpen.models.fitting.fold_groups import group_labels
from bigpen.models.inputs.cohort import Cohort
from bigpen.models.results.metrics import scorer
from bigpen.solvers.problem import Solved
from bigpen.solvers.review import Scored

# More folds than this are probably one for each sample, and would need thousands of fits.
_MOST_FOLDS = 30
# The jackknife leaves out each of this many parts of a fold in turn.
_PARTS = 10


class NestedFolds(Folds):
    """After the K rows of the folds' scores, row ``K (1 + j) + i`` is that of fold i within j."""

    def __init__(
        self, cohort: Cohort, cv: FoldsLike, metric: str, seed: int, groups: ColumnLike | None
    ) -> None:
        super().__init__(cohort, cv, metric, seed, groups)
        count = len(self.names)
        if not 3 <= count <= _MOST_FOLDS:
            raise InputError(f"nested=True needs from 3 to {_MOST_FOLDS} folds, not {count:,}.")
        self.n_scores = count * (1 + count)
        self._loss = cohort.loss
        units = np.arange(self.n_samples) if groups is None else group_labels(cohort, groups)
        self._parts = self._jackknife_parts(units, seed)
        self._pairs = list(combinations(range(count), 2))
        self._inner_scorers = []
        for i, j in self._pairs:
            self.losses.append(cohort.loss.restricted(~(self.test(i) | self.test(j))))
            if reason := self.losses[-1].degeneracy():
                raise InputError(
                    f"Cannot nest the folds: without {self.names[i]} and {self.names[j]}, "
                    f"{reason}. The rarer outcome needs samples in at least three folds."
                )
            own = self._scorer(self.losses[j], i), self._scorer(self.losses[i], j)
            self._inner_scorers.append(own)

    def scored_fits(self) -> np.ndarray:
        count = len(self.names)
        inner = np.zeros((count, count), int)
        for fit, (i, j) in enumerate(self._pairs, 1 + count):
            inner[i, j] = inner[j, i] = fit
        return np.append(super().scored_fits(), inner)

    def score(self, fit: int, solved: Solved) -> Scored | None:
        if fit <= len(self.names):
            return super().score(fit, solved)
        scorers = self._inner_scorers[fit - 1 - len(self.names)]
        return Scored(np.array([score(solved.eta) for score in scorers]), np.empty(0))

    def store(self, fit: int, scored: Scored, scores: np.ndarray, link: np.ndarray) -> None:
        count = len(self.names)
        if fit <= count:
            super().store(fit, scored, scores, link)
        else:
            i, j = self._pairs[fit - 1 - count]
            scores[[count * (1 + j) + i, count * (1 + i) + j]] = scored.scores

    def variables(
        self, kkt: np.ndarray, scores: np.ndarray, link: np.ndarray
    ) -> dict[str, xr.Variable]:
        count, folds = len(self.names), np.arange(len(self.names))
        inner = scores[count:].reshape(count, count, -1)
        choices = [
            summarize(inner[j, folds != j], self.weights[folds != j], self.metric) for j in folds
        ]
        chosen = np.array([choice.attrs["index_best"] for choice in choices])
        outer = summarize(scores[folds, chosen][:, None], self.weights, self.metric)
        outer_link = link[chosen[self.codes], np.arange(link.shape[1])]
        variance = max(outer.cv_se.item() ** 2, self._jackknife_variance(outer_link))
        changes = scores[folds, chosen] - inner[:, folds, chosen]  # d_ij is at [j, i]
        np.fill_diagonal(changes, 0)
        shares = self.weights / self.weights.sum()
        covariance = shares @ (changes * changes.T) @ shares
        return super().variables(kkt, scores, link) | {
            "nested_position": xr.Variable("fold", chosen),
            "nested_fold_score": xr.Variable("fold", scores[folds, chosen]),
            "nested_mean": xr.Variable((), outer.cv_mean.item()),
            "nested_se": xr.Variable((), np.sqrt(2 * variance + max(covariance, 0))),
            "nested_covariance": xr.Variable((), covariance),
            "nested_link": per_response(outer_link, "sample"),
        }

    def _jackknife_parts(self, units: np.ndarray, seed: int) -> np.ndarray:
        """Each sample's part of its fold, whatever its class. A unit's samples stay together."""
        rng, parts = np.random.default_rng(seed), np.full(self.n_samples, -1)
        for fold in range(len(self.names)):
            own = self.test(fold) & (self._loss.data.weights > 0)
            distinct, places = np.unique(units[own], return_inverse=True)
            parts[own] = rng.permutation(len(distinct))[places] % _PARTS
        return parts

    def _jackknife_variance(self, link: np.ndarray) -> float:
        """Of the mean of the folds' scores, if their models were fixed."""
        eta, variance = link.T.ravel(), 0.0
        for fold, share in enumerate(self.weights / self.weights.sum()):
            own = self.test(fold) & (self._parts >= 0)
            if len(parts := np.unique(self._parts[own])) < 2:
                continue
            rests = (own & (self._parts != part) for part in parts)
            values = np.array([scorer(self.metric, self._loss, rest)(eta) for rest in rests])
            if len(values := values[np.isfinite(values)]):  # a part may hold the fold's only case
                variance += share**2 * (len(parts) - 1) * values.var()
        return variance
