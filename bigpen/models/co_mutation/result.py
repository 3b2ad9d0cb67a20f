"""The result of `co_mutation`."""

import numpy as np
import pandas as pd

from bigpen.data.errors import counted
from bigpen.models.results.base import Result
from bigpen.models.results.summaries import decision_summary
from bigpen.report.overlaps import CO_MUTATED_PAIRS, FDR, RANDOM_PAIRS, ranked_pairs
from bigpen.report.page import Plot, Table

_MOST_NAMED = 5
# Fewer genes have under 200 pairs, too few to stand for chance.
_SMALL_POOL = 20
# With fewer genes, a pair's own mutations are a noticeable part of the burden.
_FEW_GENES = 100
_FINDINGS = {
    "greater": "Co-mutated",
    "less": "Mutually exclusive",
    "two-sided": "Co-mutated or exclusive",
}


class CoMutation(Result):
    """Pairs of genes, with the patients in whom both are mutated.

    Examples
    --------
    >>> import pandas as pd, bigpen as bp
    >>> X = pd.DataFrame({"NPM1": [1, 1, 0, 0], "FLT3": [1, 1, 1, 0], "TP53": [0, 0, 1, 1]})
    >>> bp.co_mutation(X, [("NPM1", "FLT3"), ("NPM1", "TP53")]).table().both.tolist()
    [2, 0]
    """

    method = "co_mutation"

    def table(self) -> pd.DataFrame:
        """A row for each pair, the smallest ``p_adjusted`` first.

        ``mutated_a``, ``mutated_b`` and ``both`` count patients. ``expected`` is what the genes'
        rates and the tumours' burdens would give for ``both``. ``fdr`` is Benjamini and
        Hochberg's, of ``p_adjusted``. The index is each pair's place among those that were used.
        """
        data = self.dataset
        genes, mutated = data.gene.values[data.ends.values], data.mutated.values[data.ends.values]
        columns = {"gene_a": genes[:, 0], "gene_b": genes[:, 1]}
        columns |= {"mutated_a": mutated[:, 0], "mutated_b": mutated[:, 1]}
        names = "both", "expected", "p_random_pairs", "p_adjusted", "fdr"
        columns |= {name: data[name].values for name in names}
        return pd.DataFrame(columns).iloc[ranked_pairs(data)]

    def _title(self) -> str:
        return "Co-mutation"

    def _summary(self) -> dict[str, str]:
        data, table = self.dataset, self.table()
        found = table[table.fdr <= FDR]
        line = f"{counted(len(found), 'pair')} at an FDR of {FDR:g}, given rates and burdens"
        if (strata := data.attrs.get("strata", 1)) > 1:
            line += f" within {strata:,} strata"
        if len(found):
            first = found.head(_MOST_NAMED)
            line += f": {', '.join(first.gene_a + '–' + first.gene_b)}"
            line += ", …" if len(found) > _MOST_NAMED else ""
        return {
            "Data": f"{counted(data.sizes['sample'], 'patient')}, with a median of "
            f"{np.median(data.burden):g} mutated genes",
            "Pairs": f"{len(table):,}, of which {np.count_nonzero(table.both):,} share a patient",
            _FINDINGS[data.attrs["settings"].get("alternative", "greater")]: line,
            "Random pairs": f"{int(data.random_pairs.sum()):,}, from a pool of "
            f"{counted(data.attrs['pool_size'], 'gene')}",
        } | decision_summary(data)

    def _notes(self) -> list[str]:
        data = self.dataset
        notes = [
            "p_random_pairs is small for any two genes that are often mutated, and for any pair if "
            "few random pairs share a patient. It is no evidence "
            "that they go together."
        ]
        if data.attrs.get("strata", 1) == 1:
            notes.append(
                "Types of a disease have their own genes, which then look co-mutated or mutually "
                "exclusive. If X holds several, name them with strata= (--strata)."
            )
        if data.attrs["pool_size"] < _SMALL_POOL and data.attrs["settings"]["pool"] == "pairs":
            notes.append('The pool is too small for p_random_pairs. pool="matrix" takes all genes.')
        if np.count_nonzero(data.mutated) < _FEW_GENES:
            notes.append("X has few genes to show the burdens, which makes p_adjusted too large.")
        return notes + super()._notes()

    def _tables(self) -> dict[str, Table]:
        note = (
            "both counts the patients with both genes mutated. expected, p_adjusted and fdr allow "
            "for each gene's rate and each tumour's burden, within any strata."
        )
        return {"co_mutated_pairs": Table("Pairs", self.table(), note)}

    def _plots(self) -> dict[str, Plot]:
        return {"pairs": CO_MUTATED_PAIRS, "random": RANDOM_PAIRS}
