"""`differential`: normalization and differential expression in one model."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bigpen.data.errors import (
    ConvergenceWarning,
    InputError,
    alternatives,
    check_choice,
    check_number,
    counted,
    examples,
    recorded_warnings,
    warn,
)
from bigpen.data.inputs.decisions import decide, recorded_decisions
from bigpen.data.inputs.input_types import CovariatesLike, Label, MatrixLike
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.budget import Needs
from bigpen.engine.passes.differential import Census
from bigpen.engine.passes.moments import Moments
from bigpen.engine.passes.products import Scaling
from bigpen.engine.threads import serial_blas
from bigpen.engine.transforms import Log
from bigpen.models.differential.result import Differential
from bigpen.models.inputs.cohort import complete_samples
from bigpen.models.inputs.covariates import (
    Coding,
    check_independent,
    choose_coding,
    covariate_columns,
    encode,
    is_absent,
    record_coding,
)
from bigpen.models.inputs.matrix_checks import checked_moments
from bigpen.models.inputs.named_columns import matrix_to_fit
from bigpen.models.inputs.scales import check_log_scale
from bigpen.models.results.base import feature_coordinates, provenance
from bigpen.solvers.differential.centre import Slopes
from bigpen.solvers.differential.normalization import Basis, fit_genes, moderated_tests

# A second mode of the slopes with this share of the first one's size makes the choice unsafe.
_RIVAL = 0.7


def differential(
    X: MatrixLike,
    test: CovariatesLike,
    *,
    adjust: CovariatesLike | None = (),
    reference: Label | Mapping[str, Label] | None = None,
    log: bool = True,
    pseudocount: float = 1,
    normalization: str = "robust",
    alpha_ratio: float = 0.01,
    min_count: float = 10,
    trend: bool = True,
) -> Differential:
    """Minimize ``Σ_ij (y_ij − β₀ᵢ − x_jᵀβ_i − d_j)² / 2σ_i² + α Σ_i ‖β_i‖``, then test each gene.

    The samples' offsets d are found together with the genes' changes β, so the result holds even
    when most genes change.

    Parameters
    ----------
    X : matrix
        Counts, as for `regress`.
    test : str, list of str, or values
        The sample coordinates to test, numeric or text. Several terms are tested together.
    adjust : list of str, or DataFrame
        Confounders.
    reference : str or mapping, optional
        The level of a tested factor that the others are compared with, by default the first of a
        Categorical, or else the first in sorted order. For several factors, a mapping from their
        names.
    log : bool
        ``y = log₂(X + pseudocount)``. False takes `X` as log₂ values, with no low-count filter.
    pseudocount : float
    normalization : {"robust", "l1"}
        ``"l1"`` is the optimum of the objective. ``"robust"`` puts the unchanged genes at the mode
        of the slopes, which also holds when most changes go one way.
    alpha_ratio : float
        α over the α at which every β is zero.
    min_count : float
        A gene is tested if it has this count in as many samples as the smallest group has
        (beyond ten, 70% of them).
    trend : bool
        Weigh each count by the variance that is typical of its size.

    Returns
    -------
    Differential

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> treated = np.arange(12) % 2
    >>> means = np.where(np.arange(500) < 50, 100 * 4.0 ** treated[:, None], 100)
    >>> counts = np.random.default_rng(0).poisson(means)
    >>> table = bp.differential(counts, treated).table()
    >>> float(table.log2_fold_change[table.fdr < 0.001].median().round(1))
    2.0
    """
    check_choice("normalization", normalization, ("robust", "l1"))
    min_count = check_number("min_count", min_count, 0, closed=True)
    if not log:
        min_count = 0.0
    settings = {
        "log": bool(log),
        "pseudocount": check_number("pseudocount", pseudocount, 0, closed=True),
        "normalization": normalization,
        "alpha_ratio": check_number("alpha_ratio", alpha_ratio, 0),
        "min_count": min_count,
        "trend": bool(trend),
    }
    with recorded_warnings() as notes, recorded_decisions() as decisions, serial_blas():
        labelled = matrix_to_fit(X, test, adjust)
        used, tested, confounders, coding = _design(labelled, test, adjust, reference)
        n, p, ids = len(used), labelled.features.size, labelled.sample_ids[used]
        norms = np.linalg.norm(tested - tested.mean(), axis=0)
        design = Basis.of(confounders.to_numpy(), tested.to_numpy())
        k, transform = design.basis.shape[1], Log(pseudocount) if log else None
        needs = Needs((200 + 64 * k + 40 * k**2) * p + (200 + 24 * k**2) * n)
        matrix = Matrix(
            labelled.values,
            None if n == labelled.samples.size else used,
            needs,
            transform=transform,
        )

        level = -np.inf
        if transform and min_count:
            level = float(np.log(min_count + pseudocount)) - transform.constant - 1e-9
        weights = np.full(n, 1 / n)
        moments = checked_moments(
            matrix, weights, ids, labelled.feature_ids, None, Census(n, level)
        )
        check_log_scale(matrix, moments)
        genes = _testable(moments, tested, labelled.feature_ids, min_count)
        unit = 1 / np.log(2) if log else 1.0
        scaling = Scaling(weights, moments, np.ones(p))
        fits = fit_genes(matrix, scaling, genes, design, moments.extra[1] / p)

        # The penalty is on predictors of unit norm, and on the log₂ scale.
        root = design.triangle / norms
        slopes = Slopes(
            unit * fits.coef[:, design.tested] @ root, root.T @ root, unit**2 * fits.shrunk
        )
        alpha = alpha_ratio * slopes.alpha_max
        if not alpha > 0:
            raise InputError(
                "All genes are the same up to a factor per sample, so there is nothing to test."
            )
        delta = _centre(slopes, alpha, normalization, n / design.freedom)
        offset = fits.profile - design.basis[:, design.tested] @ root @ delta / unit
        tests = moderated_tests(matrix, scaling, genes, design, fits, offset, trend)

    def by_gene(values: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        values = values[:, 0] if values.shape[1:] == (1,) else values
        full = np.full((p, *values.shape[1:]), np.nan)
        full[genes] = values
        return ("feature", "term")[: full.ndim], full

    variables = {
        "coef": by_gene(slopes.given(delta, alpha) / norms),
        "variance": by_gene(slopes.variance),
        "offset": ("sample", unit * (offset - offset[0])),
        "mean": ("feature", unit * (moments.mean + (transform.constant if transform else 0))),
        "log2_fold_change": by_gene(unit * tests.estimate),
        "se": by_gene(unit * tests.se),
        "statistic": by_gene(tests.statistic),
        "p": by_gene(tests.p),
        "fdr": by_gene(stats.false_discovery_control(tests.p)),
        "slope": by_gene(np.linalg.solve(slopes.gram, slopes.z.T).T / norms),
        "centre": ("term", -delta / norms),
    }
    coords = feature_coordinates(labelled) | {
        "sample": ("sample", ids),
        "term": ("term", np.array(tested.columns, object)),
    }
    attrs = {
        "alpha": float(alpha),
        "alpha_max": slopes.alpha_max,
        "freedom": float(tests.freedom),
        "coding": list(map(list, coding.items())),
        "adjusted": list(confounders.columns),
        "decisions": decisions,
    }
    return Differential(
        xr.Dataset(variables, coords, attrs | provenance(matrix.passes, settings, notes))
    )


def _design(
    matrix: Labelled,
    test: CovariatesLike,
    adjust: CovariatesLike | None,
    reference: Label | Mapping[str, Label] | None,
) -> tuple[np.ndarray, pd.DataFrame, pd.DataFrame, Coding]:
    """The samples to use, their tested and confounding columns, and the coding of the tested."""
    tested = covariate_columns(test, matrix, "test")
    others = covariate_columns(adjust, matrix, "adjust")
    if not tested:
        raise InputError("test is empty. Name the sample coordinate to test.")
    if both := set(tested) & set(others):
        raise InputError(f"{examples(sorted(both))} cannot be both tested and adjusted for.")
    used = complete_samples(matrix, [(name, is_absent(c)) for name, c in (others | tested).items()])
    tested, others = ({name: c.iloc[used] for name, c in part.items()} for part in (tested, others))
    coding, ids = choose_coding(tested), matrix.sample_ids[used]
    factors = [name for name, levels in coding.items() if levels]
    if reference is not None and not isinstance(reference, Mapping):
        if len(factors) != 1:
            raise InputError(
                f"reference={reference!r} needs exactly one tested factor of text, but there are "
                f"{len(factors)}. For several, give a mapping from their names."
            )
        reference = {factors[0]: reference}
    for name, level in (reference or {}).items():
        levels = coding.get(name) or []
        (level,) = as_text([level])
        if level not in levels:
            raise InputError(
                f"{level!r} is not a level of the tested factor {name!r}. "
                f"{alternatives(level, levels)}"
            )
        levels.insert(0, levels.pop(levels.index(level)))
    adjusted = choose_coding(others)
    record_coding(coding | adjusted)
    columns, confounders = encode(tested, coding, ids), encode(others, adjusted, ids)
    if len(used) < (least := columns.shape[1] + confounders.shape[1] + 2):
        raise InputError(
            f"Too few samples: this design needs at least {least} to estimate a variance, and "
            f"there are {len(used)}."
        )
    check_independent(pd.concat([confounders, columns], axis=1), np.ones(len(used)))
    return used, columns, confounders, coding


def _testable(
    moments: Moments, tested: pd.DataFrame, ids: pd.Index, min_count: float
) -> np.ndarray:
    # One over the largest leverage is the size of the smallest group, and serves for numbers too.
    basis = Basis.of(np.empty((len(tested), 0)), tested.to_numpy()).basis
    size = 1 / (basis**2).sum(axis=1).max() + 1e-6
    least = int(min(size, 10 + 0.7 * (size - 10)))  # as in edgeR, most of a large group will do
    if (incomplete := moments.missing > 0).any():
        decide("Left out", f"{counted(incomplete.sum(), 'gene')} with missing cells")
        warn(
            f"Not tested: {counted(incomplete.sum(), 'gene')} with missing cells "
            f"({examples(ids[incomplete], 3)})."
        )
    if (low := (moments.extra[0] < least) & ~incomplete).any():
        decide("Left out", f"{counted(low.sum(), 'gene')} with low counts")
        warn(
            f"Not tested: {low.sum():,} of {counted(len(ids), 'gene')}, which lack a count of "
            f"{min_count:g} in {counted(least, 'sample')}. Set min_count=0 to keep them."
        )
    genes = np.flatnonzero(~low & ~incomplete)
    if len(genes) < 3:
        raise InputError(
            f"Only {counted(len(genes), 'gene')} can be tested, too few to normalize by. Lower "
            "min_count, or pass log=False if the values are logged."
        )
    return genes


def _centre(slopes: Slopes, alpha: float, normalization: str, inflation: float) -> np.ndarray:
    delta, rival = slopes.robust_centre(inflation)
    if rival >= _RIVAL:
        warn(
            "The set of unchanged genes is ambiguous: the slopes have a second mode with "
            f"{rival:.0%} "
            "of the first one's size. If that is the unchanged set, every fold change is shifted. "
            'See plot("slopes").'
        )
    if normalization == "l1":
        delta = slopes.penalized_centre(alpha)
        if (gap := np.linalg.norm(slopes.imbalance(delta, alpha))) > 1e-8:
            warn(
                f"The normalization missed its optimum: its gradient is {gap:.1g}.",
                ConvergenceWarning,
            )
    return delta
