"""Coverage of `validate`'s intervals, and the error rates of enrichment and co-mutation."""

import warnings

import numpy as np
import xarray as xr
from scipy.special import expit
from scipy.stats import false_discovery_control, hypergeom

import bigpen as bp
from benchmarks.measuring import header, row

SAMPLES, POPULATION, BOOTSTRAPS, LEVEL = 150, 40_000, 200, 0.05
FAMILIES = "linear", "logistic", "poisson", "cox", "finegray"


def cohort(family: str, n: int, rng: np.random.Generator) -> tuple[np.ndarray, object]:
    X = rng.standard_normal((n, 6))
    eta = X[:, :3] @ [0.6, -0.5, 0.3]
    if family == "linear":
        return X, bp.Linear(eta + rng.standard_normal(n))
    if family == "logistic":
        return X, bp.Logistic(rng.random(n) < expit(eta - 0.7))
    if family == "poisson":
        return X, bp.Poisson(rng.poisson(np.exp(eta / 2)))
    competing = 3.0 if family == "finegray" else np.inf
    times = rng.exponential([np.full(n, 2.0), np.exp(-eta), np.full(n, competing)])
    time, cause = times.min(axis=0), times.argmin(axis=0)
    return X, bp.Cox(time, cause) if family == "cox" else bp.FineGray(time, cause, positive=1)


def coverage(replicates: int) -> None:
    header("outcome", "share of the 95% intervals that cover")
    for seed, family in enumerate(FAMILIES):
        rng = np.random.default_rng(seed)
        fit = bp.regress(*cohort(family, SAMPLES, rng), cv=None, lambdas=[0.03])
        times = [0.5] if family in ("cox", "finegray") else None
        truth = fit.validate(*cohort(family, POPULATION, rng), times=times, bootstraps=40).table()
        covered = 0
        for k in range(replicates):
            X, outcome = cohort(family, SAMPLES, rng)
            table = fit.validate(X, outcome, times=times, bootstraps=BOOTSTRAPS, seed=k).table()
            covered += (table.low <= truth.estimate) & (truth.estimate <= table.high)
        row(
            family,
            ", ".join(f"`{name}` {count / replicates:.3f}" for name, count in covered.items()),
        )


def enrichment(replicates: int) -> None:
    header("probes of a gene", "FDR", "FDR of the plain hypergeometric test")
    for most in 1, 50:
        rng = np.random.default_rng(most)
        probes = np.geomspace(1, most, 300).round().astype(int)
        genes = np.repeat(np.arange(300), probes)
        values = (
            rng.standard_normal((80, len(genes))) + 0.5 * rng.standard_normal((80, 300))[:, genes]
        )
        names = np.array([f"g{gene}" for gene in range(300)])
        X = xr.DataArray(values, {"gene": ("feature", names[genes])}, ("sample", "feature"))
        sets = {f"near{k}": names[k : k + 40] for k in range(0, 261, 20)}  # of like probe counts
        sets |= {f"any{k}": rng.choice(names, 40, replace=False) for k in range(16)}
        y, found = values[:, :5].sum(axis=1), np.zeros(2)
        for _ in range(replicates):
            fit = bp.regress(X, bp.Linear(rng.permutation(y) / y.std()), cv=None, lambdas=[0.08])
            result = fit.enrichment(sets)
            counts = result.dataset.selected.values, result.dataset.n_selected.values[:, None]
            plain = false_discovery_control(hypergeom.sf(counts[0] - 1, 300, 40, counts[1]).ravel())
            found += [result.table().fdr.min() <= LEVEL, plain.min() <= LEVEL]
        row(f"1 to {most}" if most > 1 else 1, *(f"{count / replicates:.3f}" for count in found))


def co_mutation(replicates: int) -> None:
    header("patients", "median rate", "p ≤ 0.05", "p ≤ 0.01", "FDR", "Fisher's p ≤ 0.05")
    pairs = np.arange(200).reshape(-1, 2)
    for n, rate in (200, 0.03), (1000, 0.03), (1000, 0.2):
        rng, shares = np.random.default_rng(n), []
        for _ in range(replicates):
            hazard = rate * np.outer(rng.lognormal(0, 1.2, n), rng.lognormal(0, 1, 200))
            table = bp.co_mutation(rng.exponential(size=hazard.shape) < hazard, pairs).table()
            plain = hypergeom.sf(table.both - 1, n, table.mutated_a, table.mutated_b)
            p, is_found = table.p_adjusted, table.fdr.min() <= LEVEL
            shares.append(
                [np.mean(p <= LEVEL), np.mean(p <= 0.01), is_found, np.mean(plain <= LEVEL)]
            )
        row(n, rate, *(f"{share:.3f}" for share in np.mean(shares, axis=0)))


def main(replicates: int) -> None:
    with bp.set_options(progress=False), warnings.catch_warnings():
        warnings.simplefilter("ignore", bp.DataWarning)
        for part in coverage, enrichment, co_mutation:
            part(replicates)
            print()
