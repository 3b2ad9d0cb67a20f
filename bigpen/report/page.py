"""The parts of a report. A result lists them, and `html` lays them out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Plot:
    draw: Callable[[xr.Dataset, "Axes"], None]
    caption: str
    size: tuple[float, float] = (6.0, 4.0)
    in_report: bool = True
    is_diagnostic: bool = False  # about the fitting, and so shown after the findings


@dataclass(frozen=True)
class Table:
    title: str
    frame: pd.DataFrame
    note: str = ""
    is_folded: bool = False


@dataclass(frozen=True)
class Page:
    title: str
    summary: dict[str, str]
    notes: list[str]
    tables: dict[str, Table]
    plots: dict[str, Plot]
