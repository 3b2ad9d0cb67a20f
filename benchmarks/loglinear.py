"""Log-linear models: speed, and a million cells."""

import argparse
import subprocess
import tempfile
import timeit
import warnings
from collections.abc import Callable
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import bigpen as bp
from benchmarks.measuring import header, measured, row
from bigpen.engine.blocks.contrasts import Contrasts
from bigpen.engine.device import Device

AS_IN_THE_PAPER = {"main_effects": "penalized", "resamples": 0}


def model(factors: int, terms: dict[tuple[int, ...], float]) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and probabilities of a model of binary factors."""
    beta = np.zeros(2**factors)
    for term, value in terms.items():
        beta[sum(1 << (factors - 1 - k) for k in term)] = value
    design = Contrasts((2,) * factors, Device())
    return beta, design.distribution(np.arange(len(beta)), beta[None])[1][0]


def sample(rng: np.random.Generator, p: np.ndarray, n: int) -> xr.DataArray:
    factors = int(np.log2(len(p)))
    return xr.DataArray(
        rng.multinomial(n, p).reshape((2,) * factors), dims=[str(k) for k in range(factors)]
    )


def planted(factors: int, n: int) -> tuple[xr.DataArray, set[frozenset[str]]]:
    """A table from a model with as many two-way terms as factors, and those edges."""
    rng = np.random.default_rng(0)
    edges = [
        tuple(edge)
        for edge in rng.choice(list(combinations(range(factors), 2)), factors, replace=False)
    ]
    terms = {(k,): rng.normal(0, 0.3) for k in range(factors)}
    terms |= {edge: rng.choice([-1, 1]) * rng.uniform(0.2, 0.5) for edge in edges}
    return sample(rng, model(factors, terms)[1], n), {frozenset(map(str, edge)) for edge in edges}


def speed() -> None:
    table = planted(12, 2000)[0]
    call = partial(bp.loglinear, table, method="l1", cv=None, **AS_IN_THE_PAPER)
    fit, seconds = call(), np.median(timeit.repeat(call, number=1, repeat=3))
    with tempfile.NamedTemporaryFile() as file:
        np.concatenate([[12], table.values.ravel(), fit.path.lambda_]).tofile(file.name)
        script = Path(__file__).parent / "contenders/loglinear_glmnet.R"
        theirs, objective = map(
            float, subprocess.check_output(["Rscript", script, file.name]).split()
        )
    header("12 factors, all 4,095 terms", "seconds", "last objective")
    row("bigpen", f"{seconds:.2f}", f"{fit.path.objective[-1]:.6f}")
    row("glmnet", f"{theirs:.1f}", f"{objective:.6f}")


def _level(table: xr.DataArray, **options: object) -> list[tuple[str, str, float]]:
    with bp.set_options(memory="2GB"):
        return sorted(
            bp.loglinear(table, max_order=3, **options).graph().edges(data="weight"),
            key=lambda edge: -edge[2],
        )


def large() -> None:
    table, truth = planted(20, 10_000)
    for name, options in ("as in the paper", AS_IN_THE_PAPER), ("by default", {}):
        edges, seconds, peak = measured(
            partial(_level, table, **options), partial(_level, planted(5, 100)[0])
        )
        found = len({frozenset(edge[:2]) for edge in edges[: len(truth)]} & truth)
        print(
            f"20 factors, {name}: {seconds:.0f} s, peak {peak:.0f} MB; {found} of the "
            f"{len(truth)} heaviest edges are planted ones"
        )


def _seconds(call: Callable[[], object]) -> float:
    return float(np.median(timeit.repeat(call, number=1, repeat=3)))


def _linked(levels: int) -> pd.DataFrame:
    """50,000 observations of two factors, which agree in 40% of them."""
    rng = np.random.default_rng(0)
    a, b = rng.integers(levels, size=(2, 50_000))
    return pd.DataFrame({"a": a, "b": np.where(rng.random(len(a)) < 0.4, a, b)})


def scaling() -> None:
    """Many levels, many factors, and the latter on two workers. A time is the median of three."""
    from distributed import Client

    bp.loglinear(_linked(15), n_lambdas=3, resamples=2)  # loads the kernels
    header("200 × 200 levels, without folds", "penalized, s", "free, s", "ratio")
    path = partial(bp.loglinear, _linked(200), method="l1", cv=None, resamples=0)
    for name, grid in ("one step", {"n_lambdas": 2, "lambda_ratio": 0.9}), ("whole path", {}):
        penalized, free = (
            _seconds(partial(path, main_effects=way, **grid)) for way in ("penalized", "free")
        )
        row(name, f"{penalized:.2f}", f"{free:.2f}", f"{free / penalized:.1f}")
    print()
    header("12 binary factors, the default call", "seconds", "order")
    default = partial(bp.loglinear, planted(12, 2000)[0])
    order = default().dataset.attrs["order"]
    row("threads", f"{_seconds(default):.1f}", order)
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        order = default().dataset.attrs["order"]
        row("two workers", f"{_seconds(default):.1f}", order)


def transforms() -> None:
    header("factors", "ms per transform", "ns per m log₂ m")
    for factors in 12, 16, 20, 24:
        design, rows = Contrasts((2,) * factors, Device()), np.zeros((1, 2**factors))
        seconds = min(timeit.repeat(partial(design.apply, rows), number=1, repeat=7))
        row(factors, f"{1e3 * seconds:.3g}", f"{1e9 * seconds / factors / 2**factors:.2f}")


if __name__ == "__main__":
    parts = {
        "speed": speed,
        "large": large,
        "scaling": scaling,
        "transforms": transforms,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default all of: {', '.join(parts)}")
    warnings.simplefilter("ignore", bp.DataWarning)
    for part in parser.parse_args().parts or parts:
        parts[part]()
        print()
