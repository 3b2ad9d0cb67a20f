"""Print the error rates of the methods' p-values, FDRs and edges over null designs."""

import argparse
from importlib import import_module

PARTS = "differential", "loglinear", "discovery", "validation"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default all of: {', '.join(PARTS)}")
    parser.add_argument("--replicates", type=int, default=200, help="data sets for each row")
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if options.replicates < 2:
        parser.error("a Monte Carlo error needs at least 2 replicates")
    for part in options.parts or PARTS:
        import_module(f"benchmarks.calibration.{part}").main(options.replicates)
        print()


if __name__ == "__main__":
    main()
