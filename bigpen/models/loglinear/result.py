"""The result of `loglinear`."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import counted
from bigpen.engine.device import Device
from bigpen.engine.loglinear import Contrasts
from bigpen.models.results.decisions import decision_summary
from bigpen.models.results.path_result import At, PathResult
from bigpen.report import loglinear as loglinear_plots
from bigpen.report import path_plots
from bigpen.report.page import Plot, Table

if TYPE_CHECKING:
    import networkx as nx


class Loglinear(PathResult):
    """A path of log-linear models. With ``"level"`` or ``"relaxed"``, that of the winner."""

    method = "loglinear"

    def probabilities(self, at: At = None) -> xr.DataArray:
        """The fitted probability of each cell, with a dim for each factor."""
        data, levels = self.dataset, self._levels()
        design = Contrasts(tuple(map(len, levels.values())), Device())
        cells = design.distribution(
            data.active_position.values, data.coef.values[[self._position(at)]]
        )[1]
        return xr.DataArray(cells.reshape(design.levels), list(levels.items()), name="probability")

    def terms(self, at: At = None) -> pd.DataFrame:
        """The nonzero terms, by order and then by size.

        ``norm`` is that of all of a term's contrasts. ``coef`` is given for terms of binary
        factors, whose first level is coded −1 and second +1.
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
        """The nonzero terms that no other contains. They generate the hierarchical model."""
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
        """
        return loglinear_plots.dependence_graph(self.dataset, self._position(at))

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
        summary = {
            "Table": f"{float(data.cell_count.sum()):,.10g} observations of "
            f"{counted(data.sizes['factor'], 'factor')}; "
            f"{cells - data.sizes['cell']:,} of {counted(cells, 'cell')} are empty",
            "Model": f"terms up to order {attrs['order']}"
            + f", refitted at {attrs['relaxation']:g} λ" * (attrs["relaxation"] < 1),
        }
        if attrs["tried"]:
            summary["Best scores"] = "; ".join(
                f"{name}: {score:.5g}" for name, score in attrs["tried"]
            )
        generators = [":".join(term) for term in self.generators()]
        more = f" and {len(generators) - 8:,} more" * (len(generators) > 8)
        return (
            summary
            | decision_summary(data)
            | super()._summary()
            | {"Generators": " + ".join(generators[:8]) + more or "none"}
        )

    def _size(self, position: int) -> str:
        return counted(int(self.dataset.n_features[position]), "term")

    def _tables(self) -> dict[str, Table]:
        edges = pd.DataFrame(
            list(self.graph().edges(data="weight")), columns=["factor", "other", "weight"]
        )
        note = "A binary factor's first level is coded −1 and its second +1."
        return {
            "selected": Table(f"Terms at λ = {self.lambda_at():.4g}", self.terms(), note),
            "edges": Table("Edges", edges.sort_values("weight", ascending=False), is_folded=True),
        } | super()._tables()

    def _plots(self) -> dict[str, Plot]:
        plots = (
            {"graph": loglinear_plots.GRAPH}
            | super()._plots()
            | {"path": path_plots.COEFFICIENT_PATH}
        )
        return plots | ({"coef": path_plots.COEFFICIENTS} if len(self.terms()) else {})
