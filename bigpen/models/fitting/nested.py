"""Nested cross-validation, which scores the choice of λ too.

For the outer fold j, λ is chosen by cross-validation among the other folds, and the ordinary fit
without fold j is scored at that λ. The fit without folds i and j serves the inner loops of both,
so K folds need only K(K − 1)/2 more fits, which share the sweeps of the others.
"""

from itertools import combinations

import numpy as np
import xarray as xr

from bigpen.data.errors import InputError
from bigpen.data.inputs.input_types import ColumnLike, FoldsLike
from bigpen.models.fitting.cross_validation import Folds, per_response, summarize
from bigpen.models.inputs.cohort import Cohort
from bigpen.solvers.problem import Solved
from bigpen.solvers.review import Scored

# More folds than this are probably one for each sample, and would need thousands of fits.
_MOST_FOLDS = 30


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
        return super().variables(kkt, scores, link) | {
            "nested_position": xr.Variable("fold", chosen),
            "nested_fold_score": xr.Variable("fold", scores[folds, chosen]),
            "nested_mean": xr.Variable((), outer.cv_mean.item()),
            "nested_se": xr.Variable((), outer.cv_se.item()),
            "nested_link": per_response(
                link[chosen[self.codes], np.arange(link.shape[1])], "sample"
            ),
        }
