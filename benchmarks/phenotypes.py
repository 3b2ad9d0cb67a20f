"""A command on a biobank's whole phenotype table: ``python -m benchmarks.phenotypes``."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import header, measured, row
from bigpen.cli import main as bigpen

_DISTINCT_ROWS = 1000
_EMPTY_SHARE = 0.7


def write_table(path: Path, people: np.ndarray, fields: int) -> None:
    """As UK Biobank exports it: every cell in quotes, and most of them empty."""
    rng = np.random.default_rng(0)
    values = np.char.mod('"%.1f"', rng.normal(300, 50, (_DISTINCT_ROWS, fields - 3)))
    values[rng.random(values.shape) < _EMPTY_SHARE] = '""'
    others = [",".join(cells) for cells in values.tolist()]
    with path.open("w") as file:
        print('"eid"', *(f'"{100 + j}-0.0"' for j in range(fields)), sep=",", file=file)
        for k, (a, b, c) in enumerate(rng.normal(size=(len(people), 3)).tolist()):
            file.write(f'"{people[k]}","{a:.4f}","{b:.4f}","{c:.4f}",{others[k % len(others)]}\n')


def dry_run(matrix: Path, table: Path, memory: str) -> None:
    words = [
        "--linear",
        "100-0.0",
        "--covariates",
        "101-0.0",
        "102-0.0",
        "--cv",
        "none",
        "--dry-run",
    ]
    words += ["--memory", memory]
    bigpen(["regress", str(matrix), "--samples", str(table), *words], standalone_mode=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=500_000)
    parser.add_argument("--fields", type=int, default=2_000)
    parser.add_argument("--memory", default="1GB")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        runs = []
        for name, n in ("large", options.people), ("small", 100):
            matrix, table = Path(folder, f"{name}.parquet"), Path(folder, f"{name}.csv")
            people = (1_000_000 + 7 * np.arange(n)).astype(str)
            calls = np.random.default_rng(0).integers(0, 3, (n, 4), np.int8)
            frame = pd.DataFrame(calls, pd.Index(people, name="id")).add_prefix("v")
            frame.reset_index().to_parquet(matrix)
            write_table(table, people, options.fields)
            runs.append(partial(dry_run, matrix, table, options.memory))
        _, seconds, peak = measured(*runs)
        size = Path(folder, "large.csv").stat().st_size / 1e9
    header("people × fields", "GB", "budget", "seconds", "peak MB above idle")
    shape = f"{options.people:,} × {options.fields:,}"
    row(shape, f"{size:.2f}", options.memory, f"{seconds:.1f}", f"{peak:,.0f}")


if __name__ == "__main__":
    main()
