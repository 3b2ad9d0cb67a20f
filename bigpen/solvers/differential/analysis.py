"""Joint normalization and differential expression, from five passes after the first.

1. Four passes give the paper's variances and profile (`normalization`). Beside them they give the
   profile of the dense genes alone, and the sums of the sparse ones (`depths`).
2. The centre of the genes' slopes completes the working offsets (`offsets`).
3. The last pass fits each gene by its logs (`estimates`) or its counts (`low_counts`).
4. The centre of those estimates corrects the offsets, so that unchanged genes are centred in the
   very statistics that are tested.

All values are on the log scale of the matrix.
"""

from dataclasses import dataclass, replace

import numpy as np

from bigpen.data.errors import InputError
from bigpen.data.progress import Progress
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.passes.differential import Cells, CountSums, PearsonSums, WeightedFits
from bigpen.engine.passes.products import Predictor, Scaling
from bigpen.engine.reduction import Reduction, Several
from bigpen.engine.transforms import Log
from bigpen.solvers.differential import offsets
from bigpen.solvers.differential.centre import Slopes
from bigpen.solvers.differential.components import (
    Components,
    component_genes,
    principal_components,
)
from bigpen.solvers.differential.depths import Tally, blended_profile, is_biased
from bigpen.solvers.differential.estimates import Estimates, from_logs
from bigpen.solvers.differential.low_counts import CountModel, rounded_depth
from bigpen.solvers.differential.moderation import precision_table
from bigpen.solvers.differential.normalization import Basis, fit_genes, pooled, weights_of

# Half a count makes the mean log of Poisson counts follow depth, as long as zeros are rare.
_HALF_COUNT = 0.5
_LEAST_RESPONSE = 0.2  # the logs of the sparsest table follow at least this share of log depth
PASSES = 6  # with the first one, and without given offsets


@dataclass(frozen=True)
class Problem:
    matrix: Matrix
    scaling: Scaling
    genes: np.ndarray  # those to test; all other arrays of genes have a row for each of these
    design: Basis
    tally: Tally
    first_profile: np.ndarray
    controls: np.ndarray | None  # a mask
    offset: np.ndarray | None  # where it is given
    is_penalized: bool  # whether the centre is that of the paper's objective
    alpha_ratio: float
    equal_variances: bool
    trend: bool
    progress: Progress

    @property
    def count_log(self) -> Log | None:
        """The matrix's transform, if low counts are allowed for."""
        log = self.matrix.transform
        return log if log and log.pseudocount and self.trend else None

    def after_pass(self, found: str) -> None:
        self.progress.advance(1)
        self.show(f"found {found}")

    def show(self, line: str) -> None:
        self.progress.show(PASSES if self.offset is None else PASSES - 2, lambda: line)


@dataclass(frozen=True)
class Analysis:
    objective: Slopes  # the paper's, relative to `profile`
    profile: np.ndarray
    delta: np.ndarray | None  # the objective's optimum, if it was asked for
    offset: np.ndarray  # of the tests
    estimates: Estimates  # given those offsets
    uncertainty: np.ndarray  # the part of each covariance that is the offsets'
    rival: float
    is_counted: np.ndarray  # the genes that were fitted as counts
    is_biased: np.ndarray  # those that should have been, with `trend=False`
    components: Components


@dataclass(frozen=True)
class _Summary:
    """What the passes before the last one give."""

    products: np.ndarray  # of the centred logs with the basis
    paper_variance: np.ndarray  # pooled
    paper_profile: np.ndarray
    variance: np.ndarray  # given `profile`, and not pooled
    profile: np.ndarray  # of the dense genes
    controls_profile: np.ndarray | None  # less that of the other genes
    counts: CountSums | None
    count_sums: np.ndarray  # of the doubtful genes
    sample_sums: np.ndarray


