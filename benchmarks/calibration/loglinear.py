"""How often `loglinear` joins independent factors by an edge."""

import warnings
import zlib
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
import xarray as xr

import bigpen as bp
from benchmarks.calibration.rates import rate_header, rate_row

# A short path, and no frequencies, which play no part in the graph.
OPTIONS = {"n_lambdas": 8, "lambda_ratio": 0.02, "resamples": 0}
_LAST = "is the last of the path"  # this warning is not about edges, so it does not count


@dataclass(frozen=True)
class Design:
    name: str
    n: int
    shares: tuple[float | tuple[float, ...], ...]  # of each factor's levels after the first
    method: str = "level"
    has_structural_zero: bool = False
    odds_ratio: float = 1.0  # of the first two factors, whose edge is then no error
    also_at_best: bool = False
    is_chain: bool = False  # then each factor has that odds ratio with the next

    @property
    def true_edges(self) -> list[tuple[str, str]]:
        neighbours = list(pairwise("abcde"[: len(self.shares)]))
        if self.odds_ratio == 1:
            return []
        return neighbours if self.is_chain else neighbours[:1]

    def draw(self, rng: np.random.Generator) -> xr.DataArray:
        margins = [np.append(1 - np.sum(share), share) for share in self.shares]
        p = reduce(np.multiply.outer, margins)
        for axis in range(len(self.true_edges)):
            both = np.moveaxis(p, (axis, axis + 1), (0, 1))
            if self.is_chain:  # symmetric, so that the margins stay as they are
                both[[0, 1], [0, 1]] *= np.sqrt(self.odds_ratio)
            else:
                both[1, 1] *= self.odds_ratio
        counts = rng.multinomial(self.n, p.ravel() / p.sum()).astype(float)
        if self.has_structural_zero:
            counts[0] = np.nan
        return xr.DataArray(counts.reshape(p.shape), dims=[*"abcde"][: p.ndim])


FIVE_RARE = 0.05, 0.06, 0.08, 0.09, 0.1
GRID = [
    Design("5 factors of 5% to 10%", 1000, FIVE_RARE, also_at_best=True),
    Design("4 factors of 2%", 300, (0.02,) * 4),
    Design("4 factors of 2% to 50%", 5000, (0.02, 0.1, 0.3, 0.5)),
    Design("4 factors of 50%", 100, (0.5,) * 4, also_at_best=True),
    Design("3 factors of 3 levels, 5% to 80%", 300, ((0.15, 0.05),) * 3),
    Design("3 lists of 20% to 50%, a structural zero", 500, (0.2, 0.3, 0.5), "level", True),
    Design("4 factors of 10%, one true edge", 1000, (0.1,) * 4, odds_ratio=20),
    Design(
        "a chain of 4 factors of 50%",
        1000,
        (0.5,) * 4,
        odds_ratio=20,
        is_chain=True,
        also_at_best=True,
    ),
    Design('`"l1"`, 5 factors of 5% to 10%', 1000, FIVE_RARE, "l1"),
    Design('`"l1"`, 4 factors of 40%', 1000, (0.4,) * 4, "l1"),
]


def replicate(design: Design, rng: np.random.Generator) -> tuple[bool, bool, bool]:
    """Whether there is a false edge at the 1se λ and at the best, and whether the call warns."""
    # Penalized main effects put the best λ far below λ_max.
    options = OPTIONS | ({"lambda_ratio": 0.001} if design.method == "l1" else {})
    fit = bp.loglinear(design.draw(rng), method=design.method, **options)
    true = set(design.true_edges)
    with warnings.catch_warnings(record=True, action="always") as about_edges:
        at_1se, at_best = (bool(set(fit.graph(at).edges) - true) for at in ("1se", "best"))
    notes = [note for note in fit.dataset.attrs["warnings"] if _LAST not in note]
    return at_1se, at_best, bool(notes or about_edges)


def main(replicates: int) -> None:
    rate_header()
    for design in GRID:
        rng = np.random.default_rng(zlib.crc32(design.name.encode()))
        with warnings.catch_warnings(action="ignore", category=bp.DataWarning):
            results = np.array([replicate(design, rng) for _ in range(replicates)])
        at_1se, at_best, warns = results.T
        name = f"{design.name}, n = {design.n:,}"
        rate_row(name, at_1se, warns)
        if design.also_at_best:
            rate_row(f"{name}, at the best λ", at_best, warns, has_level=False)
