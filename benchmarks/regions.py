"""How many planted groups the usual and the balanced weights find, in a simulated manifest."""

import argparse
import warnings

import numpy as np

import bigpen as bp

SAMPLES, PLANTED, SELECTED = 200, 4, 8
SIZES, SHARES = [1, 2, 3, 4, 8], [0.2, 0.3, 0.25, 0.15, 0.1]
CORRELATION, NOISE = 0.6, 2.2


def found(seed: int, count: int, size: int) -> list[int]:
    """By each weighting: the planted groups of this size among the first that enter."""
    rng = np.random.default_rng(seed)
    sizes = rng.choice(SIZES, count, p=SHARES)
    sizes[:PLANTED] = size
    labels = np.repeat(np.arange(count), sizes)
    X = rng.standard_normal((len(labels), SAMPLES), dtype=np.float32)
    for j in np.flatnonzero(np.diff(labels) == 0) + 1:
        X[j] = CORRELATION * X[j - 1] + np.sqrt(1 - CORRELATION**2) * X[j]
    means = X[: PLANTED * size].reshape(PLANTED, size, SAMPLES).mean(axis=1)
    y = (means / means.std(axis=1, keepdims=True)).sum(axis=0)
    outcome, counts = bp.Linear(y + NOISE * rng.standard_normal(SAMPLES)), []
    for weights in None, "balanced":
        path = {"cv": None, "n_lambdas": 30, "lambda_ratio": 0.5}
        fit = bp.regress(X.T, outcome, groups=labels, penalty_weights=weights, **path)
        first = fit.selected_groups().nlargest(SELECTED, ["entered_at", "norm"])
        counts.append(int(np.sum(first.index.astype(int) < PLANTED)))
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--groups", type=int, default=20_000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", bp.DataWarning)
    print(
        f"Of {PLANTED * arguments.draws} planted groups, among the first {SELECTED} of each draw:"
    )
    for size in 8, 1:
        counts = np.array([found(seed, arguments.groups, size) for seed in range(arguments.draws)])
        usual, balanced = counts.sum(axis=0)
        wins, losses = (np.sum(np.sign(np.diff(counts)) == sign) for sign in (1, -1))
        print(
            f"size {size}: usual {usual}, balanced {balanced} (ahead in {wins}, behind in {losses})"
        )


if __name__ == "__main__":
    main()
