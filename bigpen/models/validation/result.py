"""The result of `validate`."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bigpen.data.errors import counted
from bigpen.families.registry import family_of
from bigpen.models.results.base import Result
from bigpen.models.results.summaries import cohort_summary, decision_summary
from bigpen.report.hazard_ratio import thirds_summary
from bigpen.report.levels import LEVELS
from bigpen.report.page import Plot, Table
from bigpen.report.style import feature_names
from bigpen.report.validation import MEASURE_NAMES, validation_plots

_MOST_NAMED = 5
_RISK_GROUPS = np.array(["low", "middle", "high"], object)
_MEANINGS = {
    "calibration_slope": "A calibration slope of 1 is right. Below 1 the predictions are too "
    "extreme, and above 1 too timid.",
    "calibration_intercept": "A calibration intercept above 0 means that they are too low.",
    "r2_liability": "r2_liability is the share of the variance in liability that the whole model "
    "explains, at the given prevalence.",
    "brier_null": "brier_null is the Brier score of giving everyone this cohort's own risk.",
}


class Score(NamedTuple):
    """A measure with its 95% interval."""

    estimate: float
    low: float
    high: float
    measure: str


class Validation(Result):
    """How well a model predicts another cohort. The intervals are 95% bootstrap intervals.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((200, 5))
    >>> y = X[:, 0] + X[:, 1]
    >>> fit = bp.regress(X[:100], bp.Linear(y[:100]), cv=None, lambdas=[0.1])
    >>> result = fit.validate(X[100:] + [9, 0, 0, 0, 0], bp.Linear(y[100:]), rescale=True)
    >>> result.score.measure, result.features().status.sort_index().tolist()
    ('r2', ['other scale', 'ok'])
    """

    method = "validate"

    @property
    def score(self) -> Score:
        """The R², AUC, C-index or deviance, as ``measure`` says."""
        first = self.table().iloc[0]
        return Score(float(first.estimate), float(first.low), float(first.high), str(first.name))

    def table(self) -> pd.DataFrame:
        """Each measure's ``estimate``, ``low`` and ``high``, and its ``time`` if it has one.

        If the fit has covariates or an offset, ``covariates_alone`` is the measure of the model
        without features. ``gain`` is how much better the features make it, and ``gain_low`` and
        ``gain_high`` are the limits of its interval.

        With ``by``, the column ``group`` has ``all`` and then each level, with its ``samples``.
        """
        data, whole = self.dataset, self._measures("")
        if "by" not in data.attrs:
            return whole
        table = pd.concat([whole, self._measures("level_")])
        table.insert(0, "group", ["all"] * len(whole) + data.level_name.values.tolist())
        sizes = [data.sizes["sample"]] * len(whole) + data.level_samples.values.tolist()
        table.insert(1, "samples", sizes)
        return table

    def _measures(self, prefix: str) -> pd.DataFrame:
        """The rows of the whole cohort or, with the prefix of their variables, of the levels."""
        data = self.dataset
        names = "estimate", "low", "high", "covariates_alone", "gain", "gain_low", "gain_high"
        columns = {name: data[prefix + name].values for name in names if name in data}
        if "event" in data:
            columns = {"time": data[f"{prefix}measure_time"].values} | columns
        if "response" in data.dims:
            columns = {"response": data[f"{prefix}measure_response"].values} | columns
        return pd.DataFrame(columns, pd.Index(data[f"{prefix}measure_name"].values, name="measure"))

    def features(self) -> pd.DataFrame:
        """The selected features in both cohorts, the strongest first.

        ``status`` is ``ok``, ``absent``, ``other scale``, ``constant``, ``all missing`` or
        ``never mutated``. ``shift`` is how far the mean has moved, in training deviations. The
        scale is another if that is clearly over 1, or if the spread has changed threefold. For
        gene pairs all are of the logs, and a shift that the genes share is taken out.
        """
        names = "status", "effect", "training_mean", "mean", "training_sd", "sd", "shift"
        columns = {name: self.dataset[name].values for name in names}
        return pd.DataFrame(
            self._with_annotations(columns, slice(None)), self.dataset.indexes["feature"]
        )

    def predictions(self) -> pd.DataFrame:
        """Each sample's ``link`` and outcome, and its ``risk_group`` by the training cut-offs."""
        data = self.dataset
        names = [name for name in ("link", "y", "time", "event", "competing") if name in data]
        table = pd.DataFrame(index=data.indexes["sample"])
        for name in names:
            columns = [name]
            if "response" in data[name].dims:
                columns = [f"{name}[{response}]" for response in data.response.values]
            table[columns] = data[name].values.reshape(len(table), -1)
        if family_of(data).has_classes:
            table["y"] = data.response.values[data.y.values.astype(int)]
        if "risk_group" in data:
            table["risk_group"] = _RISK_GROUPS[data.risk_group.values]
        return table

    def _title(self) -> str:
        return "Validation on another cohort"

    def _summary(self) -> dict[str, str]:
        data, table = self.dataset, self._measures("")
        summary = {
            "Model": data.attrs["model"],
            "Cohort": counted(data.sizes["sample"], "sample"),
            "Outcome": cohort_summary(data)["Outcome"],
        }
        if data.attrs["coding"]:
            summary["Model"] += f", with {', '.join(name for name, _ in data.attrs['coding'])}"
        shown = {self.score.measure, "r2_liability", "calibration_slope", "auc", "brier"}
        for name, rows in table[table.index.isin(shown)].groupby("measure", sort=False):
            summary[MEASURE_NAMES[str(name)]] = "; ".join(
                _in_words(row) for _, row in rows.iterrows()
            )
            if name == self.score.measure and np.isfinite(rows.get("gain", np.nan)).all():
                summary |= _gain_summary(MEASURE_NAMES[str(name)], rows)
        if "risk_group" in data:
            summary |= thirds_summary(data, data.risk_group.values, "this cohort", is_held_out=True)
        if "by" in data.attrs:
            scores = self.table().iloc[len(table) :].drop_duplicates("group")
            summary[f"{MEASURE_NAMES[self.score.measure]} by {data.attrs['by']}"] = "; ".join(
                f"{row.group} {row.estimate:.3f} ({row.low:.3f} to {row.high:.3f})"
                if np.isfinite(row.estimate)
                else f"{row.group} unknown"
                for _, row in scores.iterrows()
            )
        return summary | {"Features": self._feature_summary()} | decision_summary(data)

    def _feature_summary(self) -> str:
        data, parts = self.dataset, []
        for status in sorted(set(data.status.values) - {"ok"}):
            own = np.flatnonzero(data.status.values == status)
            names = ", ".join(feature_names(data, own[:_MOST_NAMED]))
            words = "on another scale" if status == "other scale" else status
            parts.append(f"{len(own):,} {words} ({names}{', …' if len(own) > _MOST_NAMED else ''})")
        line = f"of {data.sizes['feature']:,} selected, "
        line += "; ".join(parts) or "none is absent or on another scale"
        return line + ("; all were rescaled" if data.attrs["settings"]["rescale"] else "")

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if "start" in self.dataset:
            notes.append("With entry times there is no time-dependent AUC and no Brier score.")
        return notes

    def _tables(self) -> dict[str, Table]:
        table = self.table()
        meanings = [text for name, text in _MEANINGS.items() if name in table.index]
        if "gain" in table:
            meanings.append("gain is how much better the model is than its covariates alone.")
        note = " ".join(["low and high are the limits of a 95% bootstrap interval.", *meanings])
        shift = "shift is how far the mean has moved, in standard deviations of the training data."
        return {
            "validation_measures": Table("Measures", table, note),
            "validation_features": Table("The selected features", self.features(), shift),
            "validation_predictions": Table("Predictions", self.predictions(), is_folded=True),
        }

    def _plots(self) -> dict[str, Plot]:
        plots = validation_plots(self.dataset)
        return plots | {"groups": LEVELS} if "by" in self.dataset.attrs else plots


def _gain_summary(measure: str, rows: pd.DataFrame) -> dict[str, str]:
    gains = rows.assign(estimate=rows.gain, low=rows.gain_low, high=rows.gain_high)
    values = "; ".join(f"{value:.3f}" for value in rows.covariates_alone)
    return {
        "Covariates alone": f"{measure} {values}",
        "Gain from the features": "; ".join(_in_words(row) for _, row in gains.iterrows()),
    }


def _in_words(row: pd.Series) -> str:
    if np.isnan(row.estimate):
        return "none, as the predictions do not vary"
    text = f"{row.estimate:.3f} ({row.low:.3f} to {row.high:.3f})"
    if not np.isnan(row.get("time", np.nan)):
        return f"{text} at time {row.time:.5g}"
    return f"{row.response}: {text}" if row.get("response") else text.replace("(", "(95% interval ")
