"""Gene pairs (Shen, Luo and Jiang 2017): the prostate study, and Tables 1 and 2.

``prostate/expression.csv.gz`` has the log expression of TCGA's samples, and
``prostate/samples.csv`` their ``sample_type`` and ``PSA``. Both are exported from the repository
jbzt/TCGA_PRAD_biotrain.
"""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import toeplitz

import bigpen as bp
from benchmarks.measuring import header, row
from benchmarks.pairs import objective
from benchmarks.studies._shared import held_out_quarter, quietly, spread
from bigpen.models.pairs.result import GenePairs
from bigpen.solvers.pairs.admm import Admm, Genes

SPLITS = 20
# The first four coefficients, then (p, n, σ): the paper's MSE, R², RE and FR with standard errors.
TABLE_2 = {
    (1.5, -0.5, -0.5, -0.5): {
        (20, 50, 0.5): [(0.29, 0.01), (0.89, 0), (0.13, 0.01), (0, 0)],
        (100, 25, 0.2): [(0.19, 0.07), (0.92, 0.03), (0.21, 0.03), (0.04, 0.03)],
    },
    (1.5, -1.5, -0.5, 0.5): {
        (20, 50, 0.5): [(0.32, 0.01), (0.89, 0), (0.14, 0.01), (0.01, 0.01)],
        (100, 25, 0.2): [(0.41, 0.07), (0.85, 0.02), (0.31, 0.03), (0.24, 0.05)],
    },
    (2, -1, -0.5, -0.5): {
        (20, 50, 0.5): [(0.30, 0.01), (0.93, 0), (0.11, 0.01), (0, 0)],
        (100, 25, 0.2): [(0.15, 0.02), (0.96, 0.01), (0.15, 0.01), (0, 0)],
    },
}


def draw(
    rng: np.random.Generator, n: int, beta: np.ndarray, sd: float
) -> tuple[np.ndarray, np.ndarray]:
    root = np.linalg.cholesky(toeplitz(0.5 ** np.arange(len(beta))))
    A = rng.standard_normal((n, len(beta))) @ root.T
    return A, A @ beta + rng.normal(0, sd, n)


def bare_admm(A: np.ndarray, y: np.ndarray, lam: float) -> tuple[np.ndarray, int]:
    """z and the iterations, without the final solve on the support."""
    n, p = A.shape
    centred = A - A.mean(axis=0)
    admm = Admm(centred.T @ centred / n, centred.T @ y / n, Genes(np.ones(p), np.zeros(p, int), 1))
    z, dual = np.zeros(p), np.zeros(p)
    while admm.iterations < 20_000:
        before = np.append(z, dual)
        admm.iterate(lam, z, dual, range(admm.iterations, admm.iterations + 10))
        if np.linalg.norm(np.append(z, dual) - before) <= 1e-11 * np.linalg.norm(before):
            break
    return z, admm.iterations


def table_1() -> None:
    header("p", "n", "converged, of 20", "largest distance", "iterations")
    for p, n in (20, 50), (100, 100), (100, 500), (200, 1000):
        results = []
        for seed in range(20):
            rng = np.random.default_rng(seed)
            beta = rng.standard_normal(p)
            A, y = draw(rng, n, beta - beta.mean(), 1)
            best = bp.gene_pairs(A, bp.Linear(y), log=False, lambdas=[1 / n], cv=None, tol=1e-11)
            z, iterations = bare_admm(A, y, 1 / n)
            distance = np.linalg.norm(z - best.coef())
            excess = n * abs(objective(A, y, z, 1 / n) - best.path.objective.item())
            results.append([max(distance, excess, abs(z.sum())) <= 1e-8, distance, iterations])
        good, distance, iterations = np.array(results).T
        row(p, n, int(good.sum()), f"{distance.max():.0e}", int(np.median(iterations)))


def accuracy(rng: np.random.Generator, beta: np.ndarray, n: int, sd: float) -> list[float]:
    (A, y), tuning, (new, truth) = (draw(rng, size, beta, sd) for size in (n, 1000, 1000))
    A, y = np.vstack([A, -A]), np.append(y, -y)  # mirrored, since the paper fits no intercept
    fit = bp.gene_pairs(
        A, bp.Linear(y), log=False, lambdas=np.geomspace(1e4, 1e-2, 100) / n, cv=None
    )
    data = fit.dataset
    links = tuning[0][:, data.active_position] @ data.coef.values.T + data.intercept.values
    lam = data.lambda_.values[np.argmin(((links - tuning[1][:, None]) ** 2).mean(axis=0))]
    mse = np.mean((fit.predict(new + rng.standard_normal((1000, 1)), at=lam).values - truth) ** 2)
    coef = fit.coef(lam).values
    top = np.argsort(-abs(coef))[:4]
    missed = 1 - np.sum((top < 4) & (coef[top] != 0)) / 4
    return [mse, 1 - mse / truth.var(), np.linalg.norm(coef - beta) / np.linalg.norm(beta), missed]


