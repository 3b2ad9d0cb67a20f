"""What all plots share: colours, frames and labels made from users' text."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bigpen.data.inputs.spellings import genes_of
from bigpen.data.sample_table import as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, RED, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PALETTE = BLUE, RED, GREEN, ORANGE, "#CC79A7", "#56B4E9", "#000000"
GREY, DARK = "#B8BEC6", "#444B54"


def label(name: object, limit: int = 44) -> str:
    """A name that is short, and that matplotlib takes neither for maths nor for a hidden line."""
    text = str(name)
    text = text if len(text) <= limit else text[: limit - 1] + "…"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def feature_names(dataset: xr.Dataset, positions: np.ndarray) -> list[str]:
    """``TP53 (201746_at)`` where the gene is known and is not the ID itself, and else the ID."""
    ids = as_text(dataset.indexes["feature"][positions])
    if "feature_gene" not in dataset.coords:
        return ids
    genes = ["/".join(genes_of(cell)) for cell in as_text(dataset.feature_gene.values[positions])]
    return [
        name if gene in name else f"{gene} ({name})" for name, gene in zip(ids, genes, strict=True)
    ]


def name_rows(ax: "Axes", names: list[str], limit: int = 44) -> None:
    """Label the rows of horizontal bars from the top. A few bars do not fill the height."""
    ax.set_yticks(range(len(names)), [label(name, limit) for name in names], fontsize="small")
    ax.set_ylim(max(len(names), 6) - 0.4, -0.6)


def frame(ax: "Axes", x: str, y: str) -> None:
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)


def mark_in_sample(ax: "Axes") -> None:
    """On the figure itself, which may be copied without its caption."""
    ax.annotate(
        "Fitted samples, not held out: even noise shows an effect here",
        (0.5, 0),
        (0, -3),
        xycoords=ax.xaxis.label,
        textcoords="offset points",
        ha="center",
        va="top",
        color=RED,
        fontsize="small",
    )


def default_position(dataset: xr.Dataset) -> int:
    """The λ that a report was asked for; else the best, or the last without cross-validation."""
    attrs = dataset.attrs
    return int(attrs.get("index_shown", attrs.get("index_best", dataset.sizes["lambda_"] - 1)))


def scale_power_of(dataset: xr.Dataset) -> float:
    """A result may have been saved with only `standardize`, or be of a method without either."""
    settings = dataset.attrs["settings"]
    return float(settings.get("scale_power", settings.get("standardize", 0)))
