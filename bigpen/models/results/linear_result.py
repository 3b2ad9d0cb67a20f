"""A path of linear predictors in the matrix's own features."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, counted
from bigpen.data.labelled import Labelled
from bigpen.models.results.path_result import At
from bigpen.models.results.prediction import Transfer, feature_link
from bigpen.models.results.predictor_result import PredictorResult
from bigpen.report.groups import group_plots
from bigpen.report.page import Plot, Table
from bigpen.report.path_plots import BY_SIZE, best_of_each_size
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

    def by_size(self) -> pd.DataFrame:
        """The model with the best held-out score among those of each number of features.

        Each fold selects that many features on its own samples, or the nearest number below, and
        refits them under ``relax``. Choosing a row by its score makes that score optimistic.

        Returns
        -------
        DataFrame
            Indexed by ``n_features``, with the ``features`` joined by ``;``, the ``lambda`` to pass
            as ``at``, and the ``score`` in the fit's metric with its standard error ``se``.

        Examples
        --------
        >>> import numpy as np, bigpen as bp
        >>> X = np.random.default_rng(0).standard_normal((100, 10))
        >>> y = 2 * X[:, 3] - X[:, 7] + X[:, 0] / 2
        >>> bp.regress(X[:, 1:], bp.Linear(y), relax=0, n_lambdas=20).by_size().features[2]
        '2;6'
        """
        if not self._is_validated:
            raise InputError("by_size needs held-out scores. Fit with cv= or validation=.")
        data = self.dataset
        positions, mean, se = best_of_each_size(data)
        ids = data.indexes["feature"][data.active_position.values].astype(str)
        coef = np.atleast_3d(data.coef.values[positions])
        columns = {
            "features": [";".join(ids[own.any(axis=1)]) for own in coef],
            "lambda": data.lambda_.values[positions],
            "score": mean,
            "se": se,
        }
        return pd.DataFrame(columns, pd.Index(data.n_features.values[positions], name="n_features"))

    @property
    def _is_panel(self) -> bool:
        """Whether the call asked for a small model, so that the report compares the sizes."""
        settings = self.dataset.attrs["settings"]
        return bool(settings.get("max_features")) or settings.get("relax", 1) < 1

    def _plots(self) -> dict[str, Plot]:
        sizes = {"size": replace(BY_SIZE, in_report=self._is_panel)} if self._is_validated else {}
        return super()._plots() | group_plots(self.dataset) | sizes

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

    def _refit_words(self) -> str:
        """The end of the title."""
        relax = self.dataset.attrs["settings"].get("relax", 1)
        if relax == 1:
            return ""
        return f", refitted at {relax:g} λ" if relax else ", refitted without a penalty"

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
        tables = {"selected": Table(title, self.selected(), note)}
        if self._is_validated and self._is_panel:
            note = "score is that of the held-out samples, and se its standard error."
            tables["by_size"] = Table("The best model of each size", self.by_size(), note)
        return tables | super()._tables()
