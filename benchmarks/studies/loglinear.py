"""Table 1 of Dahinden et al. (2007), and the edges among the Czech car workers.

The second needs ``tables/reinis.csv``: the table ``reinis`` of the R package gRbase, with a row for
each cell and its count in ``Freq``.

The paper has four measures. MSS is the share of terms that are rightly called zero or not. NLS is
the expected negative log-likelihood of a new observation. RMSE is the error of the coefficients,
and SPREAD their standard deviation from table to table.
"""

import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import entropy

import bigpen as bp
from benchmarks.loglinear import AS_IN_THE_PAPER, model, sample
from benchmarks.measuring import header, row
from bigpen.engine.blocks.contrasts import Contrasts
from bigpen.engine.device import HOST

GENERATORS = (2, 3, 4), (1, 2, 4), (1, 2, 3), (0, 2, 4), (0, 1, 2), (0, 3)
TERMS = sorted({t for own in GENERATORS for size in (1, 2, 3) for t in combinations(own, size)})
TABLES, OBSERVATIONS = 5, 250
# An NLS is a little above the true model's entropy, and the paper's best is 2.20.
PAPERS_ENTROPY = 2.05, 2.2
# The number of draws of β, its s.d., and the range of entropy in which a draw is kept.
SETTINGS = {
    "s.d. 0.4": (20, 0.4, (0, np.inf)),
    "s.d. 1, the paper's entropy": (10, 1.0, PAPERS_ENTROPY),
}
TABLE_1 = {
    "l1": "69.7%, 2.20, 0.228, 0.144",
    "level": "89.7%, 2.22, 0.237, 0.179",
    "relaxed": "82.2%, 2.22, 0.233, 0.154",
    "ridge": "–, 2.20, 0.238, 0.130",
    "bayes": "84.1%, 2.22, 0.255, 0.180",  # hierarchical, with a prior on σ²
}


def draw_model(rng: np.random.Generator, sd: float) -> tuple[np.ndarray, np.ndarray]:
    return model(5, dict(zip(TERMS, rng.normal(0, sd, len(TERMS)), strict=True)))


def estimate(table: xr.DataArray, method: str) -> tuple[np.ndarray, np.ndarray]:
    """The log of each cell's probability, and whether each term is selected."""
    options = {} if method == "bayes" else {"n_lambdas": 30} | AS_IN_THE_PAPER
    fit, is_selected = bp.loglinear(table, method=method, **options), np.zeros(table.size, bool)
    for term in fit.terms().index:
        is_selected[sum(table.size >> 1 + int(factor) for factor in term.split(":"))] = True
    return np.log(fit.probabilities().values.ravel()), is_selected


def measures(sd: float, entropies: tuple[float, float], seed: int) -> pd.DataFrame:
    """Of each method, over the tables from one draw of β."""
    rng = np.random.default_rng(seed)
    beta, p = draw_model(rng, sd)
    while not entropies[0] < entropy(p) < entropies[1]:
        beta, p = draw_model(rng, sd)
    tables, rows = [sample(rng, p, OBSERVATIONS) for _ in range(TABLES)], {}
    for method in TABLE_1:
        logs, is_selected = map(np.array, zip(*(estimate(t, method) for t in tables), strict=True))
        coef = Contrasts((2,) * 5, HOST).apply(logs.copy(), transpose=True)[:, 1:] / len(p)
        rows[method] = {
            "mss": np.mean(is_selected[:, 1:] == (beta[1:] != 0)),
            "nls": -np.mean(logs @ p),
            "rmse": np.sqrt(np.mean((coef - beta[1:]) ** 2, axis=1)).mean(),
            "spread": coef.std(axis=0, ddof=1).mean(),
        }
    return pd.DataFrame(rows).T


def simulation(out: Path) -> None:
    with warnings.catch_warnings(action="ignore", category=bp.DataWarning):
        draws = {
            (name, seed): measures(sd, entropies, seed)
            for name, (count, sd, entropies) in SETTINGS.items()
            for seed in range(count)
        }
    results = pd.concat(draws, names=["setting", "draw", "method"])
    results.to_csv(out / "table_1.csv")
    header("MSS ± s.d. (best draw), NLS, RMSE, SPREAD", "the paper", *SETTINGS)
    for method, published in TABLE_1.items():
        cells = []
        for name in SETTINGS:
            own = results.loc[name, :, method]
            selection = f"{own.mss.mean():.1%} ± {100 * own.mss.std():.1f} ({own.mss.max():.1%})"
            cells.append(
                f"{'–' if method == 'ridge' else selection}, {own.nls.mean():.2f}, "
                f"{own.rmse.mean():.3f}, {own.spread.mean():.3f}"
            )
        row(method, published, *cells)
    rng = np.random.default_rng(0)
    values = np.array([entropy(draw_model(rng, 1.0)[1]) for _ in range(2000)])
    print(
        f"\nAt an s.d. of 1 the entropy is {values.mean():.2f} on average, and above "
        f"{PAPERS_ENTROPY[0]} in {np.mean(values > PAPERS_ENTROPY[0]):.1%} of the draws.\n"
    )


def car_workers(data: Path, out: Path) -> None:
    fit = bp.loglinear(data / "tables/reinis.csv", counts="Freq", method="bayes")
    fit.report(out / "car_workers.html")
    header("Czech car workers", "inclusion", "Monte Carlo error")
    for term in fit.table().query("order > 1 and inclusion > 0.2").itertuples():
        row(term.Index, f"{term.inclusion:.3f}", f"{term.mc_error:.3f}")


def run(data: Path, out: Path) -> None:
    simulation(out)
    car_workers(data, out)
