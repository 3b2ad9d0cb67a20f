"""Plots of a fit with several responses."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigpen.families.registry import family_of
from bigpen.report import path_plots
from bigpen.report.held_out import held_out_samples, sample_weights
from bigpen.report.page import Plot
from bigpen.report.style import BLUE, DARK, default_position, frame, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_FEATURES = 20
# With more responses than this, their names are slanted, and counts would not fit their cells.
_FEW_RESPONSES, _MOST_WRITTEN = 4, 12


def response_plots(dataset: xr.Dataset) -> dict[str, Plot]:
    plots = {
        "path": Plot(draw_norm_path, "The norm of each feature's coefficients along the path.")
    }
    if dataset.n_features[default_position(dataset)]:
        caption = (
            "The strongest features at the chosen λ, with their coefficient for each response."
        )
        plots["coef"] = Plot(draw_coefficient_map, caption)
    if "held_out_link" not in held_out_samples(dataset):
        return plots
    kind = "validation samples'" if "validation_link" in dataset else "out-of-fold"
    return plots | prediction_plots(dataset, f"the {kind} predictions")


def prediction_plots(dataset: xr.Dataset, predictions: str) -> dict[str, Plot]:
    """For a fit with held-out samples, or for its validation on another cohort."""
    if family_of(dataset).has_classes:
        caption = f"The observed classes against {predictions}, in samples."
        return {"confusion": Plot(draw_confusion, caption)}
    return {"explained": Plot(draw_explained, f"R² of {predictions}.")}


def by_norm(dataset: xr.Dataset) -> xr.Dataset:
    """As if there were one response, whose coefficient is the norm of a feature's coefficients."""
    norms = dataset.coef.dims[:2], np.linalg.norm(dataset.coef.values, axis=2)
    return dataset.isel(response=0).assign(coef=norms)


def draw_norm_path(dataset: xr.Dataset, ax: "Axes") -> None:
    path_plots.draw_coefficient_path(by_norm(dataset), ax)
    ax.set_ylabel(ax.get_ylabel().replace("Coefficient", "Norm of the coefficients"))


def draw_coefficient_map(dataset: xr.Dataset, ax: "Axes") -> None:
    position = default_position(dataset)
    names, norms, unit = path_plots._coefficients(by_norm(dataset))
    count = min(int(np.count_nonzero(norms[position])), _MOST_FEATURES)
    order = np.argsort(-norms[position], kind="stable")[:count]
    values = dataset.coef.values[position, order]
    values *= (norms[position, order] / np.linalg.norm(values, axis=1))[:, None]  # to that unit
    top = abs(values).max()
    image = ax.imshow(values, cmap="RdBu_r", vmin=-top, vmax=top, aspect="auto")
    ax.set_yticks(range(count), [label(names[k]) for k in order], fontsize="small")
    _name_responses(dataset, ax)
    ax.figure.colorbar(image, ax=ax, label=unit)


def draw_confusion(dataset: xr.Dataset, ax: "Axes") -> None:
    dataset = held_out_samples(dataset)
    predicted = _link(dataset).argmax(axis=1)
    size = dataset.sizes["response"]
    counts = np.zeros((size, size), int)
    np.add.at(counts, (dataset.y.values.astype(int), predicted), sample_weights(dataset) > 0)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    if size <= _MOST_WRITTEN:
        for (row, column), count in np.ndenumerate(counts):
            colour = "white" if shares[row, column] > 0.5 else DARK
            ax.text(column, row, f"{count:,}", ha="center", va="center", color=colour)
    _name_responses(dataset, ax)
    ax.set_yticks(range(size), _names(dataset), fontsize="small")
    ax.set(xlabel="Predicted", ylabel="Observed")
    ax.figure.colorbar(image, ax=ax, label="Share of the observed class")


def draw_explained(dataset: xr.Dataset, ax: "Axes") -> None:
    dataset = held_out_samples(dataset)
    y, weights = dataset.y.values, sample_weights(dataset)
    errors = weights @ (y - _link(dataset)) ** 2
    spreads = weights @ (y - np.average(y, axis=0, weights=weights)) ** 2
    ax.bar(range(len(errors)), 1 - errors / spreads, color=BLUE)
    ax.axhline(0, color=DARK, linewidth=0.8)
    _name_responses(dataset, ax)
    frame(ax, "", "Held-out R²")


def _link(dataset: xr.Dataset) -> np.ndarray:
    if "link" in dataset:
        return dataset.link.values
    return dataset.held_out_link.values[default_position(dataset)]


def _names(dataset: xr.Dataset) -> list[str]:
    return [label(name, 24) for name in dataset.response.values]


def _name_responses(dataset: xr.Dataset, ax: "Axes") -> None:
    names = _names(dataset)
    angle, side = (45, "right") if len(names) > _FEW_RESPONSES else (0, "center")
    ax.set_xticks(range(len(names)), names, fontsize="small", rotation=angle, ha=side)
