"""A path whose working set fits, and one with a budget of half the selected columns' size."""

import argparse
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import bigpen as bp
from benchmarks.cohorts import REGION, region
from benchmarks.measuring import header, measured, row
from benchmarks.workloads import Simulator
from bigpen.data.options import format_bytes

# The path on hard calls ends here, which is already far past its best λ.
MOST_SELECTED = 8000
OUTCOMES = {
    "linear": bp.Linear("y"),
    "logistic": bp.Logistic("case"),
    "cox": bp.Cox("time", "event"),
}


def store(folder: Path, kind: str, n: int, p: int) -> Path:
    """Linked variants, a sixth of them causal. Dosages are the calls with imputation noise."""
    path = folder / f"linked-{kind}-{n}-{p}.zarr"
    if not path.exists():
        draw = Simulator(0)
        X = np.vstack([region(draw.rng, n) for _ in range(p // REGION)])
        causal = draw.rng.choice(p, p // 6, replace=False)
        eta = draw.rng.standard_normal(len(causal), np.float32) @ X[causal]
        eta = (eta - eta.mean()) / eta.std()
        time, event = draw.survival(eta, 0.5)
        y = eta + draw.rng.standard_normal(n)
        columns = {"y": y, "case": draw.classes(2 * eta), "time": time, "event": event}
        if kind == "dosages":
            X = np.clip(X + 0.1 * draw.rng.standard_normal(X.shape, np.float32), 0, 2)
        coords = {name: ("sample", values) for name, values in columns.items()}
        folder.mkdir(parents=True, exist_ok=True)
        bp.convert(xr.DataArray(da.from_array(X.T, (-1, 200)), coords, ("sample", "feature")), path)
    return path


def fit(path: Path, family: str, cv: int | None, memory: int | None, small: bool = False) -> tuple:
    X = bp.read(path)
    with bp.set_options(memory=memory):
        options = {
            "cv": cv,
            "n_lambdas": 3 if small else 100,
            "lambda_ratio": 0.5 if small else 0.03,
            "max_features": MOST_SELECTED,
        }
        result = bp.regress(X[:2000, :1000] if small else X, OUTCOMES[family], **options)
    kkt = max(result.path.kkt.max(), result.path.cv_kkt.max() if cv else 0)
    return int(result.path.n_features[-1]), result.passes, float(kkt)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("build/stores"))
    parser.add_argument("--kinds", nargs="*", default=["dosages", "calls"])
    parser.add_argument("--families", nargs="*", default=list(OUTCOMES))
    parser.add_argument("--folds", nargs="*", type=int, default=[0, 10])
    options = parser.parse_args()
    names = "selected", "s if it fits", "budget", "s", "ratio", "peak MB", "passes", "kkt"
    header("data", "outcome", "folds", *names)
    for kind in options.kinds:
        # Hard calls count at a byte each, as they are stored, so it takes more of them.
        (n, p), size = ((30_000, 6000), 4) if kind == "dosages" else ((30_000, 24_000), 1)
        path = store(options.folder, kind, n, p)
        for family in options.families:
            for folds in options.folds:
                call = partial(fit, path, family, folds or None)
                (selected, _, _), roomy, _ = measured(
                    partial(call, None), partial(call, None, True)
                )
                budget = selected * n * size // 2
                cells = (
                    kind,
                    family,
                    folds or "",
                    f"{selected:,}",
                    f"{roomy:.1f}",
                    format_bytes(budget),
                )
                try:
                    answer, tight, peak = measured(partial(call, budget), partial(call, None, True))
                except bp.InputError:
                    row(*cells, "refused", "", "", "", "")
                    continue
                figures = f"{peak:.0f}", f"{answer[1]:.0f}", f"{answer[2]:.1e}"
                row(*cells, f"{tight:.1f}", f"{tight / roomy:.1f}", *figures)


if __name__ == "__main__":
    main()
