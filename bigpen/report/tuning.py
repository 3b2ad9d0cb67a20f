"""The table and the plot of the settings that held-out scores chose among."""

from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from bigpen.report.page import Plot
from bigpen.report.path_plots import METRICS
from bigpen.report.style import BLUE, DARK, GREY, RED, frame, name_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KEYWORDS = "l1_ratio", "scale_power", "adaptive"
_COLUMNS = (
    *_KEYWORDS,
    *("lambda", "score", "se", "n_features", "behind", "behind_se", "kkt", "dropped", "chosen"),
)


def tuning_table(dataset: xr.Dataset) -> pd.DataFrame:
    table = pd.DataFrame({name: dataset[f"tuning_{name}"].values for name in _COLUMNS})
    if dataset.tuning_balanced.any():
        table.insert(len(_KEYWORDS), "balanced", dataset.tuning_balanced.values)
    return table


def tuning_plots(dataset: xr.Dataset) -> dict[str, Plot]:
    if "tuning_score" not in dataset:
        return {}
    caption = "How far each setting is behind the best, with one paired error."
    size = 6.0, max(2.6, 1.0 + 0.28 * dataset.sizes["setting"])
    return {"tuning": Plot(draw_tuning, caption, size, is_diagnostic=True)}


def draw_tuning(dataset: xr.Dataset, ax: "Axes") -> None:
    table = tuning_table(dataset)
    table = table.sort_values(["dropped", "behind"], kind="stable", ignore_index=True)
    kinds = {
        "chosen": (table.chosen, RED),
        "fitted in full": (~table.chosen & ~table.dropped, BLUE),
        "dropped after a trial": (table.dropped, GREY),
    }
    for name, (rows, colour) in kinds.items():
        if rows.any():
            own = table[rows]
            ax.errorbar(
                own.behind, own.index, xerr=own.behind_se, fmt="o", color=colour, label=name
            )
    varied = [name for name in _KEYWORDS if table[name].nunique() > 1] or _KEYWORDS
    names = [", ".join(f"{name}={row[name]:g}" for name in varied) for _, row in table.iterrows()]
    for row in table.index[table.balanced] if "balanced" in table else ():
        names[row] += ", balanced"
    name_rows(ax, names, limit=60)
    ax.axvline(0, color=DARK, linewidth=0.8)
    ax.locator_params(axis="x", nbins=5)
    frame(ax, f"Held-out {METRICS[dataset.attrs['metric']]} behind the best", "")
    ax.legend(frameon=False, fontsize="small", loc="best")
