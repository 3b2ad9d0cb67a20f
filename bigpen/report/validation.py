"""Plots of a model's predictions for another cohort."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigpen.families.registry import family_of
from bigpen.report.kaplan_meier import SURVIVAL_SIZE
from bigpen.report.outcome_plots import draw_mean_roc, draw_means, draw_probabilities, draw_thirds
from bigpen.report.page import Plot
from bigpen.report.responses import prediction_plots
from bigpen.report.style import BLUE, DARK, GREY, RED, feature_names, frame, label, name_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MEASURE_NAMES = {
    "auc": "AUC",
    "brier": "Brier score",
    "calibration_slope": "Calibration slope",
    "cindex": "C-index",
    "deviance": "Deviance",
    "r2": "R²",
    "r2_liability": "Liability R²",
}
_MOST_FEATURES = 20


def validation_plots(dataset: xr.Dataset) -> dict[str, Plot]:
    plots = _outcome_plots(dataset)
    if dataset.sizes["feature"]:
        caption = (
            "Selected features in this cohort, as mean ± s.d. on the scale of the training data, "
            "whose own is the grey band. Those that differ come first, and then the strongest."
        )
        plots["features"] = Plot(_draw_features, caption)
    return plots


def _outcome_plots(dataset: xr.Dataset) -> dict[str, Plot]:
    if "response" in dataset.dims:
        return prediction_plots(dataset, "the predictions in this cohort")
    if family_of(dataset).is_binary:
        return {
            "roc": Plot(_draw_roc, "The ROC curve in this cohort."),
            "calibration": Plot(
                lambda data, ax: draw_probabilities(data, ax, data.link.values),
                "Predicted probabilities against what was observed.",
            ),
        }
    if "event" not in dataset:
        caption = "The outcome against its prediction."
        return {"predicted": Plot(lambda data, ax: draw_means(data, ax, data.link.values), caption)}
    curve = "Cumulative incidence" if "competing" in dataset else "Survival"
    caption = f"{curve} by predicted risk. The cut-offs are the thirds of the training data."
    plots = {"risk": Plot(_draw_risk_groups, caption, SURVIVAL_SIZE)}
    captions = {
        "auc": "How well the model tells who has had the event by each time, with 95% intervals.",
        "brier": "The squared error of the predicted risks, with 95% intervals. Lower is better.",
    }
    for name in [name for name in captions if name in dataset.measure_name.values]:
        plots[name] = Plot(partial(_draw_over_time, name), captions[name])
    return plots


def _draw_risk_groups(dataset: xr.Dataset, ax: "Axes") -> None:
    draw_thirds(dataset, ax, dataset.risk_group.values, is_held_out=True)


def _draw_roc(dataset: xr.Dataset, ax: "Axes") -> None:
    draw_mean_roc(dataset, ax, dataset.link.values, np.zeros(dataset.sizes["sample"]))
    if "covariates_alone" in dataset:
        alone = f"covariates alone: {dataset.covariates_alone.values[0]:.3f}"
        ax.plot([], [], " ", label=alone)
        ax.legend(frameon=False, loc="lower right")


def _draw_over_time(name: str, dataset: xr.Dataset, ax: "Axes") -> None:
    own = dataset.isel(measure=dataset.measure_name.values == name)
    times = own.measure_time.values
    ax.vlines(times, own.low.values, own.high.values, color=BLUE, linewidth=1)
    ax.plot(times, own.estimate.values, "o-", color=BLUE, linewidth=1, label="the model")
    if "covariates_alone" in own:
        ax.plot(times, own.covariates_alone.values, "o-", color=GREY, label="covariates alone")
    if name == "auc":
        ax.axhline(0.5, color=DARK, linestyle="--", linewidth=1, label="chance")
        ax.set_ylim(top=1.01)
    else:
        null = dataset.estimate.values[dataset.measure_name.values == "brier_null"]
        ax.plot(times, null, "s--", color=DARK, markersize=4, linewidth=1, label="one risk for all")
        ax.set_ylim(bottom=0)
    ax.set_xlim(left=0)
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower right", bbox_to_anchor=(1, 1))
    frame(ax, label(dataset.attrs["outcome"]["time"]), MEASURE_NAMES[name])


def _draw_features(dataset: xr.Dataset, ax: "Axes") -> None:
    order = np.argsort(dataset.status.values == "ok", kind="stable")[:_MOST_FEATURES]
    shown = dataset.isel(feature=order)
    shift, spread = (
        shown["shift"].values,
        (shown.sd / shown.training_sd.where(shown.training_sd > 0)).values,
    )
    rows, colours = np.arange(len(order)), np.where(shown.status == "ok", BLUE, RED).tolist()
    ax.axvspan(-1, 1, color=GREY, alpha=0.35, linewidth=0)
    ax.hlines(rows, shift - spread, shift + spread, colors=colours, linewidth=1)
    ax.scatter(shift, rows, s=14, c=colours, zorder=3)
    for row in np.flatnonzero(np.isnan(shown["mean"].values)).tolist():
        ax.text(0, row, shown.status.values[row], color=RED, va="center", fontsize="small")
    name_rows(ax, feature_names(dataset, order))
    frame(ax, "Standard deviations from the training mean", "")
