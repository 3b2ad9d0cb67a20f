"""`stability_selection`: how often each feature and group is among the first selected."""

# So that help shows the names of the types, and not their unions.
from __future__ import annotations

from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import (
    InputError,
    check_flag,
    check_integer,
    check_number,
    recorded_warnings,
    warn,
)
from bigpen.data.group_index import GroupIndex, offsets
from bigpen.data.groups import Groups, resolve_groups
from bigpen.data.inputs.decisions import recorded_decisions
from bigpen.data.inputs.input_types import (
    CovariatesLike,
    GroupsLike,
    MatrixLike,
    PenaltyWeightsLike,
)
from bigpen.engine.threads import serial_blas
from bigpen.families.base import Loss
from bigpen.families.outcome import Outcome
from bigpen.models.fitting.build_result import Unpenalized, cohort_dataset
from bigpen.models.fitting.cross_validation import draw_share
from bigpen.models.fitting.settings import PathSettings
from bigpen.models.inputs.cohort import Cohort, assemble
from bigpen.models.inputs.leaks import warn_of_leaks
from bigpen.models.inputs.named_columns import matrix_to_fit
from bigpen.models.pairs.problem import PairOptions, PairProblem, pose_pairs
from bigpen.models.regression.exchangeability import broken_assumptions, candidate_groups
from bigpen.models.regression.filters import Filters
from bigpen.models.regression.group_problem import Grouping, GroupOptions, read_design
from bigpen.models.regression.setting import Setting
from bigpen.models.regression.stability_result import Stability
from bigpen.models.results.base import provenance
from bigpen.solvers.pairs.path import ZeroSumPath
from bigpen.solvers.path import PathSolver
from bigpen.solvers.problem import Solution, Solved
from bigpen.solvers.review import Candidate
from bigpen.solvers.state import PathState