def table_2(replicates: int = 100) -> None:
    """Each cell is ours, then the paper's. z compares them, allowing for the paper's rounding."""
    header("setting", "p, n, σ", "MSE", "R²", "RE", "FR", "largest z")
    for setting, (leading, sizes) in enumerate(TABLE_2.items(), 1):
        for (p, n, sd), published in sizes.items():
            rng, beta = np.random.default_rng(setting), np.append(leading, np.zeros(p - 4))
            results = np.array([accuracy(rng, beta, n, sd) for _ in range(replicates)])
            ours, theirs = results.mean(axis=0), np.array(published)[:, 0]
            error = np.sqrt(results.var(axis=0) * (1 / 20 + 1 / replicates) + 0.01**2 / 12)
            cells = [f"{a:.2f} / {b:.2f}" for a, b in zip(ours, theirs, strict=True)]
            row(setting, f"{p}, {n}, {sd}", *cells, f"{(abs(ours - theirs) / error).max():.1f}")


def first_pair(fit: GenePairs) -> str:
    return "/".join(fit.entry_order().iloc[:2].sort_values("side", ascending=False).index)


def rescaled(X: xr.DataArray, rng: np.random.Generator) -> xr.DataArray:
    """Each sample and each gene times a factor of its own, which is a shift of their logs."""
    n, p = X.shape
    return X.copy(data=X.values + rng.uniform(-5, 5, (n, 1)) + rng.uniform(-5, 5, p))


def prostate(data: Path, out: Path) -> None:
    X = bp.read(data / "prostate/expression.csv.gz", samples=data / "prostate/samples.csv")
    X = X.sel(sample=(X.sample_type == "Primary Tumor") & (X.PSA > 0)).astype(float)
    X = X.assign_coords(log_psa=np.log(X.PSA))
    outcome = bp.Linear("log_psa")
    fit = bp.gene_pairs(X, outcome, log=False)
    fit.report(out / "prostate.html")
    genes = X.sel(feature=first_pair(fit).split("/")).values
    r = np.corrcoef(genes[:, 0] - genes[:, 1], X.log_psa)[0, 1]
    print(f"{X.shape[0]} tumours × {X.shape[1]} genes. First pair: {first_pair(fit)}, r = {r:.2f}.")
    stable = bp.stability_selection(X, outcome, zero_sum=True, log=False)
    print("Share of halves:", stable.table().frequency.head(4).to_dict())

    scores, firsts, same, change = [], Counter[str](), 0, 0.0
    for seed in range(SPLITS):
        test, other = held_out_quarter(len(X), seed), rescaled(X, np.random.default_rng([seed, 1]))
        truth, fits = X.log_psa.values[test], {}
        score = {"the training mean": np.mean((truth - X.log_psa.values[~test].mean()) ** 2)}
        for name, own in ("as given", X), ("rescaled", other):
            fits[name] = bp.gene_pairs(own[~test], outcome, log=False, tol=1e-6)
            lasso = bp.regress(own[~test], outcome)
            for method, model in ("pairs", fits[name]), ("lasso", lasso):
                score[f"{method}, {name}"] = np.mean((truth - model.predict(own[test]).values) ** 2)
        scores.append(score)
        firsts[first_pair(fits["as given"])] += 1
        before, after = (own.pairs()[["numerator", "denominator"]] for own in fits.values())
        same += before.equals(after)
        change = max(change, float(abs(fits["as given"].coef() - fits["rescaled"].coef()).max()))
    print(f"First pairs of {SPLITS} splits:", firsts.most_common(4))
    print(f"After rescaling, {same} have the same pairs. Coefficients move by {change:.0e}.\n")
    header("model", "held-out MSE", "held-out R²")
    errors = pd.DataFrame(scores)
    for name, mse in errors.items():
        row(name, spread(mse), spread(1 - mse / errors["the training mean"]))


@quietly
def run(data: Path, out: Path) -> None:
    prostate(data, out)
    for table in table_1, table_2:
        print()
        table()
