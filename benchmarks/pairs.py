"""Gene pairs: Tables 1 and 2 of Shen, Luo and Jiang (2017), and speed at the size of their data."""

import argparse
import subprocess
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
from scipy.linalg import toeplitz

import bigpen as bp
from benchmarks.environments import python_for
from benchmarks.measuring import header, row
from benchmarks.workloads import Simulator
from bigpen.solvers.pairs.admm import Admm, Genes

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


def objective(A: np.ndarray, y: np.ndarray, beta: np.ndarray, lam: float) -> float:
    return np.var(y - A @ beta) / 2 + lam * abs(beta).sum()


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
    header("p", "n", "converged, of 20", "largest distance", "iterations", "seconds")
    for p, n in (20, 50), (100, 100), (100, 500), (200, 1000):
        results = []
        for seed in range(20):
            rng = np.random.default_rng(seed)
            beta = rng.standard_normal(p)
            A, y = draw(rng, n, beta - beta.mean(), 1)
            best = bp.gene_pairs(A, bp.Linear(y), log=False, lambdas=[1 / n], cv=None, tol=1e-11)
            start = time.perf_counter()
            z, iterations = bare_admm(A, y, 1 / n)
            seconds, distance = time.perf_counter() - start, np.linalg.norm(z - best.coef())
            excess = n * abs(objective(A, y, z, 1 / n) - best.path.objective.item())
            results.append(
                [max(distance, excess, abs(z.sum())) <= 1e-8, distance, iterations, seconds]
            )
        good, distance, iterations, seconds = np.array(results).T
        row(
            p,
            n,
            int(good.sum()),
            f"{distance.max():.0e}",
            int(np.median(iterations)),
            f"{np.median(seconds):.3f}",
        )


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


def speed() -> None:
    simulator = Simulator(0)
    A = simulator.expression(187, 15_382, 0.5).astype(float) + 8
    y = A[:, :1000:100] @ np.resize([0.4, -0.4], 10) + simulator.rng.standard_normal(187)
    X, outcome = np.exp(A), bp.Linear(y)
    calls = {
        "bigpen, gene pairs": lambda: bp.gene_pairs(X, outcome, cv=None),
        "bigpen, plain lasso": lambda: bp.regress(A, outcome, standardize=False, cv=None),
    }
    fit = calls["bigpen, gene pairs"]()
    seconds = {
        name: np.median(timeit.repeat(call, number=1, repeat=7)) for name, call in calls.items()
    }
    lambdas = fit.path.lambda_.values
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/in.npz", A=A, y=y, lambdas=lambdas)
        script = Path(__file__).parent / "contenders/run_classo.py"
        subprocess.run(
            [python_for("classo"), script, f"{folder}/in.npz", f"{folder}/out.npz"], check=True
        )
        with np.load(f"{folder}/out.npz") as answer:
            seconds["c-lasso, path algorithm"], theirs = (
                float(answer["seconds"]),
                answer["coef"][-1],
            )
    header("100 λ values at 187 × 15,382", "seconds", "ratio")
    for name, value in seconds.items():
        row(name, f"{value:.3g}", f"{value / seconds['bigpen, gene pairs']:.3g}")
    print(
        f"\nLast objective: {fit.path.objective[-1]:.7f}; c-lasso's: "
        f"{objective(A, y, theirs, lambdas[-1]):.7f}"
    )


if __name__ == "__main__":
    parts = {"table1": table_1, "table2": table_2, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default all of: {', '.join(parts)}")
    for part in parser.parse_args().parts or parts:
        parts[part]()
        print()
