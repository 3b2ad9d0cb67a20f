"""`differential`: normalization and differential expression in one model."""

# So that help shows the names of the types, and not their unions.
from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bigpen.data.errors import (
    ConvergenceWarning,
    InputError,
    check_choice,
    check_number,
    counted,
    recorded_warnings,
    warn,
)
from bigpen.data.inputs.decisions import recorded_decisions
from bigpen.data.inputs.input_types import ColumnLike, CovariatesLike, MatrixLike
from bigpen.data.progress import Progress
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.passes.products import Scaling
from bigpen.engine.threads import serial_blas
from bigpen.engine.transforms import Log
from bigpen.models.differential.anchors import (
    ControlsLike,
    control_mask,
    given_offsets,
    tested_controls,
)
from bigpen.models.differential.census import FirstPass, first_pass
from bigpen.models.differential.design import Design, Reference, build_design
from bigpen.models.differential.memory import memory_needs
from bigpen.models.differential.result import Differential
from bigpen.models.results.base import feature_coordinates, provenance
from bigpen.solvers.differential.analysis import PASSES, Analysis, Problem, analyse
from bigpen.solvers.differential.centre import Slopes
from bigpen.solvers.differential.estimates import tests_of
from bigpen.solvers.differential.normalization import Basis
from bigpen.solvers.differential.offsets import disagreement
from bigpen.solvers.differential.second_mode import second_mode

# A second mode of the slopes with this share of the first one's size makes the choice unsafe,
# even if it is broad.
_RIVAL = 0.7
# With `trend=False`, depth may bias this share of the genes before there is a warning.
_BIASED_SHARE = 0.05
# In a group below this size, and this many times smaller than average, skew does not cancel.
_TINY_GROUP, _LOPSIDED = 4.5, 5
# With no more residual freedom than this, the prior of the variances needs this many genes.
_LITTLE_FREEDOM, _GENES_FOR_PRIOR = 2, 1000


