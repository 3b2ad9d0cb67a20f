"""How far the reported AUC and C-index are from those of fresh samples, and what nesting costs."""

import argparse
import time
import warnings

import numpy as np

import bigpen as bp
from benchmarks.measuring import header, row
from benchmarks.workloads import WORKLOADS, Simulator

SAMPLES, FRESH_SAMPLES, FEATURES, CAUSAL = 200, 5000, 200, 5


def scores(metric: str, signal: float, seed: int) -> tuple[float, float, float]:
    """At the best λ: the cross-validated score, the nested one, and that of fresh samples."""
    draw = Simulator(seed)
    X = draw.expression(SAMPLES + FRESH_SAMPLES, FEATURES, 0.5)
    eta = draw.predictor(X, list(np.arange(FEATURES)[:, None]), CAUSAL, signal)
    kind, columns = (
        (bp.Logistic, [draw.classes(eta)]) if metric == "auc" else (bp.Cox, draw.survival(eta, 0.6))
    )
    own, fresh = (kind(*(c[part] for c in columns)) for part in np.s_[:SAMPLES, SAMPLES:])
    fit = bp.regress(X[:SAMPLES], own, nested=True, metric=metric, n_lambdas=20, lambda_ratio=0.15)
    return float(fit.path.cv_mean.max()), fit.nested_score.mean, fit.score(X[SAMPLES:], fresh)


def cost() -> None:
    work = WORKLOADS["wide-logistic"](0)
    header("wide-logistic", "s", "passes")
    for nested in False, True:
        start = time.perf_counter()
        fit = bp.regress(work.X, bp.Logistic(work.y), nested=nested)
        row(
            "nested" if nested else "ten folds",
            f"{time.perf_counter() - start:.1f}",
            f"{fit.passes:.1f}",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--no-cost", action="store_true", help="leave the timing out")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bp.DataWarning)
    header(
        "metric", "data", "cross-validated", "nested", "fresh samples", "error of nested − fresh"
    )
    for metric in "auc", "cindex":
        for name, signal in {"noise": 0.0, "signal": 1.2}.items():
            found = np.array([scores(metric, signal, seed) for seed in range(options.replicates)])
            error = np.std(found[:, 1] - found[:, 2], ddof=1) / np.sqrt(len(found))
            row(metric, name, *(f"{value:.3f}" for value in [*found.mean(axis=0), error]))
    if not options.no_cost:
        cost()


if __name__ == "__main__":
    main()
