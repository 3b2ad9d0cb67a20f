"""The selected model without shrinkage: its odds ratios, its G² and its residuals.

The generators and all main effects define a hierarchical model. Iterative proportional fitting
scales the table to each of their margins in turn, which converges to the maximum likelihood.
"""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import stats
from scipy.special import xlogy

_MOST_CYCLES = 500
_TOLERANCE = 1e-9  # of a margin, as a share of all observations
# Cochran's rule: χ² holds if every expected count is at least 1, and this share is at least 5.
_LEAST_EXPECTED, _AMPLE_EXPECTED, _AMPLE_SHARE = 1, 5, 0.8


class Goodness(NamedTuple):
    """G² against the saturated model. `p` is NaN if the table is too sparse for the χ² test."""

    g2: float
    df: int
    p: float


@dataclass(frozen=True)
class Refit:
    levels: dict[str, np.ndarray]
    margins: list[tuple[int, ...]]
    observed: np.ndarray  # NaN at a structural zero
    expected: np.ndarray
    has_converged: bool

    @classmethod
    def of(
        cls, levels: dict[str, np.ndarray], observed: np.ndarray, generators: list[tuple[int, ...]]
    ) -> Self:
        axes = set(range(observed.ndim))
        margins = generators + [(k,) for k in sorted(axes.difference(*generators))]
        counts, expected = np.nan_to_num(observed), 1.0 * np.isfinite(observed)
        others = [tuple(axes.difference(margin)) for margin in margins]
        targets = [counts.sum(axis=own, keepdims=True) for own in others]
        for _ in range(_MOST_CYCLES):
            worst = 0.0
            for own, target in zip(others, targets, strict=True):
                present = expected.sum(axis=own, keepdims=True)
                worst = max(worst, abs(present - target).max())
                expected *= target / np.where(present > 0, present, 1)
            if has_converged := bool(worst <= _TOLERANCE * counts.sum()):
                break
        return cls(
            levels, margins, observed=observed, expected=expected, has_converged=has_converged
        )

    def goodness(self) -> Goodness:
        is_cell = np.isfinite(self.observed)
        counts, expected = self.observed[is_cell], self.expected[is_cell]
        g2 = max(2 * float(np.sum(xlogy(counts, counts) - xlogy(counts, expected))), 0.0)
        df = len(counts) - self._parameters(is_cell)
        is_dense = (
            expected.min() >= _LEAST_EXPECTED
            and np.mean(expected >= _AMPLE_EXPECTED) >= _AMPLE_SHARE
            and not (counts % 1).any()
        )
        return Goodness(g2, df, float(stats.chi2.sf(g2, df)) if is_dense and df else np.nan)

    def odds_ratios(self, edges: np.ndarray) -> pd.DataFrame:
        """For each pair of axes: its levels against the first, given all other factors."""
        with np.errstate(divide="ignore"):
            logs = np.log(np.where(np.isfinite(self.observed), self.expected, np.nan))
        names, levels, rows = list(self.levels), list(self.levels.values()), []
        for i, j in edges:
            own = np.moveaxis(logs, (i, j), (0, 1)).reshape(len(levels[i]), len(levels[j]), -1)
            with np.errstate(invalid="ignore"):  # an empty margin leaves a ratio undefined
                ratios = own[1:, 1:] - own[1:, :1] - own[:1, 1:] + own[:1, :1]
                is_known = ~np.isnan(ratios) & self.has_converged
                mean = np.sum(ratios, axis=2, where=is_known) / is_known.sum(axis=2)
            ratios[~is_known] = np.nan
            values = np.exp([mean, np.fmin.reduce(ratios, axis=2), np.fmax.reduce(ratios, axis=2)])
            rows += [
                (names[i], levels[i][1 + a], names[j], levels[j][1 + b], *values[:, a, b])
                for a, b in np.ndindex(mean.shape)
            ]
        columns = ["factor", "level", "other", "other_level", "odds_ratio", "lowest", "highest"]
        return pd.DataFrame(rows, columns=columns)

    def worst_cells(self, count: int) -> pd.DataFrame:
        """By the size of their deviance residuals, whose squares sum to G²."""
        cells = np.flatnonzero(self.expected > 0)
        counts, expected = self.observed.ravel()[cells], self.expected.ravel()[cells]
        squares = 2 * np.maximum(xlogy(counts, counts / expected) - counts + expected, 0)
        order = np.argsort(-squares, kind="stable")[:count]
        places = np.unravel_index(cells[order], self.observed.shape)
        labels = [values[own] for values, own in zip(self.levels.values(), places, strict=True)]
        columns = {
            "observed": counts,
            "expected": expected,
            "residual": np.sign(counts - expected) * np.sqrt(squares),
        }
        return pd.DataFrame(
            {name: values[order] for name, values in columns.items()},
            pd.MultiIndex.from_arrays(labels, names=list(self.levels)),
        )

    def _parameters(self, is_cell: np.ndarray) -> int:
        shape = is_cell.shape
        if is_cell.all():
            terms = {
                term
                for margin in self.margins
                for order in range(len(margin) + 1)
                for term in combinations(margin, order)
            }
            return sum(math.prod(shape[k] - 1 for k in term) for term in terms)
        # Structural zeros may leave some of them undetermined.
        places, blocks = np.nonzero(is_cell), []
        for margin in self.margins:
            codes = np.ravel_multi_index([places[k] for k in margin], [shape[k] for k in margin])
            blocks.append(sp.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes))))
        design = sp.hstack(blocks)
        gram = design.T @ design if design.shape[1] < design.shape[0] else design @ design.T
        return int(np.linalg.matrix_rank(gram.toarray(), hermitian=True))
