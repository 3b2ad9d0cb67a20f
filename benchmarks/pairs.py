"""Gene pairs: speed at the size of the data of Shen, Luo and Jiang (2017), and in a budget."""

import argparse
import subprocess
import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np

import bigpen as bp
from benchmarks.budgets import METHODS, store
from benchmarks.environments import python_for
from benchmarks.measuring import header, measured, row
from benchmarks.workloads import Simulator


def objective(A: np.ndarray, y: np.ndarray, beta: np.ndarray, lam: float) -> float:
    return np.var(y - A @ beta) / 2 + lam * abs(beta).sum()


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


def within_budget(method: str, path: Path, features: int | None = None) -> None:
    with bp.set_options(memory="200MB"):
        METHODS[method](bp.read(path)[:, :features])


def budget(folder: Path) -> None:
    path = store(folder, 5000, 20_000)
    header("5,000 × 20,000 within 200 MB", "seconds", "peak MB")
    for name in "gene_pairs", "regress":
        call = partial(within_budget, name, path)
        _, seconds, peak = measured(call, partial(call, 100))
        row(f"`{name}`", f"{seconds:.1f}", f"{peak:.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("build/stores"))
    options = parser.parse_args()
    budget(options.folder)
    print()
    speed()


if __name__ == "__main__":
    main()
