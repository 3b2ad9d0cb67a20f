"""The result of `differential`."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bigpen.data.errors import counted
from bigpen.models.differential.contrasts import Contrast, compared, freedom_of, level_pairs
from bigpen.models.results.base import Result
from bigpen.models.results.summaries import decision_summary
from bigpen.report.differential import FDR, PLOTS, SAMPLE_PLOTS, leading_term
from bigpen.report.page import Plot, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Draw = Callable[[xr.Dataset, "Axes"], None]
_MOST_CONTRASTS = 15  # those of six levels; the report lists no more


class Differential(Result):
    """Normalized differential expression.

    `dataset` also holds the penalized ``coef``, each gene's ``variance`` in the objective, and each
    sample's size factor as ``offset``, all on the log₂ scale. Genes that were not tested have NaN.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> counts = np.random.default_rng(0).poisson(100, (6, 200))
    >>> bp.differential(counts, list("aaabbb")).dataset.p.shape
    (200,)
    """

    method = "differential"

    @property
    def alpha(self) -> float:
        """The α of the objective."""
        return float(self.dataset.attrs["alpha"])

    def table(self, contrast: Contrast | None = None, *, min_lfc: float = 0) -> pd.DataFrame:
        """A row for each feature, the smallest p first.

        ``log2_fold_change`` is the unpenalized estimate, with its ``se`` and 95% interval. When
        several terms are tested, those columns are for the ``term`` that changes most, and each has
        its own.

        Parameters
        ----------
        contrast : tuple, str or mapping, optional
            One comparison to test. ``("c", "b")`` is level c against level b, and
            ``("stage", "c", "b")`` also names the factor. It may be a tested term, such as
            ``"geno[ko]:trt[drug]"``, or a mapping from terms to their weights.
        min_lfc : float
            Test whether the log₂ fold change is beyond ± this, as limma's ``treat`` does.

        Examples
        --------
        >>> import numpy as np, bigpen as bp
        >>> means = np.full((9, 200), 1000)
        >>> means[6:, 0] = 8000
        >>> result = bp.differential(np.random.default_rng(0).poisson(means), list("aaabbbccc"))
        >>> table = result.table(contrast=("c", "b"), min_lfc=1)
        >>> table.log2_fold_change[table.fdr < 0.05].round().to_dict()
        {0: 3.0}
        """
        return self._table_of(compared(self.dataset, contrast, min_lfc))

    def size_factors(self) -> pd.Series:
        """Each sample's divisor of counts, with a geometric mean of 1, as DESeq2 takes them.

        Examples
        --------
        >>> import numpy as np, bigpen as bp
        >>> counts = np.random.default_rng(0).poisson([[100], [400], [100], [400]], (4, 1000))
        >>> bp.differential(counts, list("aabb")).size_factors().round(1).tolist()
        [0.5, 2.0, 0.5, 2.0]
        """
        if "size_factor" in self.dataset:
            return self.dataset.size_factor.to_series()
        offset = self.dataset.offset.to_series()
        return (2 ** (offset - offset.mean())).rename("size_factor")

    def _show(self, contrast: Contrast | None, min_lfc: float) -> None:
        """Make the summary, the plots and the written tables those of one comparison."""
        compared(self.dataset, contrast, min_lfc)  # refuses what cannot be shown
        self.dataset.attrs["shown"] = {"contrast": contrast, "min_lfc": min_lfc}

    def _shown(self) -> xr.Dataset:
        return compared(
            self.dataset, self.dataset.attrs.get("shown", {}).get("contrast"), self._lfc
        )

    @property
    def _lfc(self) -> float:
        return self.dataset.attrs.get("shown", {}).get("min_lfc", 0)

    def _table_of(self, data: xr.Dataset) -> pd.DataFrame:
        terms = data.term.values
        changes, errors = (
            data[name].values.reshape(-1, len(terms)) for name in ("log2_fold_change", "se")
        )
        leading = leading_term(data)
        change, se = (values[np.arange(len(leading)), leading] for values in (changes, errors))
        reach = stats.t.ppf(0.975, freedom_of(data)) * se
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

    def _contrasts(self) -> list[xr.Dataset]:
        """Every two levels of the tested factors, where that says more than the one test."""
        pairs = level_pairs(self.dataset)
        if "covariance" not in self.dataset or len(pairs) > _MOST_CONTRASTS:
            return []
        return [compared(self.dataset, pair, self._lfc) for pair in pairs]

    def _title(self) -> str:
        return "Differential expression"

    def _summary(self) -> dict[str, str]:
        data, attrs = self._shown(), self.dataset.attrs
        tested = [
            f"{name}, per unit"
            if levels is None
            else f"{name}: {', '.join(levels[1:])} against {levels[0]}"
            for name, levels in attrs["coding"]
        ]
        genes = f"{int(data.p.count()):,} of {counted(data.sizes['feature'], 'gene')} tested"
        if "is_counted" in data and data.is_counted.any():
            genes += f", {int(data.is_counted.sum()):,} of them as low counts"
        summary = {
            "Tested": "; ".join(tested + attrs.get("other_terms", [])),
            "Adjusted for": ", ".join(attrs["adjusted"]) or "nothing",
            "Data": f"{counted(data.sizes['sample'], 'sample')}; {genes}",
            "Normalization": self._normalization(),
        }
        summary |= decision_summary(data)
        if "shown" in attrs:
            beyond = f", beyond a log₂ fold change of ±{self._lfc:g}" if self._lfc else ""
            summary["Shown"] = f"{data.term.item()}{beyond}"
        called = data.fdr.values <= FDR
        summary["Changed"] = f"{counted(called.sum(), 'gene')} at FDR {FDR:g}"
        if data.sizes["term"] == 1:
            up = np.sum(data.log2_fold_change.values[called] > 0)
            summary["Changed"] += f": {up:,} up, {called.sum() - up:,} down"
        if contrasts := self._contrasts():
            summary["Contrasts"] = "; ".join(
                f"{each.term.item()}, {counted(int((each.fdr <= FDR).sum()), 'gene')}"
                for each in contrasts
            )
        return summary | {"Reads": f"{self.passes:.1f} passes over the matrix"}

    def _normalization(self) -> str:
        data, factors = self.dataset, self.size_factors()
        way = data.attrs["settings"]["normalization"]
        if "is_control" in data:
            way = counted(int(data.is_control.sum()), "control")
        text = f"{way}; size factors from {factors.min():.3g} to {factors.max():.3g}"
        if "centre_se" in data and (error := float(data.centre_se.max())):
            text += f"; the tests include their standard error of {error:.2g} on the log₂ scale"
        return text

    def _tables(self) -> dict[str, Table]:
        data, table = self.dataset, self._table_of(self._shown())
        tables = {
            "selected": Table(f"Genes at FDR {FDR:g}", table[table.fdr <= FDR]),
            "genes": Table("All genes", table, is_folded=True),
        }
        if contrasts := self._contrasts():
            parts = {each.term.item(): self._table_of(each) for each in contrasts}
            joined = pd.concat(parts, names=["contrast"]).reset_index(0, allow_duplicates=True)
            note = "Each contrast has its own FDR."
            ranked = joined.sort_values("p", kind="stable")
            tables["contrasts"] = Table("Every contrast", ranked, note, is_folded=True)
        samples = pd.concat([self.size_factors(), data.offset.to_series()], axis=1)
        for name in "depth", "group":
            if name in data:
                samples[name] = data[name].values
        if "scores" in data:
            samples[["pc1", "pc2"]] = data.scores.values
        note = "The offset is the log₂ of a relative size factor. The depth is the summed counts."
        return tables | {"normalization": Table("Samples", samples, note, is_folded=True)}

    def _plots(self) -> dict[str, Plot]:
        def of_shown(draw: _Draw) -> _Draw:
            return lambda _, ax: draw(self._shown(), ax)

        plots = {kind: replace(plot, draw=of_shown(plot.draw)) for kind, plot in PLOTS.items()}
        return plots | (SAMPLE_PLOTS if "scores" in self.dataset else {})
