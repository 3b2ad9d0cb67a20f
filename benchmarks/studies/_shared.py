"""What the studies share: their splits, and how they print a figure with its spread."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import bigpen as bp

Study = Callable[[Path, Path], None]


def quietly(run: Study) -> Study:
    """Without the warnings about the data, which each split would repeat."""

    @functools.wraps(run)
    def wrapper(data: Path, out: Path) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bp.DataWarning)
            run(data, out)

    return wrapper


def held_out_quarter(n: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(n) < n / 4


def spread(values: ArrayLike, digits: int = 3) -> str:
    """The mean ± the standard deviation."""
    values = np.asarray(values, float)
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1):.{digits}f}"
