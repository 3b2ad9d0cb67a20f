"""How often `discover_interactions` confirms a term that has no effect, or no interaction."""

import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

import bigpen as bp
from benchmarks.calibration.rates import LEVEL, rate_header, rate_row
from bigpen.families.outcome import Outcome

ITEMS = 30
# The held-out tests are valid whatever the search, so it is a short one.
OPTIONS = {"runs": 1, "min_runs": 1, "max_terms": 3, "max_order": 2}
Generator = np.random.Generator


def survival(
    rng: Generator, eta: np.ndarray, follow_up: np.ndarray | float = 3.0, **more: np.ndarray
) -> bp.Cox:
    time, end = rng.exponential(np.exp(-eta)), rng.exponential(follow_up, len(eta))
    return bp.Cox(np.minimum(time, end), time < end, **more)


def competing(rng: Generator, z: np.ndarray) -> bp.FineGray:
    cause = rng.choice(3, len(z), p=[0.25, 0.45, 0.3])
    return bp.FineGray(rng.exponential(size=len(z)), cause, positive=1)


def counts(rng: Generator, eta: np.ndarray, offset: np.ndarray) -> bp.Poisson:
    return bp.Poisson(rng.poisson(np.exp(eta + offset)), offset=offset)


@dataclass(frozen=True)
class Design:
    """Each item is commoner where z is high. `outcome` gets z, or with `is_additive` an effect."""

    name: str
    outcome: Callable[[Generator, np.ndarray], Outcome]
    n: int = 240
    has_covariate: bool = False  # whether the fit adjusts for z
    is_additive: bool = False  # whether the first two items act, each by itself


GRID = [
    Design("Cox, 15 held out", lambda rng, z: survival(rng, 0 * z), n=60),
    Design("Cox, unequal censoring", lambda rng, z: survival(rng, 0 * z, np.exp(1.5 * z))),
    Design("Cox, strata", lambda rng, z: survival(rng, 1.5 * (z > 0), strata=z > 0)),
    Design("Cox, weights", lambda rng, z: survival(rng, 0 * z, weights=np.exp(z / 2))),
    Design("Fine–Gray", competing),
    Design("logistic, a covariate", lambda rng, z: bp.Logistic(rng.logistic(z) > 1), 240, True),
    Design("Poisson, an offset", lambda rng, z: counts(rng, 0 * z, 1 + 1.2 * z)),
    Design(
        "overdispersed counts, an offset",
        lambda rng, z: counts(rng, np.log(rng.gamma(2, 0.5, len(z))), 1 + 1.2 * z),
    ),
    Design("linear, weights", lambda rng, z: bp.Linear(rng.normal(0 * z), weights=np.exp(z))),
    Design(
        "linear, a covariate that raises the variance",
        lambda rng, z: bp.Linear(rng.normal(z, np.exp(0.6 * z))),
        has_covariate=True,
    ),
    Design("Cox, additive items", survival, is_additive=True),
]


def replicate(design: Design, rng: Generator) -> tuple[bool, bool, bool]:
    """Whether each test confirms anything, and whether the call warns.

    A data set without a candidate cannot err, so another is drawn in its place.
    """
    while True:
        z = rng.standard_normal(design.n)
        X = rng.random((design.n, ITEMS)) < expit(1.5 * z[:, None] - 0.5)
        if design.is_additive:
            # Independent items, or one that is left out of a term's model would confound it.
            X = rng.random(X.shape) < 0.5
        outcome = design.outcome(rng, 0.4 * X[:, :2].sum(axis=1) if design.is_additive else z)
        covariates = {"z": z} if design.has_covariate else None
        seed = int(rng.integers(2**31))
        found = bp.discover_interactions(X, outcome, covariates=covariates, seed=seed, **OPTIONS)
        if len(table := found.table()):
            return (
                (table.test_p_bonferroni < LEVEL).any(),
                (table.test_interaction_p_bonferroni < LEVEL).any(),
                bool(found.dataset.attrs["warnings"]),
            )


def main(replicates: int) -> None:
    rate_header()
    for design in GRID:
        rng = np.random.default_rng(zlib.crc32(design.name.encode()))
        with warnings.catch_warnings(action="ignore", category=bp.DataWarning):
            results = np.array([replicate(design, rng) for _ in range(replicates)])
        association, interaction, warns = results.T
        if not design.is_additive:
            rate_row(f"{design.name}: association", association, warns)
        rate_row(f"{design.name}: interaction", interaction, warns)
