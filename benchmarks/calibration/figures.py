"""One table, with a row for each interval, error bar and p-value in each design."""

import warnings
import zlib
from collections.abc import Callable
from itertools import islice, product
from typing import NamedTuple

import numpy as np
import pandas as pd

import bigpen as bp
from benchmarks.calibration import experiments as run
from benchmarks.calibration.matrices import Matrices
from benchmarks.measuring import header, row

FAMILIES = "linear", "logistic", "Poisson", "multinomial", "Cox"
_UNRELATED = "is the last of the path", "Not tested"  # these warnings are about no figure


class Design(NamedTuple):
    experiment: Callable[..., run.Runs]
    matrix: str
    runs: int
    options: dict[str, object]

    def __str__(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in self.options.items())


def designs(
    experiment: Callable[..., run.Runs], matrix: str, runs: int, **lists: list
) -> list[Design]:
    """One for each combination of the listed options."""
    options = (dict(zip(lists, own, strict=True)) for own in product(*lists.values()))
    return [Design(experiment, matrix, runs, own) for own in options]


_SIZES = {"n": [100, 400], "signal": [0, 1]}
_SETS = {"l1_ratio": [1, 0.1], "sets": ["pathways", "co-expressed"]}
DESIGNS = [
    *designs(run.nested, "breast", 100, family=["logistic"], metric=["auc", "deviance"], **_SIZES),
    *designs(run.nested, "breast", 100, family=["linear"], metric=["mse"], **_SIZES),
    *designs(run.nested, "breast", 100, family=["Cox"], metric=["cindex"], **_SIZES),
    *designs(run.validate, "breast", 100, family=FAMILIES, n=[150]),
    *designs(run.validate, "breast", 400, family=["Fine–Gray"], n=[150]),
    *designs(run.bars, "soybean", 40, family=["linear", "logistic", "Cox"]),
    *designs(run.enrichment, "breast", 100, **_SETS, share=[0, 0.5]),
    *designs(run.early_stop, "soybean", 20, is_hidden=[False, True]),
    *designs(run.differential, "Pickrell", 100, n=[3, 5, 10, 30]),
    *designs(
        run.co_mutation,
        "pan-cancer",
        40,
        alternative=["greater", "less", "two-sided"],
        genes=[20, 300],
    ),
    *designs(run.discovery, "pan-cancer", 50, family=["logistic", "Cox"]),
    *designs(run.loglinear, "car workers", 60),
    *designs(run.stability, "breast", 20),
]


def measure(design: Design, data: Matrices) -> pd.DataFrame:
    """A row for each figure. `width` is the mean standard error over the estimates' true error."""
    rng = np.random.default_rng(zlib.crc32(f"{design.experiment.__name__} {design}".encode()))
    records = []
    with bp.set_options(progress=False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bp.DataWarning)
        for seen in islice(design.experiment(data, rng, **design.options), design.runs):
            warns = any(not any(text in str(own.message) for text in _UNRELATED) for own in caught)
            records += [own._asdict() | {"warns": warns} for own in seen]
            caught.clear()
    by_figure = (
        pd.DataFrame(records)
        .astype({"value": float})
        .groupby(["figure", "event", "detail"], sort=False)
    )
    table = by_figure.agg(
        runs=("value", "size"),
        nominal=("nominal", "first"),
        observed=("value", "mean"),
        error=("value", "sem"),
        warns=("warns", "mean"),
    )
    # A rate of yes or no has a known error at its nominal level, even if it is observed to be 0.
    is_binary = by_figure.value.agg(lambda own: own.isin([0, 1]).all()) & (table.nominal < 1)
    table.loc[is_binary, "error"] = np.sqrt(table.nominal * (1 - table.nominal) / table.runs)
    table["width"] = by_figure.se.mean() / by_figure.miss.agg(lambda own: np.sqrt((own**2).mean()))
    table.insert(0, "matrix", design.matrix)
    table.insert(1, "design", str(design))
    return table.reset_index()


def print_summary(table: pd.DataFrame) -> None:
    """The mean of each figure's rows, and the worst of them with its Monte Carlo error."""
    header("figure", "matrix", "what is counted", "nominal", "rows", "mean", "worst row")
    for (figure, matrix, event), own in table.groupby(["figure", "matrix", "event"], sort=False):
        worst = own.loc[own.observed.idxmax()]
        nominal = "none" if np.isnan(worst.nominal) else f"{worst.nominal:.0%}"
        rates = f"{own.observed.mean():.1%}", f"{worst.observed:.1%} ± {worst.error:.1%}"
        row(figure, matrix, event, nominal, len(own), *rates)
