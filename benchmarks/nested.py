"""How far the reported AUC and C-index are from those of fresh samples, and what nesting costs."""

import argparse
import time
import warnings

import numpy as np

import bigpen as bp
from benchmarks.measuring import header, row
from benchmarks.workloads import WORKLOADS, Simulator

SAMPLES, FRESH_SAMPLES, FEATURES, CAUSAL = 200, 5000, 200, 5
OUTCOMES = {"linear": bp.Linear, "logistic": bp.Logistic}
REPEATS = 3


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


def calibration(replicates: int) -> None:
    header(
        "metric", "data", "cross-validated", "nested", "fresh samples", "error of nested − fresh"
    )
    for metric in "auc", "cindex":
        for name, signal in {"noise": 0.0, "signal": 1.2}.items():
            found = np.array([scores(metric, signal, seed) for seed in range(replicates)])
            error = np.std(found[:, 1] - found[:, 2], ddof=1) / np.sqrt(len(found))
            row(metric, name, *(f"{value:.3f}" for value in [*found.mean(axis=0), error]))


def cost(name: str, seed: int) -> None:
    """The medians of calls that take turns."""
    work = WORKLOADS[name](seed)
    outcome = bp.Cox(work.y, work.event) if work.family == "cox" else OUTCOMES[work.family](work.y)
    groups = None if work.groups is None else dict(enumerate(work.groups))

    def timed(nested: bool) -> tuple[float, float]:
        start = time.perf_counter()
        fit = bp.regress(work.X, outcome, groups=groups, nested=nested)
        return time.perf_counter() - start, fit.passes

    plain, nested = np.median([[timed(False), timed(True)] for _ in range(REPEATS)], axis=0)
    row(name, *(f"{value:.1f}" for value in (*plain, *nested, nested[0] / plain[0])))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100, help="0 leaves the scores out")
    parser.add_argument("--no-cost", action="store_true", help="leave the timing out")
    parser.add_argument("--workloads", nargs="*", default=["wide-logistic", "pathway"])
    parser.add_argument("--seed", type=int, default=0, help="of the workloads")
    options = parser.parse_args()
    warnings.simplefilter("ignore", bp.DataWarning)
    if options.replicates:
        calibration(options.replicates)
    if not options.no_cost:
        header("workload", "ten folds, s", "passes", "nested, s", "passes", "ratio of the times")
        for name in options.workloads:
            cost(name, options.seed)


if __name__ == "__main__":
    main()
