"""A path of linear predictors: what `regress`, `gene_pairs` and `interactions` share."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, counted, warn
from bigpen.data.inputs.input_types import (
    ColumnLike,
    CovariatesLike,
    GroupsLike,
    MatrixLike,
    NumbersLike,
)
from bigpen.data.labelled import Labelled
from bigpen.families.outcome import Outcome
from bigpen.families.registry import family_of
from bigpen.models.enrichment.fit import enrichment
from bigpen.models.enrichment.result import Enrichment
from bigpen.models.inputs.named_columns import matrix_to_predict
from bigpen.models.interactions.transfer import carried_terms
from bigpen.models.results.accuracy import accuracy_summary
from bigpen.models.results.path_result import At, PathResult
from bigpen.models.results.prediction import Transfer, as_kind, baseline_link
from bigpen.models.results.scoring import cohort_score, same_outcome
from bigpen.models.results.summaries import cohort_summary, decision_summary
from bigpen.models.results.survival import baseline_hazard, survival_curves
from bigpen.models.validation.fit import validate
from bigpen.models.validation.result import Validation
from bigpen.report import path_plots
from bigpen.report.outcome_plots import held_out_samples, outcome_plots, risk_summary
from bigpen.report.page import Plot, Table

# The summary names this many of the selected.
_MOST_NAMED = 5


class PredictorResult(PathResult):
    @property
    def sweeps(self) -> int:
        """The passes that computed gradients, without the first pass and the gathers."""
        return int(self.dataset.attrs["sweeps"])

    def intercept(self, at: At = None) -> float:
        """The model's constant. For Cox, the one that centres the link at the training means.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        return float(self.dataset.intercept.values[self._position(at)])

    def covariate_coef(self, at: At = None) -> pd.Series:
        """The unpenalized coefficients. ``sex[male]`` is that level against the first.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        values = self.dataset.covariate_coef.values[self._position(at)]
        return pd.Series(values, self.dataset.indexes["covariate"], name="coef")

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
        """Predict for new samples.

        Parameters
        ----------
        X : matrix
            Features are matched by ID, and variants also by chromosome, position and alleles.
            Only the selected ones are read. A missing cell gets the training mean.
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        kind : {"link", "response", "class"}
            The linear predictor; the mean, probability or relative hazard; or the likelier class.
        covariates, offset : optional
            By default they are found in `X`, as sample coordinates or columns, by the fit's names.
        absent : {"error", "mean"}
            With ``"mean"``, a selected feature that `X` lacks counts as its training mean. A
            warning states the share of the score's variance that is lost.
        rescale : bool
            Standardize each feature by its mean and deviation in `X`, and not by those of the
            training data. This is for a whole cohort that was measured on another platform.
        ct : bool
            For gene pairs: `X` holds Ct values of qPCR, which are minus a log to the base 2. Each
            assay adds a constant, so the level of the link has to be calibrated again.

        Returns
        -------
        xarray.DataArray
            On ``sample``. NaN for a sample that lacks a covariate or its offset.

        Examples
        --------
        >>> import numpy as np, bigpen as bp
        >>> X = np.random.default_rng(0).standard_normal((50, 8))
        >>> fit = bp.regress(X, bp.Linear(X[:, 0]), cv=None, n_lambdas=5)
        >>> np.allclose(fit.predict(100 * X + 7, rescale=True), fit.predict(X))
        True
        """
        matrix, position = self._new_matrix(X, covariates, offset), self._position(at)
        link = baseline_link(self.dataset, position, matrix, covariates, offset)
        link += self._transferred_link(matrix, position, self._transfer(absent, rescale, ct))
        if ct and not rescale and kind != "link":
            warn(
                f"Each assay adds its own constant to a Ct, so kind={kind!r} is not calibrated. "
                "Choose a cut-off for the link on samples whose outcome is known."
            )
        return as_kind(self.dataset, link, kind, matrix.sample_ids)

    def baseline_hazard(self, at: At = None) -> pd.DataFrame:
        """Breslow's ``cumulative_hazard``, and the ``survival``, of a sample whose link is 0.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        """
        return baseline_hazard(self.dataset, self._position(at))

    def predict_survival(
        self,
        X: MatrixLike,
        times: NumbersLike | None = None,
        *,
        at: At = None,
        covariates: CovariatesLike | None = None,
        offset: ColumnLike | float | None = None,
        strata: ColumnLike | None = None,
        absent: str = "error",
        rescale: bool = False,
        ct: bool = False,
    ) -> xr.DataArray:
        """Each new sample's probability of surviving past each time, under a Cox fit.

        Parameters
        ----------
        X, at, covariates, offset, absent, rescale, ct
            As for `predict`.
        times : array_like, optional
            By default all training times. A curve stays flat past the last of those.
        strata : str or array_like, optional
            By default they are found in `X`, by the fit's name for them.
        """
        if family_of(self.dataset).has_competing_events:
            raise InputError("A Fine–Gray fit gives no survival. Use predict_incidence.")
        if not family_of(self.dataset).is_survival:
            raise InputError(f"Survival needs a Cox outcome, not a {self._family()} one.")
        fitted_strata = self.dataset.attrs["coordinates_used"].get("strata")
        matrix = self._new_matrix(X, covariates, offset, strata, fitted_strata)
        link = self.predict(
            matrix,
            at=at,
            covariates=covariates,
            offset=offset,
            absent=absent,
            rescale=rescale,
            ct=ct,
        )
        return survival_curves(self.dataset, self._position(at), link, matrix, times, strata)

    def predict_incidence(
        self,
        X: MatrixLike,
        times: NumbersLike | None = None,
        *,
        at: At = None,
        covariates: CovariatesLike | None = None,
        offset: ColumnLike | float | None = None,
        absent: str = "error",
        rescale: bool = False,
        ct: bool = False,
    ) -> xr.DataArray:
        """Each new sample's probability of the cause of interest by each time, under Fine–Gray.

        Parameters
        ----------
        X, at, covariates, offset, absent, rescale, ct
            As for `predict`.
        times : array_like, optional
            By default all training times. A curve stays flat past the last of those.
        """
        if not family_of(self.dataset).has_competing_events:
            raise InputError(f"Incidence needs a FineGray outcome, not a {self._family()} one.")
        matrix = self._new_matrix(X, covariates, offset)
        link = self.predict(
            matrix,
            at=at,
            covariates=covariates,
            offset=offset,
            absent=absent,
            rescale=rescale,
            ct=ct,
        )
        spared = survival_curves(self.dataset, self._position(at), link, matrix, times, None)
        return (1 - spared).rename("incidence")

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
        """Score the predictions for a test cohort.

        Parameters
        ----------
        X : matrix
            Samples that played no part in the fit.
        outcome : Linear, Logistic, Poisson, Cox or FineGray, optional
            With its weights and offset. By default, the sample coordinates that the fit used.
        metric : {"deviance", "cindex", "auc", "error", "mse"}, optional
            By default the C-index for Cox, the AUC for logistic, and else the deviance.
        at, covariates, absent, rescale, ct
            As for `predict`.
        """
        outcome = same_outcome(self.dataset) if outcome is None else outcome
        matrix, position = self._new_matrix(X, covariates, outcome), self._position(at)
        link = baseline_link(self.dataset, position, matrix, covariates, 0)
        link += self._transferred_link(matrix, position, self._transfer(absent, rescale, ct))
        return cohort_score(self.dataset, matrix, link, outcome, metric)

    def validate(
        self,
        X: MatrixLike,
        outcome: Outcome | None = None,
        *,
        at: At = None,
        covariates: CovariatesLike | None = None,
        absent: str = "mean",
        rescale: bool = False,
        ct: bool = False,
        times: NumbersLike | None = None,
        by: ColumnLike | None = None,
        prevalence: float | None = None,
        bootstraps: int = 1000,
        seed: int = 0,
    ) -> Validation:
        """Judge the model on another cohort, with a 95% bootstrap interval for each measure.

        Parameters
        ----------
        X : matrix
            Samples that played no part in the fit.
        outcome : optional
            Of the fit's kind, with its weights and offset. By default, the sample coordinates
            that have the names which the fit used.
        at, covariates, rescale, ct
            As for `predict`.
        absent : {"mean", "error"}
            By default a selected feature that `X` lacks counts as its training mean, with a
            warning, and the result lists it.
        times : array_like, optional
            For a time to an event: when to take the AUC and the Brier score. By default at the
            quartiles of this cohort's event times.
        by : str or array_like, optional
            A sample coordinate, such as ancestry or sex, or a label for each sample. The table
            then also has the measures within each of its levels.
        prevalence : float, optional
            For a logistic outcome: the share of cases in the population. It adds ``r2_liability``,
            the R² on the liability scale, which allows for the cohort's own share of cases.
        bootstraps : int
            How often the samples are drawn again.
        seed : int
            Of those draws.

        Returns
        -------
        Validation

        Notes
        -----
        The intervals are the percentiles of the resamples, widened a little in small cohorts. At
        `times`, censoring is estimated from the new cohort, and a patient with a competing event is
        a control. Gene pairs allow absent genes only with ``rescale=True``, under which the
        calibration assumes that both cohorts have the same mix of patients. A warning says if the
        fit has seen some of the samples.

        Examples
        --------
        >>> import numpy as np, bigpen as bp
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((400, 20))
        >>> y = X[:, 3] + rng.standard_normal(400) > 0
        >>> fit = bp.regress(X[:200], bp.Logistic(y[:200]), n_lambdas=10)
        >>> auc = fit.validate(X[200:], bp.Logistic(y[200:])).table().loc["auc"]
        >>> bool(0.7 < auc.low < auc.estimate < auc.high < 0.95)
        True
        """
        transfer = self._transfer(absent, rescale, ct)
        return validate(
            self, X, outcome, at, covariates, transfer, times, bootstraps, seed, by, prevalence
        )

    def enrichment(
        self, groups: GroupsLike, *, at: At = None, background: Collection[Hashable] | None = None
    ) -> Enrichment:
        """Test which gene sets hold more of the selected genes than chance would put there.

        The genes with positive and with negative coefficients are tested apart, against the genes
        that were in the fit. A gene is compared only with genes that have about as many features.
        A set must also go with the outcome more strongly than its co-expression explains.

        Parameters
        ----------
        groups : mapping or str
            The sets, as for `regress`: from `read_groups`, or the name of a feature coordinate.
        at : str or float, optional
            Where on the path. By default the best λ.
        background : list of str, optional
            The genes or features that could have been selected, if not all of the fit's.

        Returns
        -------
        Enrichment

        Examples
        --------
        >>> import numpy as np, bigpen as bp
        >>> X = np.random.default_rng(0).standard_normal((100, 50))
        >>> fit = bp.regress(X, bp.Linear(X[:, :4].sum(axis=1)), cv=None, lambdas=[0.3])
        >>> table = fit.enrichment({"first": range(5), "last": range(45, 50)}).table()
        >>> table.index[0], table.direction.iloc[0], int(table.selected.iloc[0])
        ('first', 'positive', 4)
        """
        return enrichment(self.dataset, self._position(at), groups, background, self._model(at))

    def out_of_fold(self, at: At = None, *, kind: str = "link") -> xr.DataArray:
        """Each sample's prediction by the fold that held it out, or each validation sample's.

        Parameters
        ----------
        at : "best", "1se" or float, optional
            The λ of the model. By default the best, or the last if no samples were held out.
        kind : {"link", "response", "class"}
            As for `predict`.
        """
        self._position("best")  # refuses a fit without held-out samples
        data = held_out_samples(self.dataset)
        link = data.held_out_link.values[self._position(at)]
        result = as_kind(data, link.copy(), kind, data.indexes["sample"])
        if "held_out_fold" not in data:
            return result
        return result.assign_coords(fold=("sample", data.held_out_fold.values))

    def _new_matrix(self, X: MatrixLike, *arguments: object) -> Labelled:
        """X, with the columns that the fit or the arguments name as sample coordinates."""
        attrs = self.dataset.attrs
        covariates = [name for name, _ in attrs["coding"]]
        offset = attrs["coordinates_used"].get("offset")
        return matrix_to_predict(X, covariates, offset, *arguments)

    def _transfer(self, absent: str, rescale: bool, ct: bool) -> Transfer:
        if ct and self.method != "gene_pairs":
            raise InputError(
                "ct=True is for a fit of gene_pairs, in whose ratios a sample's amount of RNA "
                "cancels. For this fit, give normalized values on the scale of the training data."
            )
        return Transfer(absent, rescale, ct)

    def _feature_link(self, matrix: Labelled, position: int) -> np.ndarray:
        """The penalized part of the link."""
        raise NotImplementedError

    def _transferred_link(self, matrix: Labelled, position: int, transfer: Transfer) -> np.ndarray:
        """`_feature_link`, for a cohort that may lack features or be on another scale."""
        if transfer == Transfer():
            return self._feature_link(matrix, position)
        dataset, constant = carried_terms(self.dataset, position, matrix, transfer)
        return type(self)(dataset)._feature_link(matrix, position) + constant

    def _model(self, at: At) -> str:
        """The model at one λ, for the summary of a result that is about it."""
        return f"{self._title()} at λ = {self.lambda_at(at):.4g}: {self._size(self._position(at))}"

    def _strongest(self) -> list[str]:
        """The names of what is selected at the chosen λ, the largest effect first."""
        data = self.dataset
        order = np.argsort(-abs(coef := data.coef.values[self._position(None)]), kind="stable")
        return list(data.active_name.values[order[: np.count_nonzero(coef)]])

    def _entered_at(self, active: np.ndarray) -> np.ndarray:
        return self.dataset.lambda_.values[
            np.argmax(self.dataset.coef.values[:, active] != 0, axis=0)
        ]

    def _family(self) -> str:
        family = family_of(self.dataset)
        return family.title or family.name

    def _summary(self) -> dict[str, str]:
        summary, attrs = cohort_summary(self.dataset), self.dataset.attrs
        reads = f"{counted(self.sweeps, 'sweep')}, {self.passes:.1f} passes over the matrix"
        reads += " (streaming solver)" * (attrs["solver"] == "proximal")
        honest, others = accuracy_summary(self.dataset)
        selected = "nothing"
        if names := self._strongest():
            selected = f"{self._size(self._position(None))}: {', '.join(names[:_MOST_NAMED])}"
            selected += ", …" if len(names) > _MOST_NAMED else ""
        decisions = {topic: summary.pop(topic) for topic in decision_summary(self.dataset)}
        findings = honest | summary | others | risk_summary(self.dataset) | {"Selected": selected}
        return findings | super()._summary() | decisions | {"Reads": reads}

    def _tables(self) -> dict[str, Table]:
        covariates = {"covariates": Table("Covariates", self.covariate_coef().to_frame())}
        return (covariates if self.dataset.attrs["coding"] else {}) | super()._tables()

    def _plots(self) -> dict[str, Plot]:
        plots = super()._plots() | {"path": path_plots.COEFFICIENT_PATH}
        plots |= outcome_plots(self.dataset)
        if self.dataset.n_features[self._position(None)]:
            plots["coef"] = path_plots.COEFFICIENTS
        return plots
