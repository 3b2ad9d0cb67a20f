"""The result of `differential`."""

import numpy as np
import pandas as pd
from scipy import stats

from bigpen.data.errors import counted
from bigpen.models.results.base import Result
from bigpen.models.results.decisions import decision_summary
from bigpen.report.differential import FDR, PLOTS, leading_term
from bigpen.report.page import Plot, Table


class Differential(Result):
    """Normalized differential expression.

    `dataset` also holds the penalized ``coef``, each gene's ``variance`` in the objective, and each
    sample's ``offset``, all on the log₂ scale. Genes that were not tested have NaN.
    """

    method = "differential"

    @property
    def alpha(self) -> float:
        return float(self.dataset.attrs["alpha"])

    def table(self) -> pd.DataFrame:
        """A row for each feature, the smallest p first.

        ``log2_fold_change`` is the unpenalized estimate, with its ``se`` and 95% interval. When
        several terms are tested, those columns are for the ``term`` that changes most, and each has
        its own.
        """
        data, terms = self.dataset, self.dataset.term.values
        changes, errors = (
            data[name].values.reshape(-1, len(terms)) for name in ("log2_fold_change", "se")
        )
        leading = leading_term(data)
        change, se = (values[np.arange(len(leading)), leading] for values in (changes, errors))
        reach = stats.t.ppf(0.975, data.attrs["freedom"]) * se
        columns = {
            "log2_fold_change": change,
            "se": se,
            "ci_low": change - reach,
            "ci_high": change + reach,
        }
        columns |= {"t" if len(terms) == 1 else "F": data.statistic.values}
        columns |= {"p": data.p.values, "fdr": data.fdr.values, "mean_log2": data["mean"].values}
        if len(terms) > 1:
            columns["term"] = np.where(np.isnan(change), None, terms[leading])
            for k, term in enumerate(terms):
                columns |= {f"log2_fold_change:{term}": changes[:, k], f"se:{term}": errors[:, k]}
        table = pd.DataFrame(self._with_annotations(columns, slice(None)), data.indexes["feature"])
        return table.iloc[np.lexsort((-abs(data.statistic.values), data.p.values))]

    def size_factors(self) -> pd.Series:
        """Each sample's divisor of counts, with a geometric mean of 1, as DESeq2 takes them."""
        offset = self.dataset.offset.to_series()
        return (2 ** (offset - offset.mean())).rename("size_factor")

    def _title(self) -> str:
        return "Differential expression"

    def _summary(self) -> dict[str, str]:
        data, attrs = self.dataset, self.dataset.attrs
        tested = [
            f"{name}, per unit"
            if levels is None
            else f"{name}: {', '.join(levels[1:])} against {levels[0]}"
            for name, levels in attrs["coding"]
        ]
        called, genes = data.fdr.values <= FDR, int(data.p.count())
        calls = f"{counted(called.sum(), 'gene')} at FDR {FDR:g}"
        if data.sizes["term"] == 1:
            up = np.sum(data.log2_fold_change.values[called] > 0)
            calls += f": {up:,} up, {called.sum() - up:,} down"
        factors = self.size_factors()
        summary = {
            "Tested": "; ".join(tested),
            "Adjusted for": ", ".join(attrs["adjusted"]) or "nothing",
            "Data": (
                f"{counted(data.sizes['sample'], 'sample')}; {genes:,} of "
                f"{counted(data.sizes['feature'], 'gene')} tested"
            ),
            "Normalization": (
                f"{attrs['settings']['normalization']}; size factors from {factors.min():.3g} to "
                f"{factors.max():.3g}"
            ),
        }
        summary |= decision_summary(data)
        return summary | {"Changed": calls, "Reads": f"{self.passes:.1f} passes over the matrix"}

    def _tables(self) -> dict[str, Table]:
        table = self.table()
        factors = pd.concat([self.size_factors(), self.dataset.offset.to_series()], axis=1)
        return {
            "selected": Table(f"Genes at FDR {FDR:g}", table[table.fdr <= FDR]),
            "genes": Table("All genes", table, is_folded=True),
            "normalization": Table(
                "Normalization", factors, "The offset is on the log₂ scale.", is_folded=True
            ),
        }

    def _plots(self) -> dict[str, Plot]:
        return PLOTS
