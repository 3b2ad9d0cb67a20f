"""The result of `enrichment`."""

import numpy as np
import pandas as pd

from bigpen.data.errors import counted
from bigpen.models.results.base import Result
from bigpen.models.results.summaries import decision_summary
from bigpen.report.overlaps import ENRICHED_SETS, FDR
from bigpen.report.page import Plot, Table

_MOST_NAMED = 3


class Enrichment(Result):
    """Gene sets, each tested for a model's positive and for its negative genes.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 10))
    >>> fit = bp.regress(X, bp.Linear(X[:, :3].sum(axis=1)), cv=None, lambdas=[0.3])
    >>> fit.enrichment({"first": [0, 1, 2], "last": [7, 8, 9]}).table().index[0]
    'first'
    """

    method = "enrichment"

    def table(self) -> pd.DataFrame:
        """A row for each set and ``direction``, the smallest ``p`` first.

        ``size`` counts the set's genes in the fit, and ``selected`` those that are selected in
        this direction, which ``genes`` lists. ``expected`` is what chance would give, and
        ``p_overlap`` tests that count as if the genes were independent. ``p`` allows for their
        co-expression, and ``fdr`` is Benjamini and Hochberg's of it, over all rows.
        ``penalty_group`` marks a set that the penalty selected as a whole somewhere on the path.
        """
        data = self.dataset
        directions, sets = np.indices(data.p.shape).reshape(2, -1)
        columns = {
            "direction": data.direction.values[directions],
            "size": data.set_size.values[sets],
        }
        names = "selected", "expected", "p", "fdr", "p_overlap"  # the first release lacks the last
        columns |= {name: data[name].values.ravel() for name in names if name in data}
        columns["penalty_group"] = data.is_penalty_group.values[sets]
        columns["genes"] = data.genes.values.ravel()
        table = pd.DataFrame(columns, pd.Index(data.set_name.values[sets], name="group"))
        return table.sort_values(
            [name for name in ("p", "p_overlap") if name in table], kind="stable"
        )

    def _title(self) -> str:
        return "Enrichment of gene sets"

    def _summary(self) -> dict[str, str]:
        data, table = self.dataset, self.table()
        least, most = data.attrs["features_per_gene"]
        background = counted(data.attrs["background"], "gene")
        if least < most:
            background += f" with {least:,} to {most:,} features each, which the test allows for"
        summary = {"Model": data.attrs["model"], "Background": background}
        summary["Sets"] = f"{data.sizes['set']:,}"
        for direction, count in zip(data.direction.values, data.n_selected.values, strict=True):
            found = table.index[(table.direction == direction) & (table.fdr <= FDR)]
            line = f"{count:,}, enriched in {counted(len(found), 'set')} at an FDR of {FDR:g}"
            if len(found):
                line += f": {', '.join(map(str, found[:_MOST_NAMED]))}"
                line += ", …" if len(found) > _MOST_NAMED else ""
            summary[f"{direction.capitalize()} genes"] = line
        return summary | decision_summary(data)

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if "p_overlap" not in self.dataset:
            notes.append(
                "An earlier version saved this result. It takes the genes as independent, so the "
                "p-values of co-expressed sets are too small."
            )
        return notes

    def _tables(self) -> dict[str, Table]:
        note = (
            "selected counts the set's genes that the model has with a coefficient of that sign. "
            "p_overlap takes the genes as independent, so quote p and fdr."
        )
        return {"enriched_sets": Table("Sets", self.table(), note)}

    def _plots(self) -> dict[str, Plot]:
        return {"sets": ENRICHED_SETS}
