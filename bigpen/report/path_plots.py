"""Plots of a path: its cross-validation and its coefficients."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigpen.report.groups import with_groups
from bigpen.report.loglinear import signed, term_names
from bigpen.report.page import Plot
from bigpen.report.style import (
    BLUE,
    DARK,
    GREY,
    PALETTE,
    RED,
    default_position,
    feature_names,
    frame,
    label,
    name_rows,
    scale_power_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

METRICS = {
    "deviance": "deviance",
    "cindex": "C-index",
    "auc": "AUC",
    "error": "error rate",
    "nll": "negative log-likelihood",
    "mse": "mean squared error",
}
_MOST_LINES, _MOST_BARS = 500, 20


def draw_cross_validation(dataset: xr.Dataset, ax: "Axes") -> None:
    lambdas, mean, se = dataset.lambda_.values, dataset.cv_mean.values, dataset.cv_se.values
    ax.fill_between(lambdas, mean - se, mean + se, color=BLUE, alpha=0.15, linewidth=0)
    ax.plot(lambdas, mean, color=BLUE, marker="o", markersize=2.5)
    if dataset.attrs["metric"] in ("deviance", "mse", "nll") and mean.max() > 1.3 * mean[0]:
        # An overfitted tail would flatten the part that matters.
        low = (mean - se)[mean <= mean[0]].min()
        top = mean[0] + 2 * max(mean[0] - low, se[0], 0.01 * mean[0])
        ax.set_ylim(low - 0.05 * (top - low), top)
    kind = "Validation" if "validation_link" in dataset else "Cross-validated"
    _lambda_axis(dataset, ax, f"{kind} {METRICS[dataset.attrs['metric']]}")
    ax.legend(frameon=False, fontsize="small")


def best_of_each_size(dataset: xr.Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions on the path by rising number of features, with their scores and errors."""
    mean, se, sizes = dataset.cv_mean.values, dataset.cv_se.values, dataset.n_features.values
    if "size_score" in dataset:
        mean, se = dataset.size_score.values.T
    order = np.argsort(
        -mean if dataset.attrs["metric"] in ("auc", "cindex") else mean, kind="stable"
    )
    order = order[sizes[order] > 0]
    positions = order[np.unique(sizes[order], return_index=True)[1]]
    return positions, mean[positions], se[positions]


def draw_by_size(dataset: xr.Dataset, ax: "Axes") -> None:
    positions, mean, se = best_of_each_size(dataset)
    sizes = dataset.n_features.values[positions]
    ax.errorbar(sizes, mean, se, color=BLUE, marker="o", markersize=4, elinewidth=0.7)
    shown = dataset.n_features.values[default_position(dataset)]
    ax.axvline(shown, color=DARK, linestyle="--", linewidth=1, label="this report's model")
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False, fontsize="small")
    frame(ax, "Number of features", f"Held-out {METRICS[dataset.attrs['metric']]}")


def draw_coefficient_path(dataset: xr.Dataset, ax: "Axes") -> None:
    names, coef, unit = _coefficients(dataset)
    lambdas = dataset.lambda_.values
    order = np.lexsort((-abs(coef[-1]), -abs(coef[default_position(dataset)])))[:_MOST_LINES]
    marker = "o" if len(lambdas) == 1 else None
    if len(others := order[len(PALETTE) :]):
        ax.plot(lambdas, coef[:, others], color=GREY, linewidth=0.6, marker=marker)
    for column, colour in zip(order, PALETTE, strict=False):
        ax.plot(lambdas, coef[:, column], color=colour, label=label(names[column]), marker=marker)
    handles = ax.get_legend_handles_labels()
    _lambda_axis(dataset, ax, unit)
    if len(order):
        ax.legend(*handles, frameon=False, fontsize="x-small", loc="best")


def draw_coefficients(dataset: xr.Dataset, ax: "Axes") -> None:
    names, coef, unit = _coefficients(dataset)
    values = coef[default_position(dataset)]
    order = np.argsort(-abs(values), kind="stable")[: min(np.count_nonzero(values), _MOST_BARS)]
    ax.barh(range(len(order)), values[order], color=np.where(values[order] > 0, RED, BLUE).tolist())
    name_rows(ax, [names[column] for column in order])
    ax.axvline(0, color=DARK, linewidth=0.8)
    frame(ax, unit, "")


def _coefficients(dataset: xr.Dataset) -> tuple[list[str], np.ndarray, str]:
    """Names, (λ, name) values and the unit of the coefficients that are ever nonzero."""
    if "term_norm" in dataset:
        return term_names(dataset), signed(dataset, dataset.term_norm.values), "Coefficient"
    if "active_name" in dataset:
        return list(dataset.active_name.values), dataset.coef.values, "Coefficient"
    names = with_groups(dataset, feature_names(dataset, dataset.active_position.values))
    if scale_power_of(dataset):
        return names, dataset.coef.values * dataset.active_sd.values, "Coefficient per s.d."
    return names, dataset.coef.values, "Coefficient"


def _lambda_axis(dataset: xr.Dataset, ax: "Axes", y: str) -> None:
    """λ falls from left to right, under the size of the model."""
    from matplotlib.ticker import LogLocator, NullFormatter

    lambdas = dataset.lambda_.values
    ax.set_xscale("log")
    ax.set_xlim(lambdas[0] * 1.1, lambdas[-1] / 1.1)
    decades = np.log10(lambdas[0] / lambdas[-1])
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    frame(ax, "λ", y)
    for rule, style in ("best", "--"), ("1se", ":"):
        if (position := dataset.attrs.get(f"index_{rule}")) is not None:
            ax.axvline(lambdas[position], color=DARK, linestyle=style, linewidth=1, label=rule)
    top = ax.secondary_xaxis("top")
    ticks = np.unique(np.linspace(0, len(lambdas) - 1, 7).round().astype(int))
    # Where the λ values are uneven, a label within a twentieth of the axis of the next is left out.
    ticks = ticks[np.append(-np.diff(np.log10(lambdas[ticks])) > decades / 20, True)]
    top.set_xticks(lambdas[ticks], map(str, dataset.n_features.values[ticks]), fontsize="small")
    top.set_xticks([], minor=True)
    top.set_xlabel("Nonzero coefficients", fontsize="small")


CROSS_VALIDATION = Plot(
    draw_cross_validation,
    "The score of held-out samples, with one standard error.",
    is_diagnostic=True,
)
COEFFICIENT_PATH = Plot(
    draw_coefficient_path,
    "Coefficients along the path. The largest at the chosen λ are named.",
    is_diagnostic=True,
)
BY_SIZE = Plot(draw_by_size, "The best held-out score at each size, with one standard error.")
COEFFICIENTS = Plot(draw_coefficients, "The largest coefficients at the chosen λ.")