def analyse(problem: Problem) -> Analysis:
    problem.after_pass("the genes to test")
    design, summary = problem.design, _summarize(problem)
    tested, root = design.basis[:, design.tested], design.root
    slopes = summary.products[:, design.tested] - summary.paper_profile @ tested
    objective = Slopes(slopes @ root, root.T @ root, summary.paper_variance)
    if not objective.alpha_max > 0:
        raise InputError(
            "All genes are the same up to a factor per sample, so there is nothing to test."
        )
    delta = None
    if problem.is_penalized:
        delta = objective.penalized_centre(problem.alpha_ratio * objective.alpha_max)

    profile, change, variance = _rough_changes(problem, summary)
    if problem.offset is not None:
        centre = offsets.Centre(np.zeros(len(root)), np.zeros(len(change)))
    elif problem.controls is not None:
        centre = offsets.controls_centre(change, variance, problem.controls)
    else:
        centre = offsets.mode_of(change, variance)
        if delta is not None and not problem.count_log:
            centre = replace(centre, change=-root @ delta)
    offset = profile + tested @ centre.change
    change = change - centre.change

    is_counted = biased = np.zeros(len(change), bool)
    if problem.count_log:
        is_counted = problem.tally.needs_counts(design, offset, change, variance)
    elif (log := problem.matrix.transform) and log.pseudocount:
        excess = abs(log.pseudocount - _HALF_COUNT) / (problem.tally.mean + log.pseudocount)
        biased = is_biased(problem.tally.zeros + excess, design, offset, change, variance)
    estimates, cells = _last_pass(problem, summary, offset, is_counted)

    uncertainty = np.zeros((len(root), len(root)))
    if problem.offset is None:
        if problem.count_log or problem.controls is not None:
            centre = _final_centre(problem, estimates, variance)
            offset = offset + tested @ centre.change
            estimates = replace(estimates, change=estimates.change - centre.change)
        shared = 0.0
        if summary.controls_profile is not None:
            shared = np.sum(design.residual(summary.controls_profile) ** 2)
        estimates, uncertainty = offsets.with_uncertainty(
            estimates, centre.weights, shared / design.freedom, design.freedom
        )
    return Analysis(
        objective=objective,
        profile=summary.paper_profile,
        delta=delta,
        offset=offset,
        estimates=estimates,
        uncertainty=uncertainty,
        rival=centre.rival,
        is_counted=is_counted,
        is_biased=biased,
        components=principal_components(cells, offset, problem.matrix.transform),
    )


