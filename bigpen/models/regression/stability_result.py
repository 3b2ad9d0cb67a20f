"""The result of `stability_selection`."""

import numpy as np
import pandas as pd

from bigpen.data.errors import counted
from bigpen.models.results.base import Result
from bigpen.models.results.summaries import cohort_summary
from bigpen.report.page import Plot, Table
from bigpen.report.regression import FREQUENCIES


class Stability(Result):
    """Selection frequencies. ``dataset.frequency`` has that of every feature.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 10))
    >>> stable = bp.stability_selection(X, bp.Linear(X[:, 3] + X[:, 4]), runs=10, n_selected=2)
    >>> stable.selected().frequency.to_dict()
    {3: 1.0, 4: 1.0}
    """

    method = "stability_selection"

    @property
    def sweeps(self) -> int:
        """The passes over the matrix that computed gradients."""
        return int(self.dataset.attrs["sweeps"])

    @property
    def error_bound(self) -> float:
        """The most false groups (under the lasso, features) expected among the stable.

        It assumes that all false groups are equally likely to be selected.
        """
        return float(self.dataset.attrs["group_bound"])

    def table(self) -> pd.DataFrame:
        """The features that any run selected, the most frequent first."""
        frequency = self.dataset.frequency.values
        order = np.argsort(-frequency, kind="stable")[: np.count_nonzero(frequency)]
        columns = {"frequency": frequency[order], "stable": frequency[order] >= self._threshold}
        return pd.DataFrame(
            self._with_annotations(columns, order), self.dataset.indexes["feature"][order]
        )

    def selected(self) -> pd.DataFrame:
        """The stable features."""
        return self.table().query("stable").drop(columns="stable")

    def selected_groups(self) -> pd.DataFrame:
        """The stable groups."""
        data = self.dataset
        columns = {"frequency": data.group_frequency.values, "size": data.group_size.values}
        table = pd.DataFrame(columns, pd.Index(data.group_name.values, name="group"))
        return table[table.frequency >= self._threshold].sort_values(
            "frequency", ascending=False, kind="stable"
        )

    @property
    def _threshold(self) -> float:
        return self.dataset.attrs["settings"]["threshold"]

    def _title(self) -> str:
        return "Stability selection"

    def _summary(self) -> dict[str, str]:
        attrs, units = self.dataset.attrs, {"feature": self.selected()}
        units |= {"group": self.selected_groups()} if attrs["has_groups"] else {}
        runs = (
            f"{attrs['settings']['runs']} halves, each selecting "
            f"{counted(attrs['settings']['n_selected'], list(units)[-1])}"
        )
        stable = {
            f"Stable {unit}s": f"{len(table)} at a frequency of {self._threshold:g}, of which "
            f"at most {attrs[f'{unit}_bound']:.2g} are expected to be false"
            for unit, table in units.items()
        }
        assumption = (
            f"all false {list(units)[-1]}s are equally likely to be selected. One that is "
            "correlated with a true one is not, and can be stable beyond the bound"
        )
        caution = {"The bound assumes": assumption}
        if doubts := attrs.get("doubts"):
            caution["It may not hold"] = "; ".join(doubts)
        return cohort_summary(self.dataset) | {"Runs": runs} | stable | caution

    def _tables(self) -> dict[str, Table]:
        groups = {"groups": Table("Stable groups", self.selected_groups())}
        return {"selected": Table("Selected features", self.table())} | (
            groups if self.dataset.attrs["has_groups"] else {}
        )

    def _plots(self) -> dict[str, Plot]:
        return {"frequency": FREQUENCIES}
