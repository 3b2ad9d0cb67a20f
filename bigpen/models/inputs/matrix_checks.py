"""Errors and warnings about the cells of the matrix."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.inputs.decisions import decide, end_dry_run
from bigpen.data.labelled import Labelled
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.budget import Needs
from bigpen.engine.passes.gather import gather_dense
from bigpen.engine.passes.moments import InfiniteCell, Moments
from bigpen.engine.reduction import Reduction
from bigpen.models.inputs.cell_checks import warn_of_code_among_calls, warn_of_empty_samples
from bigpen.models.inputs.cohort import Cohort
from bigpen.models.inputs.scales import warn_if_swamped

_REPLACEMENTS = {
    "mean": "its feature's mean",
    "training": "the training mean",
    "absent": "the absence of its items",
}
# Shares of missing calls that quality control would not have let through.
_HIGH_OVERALL, _HIGH_IN_VARIANT = 0.05, 0.2
# So many in one variant may be chance, in a small cohort.
_FEW_CALLS = 5
_NAMES_OF_Y = "Y", "chrY", "24", 24


class Genotyped(NamedTuple):
    people: int
    on_y: pd.Index  # the variants of the chromosome Y

    @classmethod
    def of(cls, matrix: Labelled, n: int) -> "Genotyped":
        chromosomes = pd.Index(matrix.features.columns.get("chromosome", []))
        return cls(n, matrix.feature_ids[np.flatnonzero(chromosomes.isin(_NAMES_OF_Y))])


def checked_moments(
    matrix: Matrix,
    weights: np.ndarray,
    samples: pd.Index,
    features: pd.Index,
    missing: str | None,
    extra: Reduction | None = None,
) -> Moments:
    """The first pass. `missing` is ``"error"``, a key of the replacements, or None for silence."""
    end_dry_run()
    try:
        moments = matrix.moments(weights, extra)
    except InfiniteCell as cell:
        where = f"at sample {str(samples[cell.args[0]])!r}, feature {str(features[cell.args[1]])!r}"
        if matrix.transform is None:
            raise InputError(
                f"X is infinite, or too large to square, {where}. "
                "If it is the log of 0, add a pseudocount."
            ) from None
        what = "negative" if matrix.transform.pseudocount else "zero, negative"
        raise InputError(
            f"X is {what} or infinite {where}, so it has no log. For counts with zeros set "
            "pseudocount=; for values that are already logged pass log=False."
        ) from None
    if missing:
        report_missing(moments.missing, features, missing)
    return moments


def warn_of_cells(matrix: Matrix, moments: Moments, weights: np.ndarray, cohort: Cohort) -> None:
    """What a fit should look for in the matrix after its first pass."""
    warn_of_empty_samples(matrix, moments, cohort.ids)
    if matrix.transform is not None:
        warn_if_swamped(matrix, moments)
    elif cohort.matrix.kind is None:  # a format of genotypes or mutations has no other codes
        warn_of_code_among_calls(matrix, moments, weights)


def report_missing(
    counts: np.ndarray, features: pd.Index, missing: str, genotyped: Genotyped | None = None
) -> None:
    """Refuse each feature's missing cells, or say what becomes of them.

    Genotypes always lack some calls. So only many get a warning.
    """
    if len(incomplete := np.flatnonzero(counts)):
        cells = counted(int(counts.sum()), "missing cell")
        found = (
            f"X has {cells} in {counted(len(incomplete), 'feature')} "
            f"({examples(features[incomplete], 3)})."
        )
        if missing == "error":
            raise InputError(f'{found} Fill them in, or pass missing="mean".')
        done = f"Each is replaced by {_REPLACEMENTS[missing]}."
        if genotyped is None:
            decide("Filled in", f"{cells}, each by {_REPLACEMENTS[missing]}")
            warn(f"{found} {done}")
            return
        n = genotyped.people
        share = f"{counts.mean() / n:.2%}"
        decide("Filled in", f"{cells} ({share} of the calls), each by {_REPLACEMENTS[missing]}")
        # Women have no calls on Y, so only what its best variant does not lack is a failure.
        is_on_y = features.isin(genotyped.on_y)
        failed = counts - is_on_y * counts[is_on_y].min(initial=n)
        worst = int(failed.argmax())
        is_poor = failed[worst] > max(_HIGH_IN_VARIANT * n, _FEW_CALLS)
        if is_poor or failed.mean() > _HIGH_OVERALL * n:
            warn(
                f"{found} That is {share} of the calls, and {counts[worst] / n:.0%} of "
                f"those of {str(features[worst])!r}. {done}"
            )


def genotyped_people(matrix: Labelled, n: int) -> Genotyped | None:
    """Of `n` people, if the matrix holds genotypes."""
    has_calls = matrix.kind == "genotypes" or "counted_allele" in matrix.features.columns
    return Genotyped.of(matrix, n) if has_calls else None


def warn_if_logged(labelled: Labelled, rows: np.ndarray | None) -> float:
    """Look at the first features for signs of a log scale. Returns the passes that this took."""
    end_dry_run()
    n, p = labelled.values.shape
    features = np.arange(min(p, max(4, min(100, 100_000 // n))))
    matrix = Matrix(labelled.values, rows, Needs(), features=features)
    try:
        values = gather_dense(matrix, matrix.moments(np.ones(matrix.shape[0])), features)
    except InfiniteCell:
        return 0.0  # the pass over all features names it
    values = values[values > 0]
    # Counts are whole, proportions are at most 1, and unlogged expression reaches far higher.
    if len(values) and values.max() <= 25 and np.median(values) > 2 and (values % 1).any():
        warn(
            f"X looks already logged: its first features lie between {values.min():.3g} and "
            f"{values.max():.3g}, and are not whole numbers. If so, pass log=False."
        )
    return matrix.passes * len(features) / p