def stability_selection(
    X: MatrixLike,
    outcome: Outcome,
    *,
    runs: int = 100,
    n_selected: int | None = None,
    threshold: float = 0.75,
    zero_sum: bool = False,
    log: bool | None = None,
    pseudocount: float = 0,
    groups: GroupsLike | None = None,
    ungrouped: str = "single",
    covariates: CovariatesLike | None = (),
    penalty_weights: PenaltyWeightsLike | None = None,
    penalty: str = "lasso",
    concavity: float | None = None,
    l1_ratio: float = 1,
    sparsity: float = 0,
    min_maf: float | None = None,
    max_missing: float | None = None,
    min_carriers: int | None = None,
    min_info: float | None = None,
    min_hwe: float | None = None,
    standardize: bool = True,
    missing: str = "mean",
    n_lambdas: int = 50,
    lambda_ratio: float = 0.05,
    tol: float = 1e-3,
    seed: int = 0,
) -> Stability:
    """Follow the path of `regress` on random halves of the samples, and count who enters first.

    With q of p groups selected in each run, the expected number of false groups at a frequency of
    `threshold` or more is at most ``q² / ((2 threshold − 1) p)`` (Meinshausen and Bühlmann 2010).
    That assumes that all false groups are equally likely to be selected, and a warning says where
    the settings favour some. The halves share their sweeps, as folds do.

    Parameters
    ----------
    runs : int
        The number of halves. They come in complementary pairs.
    n_selected : int, optional
        q. By default the most at which the bound is 1, and no more than a quarter of the samples.
    threshold : float
        The frequency from which a selection counts as stable. Above 0.5.
    zero_sum : bool
        Follow the path of `gene_pairs` instead, and count its genes. They are never standardized,
        and `groups` are pathways that each have their own zero sum.
    log, pseudocount
        With `zero_sum`, as for `gene_pairs`.
    X, outcome, groups, ungrouped, covariates, penalty_weights, penalty, concavity
        As for `regress`.
    l1_ratio, sparsity
        As for `regress`.
    min_maf, max_missing, min_carriers, min_info, min_hwe
        As for `regress`.
    standardize, missing, n_lambdas, lambda_ratio, tol, seed
        As for `regress`.

    Returns
    -------
    Stability

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((100, 60))
    >>> y = 2 * X[:, 7] + rng.standard_normal(100)
    >>> int(bp.stability_selection(X, bp.Linear(y), runs=10).selected().index[0])
    7
    """
    filters = Filters(min_maf, max_missing, min_carriers, min_info, min_hwe)
    options = GroupOptions(ungrouped, missing, sparsity, "auto", penalty, concavity)
    setting = Setting(
        check_number("l1_ratio", l1_ratio, 0, 1, closed=True), float(bool(standardize))
    )
    if setting.is_ridge:
        raise InputError("l1_ratio=0 is ridge regression, which selects nothing. Use 0.01, say.")
    pairs = None
    if check_flag("zero_sum", zero_sum):
        if (
            setting.l1_ratio < 1
            or sparsity
            or Filters(min_maf, max_missing, None, min_info, min_hwe)
        ):
            raise InputError(
                "zero_sum=True does not go with l1_ratio, sparsity, min_maf, max_missing, min_info "
                "or min_hwe, which gene_pairs does not take. Leave them out."
            )
        log = True if log is None else log
        pairs = PairOptions(penalty, concavity, log, pseudocount, missing, min_carriers)
        setting = Setting(scale_power=0.0)
    elif log is not None or pseudocount:
        raise InputError("log and pseudocount are for gene pairs, and need zero_sum=True.")
    settings = PathSettings(n_lambdas, lambda_ratio, None, tol, seed)
    runs = check_integer("runs", runs, 2)
    threshold = check_number("threshold", threshold, 0.5, 1, closed=True)
    if threshold == 0.5:
        raise InputError("threshold must be above 0.5, where the error bound holds.")
    quota = None if n_selected is None else check_integer("n_selected", n_selected, 1)
    with recorded_warnings() as notes, recorded_decisions() as decisions, serial_blas():
        cohort = assemble(matrix_to_fit(X, outcome, covariates), outcome, covariates)
        rng = np.random.default_rng(seed)
        used = cohort.loss.data.weights > 0
        firsts = [draw_share(rng, cohort.loss, used, 0.5) for _ in range(0, runs, 2)]
        masks = [half for first in firsts for half in (first, ~first)]
        halves = [cohort.loss.restricted(half) for half in masks[:runs]]
        if reason := next(filter(None, (half.degeneracy() for half in halves)), None):
            raise InputError(f"Too few samples or events: in a half of them, {reason}.")
        if pairs is None:
            grouping = Grouping.of(cohort, groups, penalty_weights, options)
            posed = _pose_groups(cohort, halves, grouping, filters, setting, settings)
        else:
            made = pose_pairs(cohort, halves, groups, penalty_weights, pairs, settings)
            posed = _of_genes(cohort, made)
        solver, problem, twins = posed.solver, posed.solver.problem, posed.twins
        candidates = len(candidate_groups(problem))
        setting = setting._replace(balanced=posed.is_balanced)
        doubts = broken_assumptions(problem, setting, penalty_weights is not None)
        if doubts:
            warn(
                "The bound on false selections may not hold. It assumes that all false groups are "
                f"equally likely to be selected, but {'; and '.join(doubts)}."
            )
        quota = quota or max(
            1, min(int(np.sqrt((2 * threshold - 1) * candidates)), int(used.sum()) // 4)
        )
        null, entries = solver.null_models(), _Entries(problem.groups, runs, quota)
        posed.free.check(cohort, null.whole)
        lambdas = settings.grid(null.lambda_max * float(null.priority.max()), True)
        state = PathState.begin(lambdas, null.solutions, len(used), null.priority)
        solver.follow(state, entries, entries.end)
        settings.check_certificates(state.kkt[:, : state.end], lambdas[: state.end])
        chosen = [entries.first(run) for run in range(runs)]
        selected = pd.unique(np.concatenate([features for _, features in chosen]))
        warn_of_leaks(cohort, problem.matrix, problem.scaling.moments, selected)
        if short := sum(len(own) < min(quota, candidates) for own, _ in chosen):
            warn(
                f"{short} of {runs} runs selected fewer than {quota} groups. "
                "A lower lambda_ratio goes further."
            )

    groups_chosen, features_chosen = map(np.concatenate, zip(*chosen, strict=True))
    group_counts = np.bincount(groups_chosen, minlength=len(twins))
    feature_counts = np.bincount(features_chosen, minlength=problem.groups.n_features)
    ever = np.flatnonzero(group_counts[twins])
    variables = {
        "frequency": ("feature", feature_counts / runs),
        "group_name": ("active_group", posed.units.names(ever)),
        "group_size": ("active_group", problem.groups.sizes_of(ever)),
        "group_frequency": ("active_group", group_counts[twins[ever]] / runs),
    }
    eligible = np.zeros(len(feature_counts), bool)
    eligible[problem.groups.members_of(np.flatnonzero(np.isfinite(problem.penalties)))] = True
    sizes = {
        "group": candidates,
        "feature": int(np.count_nonzero(problem.scaling.factor[eligible])),
    }
    means = {"group": group_counts.sum() / runs, "feature": feature_counts.sum() / runs}
    attrs: dict[str, object] = {
        f"{unit}_bound": float(means[unit] ** 2 / (2 * threshold - 1) / sizes[unit])
        for unit in sizes
    }
    attrs |= {
        "sweeps": solver.sweeps,
        "has_groups": groups is not None and not zero_sum,
        "doubts": doubts,
    }
    attrs |= {"solver": solver.name, "solvers": state.solvers}
    recorded = (
        asdict(settings)
        | asdict(options)
        | asdict(filters)
        | {"l1_ratio": setting.l1_ratio, "standardize": setting.scale_power == 1}
        | (asdict(pairs) | {"zero_sum": True} if pairs else {})
        | {"runs": runs, "n_selected": quota, "threshold": threshold}
    )
    attrs |= provenance(posed.raw_passes + problem.matrix.passes, recorded, notes) | {
        "decisions": decisions
    }
    return Stability(cohort_dataset(xr.Dataset(variables, attrs=attrs), cohort))


class _Posed(NamedTuple):
    solver: PathSolver
    free: Unpenalized
    units: Groups  # what is counted
    twins: np.ndarray  # per unit: the one that stands for it in the problem
    raw_passes: float = 0.0
    is_balanced: bool = False


def _pose_groups(
    cohort: Cohort,
    halves: list[Loss],
    grouping: Grouping,
    filters: Filters,
    setting: Setting,
    settings: PathSettings,
) -> _Posed:
    needs = grouping.needs(cohort, 1 + len(halves), settings)
    design = read_design(cohort, halves, grouping, needs, filters)
    made = design.pose(setting, [cohort.loss, *halves], settings.tol)
    return _Posed(
        made.solver, design.free, grouping.groups, made.twins, is_balanced=grouping.is_balanced
    )


def _of_genes(cohort: Cohort, made: PairProblem) -> _Posed:
    if (made.problem.penalties == 0).any():
        raise InputError(
            "With zero_sum=True, a gene of penalty weight 0 would be selected in every run. Give "
            "it a positive weight, or give its ratio to another gene as a covariate."
        )
    genes = resolve_groups(None, cohort.matrix, "single")
    solver = ZeroSumPath(made.problem, None)
    return _Posed(solver, made.free, genes, np.arange(len(genes.index)), made.raw_passes)


class _Entries:
    """Takes the place of the folds in the path loop, and keeps each half's solutions."""

    def __init__(self, groups: GroupIndex, runs: int, quota: int) -> None:
        self.groups, self.quota = groups, quota
        self.paths: list[list[Solution]] = [[] for _ in range(runs)]

    def score(self, fit: int, solved: Solved) -> None:
        """The other half is of no use here."""

    def record(self, state: PathState, fit: int, position: int, candidate: Candidate) -> None:
        if fit and state.verified[fit, position]:
            self.paths[fit - 1].append(candidate.solution)

    def end(self, state: PathState) -> int:
        """The length of the path at which every half has its quota."""
        filled = [
            max((s.lam for s in path if len(s.groups) >= self.quota), default=0)
            for path in self.paths
        ]
        return int(np.count_nonzero(state.lambdas >= min(filled)))

    def first(self, run: int) -> tuple[np.ndarray, np.ndarray]:
        """The first groups to enter, the larger first among ties, and their features."""
        found: dict[int, np.ndarray] = {}
        for solution in sorted(self.paths[run], key=lambda solution: -solution.lam):
            parts = np.split(solution.gamma, offsets(self.groups.sizes_of(solution.groups))[1:-1])
            for k in np.argsort([-np.linalg.norm(part) for part in parts[: len(solution.groups)]]):
                if len(found) < self.quota and (group := int(solution.groups[k])) not in found:
                    found[group] = self.groups.members_of(solution.groups[[k]])[parts[k] != 0]
            if len(found) == self.quota:
                break
        return np.array(list(found), int), np.unique(
            np.concatenate([np.empty(0, int), *found.values()])
        )
