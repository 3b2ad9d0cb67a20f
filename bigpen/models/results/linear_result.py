"""A path of linear predictors in the matrix's own features."""

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import counted
from bigpen.data.labelled import Labelled
from bigpen.models.results.path_result import At
from bigpen.models.results.prediction import Transfer, feature_link
from bigpen.models.results.predictor_result import PredictorResult
from bigpen.report.page import Table
from bigpen.report.style import feature_names


class LinearResult(PredictorResult):
    def coef(self, at: At = None) -> xr.DataArray:
        """The coefficient of every feature, in the units of X.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        data = self.dataset
        values = np.zeros(data.sizes["feature"])
        values[data.active_position.values] = data.coef.values[self._position(at)]
        coords = {name: ("feature", column) for name, column in self._annotations().items()}
        return xr.DataArray(values, {"feature": data.feature.variable, **coords}, "feature", "coef")

    def selected(self, at: At = None) -> pd.DataFrame:
        """The features with a nonzero coefficient, the largest per standard deviation first.

        If any feature of the path has identical ones, the column ``identical`` lists those.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        data = self.dataset
        coef = data.coef.values[self._position(at)]
        per_sd = coef * data.active_sd.values
        order = np.argsort(-abs(per_sd), kind="stable")[: np.count_nonzero(coef)]
        positions = data.active_position.values[order]
        columns = {
            "coef": coef[order],
            "coef_per_sd": per_sd[order],
            "entered_at": self._entered_at(order),
        }
        if "active_carriers" in data:
            columns["carriers"] = data.active_carriers.values[order]
        if "identical_set" in data:
            columns["identical"] = self._identical_to(positions)
        columns = self._with_annotations(columns, positions)
        return pd.DataFrame(columns, data.indexes["feature"][positions])

    def _identical_to(self, positions: np.ndarray) -> np.ndarray:
        """For each of some features: the IDs of the others in its set, joined by ``;``."""
        members, sets = self.dataset.identical_position.values, self.dataset.identical_set.values
        ids, lists = self.dataset.indexes["feature"], np.full(len(positions), "", object)
        for k in np.flatnonzero(np.isin(positions, members)):
            is_in_set = sets == sets[np.searchsorted(members, positions[k])]
            lists[k] = ";".join(map(str, ids[members[is_in_set & (members != positions[k])]]))
        return lists

    def _feature_link(self, matrix: Labelled, position: int) -> np.ndarray:
        return feature_link(self.dataset, position, matrix)

    def _transferred_link(self, matrix: Labelled, position: int, transfer: Transfer) -> np.ndarray:
        return feature_link(self.dataset, position, matrix, transfer)

    def _strongest(self) -> list[str]:
        positions = self.dataset.indexes["feature"].get_indexer(self.selected().index)
        return feature_names(self.dataset, positions)

    def _size(self, position: int) -> str:
        return counted(int(self.dataset.n_features[position]), "feature")

    def _tables(self) -> dict[str, Table]:
        note = "coef is per unit of the feature; entered_at is the first λ at which it is nonzero."
        if "identical_set" in self.dataset:
            note += (
                " The features under identical have the same values in these samples, or count "
                "the other allele. The selected one stands for them all."
            )
        title = f"Selected features at λ = {self.lambda_at():.4g}"
        return {"selected": Table(title, self.selected(), note)} | super()._tables()
