"""How well the chosen model predicts: ROC, calibration, and survival by risk."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from bigpen.families.registry import family_of
from bigpen.report.group_means import group_means
from bigpen.report.hazard_ratio import thirds_summary
from bigpen.report.held_out import chosen_link, comparable, sample_weights, source_of
from bigpen.report.held_out import held_out_samples as held_out_samples
from bigpen.report.kaplan_meier import SURVIVAL_SIZE, draw_survival
from bigpen.report.page import Plot
from bigpen.report.style import BLUE, GREY, frame, label, mark_in_sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond this many points a scatter plot only gets darker.
_MOST_POINTS = 5000


def outcome_plots(dataset: xr.Dataset) -> dict[str, Plot]:
    samples, source = held_out_samples(dataset), source_of(dataset)
    if "event" in dataset:
        curve = "Cumulative incidence" if "competing" in dataset else "Survival"
        caption = f"{curve} by thirds of the predicted risk{_of_all(dataset)}, in {source}."
        if "nested_link" in dataset:
            caption += " Intervals are approximate, since the folds' models share samples."
        else:
            caption += " Only nested folds, or another cohort, give valid intervals."
        return {"risk": Plot(draw_risk_groups, caption, SURVIVAL_SIZE)}
    if "held_out_link" not in samples or samples.held_out_link.ndim != 2:
        return {}
    if not family_of(dataset).is_binary:
        caption = f"The outcome against its prediction{_of_all(dataset)}, in {source}."
        return {"predicted": Plot(draw_predicted, caption)}
    roc = f"The ROC curve{_of_all(dataset)}, in {source}."
    if comparable(samples, chosen_link(samples))[1].any():
        roc += " It is the mean of each fold's own curve."
    elif "held_out_fold" in samples:
        roc += " The folds are too small for curves of their own, and pooling them lowers the AUC."
    calibration = f"Predicted probabilities against what was observed, in {source}."
    return {"roc": Plot(draw_roc, roc), "calibration": Plot(draw_calibration, calibration)}


def _of_all(dataset: xr.Dataset) -> str:
    """So that nobody credits the features with what the covariates predict."""
    return " (covariates included)" if dataset.attrs["coding"] else ""


def _thirds(samples: xr.Dataset) -> np.ndarray:
    link, folds = comparable(samples, chosen_link(samples))
    by_fold = pd.Series(link).groupby(folds)  # tied samples share the middle of their ranks
    return (3 * (by_fold.rank() - 0.5) // by_fold.transform("size")).to_numpy()


def risk_summary(dataset: xr.Dataset) -> dict[str, str]:
    """The hazard ratio of the plot of risk groups, if that is of held-out samples."""
    samples = held_out_samples(dataset)
    if "event" not in samples or "held_out_link" not in samples:
        return {}
    where, is_nested = source_of(dataset) + _of_all(dataset), "nested_link" in samples
    return thirds_summary(samples, _thirds(samples), where, is_held_out=is_nested)


def draw_risk_groups(dataset: xr.Dataset, ax: "Axes") -> None:
    samples = held_out_samples(dataset)
    draw_thirds(samples, ax, _thirds(samples), is_held_out="nested_link" in samples)
    if "held_out_link" not in samples:
        mark_in_sample(ax)


def draw_thirds(samples: xr.Dataset, ax: "Axes", thirds: np.ndarray, *, is_held_out: bool) -> None:
    """The curves of the samples of low (0), middle (1) and high (2) risk."""
    groups = {"low risk": thirds == 0, "high risk": thirds == 2, "in between": thirds == 1}
    if np.ptp(thirds) == 0:
        groups = {"all samples: none differs in risk group": thirds >= 0}
    draw_survival(samples, ax, groups, is_held_out=is_held_out)


def draw_roc(dataset: xr.Dataset, ax: "Axes") -> None:
    samples = held_out_samples(dataset)
    draw_mean_roc(samples, ax, *comparable(samples, chosen_link(samples)))


def draw_mean_roc(samples: xr.Dataset, ax: "Axes", link: np.ndarray, folds: np.ndarray) -> None:
    """The folds' true positive rates are averaged, so the area is the mean of their AUCs."""
    y, weights, curves, shares = samples.y.values, sample_weights(samples), [], []
    for own in (folds == fold for fold in np.unique(folds)):
        ranks = np.unique(-link[own], return_inverse=True)[1]
        counts = [
            np.append(0, np.bincount(ranks, (weights * (y == k))[own]).cumsum()) for k in (0, 1)
        ]
        if counts[0][-1] and counts[1][-1]:
            curves.append([count / count[-1] for count in counts])
            shares.append(weights[own].sum())
    grid = np.unique(np.concatenate([false for false, _ in curves]))
    true = np.average([_heights(*curve, at=grid) for curve in curves], axis=0, weights=shares)
    false = np.repeat(grid, 2)
    ax.plot(false, true, color=BLUE, label=f"AUC {np.trapezoid(true, false):.3f}")
    ax.legend(frameon=False, loc="lower right")
    _unit_square(ax, "False positive rate", "True positive rate")


def _heights(false: np.ndarray, true: np.ndarray, *, at: np.ndarray) -> np.ndarray:
    """Where a ROC curve arrives at each false positive rate, and then where it leaves it."""
    first, last = np.searchsorted(false, at), np.searchsorted(false, at, side="right") - 1
    between, is_corner = np.interp(at, false, true), first <= last
    return np.where(is_corner, true[[first, last]], between).T.ravel()


def draw_calibration(dataset: xr.Dataset, ax: "Axes") -> None:
    samples = held_out_samples(dataset)
    draw_probabilities(samples, ax, chosen_link(samples))


def draw_probabilities(samples: xr.Dataset, ax: "Axes", link: np.ndarray) -> None:
    p, weights = expit(link), sample_weights(samples)
    cuts = np.quantile(p, np.linspace(0, 1, int(np.clip(len(p) // 20, 2, 10)) + 1)[1:-1])
    bins = np.searchsorted(cuts, p)
    shown, observed, bars = group_means(samples, bins)
    predicted = np.bincount(bins, weights * p)[shown] / np.bincount(bins, weights)[shown]
    ax.errorbar(predicted, observed, bars, color=BLUE, marker="o", linewidth=1)
    _unit_square(ax, "Predicted probability", "Observed share, with its 95% interval")


def draw_predicted(dataset: xr.Dataset, ax: "Axes") -> None:
    samples = held_out_samples(dataset)
    draw_means(samples, ax, chosen_link(samples))


def draw_means(samples: xr.Dataset, ax: "Axes", link: np.ndarray) -> None:
    """An outcome against its predicted mean."""
    shown = np.random.default_rng(0).permutation(len(link))[:_MOST_POINTS]
    mean = family_of(samples).response(link[shown])
    ax.scatter(mean, samples.y.values[shown], s=10, color=BLUE, alpha=0.5, linewidths=0)
    ends = [mean.min(), mean.max()]
    ax.plot(ends, ends, color="black", linewidth=1, label="observed = predicted")
    ax.legend(frameon=False, fontsize="small", loc="lower right", bbox_to_anchor=(1, 1))
    frame(ax, "Predicted", label(samples.attrs["outcome"]["y"]))


def _unit_square(ax: "Axes", x: str, y: str) -> None:
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=1, zorder=0)
    frame(ax, x, y)