def differential(
    X: MatrixLike,
    test: CovariatesLike,
    *,
    adjust: CovariatesLike | None = (),
    reference: Reference = None,
    controls: ControlsLike | None = None,
    size_factors: ColumnLike | None = None,
    log: bool = True,
    pseudocount: float = 1,
    normalization: str = "robust",
    alpha_ratio: float = 0.01,
    equal_variances: bool = False,
    min_count: float = 10,
    trend: bool = True,
) -> Differential:
    """Minimize ``Σ_ij (y_ij − β₀ᵢ − x_jᵀβ_i − d_j)² / 2σ_i² + α Σ_i ‖β_i‖``, then test each gene.

    The samples' log size factors d are found together with the genes' changes β, so the result
    holds even when most genes change.

    Parameters
    ----------
    X : matrix
        Counts, as for `regress`.
    test : str, list of str, or values
        The sample coordinates to test, numeric or text, or terms of a formula such as
        ``"geno:trt"``. Several terms are tested together.
    adjust : list of str, or DataFrame
        Confounders, which may also be terms. ``"C(donor)"`` makes numbers a factor.
    reference : str or mapping, optional
        The level of a tested factor that the others are compared with, by default the first of a
        Categorical, or else the first in sorted order. For several factors, a mapping from their
        names.
    controls : list of str, booleans, or str, optional
        Genes that do not change, such as housekeeping genes or spike-ins: their IDs or gene names,
        a boolean for each gene, or a feature coordinate of booleans. They take the place of
        `normalization`.
    size_factors : str or values, optional
        What each sample's counts are divided by, such as its depth times its TMM factor.
        They take the place of `normalization`, and count as known.
    log : bool
        ``y = log₂(X + pseudocount)``. False takes `X` as log₂ values, with no low-count filter.
    pseudocount : float
        Added before the log. In the tests, all but half a count of it is added after the depth is
        taken out.
    normalization : {"robust", "l1"}
        ``"l1"`` is the optimum of the objective. ``"robust"`` puts the unchanged genes at the mode
        of the slopes, which also holds when most changes go one way.
    alpha_ratio : float
        α over the α at which every β is zero.
    equal_variances : bool
        Give all genes one σ² in the objective, so that they count alike in the normalization. The
        tests still use each gene's own variance.
    min_count : float
        A gene is tested if it has this count in as many samples as the smallest group has
        (beyond ten, 70% of them).
    trend : bool
        Weigh each count by the variance that is typical of its size, and fit genes with low counts
        as counts. False tests the plain logs.

    Returns
    -------
    Differential

    Notes
    -----
    A column's name wins over its reading as a formula. Inside a formula, a name with spaces goes in
    backticks. The confounder with the most levels is taken out of each gene's fit level by level,
    at about 40 bytes for each gene and level, beside the 500 of each gene. Any second factor costs
    time in proportion to the square of its levels.

    The mode has the least sum of squared distances to the genes' slopes, where no gene counts as
    more than three of its standard errors away. With one tested term, the search is exhaustive.
    Under ``normalization="l1"``, the dataset's ``coef`` and ``offset`` are exactly the β and d of
    the objective. ``size_factors()`` differs a little from d, since it also allows for low counts.

    The variances are those of the paper's Algorithm 2. With few samples that would end by trusting
    one gene alone, so it is stopped after two rounds, and the variances are shrunk before each. A
    gene is fitted as counts, by quasi-likelihood, if its mean is below 5 or if depth could move its
    log fold change by 0.15 standard errors. The dataset's ``is_counted`` marks those.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> treated = np.arange(12) % 2
    >>> means = np.where(np.arange(500) < 400, 100 * 4.0 ** treated[:, None], 100)
    >>> counts = np.random.default_rng(0).poisson(means)
    >>> table = bp.differential(counts, treated, controls=range(450, 500)).table()
    >>> float(table.log2_fold_change[table.fdr < 0.001].median().round(1))
    2.0
    """
    check_choice("normalization", normalization, ("robust", "l1"))
    min_count = check_number("min_count", min_count, 0, closed=True)
    if not log:
        min_count = 0.0
    if controls is not None and size_factors is not None:
        raise InputError("Give controls or size_factors, not both: each fixes the normalization.")
    if controls is not None or size_factors is not None:
        normalization = "controls" if size_factors is None else "given"
    settings = {
        "log": bool(log),
        "pseudocount": check_number("pseudocount", pseudocount, 0, closed=True),
        "normalization": normalization,
        "alpha_ratio": check_number("alpha_ratio", alpha_ratio, 0),
        "equal_variances": bool(equal_variances),
        "min_count": min_count,
        "trend": bool(trend),
    }
    unit = 1 / np.log(2) if log else 1.0  # from the matrix's log scale to log₂
    with (
        recorded_warnings() as notes,
        recorded_decisions() as decisions,
        serial_blas(),
        Progress("Fitting", PASSES, 0, "pass") as progress,
    ):
        design = build_design(X, test, adjust, reference, size_factors)
        labelled, used = design.matrix, design.used
        is_control = None if controls is None else control_mask(controls, labelled)
        offset = None
        if size_factors is not None:
            offset = given_offsets(size_factors, labelled, used) / np.log(2) / unit
        basis = Basis.of(design.confounders.to_numpy(float), design.tested.to_numpy())
        n, p = len(used), labelled.features.size
        matrix = Matrix(
            labelled.values,
            None if n == labelled.samples.size else used,
            memory_needs(labelled.values, basis),
            transform=Log(pseudocount) if log else None,
        )
        first = first_pass(matrix, design, min_count, basis.smallest_group)
        if is_control is not None:
            is_seen = first.tally.zeros < 1
            is_control = tested_controls(is_control, first.genes, is_seen, labelled.feature_ids)
        problem = Problem(
            matrix=matrix,
            scaling=Scaling(np.full(n, 1 / n), first.moments, np.ones(p)),
            genes=first.genes,
            design=basis,
            tally=first.tally,
            first_profile=first.profile,
            controls=is_control,
            offset=offset,
            is_penalized=normalization == "l1",
            alpha_ratio=alpha_ratio,
            equal_variances=bool(equal_variances),
            trend=bool(trend),
            progress=progress,
        )
        analysis = analyse(problem)
        dataset = _dataset(design, first, problem, analysis, unit)
        _warn_of_doubts(problem, analysis)
        if normalization in ("robust", "l1"):
            _check_modes(dataset, basis, analysis, unit)
    dataset.attrs |= {"decisions": decisions} | provenance(matrix.passes, settings, notes)
    return Differential(dataset)


def _warn_of_doubts(problem: Problem, analysis: Analysis) -> None:
    if analysis.delta is not None:
        alpha = problem.alpha_ratio * analysis.objective.alpha_max
        if (gap := np.linalg.norm(analysis.objective.imbalance(analysis.delta, alpha))) > 1e-8:
            warn(
                f"The normalization missed its optimum: its gradient is {gap:.1g}.",
                ConvergenceWarning,
            )
    design = problem.design
    n, size = len(design.basis), design.smallest_group
    if size < _TINY_GROUP and _LOPSIDED * size < n / (1 + len(design.triangle)):
        warn(
            f"The design is lopsided: a comparison rests on about {size:.0f} of the {n:,} samples. "
            "One outlier among them passes for a change, so the smallest p-values are too small."
        )
    if design.freedom <= _LITTLE_FREEDOM and len(problem.genes) < _GENES_FOR_PRIOR:
        warn(
            f"The variances are poorly known, from {counted(design.freedom, 'degree')} of freedom "
            f"in each of only {len(problem.genes)} genes. The smallest p-values may be too small."
        )
    if analysis.is_biased.mean() > _BIASED_SHARE:
        warn(
            f"The samples' depths go with the tested terms, and in "
            f"{counted(analysis.is_biased.sum(), 'gene')} with low counts that can pass for a "
            "change. Leave out trend=False (--no-trend), which turns the remedy off."
        )
    if problem.controls is not None and (
        ratio := disagreement(analysis.estimates, problem.controls)
    ):
        warn(
            f"The controls disagree: their changes have {ratio:.0f} times the variance that noise "
            'explains, so some of them are not unchanged. See plot("slopes").'
        )


