"""The result of `loglinear` with ``method="bayes"``."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError
from bigpen.models.loglinear.datasets import shape_of
from bigpen.models.loglinear.table_result import CODING_NOTE, TableResult, structural_table
from bigpen.models.results.path_result import At
from bigpen.models.results.summaries import decision_summary
from bigpen.report import loglinear as loglinear_plots
from bigpen.report.page import Plot, Table

if TYPE_CHECKING:
    import networkx as nx

INCLUSION_NOTE = (
    "inclusion is the posterior probability of the term, and mc_error the error that the chains "
    "leave in it. coef and its 95% interval hold if the term is in the model. " + CODING_NOTE
)
_EDGE_NOTE = (
    "Before the data are seen, every edge has the probability 50%. Claim only those above "
    f"{loglinear_plots.STEADY:.0%}."
)


class BayesLoglinear(TableResult):
    """A posterior of hierarchical log-linear models.

    Its terms, graph and refit are those of the median model, which has the terms whose probability
    is above ½. There is no path, so leave out ``at``.

    Examples
    --------
    >>> import pandas as pd, bigpen as bp
    >>> cells = pd.DataFrame({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1], "n": [60, 20, 20, 60]})
    >>> bp.loglinear(cells, counts="n", method="bayes").table().inclusion.round(2).to_dict()
    {'a': 1.0, 'b': 1.0, 'a:b': 1.0}
    """

    method = "loglinear_bayes"

    def table(self) -> pd.DataFrame:
        """Each term's probability of being in the model, by order and then by that probability.

        Returns
        -------
        DataFrame
            ``order``, ``inclusion`` and its Monte Carlo error ``mc_error``. For terms of binary
            factors, ``coef``, ``lower`` and ``upper`` are the coefficient's mean and 95% interval,
            given that the term is in. ``norm`` is that of all its contrasts' means. A term of four
            or more factors is listed only if some draw has it.
        """
        data, sizes = self.dataset, self.dataset.term_size.values
        firsts, mean = np.cumsum(sizes) - sizes, data.coef_mean.values
        values = np.vstack([mean, data.coef_interval.values])[:, firsts]
        coef, lower, upper = np.where(sizes == 1, values, np.nan)
        columns = {
            "order": data.term_factors.values.sum(axis=1),
            "inclusion": data.inclusion.values,
            "mc_error": data.inclusion_error.values,
            "coef": coef,
            "lower": lower,
            "upper": upper,
            "norm": np.sqrt(np.add.reduceat(mean**2, firsts)),
        }
        names = pd.Index(loglinear_plots.term_names(data), name="term", dtype=object)
        rows = np.lexsort((-columns["inclusion"], columns["order"]))
        return pd.DataFrame(columns, names).iloc[rows]

    def terms(self, at: At = None) -> pd.DataFrame:
        """The rows of `table` whose ``inclusion`` is above ½.

        Parameters
        ----------
        at : None
            Only a path has a choice.
        """
        self._position(at)
        table = self.table()
        return table[table.inclusion > 0.5]

    def probabilities(self, at: At = None) -> xr.DataArray:
        """Each cell's posterior mean probability over all models, with a dim for each factor.

        Parameters
        ----------
        at : None
            Only a path has a choice.
        """
        self._position(at)
        cells = self.dataset.probability.values.reshape(shape_of(self.dataset)).copy()
        return xr.DataArray(cells, list(self._levels().items()), name="probability")

    def structural_zeros(self, at: At = None) -> pd.Series:
        """The posterior median of the count in each cell whose own count is missing.

        Parameters
        ----------
        at : None
            Only a path has a choice.
        """
        self._position(at)
        return self._by_structural_zero(np.array(self.dataset.get("structural_estimate", [])))

    def graph(self, at: At = None) -> "nx.Graph":
        """The conditional independence graph, with a ``weight`` and an ``inclusion`` on each edge.

        Parameters
        ----------
        at : None
            Only a path has a choice.
        """
        return loglinear_plots.dependence_graph(self.dataset, self._position(at))

    def edges(self, at: At = None) -> pd.DataFrame:
        """The edges of `graph`, the heaviest first: ``factor, other, weight, inclusion``.

        Parameters
        ----------
        at : None
            Only a path has a choice.
        """
        table, pairs = self._edges(self._position(at))
        return table.assign(inclusion=loglinear_plots.edge_inclusion(self.dataset)[pairs])

    def _position(self, at: At) -> int:
        if at is not None:
            raise InputError(f'method="bayes" has no path of λ values, so leave out at={at!r}.')
        return 0

    def _model_name(self, position: int) -> str:
        return "the median model"

    def _summary(self) -> dict[str, str]:
        data = self.dataset
        source = "estimated" if data.attrs["settings"]["prior_sd"] is None else "given"
        steady = int(np.sum(self.edges().inclusion > loglinear_plots.STEADY))
        sampling = {
            "Prior": f"even odds for each term whose parts are in; σ = {float(data.prior_sd):.2g}, "
            + source,
            "Chains": f"{data.sizes['chain']} of {data.sizes['draw']:,} draws; "
            f"R-hat ≤ {float(data.r_hat):.3f}; "
            f"Monte Carlo error of inclusion ≤ {float(data.inclusion_error.max()):.2g}",
            "Median model": f"{self._terms_and_edges(0)}, {steady} of them with a probability "
            f"above {loglinear_plots.STEADY:.0%}",
        }
        return (
            self._table_summary(self.structural_zeros())
            | self._goodness_summary()
            | decision_summary(data)
            | sampling
            | self._generator_summary()
        )

    def _tables(self) -> dict[str, Table]:
        edges = self.edges()
        return {
            "selected": Table(
                "Terms that are more probable than not", self.terms(), INCLUSION_NOTE
            ),
            "edges": Table("Edges", edges, _EDGE_NOTE, is_folded=edges.empty),
            **self._refit_tables(),
            **structural_table(self.structural_zeros()),
            "inclusion": Table("All terms", self.table(), INCLUSION_NOTE, is_folded=True),
        }

    def _plots(self) -> dict[str, Plot]:
        caption = loglinear_plots.graph_caption(self.dataset)
        plots = {"graph": Plot(loglinear_plots.draw_graph, caption)}
        if self.dataset.attrs["order"] > 1:
            plots["inclusion"] = loglinear_plots.INCLUSION
        return plots | {"chains": loglinear_plots.CHAINS}
