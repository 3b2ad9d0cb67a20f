"""The result of `pca`."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, check_flag, counted
from bigpen.data.inputs.input_types import ColumnLike, MatrixLike
from bigpen.data.inputs.sample_columns import labels
from bigpen.data.labelled import Labelled, as_labelled
from bigpen.data.labels import Axis
from bigpen.models.pca.projection import projected_scores
from bigpen.models.results.base import Result
from bigpen.models.results.summaries import decision_summary
from bigpen.report.page import Plot, Table
from bigpen.report.structure import LOADINGS, SCORES, VARIANCE
from bigpen.solvers.components import TOLERANCE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 5


class Components(Result):
    """Principal components: the samples' scores, and the features' loadings.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 50))
    >>> components = bp.pca(X[:80], 2)
    >>> components.scores.shape, components.project(X[80:]).shape
    ((80, 2), (20, 2))
    """

    method = "pca"

    @property
    def scores(self) -> xr.DataArray:
        """Samples × components. It can be given as `covariates`, alone or in a list with names."""
        return self.dataset.scores

    @property
    def loadings(self) -> xr.DataArray:
        """The features that were used × components. Each column has the length 1."""
        data = self.dataset
        ids = data.indexes["feature"][data.active_position.values]
        coords = {"feature": ("feature", ids), "component": data.component}
        return xr.DataArray(data.loadings.values, coords, ("feature", "component"), "loadings")

    @property
    def variance(self) -> xr.DataArray:
        """The variance of each component's scores. `table` has its share of the total."""
        return self.dataset.variance

    def table(self) -> pd.DataFrame:
        """A row for each component.

        ``share`` is its part of the variance. ``shrinkage`` is the size of a new sample's score
        over that of a fitted one. ``residual`` is ``‖Ku − θu‖ / θ``, which is 0 if it is exact.
        """
        data = self.dataset
        columns = {"variance": data.variance.values}
        columns["share"] = data.variance.values / data.attrs["total_variance"]
        columns |= {name: data[name].values for name in ("shrinkage", "residual")}
        return pd.DataFrame(columns, data.indexes["component"])

    def project(self, Z: MatrixLike, *, correct: bool = True) -> xr.DataArray:
        """The scores of other samples, on the scale of `scores`.

        Features and alleles are matched as in ``predict``. If some features are absent, there is
        a warning, and the others stand for them.

        Parameters
        ----------
        Z : matrix
            Samples × features.
        correct : bool
            Undo the shrinkage towards 0 that new samples have when features outnumber samples.
            Samples that were fitted need no correction, and get none.
        """
        matrix = as_labelled(Z)
        scores = projected_scores(self.dataset, matrix, check_flag("correct", correct))
        coords = {"sample": ("sample", matrix.sample_ids), "component": self.dataset.component}
        return xr.DataArray(scores, coords, ("sample", "component"), "scores")

    def plot(
        self,
        kind: str | None = None,
        *,
        at: str | float | None = None,
        ax: "Axes | None" = None,
        by: ColumnLike | None = None,
    ) -> "Axes":
        """Draw ``"scores"``, ``"variance"`` or ``"loadings"``, and return the axes.

        Parameters
        ----------
        kind : str, optional
            Which plot. By default the first of those.
        at : None
            Only a result with a path takes it.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.
        by : array_like, optional
            A label for each sample, such as ``X.ancestry``, that colours the scores.
        """
        if by is None:
            return super().plot(kind, at=at, ax=ax)
        if isinstance(by, str):
            raise InputError(f"by takes the labels themselves, such as X[{by!r}].")
        ids = self.dataset.indexes["sample"]
        samples = Labelled(None, Axis(len(ids), ids), Axis(0))
        groups = labels(samples.sample_values(by, "by"))
        return Components(self.dataset.assign(group=("sample", groups))).plot(kind, at=at, ax=ax)

    def _title(self) -> str:
        return "Principal components"

    def _summary(self) -> dict[str, str]:
        data, table = self.dataset, self.table()
        shares = [f"{name} {share:.2%}" for name, share in table.share[:_MOST_NAMED].items()]
        shares += ["…"] if len(table) > _MOST_NAMED else []
        summary = {
            "Data": f"{counted(data.sizes['sample'], 'sample')} × {data.sizes['active']:,} of "
            f"{counted(data.sizes['feature'], 'feature')}",
            "Variance": f"{table.share.sum():.2%} in {counted(len(table), 'component')}: "
            + ", ".join(shares),
        }
        if len(rough := np.flatnonzero(table.residual > TOLERANCE)):
            summary["Accuracy"] = (
                f"from {table.index[rough[0]]} on, the variances are so alike that the components "
                "are approximate"
            )
        return summary | decision_summary(data)

    def _tables(self) -> dict[str, Table]:
        note = "shrinkage is the size of a new sample's score over that of a fitted one."
        scores = pd.DataFrame(self.scores.to_pandas()).rename_axis(columns=None)
        return {
            "component_variance": Table("Components", self.table(), note),
            "component_scores": Table("Scores", scores, is_folded=True),
        }

    def _plots(self) -> dict[str, Plot]:
        return {"scores": SCORES, "variance": VARIANCE, "loadings": LOADINGS}
