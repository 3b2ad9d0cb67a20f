"""What all plots share: colours, frames and labels made from users' text."""

from typing import TYPE_CHECKING

import xarray as xr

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


def frame(ax: "Axes", x: str, y: str) -> None:
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)


def default_position(dataset: xr.Dataset) -> int:
    """The best λ, or the last without cross-validation."""
    return int(dataset.attrs.get("index_best", dataset.sizes["lambda_"] - 1))
