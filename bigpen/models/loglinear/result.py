"""The result of `loglinear`."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import warn
from bigpen.engine.device import Device
from bigpen.engine.threads import serial_blas
from bigpen.models.loglinear.datasets import design_of
from bigpen.models.loglinear.resampling import can_resample, edge_frequency
from bigpen.models.loglinear.shortcuts import doubt
from bigpen.models.loglinear.table_result import CODING_NOTE, TableResult, structural_table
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


class Loglinear(PathResult, TableResult):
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
        data, position, estimates = self.dataset, self._position(at), np.empty(0)
        if "structural_position" in data:
            eta = design_of(data, Device()).linear_predictor(
                data.active_position.values, data.coef.values[[position]]
            )
            logs = eta[0, data.structural_position.values] + data.intercept.values[position]
            estimates = data.cell_count.values.sum() * np.exp(logs)
        return self._by_structural_zero(estimates)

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
        table, pairs = self._edges(position)
        frequency = loglinear_plots.stored_frequency(data, position)
        if frequency is None and can_resample(data):
            with serial_blas():
                frequency = edge_frequency(data, position)
        if frequency is not None:
            table["frequency"] = frequency[pairs]
        return table

    def _warn_of_doubtful_edges(self, at: At) -> None:
        if at == "1se" and (message := doubt(self.dataset)):
            warn(f'{message} A new fit with method="level" leaves such edges out.')

    def _model_name(self, position: int) -> str:
        return f"λ = {self.dataset.lambda_.values[position]:.4g}"

    def _summary(self) -> dict[str, str]:
        data, attrs = self.dataset, self.dataset.attrs
        summary = self._table_summary(self.structural_zeros())
        if attrs["relaxation"] < 1:
            summary["Model"] += f", refitted at {attrs['relaxation']:g} λ"
        if attrs["tried"]:
            summary["Best scores"] = "; ".join(
                f"{name}: {score:.5g}" for name, score in attrs["tried"]
            )
        summary |= self._goodness_summary() | decision_summary(data) | super()._summary()
        if shortcuts := attrs.get("shortcuts"):
            names = data.factor.values
            edges = ", ".join(f"{names[a]}:{names[b]} (p = {p:.2g})" for a, b, p in shortcuts)
            summary["Shortcuts"] = f"left out, since the other edges explain them: {edges}"
        if message := doubt(data):
            summary["Doubtful edges"] = message
        return summary | self._generator_summary()

    def _size(self, position: int) -> str:
        return self._terms_and_edges(position)

    def _tables(self) -> dict[str, Table]:
        edges = self.edges()
        edge_note = EDGE_NOTE if "frequency" in edges and self._is_validated else ""
        is_folded = edges.empty or self._claimed(None) != self._position(None)
        tables = {
            "selected": Table(f"Terms at λ = {self.lambda_at():.4g}", self.terms(), CODING_NOTE),
            **self._refit_tables(),
            "edges": Table(f"Edges at λ = {self.lambda_at():.4g}", edges, edge_note, is_folded),
        }
        return tables | structural_table(self.structural_zeros()) | super()._tables()

    def _plots(self) -> dict[str, Plot]:
        plots = {
            "graph": Plot(loglinear_plots.draw_graph, loglinear_plots.graph_caption(self.dataset))
        }
        if "edge_frequency" in self.dataset and self.dataset.attrs["order"] > 1:
            plots["edges"] = loglinear_plots.FREQUENCIES
        plots |= super()._plots() | {"path": path_plots.COEFFICIENT_PATH}
        return plots | ({"coef": path_plots.COEFFICIENTS} if len(self.terms()) else {})
