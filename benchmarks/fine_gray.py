"""A Fine–Gray path beside that of Cox, which counts the competing events as censored."""

import time
import warnings

import numpy as np

import bigpen as bp
from benchmarks.measuring import header, row
from benchmarks.workloads import WORKLOADS

REPEATS = 5


def seconds(X: np.ndarray, outcome: bp.Cox | bp.FineGray, cv: int | None) -> float:
    times = []
    for _ in range(1 + REPEATS):  # the first loads the kernels
        start = time.perf_counter()
        bp.regress(X, outcome, cv=cv, n_lambdas=100)
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def main() -> None:
    warnings.simplefilter("ignore", bp.DataWarning)
    work = WORKLOADS["wide-cox"](0)
    competes = np.random.default_rng(0).random(len(work.y)) < 0.5
    cause = np.where(work.event == 1, 1, 2 * competes)
    outcomes = bp.Cox(work.y, work.event, ties="breslow"), bp.FineGray(work.y, cause, positive=1)
    header("folds", "Cox, s", "Fine–Gray, s", "ratio")
    for cv in None, 10:
        cox, fine_gray = (seconds(work.X, outcome, cv) for outcome in outcomes)
        row(cv or "", f"{cox:.2f}", f"{fine_gray:.2f}", f"{fine_gray / cox:.2f}")


if __name__ == "__main__":
    main()
