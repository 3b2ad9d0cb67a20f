"""How often the early stop chooses the λ of the whole path, on seeded problems of many kinds."""

import argparse
import warnings

import numpy as np

import bigpen as bp
from benchmarks.cohorts import REGION, region
from benchmarks.measuring import header, row
from benchmarks.workloads import Simulator

FAMILIES = "linear", "logistic", "poisson", "cox"
# The standard deviation of the true linear predictor.
SIGNALS = {"weak": (0.1, 0.3), "strong": (0.5, 1.2)}


def problem(seed: int) -> tuple[str, str, np.ndarray, object]:
    """Linked genotypes or correlated expression, tall or wide, with few or many true features."""
    draw = Simulator(seed)
    family, signal = FAMILIES[seed % 4], list(SIGNALS)[seed // 4 % 2]
    n = int(draw.rng.integers(2000, 3000))
    if seed // 8 % 2:
        p = int(draw.rng.choice([200, 3000]))
        X = np.vstack([region(draw.rng, n) for _ in range(p // REGION)]).T
    else:
        p = int(draw.rng.choice([50, 200]))
        X = draw.expression(n, p, 0.5)
    causal, sd = int(draw.rng.choice([3, 15, 45])), draw.rng.uniform(*SIGNALS[signal])
    eta = draw.predictor(X, list(np.arange(p)[:, None]), causal, sd)
    outcomes = {
        "linear": lambda: bp.Linear(eta + draw.rng.standard_normal(n)),
        "logistic": lambda: bp.Logistic(draw.classes(1.5 * eta - draw.rng.uniform(0, 2))),
        "poisson": lambda: bp.Poisson(draw.rng.poisson(np.exp(0.7 * eta))),
        "cox": lambda: bp.Cox(*draw.survival(eta, draw.rng.uniform(0.15, 0.6))),
    }
    return family, signal, X, outcomes[family]()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bp.DataWarning)
    losses, lengths = [], []
    for seed in range(options.first_seed, options.first_seed + options.problems):
        _, _, X, outcome = problem(seed)
        whole, early = (bp.regress(X, outcome, early_stop=stops) for stops in (False, "auto"))
        best, chosen = (fit.dataset.attrs["index_best"] for fit in (whole, early))
        mean, se = whole.path.cv_mean.values, whole.path.cv_se.values
        losses.append((mean[chosen] - mean[best]) / se[best])
        lengths.append(early.path.sizes["lambda_"])
    header("problems", "the same λ", "worst loss in standard errors", "mean λ values fitted")
    same = np.count_nonzero(np.array(losses) == 0)
    row(len(losses), same, f"{max(losses):.3f}", f"{np.mean(lengths):.0f}")


if __name__ == "__main__":
    main()
