"""How well the chosen model predicts: ROC, calibration, and survival by risk."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy.special import expit

from bigpen.report.kaplan_meier import draw_survival
from bigpen.report.page import Plot
from bigpen.report.style import BLUE, GREY, default_position, frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def outcome_plots(dataset: xr.Dataset) -> dict[str, Plot]:
    is_held_out, family = "held_out_link" in held_out_samples(dataset), dataset.attrs["family"]
    kind = "validation samples'" if "validation_link" in dataset else "out-of-fold"
    if "event" in dataset:
        source = f"{kind} risk" if is_held_out else "fitted risk, which overstates the differences"
        curve = "Cumulative incidence" if "competing" in dataset else "Survival"
        return {"risk": Plot(draw_risk_groups, f"{curve} by thirds of the {source}.")}
    if family == "logistic" and is_held_out:
        return {
            "roc": Plot(draw_roc, f"The ROC curve of the {kind} predictions."),
            "calibration": Plot(
                draw_calibration, f"{kind.capitalize()} probabilities against what was observed."
            ),
        }
    return {}


def held_out_samples(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset, with any validation samples in the place of the fitted ones."""
    if "validation_link" not in dataset:
        return dataset
    own = [str(name) for name in dataset.variables if str(name).startswith("validation_")]
    names = {name: name.removeprefix("validation_") for name in own}
    return dataset.drop_dims("sample").rename(names | {"validation_link": "held_out_link"})


def draw_risk_groups(dataset: xr.Dataset, ax: "Axes") -> None:
    dataset = held_out_samples(dataset)
    link = _link(dataset)
    third = np.searchsorted(np.quantile(link, [1 / 3, 2 / 3]), link)
    draw_survival(
        dataset, ax, {"low risk": third == 0, "high risk": third == 2, "in between": third == 1}
    )


def draw_roc(dataset: xr.Dataset, ax: "Axes") -> None:
    dataset = held_out_samples(dataset)
    ranks, y = np.unique(-_link(dataset), return_inverse=True)[1], dataset.y.values
    false, true = (
        np.append(0, np.bincount(ranks, _weights(dataset) * (y == k)).cumsum()) for k in (0, 1)
    )
    false, true = false / false[-1], true / true[-1]
    ax.plot(false, true, color=BLUE, label=f"AUC {np.trapezoid(true, false):.3f}")
    ax.legend(frameon=False, loc="lower right")
    _unit_square(ax, "False positive rate", "True positive rate")


def draw_calibration(dataset: xr.Dataset, ax: "Axes") -> None:
    dataset = held_out_samples(dataset)
    p, weights = expit(_link(dataset)), _weights(dataset)
    cuts = np.quantile(p, np.linspace(0, 1, int(np.clip(len(p) // 20, 2, 10)) + 1)[1:-1])
    bins = np.searchsorted(cuts, p)
    total, predicted, observed, squares = (
        np.bincount(bins, weights * v) for v in (1, p, dataset.y.values, weights)
    )
    total, predicted, observed, squares = (
        v[total > 0] for v in (total, predicted, observed, squares)
    )
    rate = observed / total
    ax.errorbar(
        predicted / total,
        rate,
        np.sqrt(abs(rate * (1 - rate)) * squares) / total,
        color=BLUE,
        marker="o",
        linewidth=1,
    )
    _unit_square(ax, "Predicted probability", "Observed share, ± its standard error")


def _link(dataset: xr.Dataset) -> np.ndarray:
    name = "held_out_link" if "held_out_link" in dataset else "training_link"
    return dataset[name].values[default_position(dataset)]


def _weights(dataset: xr.Dataset) -> np.ndarray:
    return dataset.weights.values if "weights" in dataset else np.ones(dataset.sizes["sample"])


def _unit_square(ax: "Axes", x: str, y: str) -> None:
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=1, zorder=0)
    frame(ax, x, y)
