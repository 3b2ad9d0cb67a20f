"""Measure how often the intervals, error bars and p-values are wrong."""

import argparse
import sys
from importlib import import_module
from pathlib import Path

import pandas as pd

from benchmarks.calibration import figures
from benchmarks.calibration.matrices import Real, StandIns

GRIDS = "differential", "loglinear", "discovery"
EXPERIMENTS = list(dict.fromkeys(design.experiment.__name__ for design in figures.DESIGNS))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--data", type=Path, help="the real matrices; by default, stand-ins")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    parser.add_argument("--csv", type=Path, help="write every row of the table here")
    parser.add_argument("--grid", choices=GRIDS, help="print one method's simulated designs as CSV")
    parser.add_argument("--replicates", type=int, help="data sets for each row")
    options = parser.parse_args()
    if options.replicates is not None and options.replicates < 2:
        parser.error("a Monte Carlo error needs at least 2 replicates")
    if options.grid:
        import_module(f"benchmarks.calibration.{options.grid}").main(options.replicates or 200)
        return
    data, parts = Real(options.data) if options.data else StandIns(), []
    for design in figures.DESIGNS:
        if (name := design.experiment.__name__) in options.only:
            print(name, design, file=sys.stderr)
            parts.append(
                figures.measure(design._replace(runs=options.replicates or design.runs), data)
            )
            if options.csv:
                pd.concat(parts).round(4).to_csv(options.csv, index=False)
    figures.print_summary(pd.concat(parts, ignore_index=True))


if __name__ == "__main__":
    main()
