"""The result of `gene_pairs`."""

from typing import Self

import numpy as np
import pandas as pd

from bigpen.data.errors import counted
from bigpen.models.results.linear_result import LinearResult
from bigpen.models.results.path_result import At
from bigpen.report.page import Plot, Table
from bigpen.report.pairs import pair_plots
from bigpen.solvers.pairs.peeling import peel, peels_uniquely


class GenePairs(LinearResult):
    """A zero-sum lasso path. Coefficients are per unit of the log.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 10))
    >>> fit = bp.gene_pairs(np.exp(X + 5), bp.Linear(X[:, 3] - X[:, 7]), cv=None, lambdas=[0.3])
    >>> fit.pairs()[["numerator", "denominator"]].values.tolist()
    [[3, 7]]
    """

    method = "gene_pairs"

    def pairs(self, at: At = None) -> pd.DataFrame:
        """The model as ``Σ coef × log(numerator / denominator)``, the largest pair first.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        data, peeled = self.dataset, self._peeled(at)
        ends = peeled[:, :2].astype(int)
        ids = data.indexes["feature"][data.active_position.values]
        table = pd.DataFrame(
            {"numerator": ids[ends[:, 0]], "denominator": ids[ends[:, 1]], "coef": peeled[:, 2]}
        )
        if "feature_gene" in data:
            genes = data.feature_gene.values[data.active_position.values]
            table = table.assign(
                numerator_gene=genes[ends[:, 0]], denominator_gene=genes[ends[:, 1]]
            )
        return table.assign(group=self._pools()[ends[:, 0]]) if "active_group" in data else table

    def pairs_are_unique(self, at: At = None) -> bool:
        """Whether these are the only sparsest pairs. If not, others give the same predictions.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        coef, pools = self.dataset.coef.values[self._position(at)], self._pools()
        return all(peels_uniquely(coef[pools == pool]) for pool in pd.unique(pools))

    def entry_order(self) -> pd.DataFrame:
        """The genes as they enter the path, with the first λ at which each is nonzero."""
        data, coef = self.dataset, self.dataset.coef.values
        first = np.argmax(coef != 0, axis=0) if coef.size else np.empty(0, int)
        value = coef[first, np.arange(coef.shape[1])]
        order = np.lexsort((-abs(value), first))
        columns = {
            "entered_at": data.lambda_.values[first],
            "side": np.where(value > 0, "numerator", "denominator"),
        }
        return pd.DataFrame(columns, data.indexes["feature"][data.active_position.values]).iloc[
            order
        ]

    def selected_groups(self, at: At = None) -> pd.DataFrame:
        """The groups that hold a pair, with their number of pairs and the sum of their ``coef``.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        pairs = self.pairs(at)
        pairs = pairs if "group" in pairs else pairs.assign(group="all genes")
        table = pairs.groupby("group").coef.agg(pairs="size", coef="sum")
        return table.sort_values("coef", ascending=False)

    @property
    def _is_panel(self) -> bool:
        return True

    def _shown_at(self, at: At) -> Self:
        """With the log-ratios of that λ's pairs, if the fit kept their genes' values."""
        shown = super()._shown_at(at)
        if shown._position(None) == self._position(None):
            return shown
        data = shown.dataset.isel(pair=slice(0))
        if "active_log" in data:
            ends, logs = shown._peeled(None)[:, :2].astype(int), data.active_log.values
            data = data.drop_dims("pair").assign(
                pair_ratio=(("pair", "sample"), logs[ends[:, 0]] - logs[ends[:, 1]]),
                pair_positions=(("pair", "side"), data.active_position.values[ends]),
            )
        return type(self)(data)

    def _pools(self) -> np.ndarray:
        data = self.dataset
        return (
            data.active_group.values if "active_group" in data else np.zeros(data.sizes["active"])
        )

    def _peeled(self, at: At) -> np.ndarray:
        """Rows of numerator, denominator (as positions on ``active``) and coefficient."""
        coef, pools = self.dataset.coef.values[self._position(at)], self._pools()
        rows = [pair for pool in pd.unique(pools) for pair in peel(coef * (pools == pool))]
        return np.array(sorted(rows, key=lambda pair: -pair[2])).reshape(-1, 3)

    def _title(self) -> str:
        title, concave = f"Gene pairs, {self._family()} outcome", self._concave_penalty()
        return (f"{title}, {concave}" if concave else title) + self._refit_words()

    def _summary(self) -> dict[str, str]:
        summary, attrs = super()._summary(), self.dataset.attrs
        settings = attrs["settings"]
        scale = f"log(x + {settings['pseudocount']:g})" if settings["pseudocount"] else "log(x)"
        summary["Data"] += f", as {scale}" if settings["log"] else ", taken as logged"
        if attrs["candidates"] < self.dataset.sizes["feature"]:
            summary["Data"] += f"; {attrs['candidates']:,} pass the filters"
        unique = (
            "unique"
            if self.pairs_are_unique()
            else "not unique: other pairs of these genes predict the same"
        )
        return summary | {
            "Pairs": f"{counted(len(self.pairs()), 'pair')} at λ = {self.lambda_at():.4g}, {unique}"
        }

    def _tables(self) -> dict[str, Table]:
        note = "The linear predictor is the sum of coef × log(numerator / denominator)."
        pairs = Table(f"Pairs at λ = {self.lambda_at():.4g}", self.pairs(), note)
        order = Table("Order of entry", self.entry_order(), is_folded=True)
        return {"pairs": pairs} | super()._tables() | {"entry_order": order}

    def _plots(self) -> dict[str, Plot]:
        return super()._plots() | pair_plots(self.dataset)
