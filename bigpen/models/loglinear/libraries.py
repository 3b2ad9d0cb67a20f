"""Log-linear models of several libraries, side by side."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Self

import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, alternatives
from bigpen.data.sample_table import as_text
from bigpen.models.loglinear.bayes_result import INCLUSION_NOTE, BayesLoglinear
from bigpen.models.loglinear.result import Loglinear
from bigpen.models.loglinear.table_result import structural_table
from bigpen.models.results.base import Result
from bigpen.models.results.path_result import At
from bigpen.models.results.summaries import decision_summary
from bigpen.report import loglinear as loglinear_plots
from bigpen.report.page import Plot, Table

if TYPE_CHECKING:
    import networkx as nx


class Libraries(Result):
    """A `Loglinear` for each level of ``by``. Index it by level for one of them.

    Examples
    --------
    >>> import numpy as np, pandas as pd, bigpen as bp
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.random((200, 4)) < 0.5, columns=[*"abcd"])
    >>> X["tissue"] = ["brain", "liver"] * 100
    >>> fits = bp.loglinear(X, by="tissue", max_order=1, cv=3, resamples=0)
    >>> list(fits), fits["liver"].probabilities().dims
    (['brain', 'liver'], ('a', 'b', 'c', 'd'))
    """

    method = "loglinear_by"

    @classmethod
    def of(cls, by: str, fits: dict[str, Loglinear | BayesLoglinear]) -> Self:
        datasets = [fit.dataset for fit in fits.values()]
        parts = [
            data.rename({name: f"by{k}_{name}" for name in {*data.variables, *data.dims}})
            for k, data in enumerate(datasets)
        ]
        names = "passes", "settings", "warnings", "decisions", "versions"
        shared = {name: datasets[0].attrs[name] for name in names}
        attrs = shared | {
            "by": by,
            "libraries": list(fits),
            "parts": [data.attrs for data in datasets],
        }
        return cls(xr.merge(parts, combine_attrs="drop").assign_attrs(attrs))

    def __iter__(self) -> Iterator[str]:
        return iter(self.dataset.attrs["libraries"])

    def __getitem__(self, library: object) -> Loglinear | BayesLoglinear:
        (name,) = as_text([library])
        if name not in list(self):
            raise InputError(f"There is no library {name!r}. {alternatives(name, self)}")
        kind = BayesLoglinear if self._is_bayesian else Loglinear
        return kind(loglinear_plots.library_datasets(self.dataset)[name])

    def probabilities(self, at: At = None) -> xr.DataArray:
        """As for one library, with the dim ``by`` first. Each library sums to 1.

        Parameters
        ----------
        at : "best" or "1se", optional
            Chooses each library's own λ. By default the best.
        """
        return xr.concat(
            [self[name].probabilities(at) for name in self],
            pd.Index(list(self), name=self.dataset.attrs["by"]),
        )

    def terms(self, at: At = None) -> pd.DataFrame:
        """The nonzero terms, indexed by library and term.

        Parameters
        ----------
        at : "best" or "1se", optional
            Chooses each library's own λ. By default the best.
        """
        return pd.concat(
            {name: self[name].terms(at) for name in self}, names=[self.dataset.attrs["by"]]
        )

    def table(self) -> pd.DataFrame:
        """For ``method="bayes"``: the terms' inclusion, indexed by library and term."""
        tables = {}
        for name in self:
            if not isinstance(fit := self[name], BayesLoglinear):
                raise InputError('table() needs method="bayes". This fit has terms().')
            tables[name] = fit.table()
        return pd.concat(tables, names=[self.dataset.attrs["by"]])

    def graph(self, at: At = None) -> dict[str, "nx.Graph"]:
        """Each library's graph, by its name.

        Parameters
        ----------
        at : "best" or "1se", optional
            Chooses each library's own λ. By default the best.
        """
        return {name: self[name].graph(at) for name in self}

    def edges(self, at: At = None) -> pd.DataFrame:
        """The edges of each graph, indexed by library.

        Parameters
        ----------
        at : "best" or "1se", optional
            Chooses each library's own λ. By default the best.
        """
        tables = {name: self[name].edges(at) for name in self}
        return pd.concat(tables, names=[self.dataset.attrs["by"]]).droplevel(1)

    def structural_zeros(self, at: At = None) -> pd.Series:
        """The estimated counts of the cells marked NA, indexed by library and levels.

        Parameters
        ----------
        at : "best" or "1se", optional
            Chooses each library's own λ. By default the best.
        """
        estimates = {name: self[name].structural_zeros(at) for name in self}
        return pd.concat(estimates, names=[self.dataset.attrs["by"]])

    @property
    def _is_bayesian(self) -> bool:
        return bool(self.dataset.attrs["settings"]["method"] == "bayes")

    def _shown_at(self, at: At) -> Self:
        if at is None:
            return self
        parts = [self[name]._shown_at(at).dataset.attrs for name in self]
        return type(self)(self.dataset.assign_attrs(parts=parts))

    def _title(self) -> str:
        return f"{self[next(iter(self))]._title()}, by {self.dataset.attrs['by']}"

    def _summary(self) -> dict[str, str]:
        summaries = {name: self[name]._summary() for name in self}
        keys = "Table", "Generators", "Fit", "Certificate", "Chains"
        return {
            name: "; ".join(summary[key] for key in keys if key in summary)
            for name, summary in summaries.items()
        } | decision_summary(self.dataset)

    def _tables(self) -> dict[str, Table]:
        terms = self.terms().reset_index(allow_duplicates=True)
        title = "Terms" if self._is_bayesian else "Terms, at each library's own λ"
        tables = {
            "selected": Table(title, terms),
            "edges": Table("Edges", self.edges().reset_index(allow_duplicates=True)),
        }
        if self._is_bayesian:
            frame = self.table().reset_index(allow_duplicates=True)
            tables["inclusion"] = Table("All terms", frame, INCLUSION_NOTE, is_folded=True)
        return tables | structural_table(self.structural_zeros())

    def _plots(self) -> dict[str, Plot]:
        graphs = {
            f"graph{k}": Plot(
                partial(loglinear_plots.draw_library_graph, name),
                f"{name}: {loglinear_plots.graph_caption(self[name].dataset)}",
            )
            for k, name in enumerate(self, 1)
        }
        return {"coef": loglinear_plots.SIDE_BY_SIDE} | graphs
