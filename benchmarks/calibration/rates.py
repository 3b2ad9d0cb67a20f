"""A table of how often a false claim is made, with a row for each null design."""

import csv
import sys

import numpy as np

LEVEL = 0.05


def csv_row(*cells: object) -> None:
    csv.writer(sys.stdout, lineterminator="\n").writerow(cells)


def rate_header() -> None:
    names = "nominal level", "observed rate", "Monte Carlo error", "calls that warn"
    csv_row("design", "replicates", *names)


def rate_row(design: str, is_false: np.ndarray, warns: np.ndarray, has_level: bool = True) -> None:
    """The error is that of a rate at the nominal level, or else at the observed one."""
    rate, count = is_false.mean(), len(is_false)
    reference = LEVEL if has_level else rate
    error = np.sqrt(reference * (1 - reference) / count)
    level = f"{LEVEL:.0%}" if has_level else "none"
    csv_row(design, count, level, f"{rate:.1%}", f"{error:.1%}", f"{warns.mean():.1%}")