def _summarize(problem: Problem) -> _Summary:
    """Algorithm 2 for all genes and for the dense ones, side by side.

    Left to converge, its weights collapse onto one gene when samples are few. So there are two
    reweightings, and the variances are shrunk before each.
    """
    matrix, scaling, genes, design = problem.matrix, problem.scaling, problem.genes, problem.design
    n, tally, log = matrix.shape[0], problem.tally, problem.count_log
    every = np.ones(len(genes), bool)
    is_dense = ~tally.is_sparse if log else every
    sets = [every, is_dense if is_dense.any() else every]

    def reweighted(profiles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        products, variances = fit_genes(matrix, scaling, genes, design, profiles)
        problem.after_pass("the variances")
        pools = np.ones_like(variances)
        for k, members in enumerate(sets):
            pools[members, k] = pooled(variances[members, k], n, problem.equal_variances)
        weights = np.column_stack(list(map(weights_of, pools.T, sets)))
        return products, variances, pools, weights

    rough = problem.first_profile if problem.offset is None else problem.offset
    profiles = np.column_stack([rough, rough]) - rough.mean()
    products, variances, pools, weights = reweighted(profiles)
    if problem.offset is None:
        profiles = matrix.reduce(Predictor(scaling, genes, weights), genes)
        problem.after_pass("rough offsets")
        products, variances, pools, weights = reweighted(profiles)
        rough = profiles[:, 0] / max(1 - weights[:, 0] @ tally.zeros, _LEAST_RESPONSE)

    counts, sums, controls_profile = None, (np.empty(0), np.empty(0)), None
    if log and (doubtful := tally.is_doubtful).any():
        counts = CountSums(
            genes=genes[doubtful],
            log=log,
            design=design.basis,
            mean=tally.mean[doubtful],
            depth=rounded_depth(rough),
            share=tally.share[doubtful],
        )
    if problem.offset is None:
        controls = is_dense & (False if problem.controls is None else problem.controls)
        others = is_dense & ~controls
        difference = weights_of(pools[:, 1], controls) - weights_of(pools[:, 1], others)
        weights = np.column_stack([weights, difference])
        predictor = Predictor(scaling, genes, weights)
        if counts:
            profiles, sums = matrix.reduce(Several(predictor, counts), genes)
        else:
            profiles = matrix.reduce(predictor, genes)
        controls_profile = profiles[:, 2] if controls.any() and others.any() else None
    elif counts:
        sums = matrix.reduce(counts, counts.genes)
    problem.after_pass("the offsets")
    return _Summary(
        products=products,
        paper_variance=pools[:, 0],
        paper_profile=profiles[:, 0],
        variance=variances[:, 1],
        profile=profiles[:, 1],
        controls_profile=controls_profile,
        counts=counts,
        count_sums=sums[0],
        sample_sums=sums[1],
    )


def _rough_changes(
    problem: Problem, summary: _Summary
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best profile, each gene's change relative to it, and the variance of that change."""
    design, tally, counts = problem.design, problem.tally, summary.counts
    n, tested = len(design.basis), design.basis[:, design.tested]
    variance = pooled(summary.variance, n, problem.equal_variances) * n / design.freedom
    profile, change = summary.profile, summary.products[:, design.tested].copy()
    if counts and problem.offset is None and (sparse := tally.is_sparse).any():
        model = _count_model(problem, counts.depth, np.log(counts.depth))
        coef = model.fit(tally.mean[sparse], summary.count_sums[sparse[tally.is_doubtful]])
        change[sparse] = coef[:, design.tested] + model.offset @ tested
        variance[sparse] += 1 / (tally.mean[sparse] + 1 / n)
        expected = model.totals(tally.share[sparse], coef)
        precision = np.sum(1 / variance[~sparse])
        profile = blended_profile(profile, precision, model, summary.sample_sums, expected)
    return profile, change - profile @ tested, variance


def _last_pass(
    problem: Problem, summary: _Summary, offset: np.ndarray, is_counted: np.ndarray
) -> tuple[Estimates, np.ndarray]:
    """Every gene's estimates, and the cells of the genes that vary most."""
    design, genes, tally, counts = problem.design, problem.genes, problem.tally, summary.counts
    n, logged, counted = len(offset), np.flatnonzero(~is_counted), np.flatnonzero(is_counted)
    products, of_offset = summary.products, offset @ design.basis
    explained = np.vecdot(products, products) - 2 * products @ of_offset + of_offset @ of_offset
    # Zeros do not follow depth, which is no variation between the samples.
    spread = (1 - tally.zeros) * (n * summary.variance + explained)
    most = component_genes(n, problem.matrix.budget.working_set)
    varied = np.sort(np.argsort(-spread, kind="stable")[:most])
    reductions: list[Reduction] = [Cells(genes[varied])]
    if len(logged):
        reductions.append(_weighted_fits(problem, summary, logged, offset))
    if counts and len(counted):
        model = _count_model(problem, counts.depth, offset)
        mean, sums = tally.mean[counted], summary.count_sums[is_counted[tally.is_doubtful]]
        fitted = model.fit(mean, sums)
        reductions.append(
            PearsonSums(
                genes=genes[counted],
                log=counts.log,
                design=design.basis,
                mean=mean,
                depth=counts.depth,
                offset=offset,
                prior=model.prior,
                coef=fitted,
            )
        )
    cells, *results = problem.matrix.reduce(Several(*reductions), genes)
    problem.after_pass("the changes")
    parts = []
    if len(logged):
        parts.append((logged, from_logs(results[0], design)))
    if len(counted):
        parts.append((counted, model.estimates(mean, sums, fitted, results[-1])))
    return Estimates.joined(parts), cells


def _count_model(problem: Problem, depth: np.ndarray, offset: np.ndarray) -> CountModel:
    def tick(done: int, count: int) -> None:
        problem.show(f"fitted {done:,} of {count:,} genes with low counts")

    return CountModel(problem.design, depth, offset, problem.matrix.budget.residuals, tick)


def _weighted_fits(
    problem: Problem, summary: _Summary, logged: np.ndarray, offset: np.ndarray
) -> WeightedFits:
    design, variance = problem.design, summary.variance
    mean, log = problem.scaling.moments.mean[problem.genes], problem.count_log
    table, bounds = precision_table(mean, variance) if problem.trend else (np.ones(1), (0, 1))
    coef = summary.products[logged]
    coef -= offset @ design.basis
    added = None
    if log and log.pseudocount > _HALF_COUNT:
        # Beyond half a count, the pseudocount is added after the depth is taken out.
        added = (1 - _HALF_COUNT / log.pseudocount) * np.expm1(offset)
    return WeightedFits(
        genes=problem.genes[logged],
        design=design.basis,
        level=design.level,
        terms=len(design.triangle),
        offset=offset,
        added=added,
        mean=mean[logged],
        coef=coef,
        table=table,
        bounds=bounds,
        is_split=len(problem.matrix.layout.sample_bounds) > 2,
    )


def _final_centre(problem: Problem, estimates: Estimates, paper: np.ndarray) -> offsets.Centre:
    """`paper` has the variances as the paper pools them, with the noise of low counts added."""
    change = estimates.change
    variance = paper if problem.equal_variances else estimates.variance
    if problem.controls is not None:
        return offsets.controls_centre(change, variance, problem.controls)
    mode = offsets.mode_of(change, variance)
    if not problem.is_penalized:
        return mode
    centre = offsets.penalized_centre(change, paper, problem.design.root, problem.alpha_ratio)
    return replace(centre, rival=mode.rival)
