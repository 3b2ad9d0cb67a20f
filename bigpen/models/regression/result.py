"""The result of `regress`."""

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted
from bigpen.data.group_index import offsets
from bigpen.io.folders import Location, PathLike
from bigpen.io.remote import StorageOptions, using_storage
from bigpen.models.regression.setting import Setting
from bigpen.models.results.linear_result import LinearResult
from bigpen.models.results.path_result import At
from bigpen.models.results.score_file import write_score_file
from bigpen.report.genotypes import genotype_plots
from bigpen.report.page import Plot, Table
from bigpen.report.style import scale_power_of
from bigpen.report.tuning import tuning_plots, tuning_table


class Regression(LinearResult):
    """What `bigpen.regress` returns: a path of lasso or group lasso models.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 10))
    >>> groups = {"first": [0, 1, 2], "second": [2, 3, 4]}
    >>> fit = bp.regress(X, bp.Linear(X[:, 0] + X[:, 1]), groups=groups, cv=None, lambdas=[0.4])
    >>> fit.selected_groups().index.tolist(), sorted(fit.selected().index)
    (['first'], [0, 1, 2])
    """

    method = "regress"

    @property
    def tuning(self) -> pd.DataFrame:
        """A row for each setting that was tried, at its best λ.

        ``behind`` is how much worse it scored than the best setting, with the standard error of
        that paired difference. A setting that was ``dropped`` early had only a trial on some of the
        folds, from which its score is estimated.
        """
        if "tuning_score" not in self.dataset:
            raise InputError(
                "This fit has only one setting. Fit it with tune=True, or with a list for "
                "l1_ratio, scale_power or adaptive."
            )
        return tuning_table(self.dataset)

    def selected_groups(self, at: At = None) -> pd.DataFrame:
        """The nonzero groups, the largest first.

        ``norm`` is that of the group's own coefficients, on the scale of the penalty. Identical
        groups share theirs equally. Under the lasso each feature is a group.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        data = self.dataset
        if "group_norm" in data:
            names, sizes = data.group_name.values, data.group_size.values
            norms, members = data.group_norm.values, data.group_members.values
        else:
            members = data.active_position.values
            names, sizes = data.feature.values[members], np.ones(len(members), int)
            scale = data.active_sd.values ** scale_power_of(data)
            norms = abs(data.coef.values * scale)
        norm = norms[self._position(at)]
        order = np.argsort(-norm, kind="stable")[: np.count_nonzero(norm)]
        starts, ids = offsets(sizes), data.indexes["feature"]
        columns = {
            "size": sizes[order],
            "norm": norm[order],
            "entered_at": data.lambda_.values[np.argmax(norms[:, order] > 0, axis=0)],
            "members": [";".join(map(str, ids[members[starts[g] : starts[g + 1]]])) for g in order],
        }
        return pd.DataFrame(columns, pd.Index(names[order], name="group"))

    def write_score(
        self,
        path: PathLike | Location,
        at: At = None,
        *,
        build: str | None = None,
        name: str | None = None,
        storage_options: StorageOptions | None = None,
    ) -> None:
        """Write the weights of the selected variants as a PGS Catalog scoring file.

        ``plink2 --score FILE 1 4 6 header cols=+scoresums`` then gives the genetic part of
        `predict`, up to a constant. The intercept and the covariates are not in the file.

        Parameters
        ----------
        path : path or URL
            A name that ends in ``.gz`` is compressed. An existing file is replaced.
        at : str or float, optional
            Where on the path. By default the best λ.
        build : str, optional
            The genome build, such as ``"GRCh38"``, which the PGS Catalog's tools need. With a
            human one, the chromosomes 23 to 26 are written as X, Y, XY and MT.
        name : str, optional
            The name and ID of the score. By default that of the outcome.
        storage_options : dict, optional
            Credentials and settings for a URL.

        Examples
        --------
        >>> import tempfile, numpy as np, pandas as pd, xarray as xr, bigpen as bp
        >>> calls = np.random.default_rng(0).binomial(2, 0.3, (50, 2))
        >>> X = xr.DataArray(calls, {"feature": ["rs1", "rs2"]}, ("sample", "feature"))
        >>> X.coords["counted_allele"] = "feature", ["A", "C"]
        >>> fit = bp.regress(X, bp.Linear(calls @ [1, -2]), cv=None, n_lambdas=5)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.write_score(f"{folder}/score.txt")
        ...     table = pd.read_table(f"{folder}/score.txt", comment="#")
        >>> table[["rsID", "effect_allele", "effect_weight"]].round(1).values.tolist()
        [['rs1', 'A', 1.0], ['rs2', 'C', -2.0]]
        """
        with using_storage(storage_options):
            write_score_file(self.dataset, self._position(at), Location.of(path), build, name)

    def _plots(self) -> dict[str, Plot]:
        return super()._plots() | genotype_plots(self.dataset) | tuning_plots(self.dataset)

    def _title(self) -> str:
        attrs = self.dataset.attrs
        penalty, family = "lasso", self._family()
        if "groups" in attrs:
            penalty = "overlapping group lasso" if attrs["overlap"] else "group lasso"
        settings = attrs["settings"]
        penalty = penalty.replace("group", "sparse group") if settings["sparsity"] else penalty
        if concave := self._concave_penalty():
            penalty = penalty.replace("lasso", concave)
            penalty += " with a ridge" if settings["l1_ratio"] < 1 else ""
        if settings["l1_ratio"] == 0:
            penalty = penalty.replace("lasso", "ridge regression")
        penalty = penalty.replace("lasso", "elastic net") if settings["l1_ratio"] < 1 else penalty
        penalty = f"adaptive {penalty}" if settings.get("adaptive") else penalty
        return f"{family[0].upper()}{family[1:]} {penalty}{self._refit_words()}"

    def _summary(self) -> dict[str, str]:
        summary, attrs = super()._summary(), self.dataset.attrs
        if "groups" in attrs:
            summary["Data"] += f" in {counted(attrs['groups'], 'group')}"
        power = scale_power_of(self.dataset)
        usual = {0.0: ", not standardized", 1.0: ", standardized"}
        summary["Data"] += usual.get(power, f", scaled by the s.d. to the power {power:g}")
        if "tuning_score" in self.dataset:
            chosen = Setting(*(attrs["settings"][name] for name in Setting._fields))
            summary["Setting"] = f"{chosen}, the best of {self.dataset.sizes['setting']}"
        return summary

    def _size(self, position: int) -> str:
        size = super()._size(position)
        if "n_groups" in self.dataset:
            size += f" in {counted(int(self.dataset.n_groups[position]), 'group')}"
        return size

    def _tables(self) -> dict[str, Table]:
        tables = super()._tables()
        if "tuning_score" in self.dataset:
            note = (
                "behind is the paired distance from the best setting. The score of a dropped "
                "setting is estimated from a trial on some of the folds."
            )
            tables["tuning"] = Table("The settings that were tried", self.tuning, note)
        if "group_norm" not in self.dataset:
            return tables
        title = f"Selected groups at λ = {self.lambda_at():.4g}"
        note = "Groups with the same members share their coefficients, and are all listed."
        if self._concave_penalty():
            note = "Of groups with the same members, only the first is listed."
        return {"groups": Table(title, self.selected_groups(), note)} | tables
