"""The result of `loglinear`."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import check_integer, counted, warn
from bigpen.engine.device import Device
from bigpen.engine.threads import serial_blas
from bigpen.models.loglinear.goodness import Goodness, Refit
from bigpen.models.loglinear.resampling import can_resample, design_of, edge_frequency, shape_of
from bigpen.models.loglinear.shortcuts import doubt
from bigpen.models.results.path_result import At, PathResult
from bigpen.models.results.summaries import decision_summary
from bigpen.report import loglinear as loglinear_plots
from bigpen.report import path_plots
from bigpen.report.page import Plot, Table

if TYPE_CHECKING:
    import networkx as nx

EDGE_NOTE = (
    "frequency is the share of resamples whose graph has the edge. The best λ predicts best, but "
    'often has chance edges. To claim an edge, look at the 1se λ: edges("1se").'
)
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


class Loglinear(PathResult):
    """A path of log-linear models. With ``"level"`` or ``"relaxed"``, that of the winner.

    Examples
    --------
    >>> import numpy as np, pandas as pd, bigpen as bp
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.random((200, 4)) < 0.5, columns=[*"abcd"])
    >>> X.loc[:150, "b"] = X["a"]
    >>> list(bp.loglinear(X, max_order=2, cv=3, resamples=0).graph("1se").edges)
    [('a', 'b')]
    """

    method = "loglinear"

    def probabilities(self, at: At = None) -> xr.DataArray:
        """The fitted probability of each cell, with a dim for each factor.

        A structural zero has the probability 0.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        data, levels = self.dataset, self._levels()
        design = design_of(data, Device())
        cells = design.distribution(
            data.active_position.values, data.coef.values[[self._position(at)]]
        )[1]
        return xr.DataArray(cells.reshape(design.levels), list(levels.items()), name="probability")

    def structural_zeros(self, at: At = None) -> pd.Series:
        """The count that the model would put in each cell whose own count is missing.

        In capture–recapture, that is the number of individuals that no list has.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model.

        Returns
        -------
        Series
            Indexed by the cells' levels. It is NaN where the other cells say nothing.

        Examples
        --------
        >>> import pandas as pd, bigpen as bp
        >>> lists = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "n": [None, 60, 40, 20]})
        >>> bp.loglinear(lists, counts="n").structural_zeros().round().to_dict()
        {(0, 0): 120.0}
        """
        data, levels, position = self.dataset, self._levels(), self._position(at)
        cells, estimate = np.empty(0, int), np.empty(0)
        if "structural_position" in data:
            cells = data.structural_position.values
            eta = design_of(data, Device()).linear_predictor(
                data.active_position.values, data.coef.values[[position]]
            )
            eta = np.where(data.is_estimable.values, eta[0, cells], np.nan)
            estimate = data.cell_count.values.sum() * np.exp(eta + data.intercept.values[position])
        places = np.unravel_index(cells, shape_of(data))
        labels = [values[own] for values, own in zip(levels.values(), places, strict=True)]
        return pd.Series(
            estimate, pd.MultiIndex.from_arrays(labels, names=list(levels)), name="estimate"
        )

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
        data = self.dataset
        left, found = data.term_factors.values[data.term_norm.values[self._position(at)] > 0], []
        left = left[np.argsort(-left.sum(axis=1), kind="stable")]
        while len(left):
            found.append(tuple(data.factor.values[left[0]]))
            left = left[left[:, ~left[0]].any(axis=1)]
        return found

    def graph(self, at: At = None) -> "nx.Graph":
        """The conditional independence graph, which joins the factors that share a nonzero term.

        An edge's ``weight`` is the norm of the coefficients of all terms that have both factors.
        At the best and the 1se λ, or else at the last, it also has the ``frequency`` of `edges`.
        With ``at="1se"``, a warning names any edge that only makes up for the shrinkage of others.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        self._warn_of_doubtful_edges(at)
        return loglinear_plots.dependence_graph(self.dataset, self._position(at))

    def edges(self, at: At = None) -> pd.DataFrame:
        """The edges of `graph`, the heaviest first, with their frequency under resampling.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. At any other λ than the chosen ones, the resamples are fitted now.

        Returns
        -------
        DataFrame
            ``factor``, ``other``, ``weight``, and ``frequency``: the share of bootstrap samples
            whose graph, at the same λ and order, has the edge. That column is left out for
            ``"ridge"``, for ``resamples=0``, and for counts that are not whole.

        Examples
        --------
        >>> import numpy as np, pandas as pd, bigpen as bp
        >>> cases = pd.DataFrame(np.random.default_rng(0).random((500, 3)) < 0.5, columns=[*"abc"])
        >>> cases.loc[:300, "b"] = cases["a"]
        >>> bp.loglinear(cases).edges("1se")[["factor", "other", "frequency"]]
          factor other  frequency
        0      a     b        1.0
        """
        self._warn_of_doubtful_edges(at)
        data, position = self.dataset, self._position(at)
        weights = loglinear_plots.edge_weights(data, position)
        pairs = np.nonzero(weights)
        factor, other = (data.factor.values[side] for side in pairs)
        table = pd.DataFrame({"factor": factor, "other": other, "weight": weights[pairs]})
        frequency = loglinear_plots.stored_frequency(data, position)
        if frequency is None and can_resample(data):
            with serial_blas():
                frequency = edge_frequency(data, position)
        if frequency is not None:
            table["frequency"] = frequency[pairs]
        return table.sort_values("weight", ascending=False, kind="stable", ignore_index=True)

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
            generators = self.generators(float(data.lambda_[position]))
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
        lam = self.dataset.lambda_.values[self._claimed(None)]
        return {"Fit": f"{line}, with the terms of λ = {lam:.4g} refitted without a penalty"}

    def _refit_tables(self) -> dict[str, Table]:
        if not self._is_quick_to_refit:
            return {}
        where = f"at λ = {self.dataset.lambda_.values[self._claimed(None)]:.4g}"
        ratios, cells = self.odds_ratios(), self.worst_cells()
        levels = cells.index.to_frame(index=False)
        frame = pd.concat([cells.reset_index(drop=True), levels], axis=1)
        return {
            "odds_ratios": Table(f"Odds ratios {where}", ratios, ODDS_NOTE, ratios.empty),
            "worst_cells": Table(f"The cells that fit worst {where}", frame, CELLS_NOTE),
        }

    def _warn_of_doubtful_edges(self, at: At) -> None:
        if at == "1se" and (message := doubt(self.dataset)):
            warn(f'{message} method="relaxed" with main_effects="free" leaves fewer such edges.')

    def _levels(self) -> dict[str, np.ndarray]:
        return {
            name: self.dataset[f"levels_{k}"].values
            for k, name in enumerate(self.dataset.factor.values)
        }

    def _title(self) -> str:
        return f"Sparse log-linear model ({self.dataset.attrs['settings']['method']})"

    def _summary(self) -> dict[str, str]:
        data, attrs = self.dataset, self.dataset.attrs
        cells = int(np.prod(list(map(len, self._levels().values()))))
        structural = data.sizes.get("structural", 0)
        # The first releases always penalized them.
        main_effects = attrs["settings"].get("main_effects", "penalized")
        summary = {
            "Table": f"{float(data.cell_count.sum()):,.10g} observations of "
            f"{counted(data.sizes['factor'], 'factor')}; "
            f"{cells - structural - data.sizes['cell']:,} of {counted(cells, 'cell')} are empty",
            "Model": f"terms up to order {attrs['order']}, with {main_effects} main effects"
            + f", refitted at {attrs['relaxation']:g} λ" * (attrs["relaxation"] < 1),
        }
        if structural:
            summary["Structural zeros"] = (
                f"{counted(structural, 'cell')} with a missing count, estimated to hold "
                f"{self.structural_zeros().sum(skipna=False):,.1f} in all"
            )
        if attrs["tried"]:
            summary["Best scores"] = "; ".join(
                f"{name}: {score:.5g}" for name, score in attrs["tried"]
            )
        generators = [":".join(term) for term in self.generators()]
        more = f" and {len(generators) - 8:,} more" * (len(generators) > 8)
        doubts = {"Doubtful edges": message} if (message := doubt(data)) else {}
        return (
            summary
            | self._goodness_summary()
            | decision_summary(data)
            | super()._summary()
            | doubts
            | {"Generators": " + ".join(generators[:8]) + more or "none"}
        )

    def _size(self, position: int) -> str:
        edges = int(np.count_nonzero(loglinear_plots.edge_weights(self.dataset, position)))
        terms = int(self.dataset.n_features[position])
        return f"{counted(terms, 'term')}, {counted(edges, 'edge')}"

    def _tables(self) -> dict[str, Table]:
        note = "A binary factor's first level is coded −1 and its second +1."
        edges = self.edges()
        edge_note = EDGE_NOTE if "frequency" in edges and self._is_validated else ""
        is_folded = edges.empty or self._claimed(None) != self._position(None)
        tables = {
            "selected": Table(f"Terms at λ = {self.lambda_at():.4g}", self.terms(), note),
            **self._refit_tables(),
            "edges": Table(f"Edges at λ = {self.lambda_at():.4g}", edges, edge_note, is_folded),
        }
        if len(estimates := self.structural_zeros()):
            frame = estimates.reset_index(allow_duplicates=True)
            tables["structural_zeros"] = Table("Structural zeros", frame, STRUCTURAL_NOTE)
        return tables | super()._tables()

    def _plots(self) -> dict[str, Plot]:
        plots = {
            "graph": Plot(loglinear_plots.draw_graph, loglinear_plots.graph_caption(self.dataset))
        }
        if "edge_frequency" in self.dataset and self.dataset.attrs["order"] > 1:
            plots["edges"] = loglinear_plots.FREQUENCIES
        plots |= super()._plots() | {"path": path_plots.COEFFICIENT_PATH}
        return plots | ({"coef": path_plots.COEFFICIENTS} if len(self.terms()) else {})