def _check_modes(dataset: xr.Dataset, basis: Basis, analysis: Analysis, unit: float) -> None:
    """Warn of a second mode, and keep its place for the plot."""
    if mode := second_mode(analysis.estimates):
        change = unit * np.linalg.solve(basis.triangle, mode.change)
        dataset["second_mode"] = "term", dataset.centre.values + change
        largest = int(np.argmax(abs(change * basis.norms)))
        found = (
            f"of about {mode.share:.0%} of the genes, at a log₂ fold change of "
            f"{change[largest]:.2g} in {dataset.term.values[largest]!r}"
        )
    elif analysis.rival >= _RIVAL:
        found = f"with {analysis.rival:.0%} of the first one's size"
    else:
        return
    warn(
        f"The set of unchanged genes is ambiguous: the slopes have a second mode, {found}. If "
        "that is the unchanged set, every fold change is shifted. The data cannot tell, but "
        'controls= or size_factors= settles it. See plot("slopes").'
    )


def _dataset(
    design: Design, first: FirstPass, problem: Problem, analysis: Analysis, unit: float
) -> xr.Dataset:
    """The labelled result, on the log₂ scale."""
    basis, objective, log = problem.design, analysis.objective, problem.matrix.transform
    tested, tests = basis.basis[:, basis.tested], tests_of(analysis.estimates, basis)
    back = np.linalg.inv(basis.triangle)
    centre = back @ ((analysis.offset - analysis.profile) @ tested)

    # On the log₂ scale z grows by `unit`, and σ² by its square.
    alpha_max = objective.alpha_max / unit
    alpha = problem.alpha_ratio * alpha_max
    if analysis.delta is None:
        z, delta = analysis.estimates.change @ basis.root, np.zeros(len(back))
        offset = analysis.offset
    else:
        z, delta = objective.z, analysis.delta
        offset = analysis.profile - tested @ basis.root @ delta
    slopes = Slopes(unit * z, objective.gram, unit**2 * objective.variance)

    def by_gene(values: np.ndarray, fill: float = np.nan) -> tuple[tuple[str, ...], np.ndarray]:
        values = values[:, 0] if values.shape[1:] == (1,) else values
        full = np.full((design.matrix.features.size, *values.shape[1:]), fill)
        full[first.genes] = values
        return ("feature", "term", "other_term")[: full.ndim], full

    variables = {
        "coef": by_gene(slopes.given(unit * delta, alpha) / basis.norms),
        "variance": by_gene(slopes.variance),
        "offset": ("sample", unit * (offset - offset[0])),
        "size_factor": ("sample", 2 ** (unit * (analysis.offset - analysis.offset.mean()))),
        "mean": ("feature", unit * (first.moments.mean + (log.constant if log else 0))),
        "log2_fold_change": by_gene(unit * tests.estimate),
        "se": by_gene(unit * np.sqrt(np.einsum("gaa->ga", tests.covariance))),
        "statistic": by_gene(tests.statistic),
        "df": by_gene(tests.freedom),
        "p": by_gene(tests.p),
        "fdr": by_gene(stats.false_discovery_control(tests.p)),
        "is_counted": by_gene(analysis.is_counted, False),
        "slope": by_gene(unit * (tests.estimate + centre)),
        "centre": ("term", unit * centre),
        "centre_se": ("term", unit * np.sqrt(np.diag(back @ analysis.uncertainty @ back.T))),
        "group": ("sample", _groups(design.variables)),
        "scores": (("sample", "component"), unit * analysis.components.scores),
        "explained": ("component", analysis.components.shares),
    }
    if len(back) > 1:
        variables["covariance"] = by_gene(unit**2 * tests.covariance)
    if log:
        variables["depth"] = "sample", first.totals
    if problem.controls is not None:
        variables["is_control"] = by_gene(problem.controls, False)
    coords = feature_coordinates(design.matrix) | {
        "sample": ("sample", design.matrix.sample_ids[design.used]),
        "term": ("term", np.array(design.tested.columns, object)),
    }
    attrs = {
        "alpha": float(alpha),
        "alpha_max": float(alpha_max),
        "freedom": float(np.median(tests.freedom)),
        "coding": list(map(list, design.coding.items())),
        "other_terms": design.other_terms,
        "adjusted": list(design.confounders.columns),
        "grouped_by": ":".join(_grouping(design.variables)),
    }
    return xr.Dataset(variables, coords, attrs)


def _grouping(variables: dict[str, pd.Series]) -> list[str]:
    """The tested factors, or else the first tested number: what the plots colour samples by."""
    factors = [name for name, v in variables.items() if isinstance(v.dtype, pd.CategoricalDtype)]
    return factors or list(variables)[:1]


def _groups(variables: dict[str, pd.Series]) -> np.ndarray:
    columns = [variables[name] for name in _grouping(variables)]
    if not isinstance(columns[0].dtype, pd.CategoricalDtype):
        return columns[0].to_numpy()
    return np.array([":".join(levels) for levels in zip(*columns, strict=True)], object)
