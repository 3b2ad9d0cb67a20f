"""A result along a path of λ values, which cross-validation may have chosen from."""

from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from bigpen.data.errors import InputError, counted
from bigpen.models.results.base import Result
from bigpen.report import path_plots
from bigpen.report.page import Plot, Table
from bigpen.report.style import default_position

At = str | float | None


class NestedScore(NamedTuple):
    """The score of the outer folds in the fit's metric, with its standard error.

    ``mean ± 1.96 se`` is a 95% interval for the model's score in new samples.
    """

    mean: float
    se: float
    metric: str


class PathResult(Result):
    """Methods take ``at``: ``"best"``, ``"1se"`` or a λ of the path.

    The default is ``"best"``, or the last λ without cross-validation.
    """

    @property
    def path(self) -> xr.Dataset:
        """What is known of each λ: ``objective``, ``kkt``, ``n_features``, ``cv_mean``, ..."""
        variables = self.dataset.data_vars.items()
        path = self.dataset[[name for name, values in variables if values.dims == ("lambda_",)]]
        return path.drop_attrs(deep=False).assign_attrs(
            stop_reason=self.dataset.attrs["stop_reason"]
        )

    @property
    def lambda_max(self) -> float:
        """The smallest λ at which every penalized coefficient is zero."""
        return float(self.dataset.attrs["lambda_max"])

    @property
    def nested_score(self) -> NestedScore:
        """The score of the whole procedure, the choice of λ included. It needs ``nested=True``."""
        data = self.dataset
        if "nested_mean" not in data:
            raise InputError("This fit has no nested score. Fit it with nested=True.")
        return NestedScore(float(data.nested_mean), float(data.nested_se), data.attrs["metric"])

    def lambda_at(self, at: At = None) -> float:
        """The λ that ``at`` stands for.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        return float(self.dataset.lambda_.values[self._position(at)])

    @property
    def _is_validated(self) -> bool:
        return "cv_mean" in self.dataset

    def _position(self, at: At) -> int:
        lambdas = self.dataset.lambda_.values
        if at is None:
            return default_position(self.dataset)
        if isinstance(at, str) and at in ("best", "1se"):
            if not self._is_validated:
                raise InputError(f"at={at!r} needs cross-validation. Fit with cv=, or give a λ.")
            return int(self.dataset.attrs[f"index_{at}"])
        if isinstance(at, xr.DataArray | np.ndarray) and at.size == 1:
            at = at.item()
        if not isinstance(at, Real):
            raise InputError(f'at must be "best", "1se" or a λ of the path, not {at!r}.')
        nearest = int(np.argmin(abs(lambdas - float(at))))
        if not abs(lambdas[nearest] - float(at)) <= 1e-7 * lambdas[nearest]:
            raise InputError(
                f"λ = {at} is not on the path, so it has no certified solution. The nearest is "
                f"{float(lambdas[nearest])!r}. To get another, fit with lambdas=[{at}]."
            )
        return nearest

    def _shown_at(self, at: At) -> Self:
        if at is None:
            return self
        data, position = self.dataset, self._position(at)
        if position != self._position(None):  # nested scores are those of choosing the best λ
            data = data.drop_vars([name for name in data if str(name).startswith("nested_")])
        return type(self)(data.assign_attrs(index_shown=position))

    def _summary(self) -> dict[str, str]:
        data, attrs = self.dataset, self.dataset.attrs
        lambdas, tol = data.lambda_.values, attrs["settings"]["tol"]
        worst = float(data.kkt.max())
        summary = {
            "Path": f"{len(lambdas)} λ values from {lambdas[0]:.4g} to {lambdas[-1]:.4g}"
            + " (ended early)" * bool(attrs["stop_reason"]),
            "Certificate": f"kkt ≤ {worst:.2g} at every λ, "
            f"{'within' if worst <= tol else 'NOT within'} tol = {tol:g}",
        }
        if concave := self._concave_penalty():
            summary["Certificate"] += (
                f"; under {concave} it certifies a stationary point, which need not be the optimum"
            )
        rules: dict[str, At] = {"Shown λ": None} if "index_shown" in attrs else {}
        rules |= (
            {"Best λ": "best", "1se λ": "1se"} if self._is_validated else {"Last λ": lambdas[-1]}
        )
        source = "validation" if "validation_link" in data else f"{data.sizes.get('fold')}-fold"
        for label, at in rules.items():
            k = self._position(at)
            summary[label] = f"{lambdas[k]:.4g}: {self._size(k)}"
            if self._is_validated:
                summary[label] += (
                    f"; {source} {path_plots.METRICS[attrs['metric']]} "
                    f"{data.cv_mean.values[k]:.4g} ± {data.cv_se.values[k]:.2g}"
                )
        if solvers := attrs.get("solvers"):
            summary["Solver"] = _solvers_in_words(solvers)
        if storage := attrs.get("storage"):
            summary["Storage"] = storage
        return summary

    def _concave_penalty(self) -> str | None:
        """Its name and concavity, or None for the lasso."""
        settings = self.dataset.attrs["settings"]
        if not settings.get("concavity"):
            return None
        return f"{settings['penalty'].upper()} (concavity {settings['concavity']:g})"

    def _size(self, position: int) -> str:
        """The size of the model at one λ, in words."""
        raise NotImplementedError

    def _notes(self) -> list[str]:
        notes = [self.dataset.attrs["stop_reason"]] * bool(self.dataset.attrs["stop_reason"])
        if self._is_validated:
            kind, chooser = "cross-validated", "folds"
            if "validation_link" in self.dataset:
                kind, chooser = "validation", "samples"
            remedy = "Judge the model on samples that played no part in the fit."
            if "nested_mean" in self.dataset:
                remedy = "The nested score is not, and is the one to quote."
            notes.append(
                f"The {kind} score at the chosen λ is optimistic, because the same {chooser} "
                f"chose that λ, and its ± gives no confidence interval. {remedy}"
            )
            if "nested_mean" in self.dataset and "nested_covariance" not in self.dataset:
                notes.append(
                    "An earlier version saved this fit. Its nested standard error takes the folds "
                    "as independent, and may be half of what it should be."
                )
            if self.dataset.n_features[self._position("best")] == 0:
                notes.append("Nothing is selected: no model beat the null on held-out samples.")
            elif (
                self._position("best") == self.dataset.sizes["lambda_"] - 1 > 0
                and not self.dataset.attrs.get("stop_reason")
                and not any("is the last of the path" in note for note in super()._notes())
            ):  # a saved result may lack that warning
                notes.append("The best λ is the last of the path. A smaller one may be better.")
        return notes + super()._notes()

    def _tables(self) -> dict[str, Table]:
        frame = self.path.to_dataframe().rename_axis("lambda")
        return {"path": Table("The path", frame, is_folded=True)}

    def _plots(self) -> dict[str, Plot]:
        return {"cv": path_plots.CROSS_VALIDATION} if self._is_validated else {}


def _solvers_in_words(uses: list[dict[str, Any]]) -> str:
    """Each solver with its reason and, unless it had them all, its fits. Fit 0 has all samples."""
    count, clauses = len({fit for use in uses for fit in use["fits"]}), []
    for use in uses:
        whose = ["the fit on all samples"] if 0 in use["fits"] else []
        if folds := len(use["fits"]) - len(whose):
            whose.append(counted(folds, "fold"))
        share = f" for {' and '.join(whose)}" if len(use["fits"]) < count else ""
        clauses.append(f"{use['solver']}{share}, because {use['reason']}")
    return "; then ".join(clauses)
