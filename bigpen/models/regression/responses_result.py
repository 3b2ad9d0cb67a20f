"""The result of `regress` for `Multinomial` and `MultiLinear`."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, check_choice, counted, held_back_warnings
from bigpen.data.inputs.input_types import ColumnLike, CovariatesLike, MatrixLike
from bigpen.families.outcome import Outcome
from bigpen.families.registry import family_of
from bigpen.models.regression.result import Regression
from bigpen.models.results.path_result import At, PathResult
from bigpen.models.results.scoring import cohort_score, same_outcome
from bigpen.report.held_out import held_out_samples
from bigpen.report.page import Plot, Table
from bigpen.report.responses import by_norm, response_plots


class MultiRegression(Regression):
    """A path with several responses: the classes of `Multinomial`, or those of `MultiLinear`.

    It has the methods of `Regression`. What is one number there has one for each response here.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((90, 30))
    >>> fit = bp.regress(X, bp.Multinomial(X[:, :3].argmax(axis=1)), cv=None, lambdas=[0.1])
    >>> sorted(fit.selected().index), fit.coef().dims
    ([0, 1, 2], ('feature', 'response'))
    >>> fit.predict(X[:4], kind="class").values.tolist(), X[:4, :3].argmax(axis=1).tolist()
    ([2, 2, 2, 1], [2, 2, 2, 1])
    """

    method = "regress_responses"

    def coef(self, at: At = None) -> xr.DataArray:
        """The coefficients on ``(feature, response)``, in the units of X.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        return self._stacked([own.coef(at) for own in self._each()])

    def intercept(self, at: At = None) -> pd.Series:  # type: ignore[override]
        """That of each response.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        values = self.dataset.intercept.values[self._position(at)]
        return pd.Series(values, self.dataset.indexes["response"], name="intercept")

    def covariate_coef(self, at: At = None) -> pd.DataFrame:  # type: ignore[override]
        """The unpenalized coefficients, with a column for each response.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        values, indexes = self.dataset.covariate_coef.values, self.dataset.indexes
        return pd.DataFrame(values[self._position(at)], indexes["covariate"], indexes["response"])

    def selected(self, at: At = None) -> pd.DataFrame:
        """The selected features, with a column such as ``coef[AML]`` for each response.

        They are in the order of ``norm_per_sd``, the norm of those per standard deviation.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        data, table = self.dataset, self._by_norm().selected(at)
        active = data.indexes["feature"][data.active_position.values]
        coef = data.coef.values[self._position(at), active.get_indexer(table.index)]
        own = pd.DataFrame(coef, table.index, [f"coef[{name}]" for name in data.response.values])
        return own.join(table.drop(columns="coef").rename(columns={"coef_per_sd": "norm_per_sd"}))

    def selected_groups(self, at: At = None) -> pd.DataFrame:
        """As for `Regression`. A group's ``norm`` is over its members and all responses.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        return self._by_norm().selected_groups(at)

    def predict(
        self,
        X: MatrixLike,
        *,
        at: At = None,
        kind: str = "link",
        covariates: CovariatesLike | None = None,
        offset: ColumnLike | float | None = None,
        absent: str = "error",
        rescale: bool = False,
        ct: bool = False,
    ) -> xr.DataArray:
        """Predict for new samples, on ``(sample, response)``.

        The arguments are as for `Regression`. For a multinomial fit, ``kind="response"`` gives each
        class's probability, and ``kind="class"`` the likeliest class, on ``sample``.

        Parameters
        ----------
        X, at, kind, covariates, offset, absent, rescale, ct
            As for `Regression.predict`.
        """
        self._check_kind(kind)
        if offset is not None:
            raise InputError("A fit with several responses takes no offset.")
        matrix = self._new_matrix(X, covariates)
        link_of = partial(
            Regression.predict,
            X=matrix,
            at=at,
            covariates=covariates,
            absent=absent,
            rescale=rescale,
            ct=ct,
        )
        first, *others = self._each()
        links = [link_of(first)]
        with held_back_warnings([]):  # they are about the same samples and features
            links += map(link_of, others)
        return self._as_kind(self._stacked(links), kind)

    def score(
        self,
        X: MatrixLike,
        outcome: Outcome | None = None,
        *,
        metric: str | None = None,
        at: At = None,
        covariates: CovariatesLike | None = None,
        absent: str = "error",
        rescale: bool = False,
        ct: bool = False,
    ) -> float:
        """Score the predictions for a test cohort, by default by their deviance.

        The arguments are as for `Regression`. Classes and responses are matched by name, and the
        cohort need not have every class.

        Parameters
        ----------
        X, outcome, metric, at, covariates, absent, rescale, ct
            As for `Regression.score`.
        """
        outcome = same_outcome(self.dataset) if outcome is None else outcome
        matrix = self._new_matrix(X, covariates, outcome)
        link = self.predict(
            matrix, at=at, covariates=covariates, absent=absent, rescale=rescale, ct=ct
        ).values
        return cohort_score(self.dataset, matrix, link, outcome, metric)

    def out_of_fold(self, at: At = None, *, kind: str = "link") -> xr.DataArray:
        """Each sample's prediction by the fold that held it out, or each validation sample's.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        kind : {"link", "response", "class"}
            As for `predict`.
        """
        self._check_kind(kind)
        return self._as_kind(self._stacked([own.out_of_fold(at) for own in self._each()]), kind)

    def _each(self) -> list[Regression]:
        """Each response's linear predictor, as a result of its own."""
        count = self.dataset.sizes["response"]
        return [Regression(self.dataset.isel(response=k, drop=True).copy()) for k in range(count)]

    def _by_norm(self) -> Regression:
        return Regression(by_norm(self.dataset))

    def _stacked(self, parts: list[xr.DataArray]) -> xr.DataArray:
        values = np.column_stack([part.values for part in parts])
        stacked = parts[0].expand_dims(response=self.dataset.indexes["response"], axis=1)
        return stacked.copy(data=values)

    def _check_kind(self, kind: str) -> None:
        check_choice("kind", kind, ("link", "response", "class"))
        if kind == "class" and not self._has_classes:
            raise InputError('kind="class" needs a logistic or multinomial outcome.')

    def _as_kind(self, link: xr.DataArray, kind: str) -> xr.DataArray:
        if kind == "link":
            return link
        if kind == "response":
            values = family_of(self.dataset).response(link.values)
            # An array that is named after one of its dimensions cannot become a table.
            return link.copy(data=values).rename("probability" if self._has_classes else "mean")
        classes = link.response.values[link.values.argmax(axis=1)]
        if (unknown := np.isnan(link.values).any(axis=1)).any():
            classes = np.where(unknown, np.nan, classes.astype(object))
        return link.isel(response=0, drop=True).copy(data=classes).rename(kind)

    @property
    def _has_classes(self) -> bool:
        return family_of(self.dataset).has_classes

    def _summary(self) -> dict[str, str]:
        data, summary = self.dataset, super()._summary()
        if not self._has_classes:
            return summary
        counts = np.bincount(data.y.values.astype(int), minlength=data.sizes["response"])
        pairs = zip(data.response.values, counts.tolist(), strict=True)
        classes = ", ".join(f"{name} ({counted(count, 'sample')})" for name, count in pairs)
        summary["Outcome"] += f"; the classes are {classes}"
        if self._is_validated:
            held_out = held_out_samples(data)
            predicted = held_out.held_out_link.values[self._position("best")].argmax(axis=1)
            right = int(np.sum(predicted == held_out.y.values))
            summary["Best λ"] += f"; {right:,} of {len(predicted):,} in the right class"
        return summary

    def _tables(self) -> dict[str, Table]:
        tables = self._by_norm()._tables()
        tables["selected"] = replace(tables["selected"], frame=self.selected())
        if "covariates" in tables:
            frame = self.covariate_coef().rename(columns="coef[{}]".format)
            tables["covariates"] = replace(tables["covariates"], frame=frame)
        return tables

    def _plots(self) -> dict[str, Plot]:
        return PathResult._plots(self) | response_plots(self.dataset)
