"""What a log-linear result knows, whether its model comes from a path or from a posterior."""

import math
from functools import cached_property

import numpy as np
import pandas as pd

from bigpen.data.errors import check_integer, counted
from bigpen.models.loglinear.datasets import shape_of
from bigpen.models.loglinear.goodness import Goodness, Refit
from bigpen.models.results.base import Result
from bigpen.models.results.path_result import At
from bigpen.report import loglinear as loglinear_plots
from bigpen.report.page import Table

ODDS_NOTE = (
    "Each level is compared with its factor's first, given all other factors, in the model "
    "refitted without a penalty. The ratio runs from lowest to highest as the other factors change."
)
CELLS_NOTE = "The residual is the signed root of the cell's part of G². Beyond ±3 it is notable."
# A summary refits the model up to this many cells × terms. With structural zeros, its degrees of
# freedom need a decomposition, and so fewer cells.
_MOST_REFITTED, _MOST_RANKED = 200_000, 1024
STRUCTURAL_NOTE = (
    "These cells are left out of the likelihood. The estimate is the count that the model would "
    "put there, if it held there too."
)
CODING_NOTE = "A binary factor's first level is coded −1 and its second +1."
_MOST_GENERATORS = 8  # in a summary


class TableResult(Result):
    """Its dataset has the coefficients of one or more models."""

    def terms(self, at: At = None) -> pd.DataFrame:
        """The nonzero terms, by order and then by size.

        ``norm`` is that of all of a term's contrasts. ``coef`` is given for terms of binary
        factors, whose first level is coded −1 and second +1.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        data, position = self.dataset, self._position(at)
        norms, orders = data.term_norm.values[position], data.term_factors.values.sum(axis=1)
        rows = np.lexsort((-norms, orders))
        rows = rows[norms[rows] > 0]
        columns = {
            "order": orders,
            "coef": loglinear_plots.signed(data, np.nan)[position],
            "norm": norms,
        }
        names = pd.Index(loglinear_plots.term_names(data, rows), name="term", dtype=object)
        return pd.DataFrame({name: values[rows] for name, values in columns.items()}, names)

    def generators(self, at: At = None) -> list[tuple[str, ...]]:
        """The nonzero terms that no other contains. They generate the hierarchical model.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        return self._generators(self._position(at))

    def _generators(self, position: int) -> list[tuple[str, ...]]:
        data = self.dataset
        left, found = data.term_factors.values[data.term_norm.values[position] > 0], []
        left = left[np.argsort(-left.sum(axis=1), kind="stable")]
        while len(left):
            found.append(tuple(data.factor.values[left[0]]))
            left = left[left[:, ~left[0]].any(axis=1)]
        return found

    def odds_ratios(self, at: At = None) -> pd.DataFrame:
        """Each edge's odds ratios given all other factors, in the model refitted without a penalty.

        Each ``level`` is compared with its factor's first. Where a larger term makes a ratio depend
        on other factors, ``odds_ratio`` is the geometric mean over their levels, between ``lowest``
        and ``highest``. They are NaN if the refit has no finite optimum. The same data chose the
        edges, so there are no intervals.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ that selects the terms. By default the 1se λ, or the last without folds.
        """
        position = self._claimed(at)
        edges = np.argwhere(loglinear_plots.edge_weights(self.dataset, position))
        return self._refit(position).odds_ratios(edges)

    def goodness_of_fit(self, at: At = None) -> Goodness:
        """``g2``, ``df`` and ``p`` of the refitted model against the saturated one.

        ``p`` is NaN unless all expected counts are at least 1, and 80% of them at least 5. It is
        too large if anything, since the same data chose the terms.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ that selects the terms. By default the 1se λ, or the last without folds.
        """
        return self._refit(self._claimed(at)).goodness()

    def worst_cells(self, at: At = None, *, count: int = 10) -> pd.DataFrame:
        """The cells with the largest deviance residuals in the refitted model.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ that selects the terms. By default the 1se λ, or the last without folds.
        count : int
            How many to list.
        """
        return self._refit(self._claimed(at)).worst_cells(check_integer("count", count, 1))

    def _claimed(self, at: At) -> int:
        return loglinear_plots.claimed_position(self.dataset) if at is None else self._position(at)

    def _position(self, at: At) -> int:
        """The row of the coefficients."""
        raise NotImplementedError

    def _model_name(self, position: int) -> str:
        raise NotImplementedError

    @cached_property
    def _refits(self) -> dict[int, Refit]:
        return {}

    def _refit(self, position: int) -> Refit:
        if position not in self._refits:
            data, levels = self.dataset, self._levels()
            observed = np.zeros(shape_of(data))
            observed.flat[data.cell_position.values] = data.cell_count.values
            if "structural_position" in data:
                observed.flat[data.structural_position.values] = np.nan
            generators = self._generators(position)
            axes = [tuple(map(list(levels).index, term)) for term in generators]
            self._refits[position] = Refit.of(levels, observed, axes)
        return self._refits[position]

    @property
    def _is_quick_to_refit(self) -> bool:
        data = self.dataset
        cells, terms = math.prod(shape_of(data)), int(data.n_features[self._claimed(None)])
        if "structural_position" in data and cells > _MOST_RANKED:
            return False
        return cells * (terms + data.sizes["factor"]) <= _MOST_REFITTED

    def _goodness_summary(self) -> dict[str, str]:
        if not self._is_quick_to_refit:
            return {}
        g2, df, p = self.goodness_of_fit()
        line = f"G² = {g2:.4g} on {df:,} degrees of freedom, p = {p:.2g}"
        if np.isnan(p):
            line = "the table is too sparse for a test of G²" if df else "the model is saturated"
        model = self._model_name(self._claimed(None))
        return {"Fit": f"{line}, with the terms of {model} refitted without a penalty"}

    def _refit_tables(self) -> dict[str, Table]:
        if not self._is_quick_to_refit:
            return {}
        where = f"at {self._model_name(self._claimed(None))}"
        ratios, cells = self.odds_ratios(), self.worst_cells()
        levels = cells.index.to_frame(index=False)
        frame = pd.concat([cells.reset_index(drop=True), levels], axis=1)
        return {
            "odds_ratios": Table(f"Odds ratios {where}", ratios, ODDS_NOTE, ratios.empty),
            "worst_cells": Table(f"The cells that fit worst {where}", frame, CELLS_NOTE),
        }

    def _levels(self) -> dict[str, np.ndarray]:
        return {
            name: self.dataset[f"levels_{k}"].values
            for k, name in enumerate(self.dataset.factor.values)
        }

    def _title(self) -> str:
        return f"Sparse log-linear model ({self.dataset.attrs['settings']['method']})"

    def _edges(self, position: int) -> tuple[pd.DataFrame, tuple[np.ndarray, ...]]:
        """The edges, the heaviest first, and the positions of their factors."""
        weights = loglinear_plots.edge_weights(self.dataset, position)
        pairs = np.argwhere(weights)
        first, second = pairs[np.argsort(-weights[weights > 0], kind="stable")].T
        factors = self.dataset.factor.values
        columns = {"factor": factors[first], "other": factors[second]}
        return pd.DataFrame(columns | {"weight": weights[first, second]}), (first, second)

    def _by_structural_zero(self, estimates: np.ndarray) -> pd.Series:
        data, levels = self.dataset, self._levels()
        cells = np.empty(0, int)
        if "structural_position" in data:
            cells = data.structural_position.values
            estimates = np.where(data.is_estimable.values, estimates, np.nan)
        places = np.unravel_index(cells, shape_of(data))
        labels = [values[own] for values, own in zip(levels.values(), places, strict=True)]
        return pd.Series(
            estimates, pd.MultiIndex.from_arrays(labels, names=list(levels)), name="estimate"
        )

    def _table_summary(self, structural_zeros: pd.Series) -> dict[str, str]:
        data, attrs = self.dataset, self.dataset.attrs
        cells, structural = math.prod(shape_of(data)), len(structural_zeros)
        # The first releases always penalized them.
        main_effects = attrs["settings"].get("main_effects", "penalized")
        summary = {
            "Table": f"{float(data.cell_count.sum()):,.10g} observations of "
            f"{counted(data.sizes['factor'], 'factor')}; "
            f"{cells - structural - data.sizes['cell']:,} of {counted(cells, 'cell')} are empty",
            "Model": f"terms up to order {attrs['order']}, with {main_effects} main effects",
        }
        if structural:
            summary["Structural zeros"] = (
                f"{counted(structural, 'cell')} with a missing count, estimated to hold "
                f"{structural_zeros.sum(skipna=False):,.1f} in all"
            )
        return summary

    def _generator_summary(self) -> dict[str, str]:
        generators = [":".join(term) for term in self.generators()]
        line = " + ".join(generators[:_MOST_GENERATORS]) or "none"
        if len(generators) > _MOST_GENERATORS:
            line += f" and {len(generators) - _MOST_GENERATORS:,} more"
        return {"Generators": line}

    def _terms_and_edges(self, position: int) -> str:
        edges = int(np.count_nonzero(loglinear_plots.edge_weights(self.dataset, position)))
        terms = int(self.dataset.n_features[position])
        return f"{counted(terms, 'term')}, {counted(edges, 'edge')}"


def structural_table(estimates: pd.Series) -> dict[str, Table]:
    if estimates.empty:
        return {}
    frame = estimates.reset_index(allow_duplicates=True)
    return {"structural_zeros": Table("Structural zeros", frame, STRUCTURAL_NOTE)}
