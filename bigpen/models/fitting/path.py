"""Running the path loop for a cohort, and labelling what it gives."""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import xarray as xr

from bigpen.data.errors import InputError, counted
from bigpen.data.group_index import GroupIndex, offsets
from bigpen.engine.budget import Needs
from bigpen.engine.passes.moments import Moments
from bigpen.engine.passes.sweep import residual_bytes
from bigpen.models.enrichment.associations import of_first_features
from bigpen.models.fitting.build_result import (
    Trace,
    Unpenalized,
    add_covariates_alone,
    path_dataset,
    predictor_dataset,
)
from bigpen.models.fitting.checkpoint import Checkpoint
from bigpen.models.fitting.cross_validation import Folds
from bigpen.models.fitting.second_dip import may_dip_again
from bigpen.models.fitting.settings import FURTHER, PathSettings
from bigpen.models.fitting.sizes import at_same_sizes, scores_by_size
from bigpen.models.fitting.stopping import Curve
from bigpen.models.fitting.validation_set import HeldOutSamples, ValidationSet
from bigpen.models.inputs.cohort import Cohort
from bigpen.models.results.metrics import HIGHER_IS_BETTER
from bigpen.solvers.path import PathSolver, count_selected
from bigpen.solvers.problem import Problem, Solution
from bigpen.solvers.state import PathState


def path_needs(cohort: Cohort, groups: GroupIndex, fits: int, settings: PathSettings) -> Needs:
    """What the path loop holds beside blocks and the working set. The factors count its arrays."""
    (n, q), p = cohort.covariates.shape, groups.n_features
    per_sample = 8 * (16 + 3 * fits + 4 * q)
    count = cohort.loss.n_responses
    per_sample += 8 * 10 * (count - 1)  # more entries of y, η and its derivatives
    predictions = count * (fits > 1) + (not cohort.loss.has_intercept)
    per_sample += 8 * len(settings) * predictions + 16 * fits * (count - 1)
    fixed = per_sample * n + 48 * p + 12 * len(groups.members) + 80 * len(groups)
    bounds = np.append(np.arange(0, p, 64), p)  # those of a small budget
    return Needs(fixed, 2 * fits * count * residual_bytes(n, groups, bounds, 1))


@dataclass(frozen=True)
class Ending:
    """The rules by which a path ends."""

    settings: PathSettings
    held_out: HeldOutSamples | None
    stops_early: bool
    max_features: int | None = None
    is_trial: bool = False  # then only its best score is of use
    matches_sizes: bool = False  # the folds are scored at the model's size, and not at its λ
    # What `may_dip_again` said of each turn, since it is asked after every round.
    _dips: dict[int, bool | None] = field(default_factory=dict, init=False)

    def of(self, problem: Problem, state: PathState) -> tuple[int, str]:
        """How many λ values the path should have, as far as is known, and why no more."""
        curve, length, reason = self._curve(state), len(self.settings), ""
        if curve and self.settings.is_automatic:
            length = curve.extended_length(length)
        if curve and problem.is_smooth:
            curve = replace(curve, is_smooth=True)
        turn = curve.turning_point() if curve and self.stops_early else None
        if turn is not None and turn < length:
            if self.is_trial or problem.is_smooth:
                self._dips[turn] = False
            elif turn not in self._dips:
                solution = state.solutions[0][turn - 1]
                self._dips[turn] = may_dip_again(problem, solution, state.priority)
            if not self._dips[turn]:
                length, reason = turn, "the held-out score has clearly turned"
            if self._dips[turn] is None:
                reason += " (only early_stop=False would show a second dip in data of this size)"
        elif curve and self.stops_early:  # only for the next round, since it is not yet solved
            length = min(length, curve.expected_turn() or length)
        loss, solutions = problem.losses[0], state.solutions[0]
        floor = loss.saturated()
        planned, null_loss = len(self.settings), solutions[-1].loss
        for k in np.flatnonzero(state.verified[0, :length]).tolist():
            if self._is_too_large(problem, solutions[k]):
                return k, f"the next has more than max_features = {self.max_features} features"
            # Past the grid, the held-out score has just shown that a closer fit is better.
            power, digits = (1, 1) if k < planned else (2, 4)
            left = (1 - loss.saturation) ** power
            is_saturated = solutions[k].loss - floor <= left * (null_loss - floor)
            if self.settings.lambdas is None and is_saturated and k + 1 < length:
                explained = f"it explains over {1 - left:.{digits}%} of the null deviance"
                return k + 1, f"the fit is saturated: {explained}"
        return length, reason

    def of_all_fits(self, problem: Problem, state: PathState) -> int:
        """How far to solve. To match the sizes, every fold has to reach `max_features`."""
        end = self.of(problem, state)[0]
        if not self.matches_sizes:
            return end
        is_too_large = state.verified & (state.sizes > (self.max_features or np.inf))
        if not is_too_large[0, : end + 1].any():
            return end
        if not is_too_large.any(axis=1).all():
            return max(end, len(self.settings))
        return int(is_too_large.argmax(axis=1).max())

    def has_levelled_off(self, state: PathState, end: int) -> bool:
        """Whether bigpen's own grid has ended where a smaller λ would gain nothing."""
        curve = self._curve(state)
        if curve is None or not self.settings.is_automatic:
            return False
        return len(self.settings) <= end <= curve.costs.shape[1] and curve.has_levelled_off(end)

    def _curve(self, state: PathState) -> Curve | None:
        if self.held_out is None:
            return None
        scores = state.scores[1:][: len(self.held_out.names)]
        known = np.logical_and.accumulate(np.isfinite(scores).all(axis=0))
        sign = -1 if self.held_out.metric in HIGHER_IS_BETTER else 1
        return Curve(sign * scores[:, known], self.held_out.weights)

    def _is_too_large(self, problem: Problem, solution: Solution) -> bool:
        if self.max_features is None or len(solution.gamma) <= self.max_features:
            return False
        return count_selected(problem, solution) > self.max_features


class FittedPath(NamedTuple):
    solutions: list[Solution]  # on all samples; at each λ there is one for each response
    dataset: xr.Dataset  # their certificates and held-out scores
    trace: Trace


def fit_path(
    solver: PathSolver,
    cohort: Cohort,
    free: Unpenalized,
    ending: Ending,
    checkpoint: Checkpoint | None,
    n_features: int | None = None,
) -> FittedPath:
    """`n_features` is how many of the matrix's are left after any filters."""
    settings, folds = ending.settings, ending.held_out
    problem, (n, p), loss = solver.problem, solver.problem.matrix.shape, cohort.loss
    null = solver.null_models()
    free.check(cohort, null.whole)
    if not null.lambda_max > 0:
        hint = solver.advice_if_none_enters
        raise InputError(f"λ_max is 0: no penalized feature can improve on the null model.{hint}")
    state = checkpoint and checkpoint.resume(problem, null, settings, folds)
    is_wide = (n_features or p) > n - (folds.n_samples if isinstance(folds, ValidationSet) else 0)
    state = state or PathState.begin(
        settings.grid(null.lambda_max, is_wide, null.ratio),
        null.solutions,
        n,
        null.priority,
        keeps_link=not loss.has_intercept,
        held_out=(folds.n_scores, folds.n_samples, *loss.y.shape[1:]) if folds else (0, 0),
    )
    solver.follow(
        state,
        folds,
        end=partial(ending.of_all_fits, problem),
        save=checkpoint.save if checkpoint else None,
        describe=partial(_progress_line, problem, state, folds),
    )
    del state.solutions[1:]  # the result needs the memory, and has no coefficients of the folds
    end, reason = ending.of(problem, state)
    penalized = [state.solutions[0][k] for k in range(end)]
    solver.release()
    associations = {} if ending.is_trial else of_first_features(problem, penalized, null.whole.eta)
    problem.matrix.release()

    if not end:
        raise InputError(f"Not even the first λ can be kept, because {reason}.")
    advice: str | None = f"The path ended because {reason}." if reason else FURTHER
    if ending.has_levelled_off(state, end) or (ending.matches_sizes and reason):
        advice = None
    if reason:
        planned = f" of {len(settings)}" if end < len(settings) else ""
        reason = f"The path ends after {end}{planned} λ values, because {reason}."
    solutions = [state.refits.get(k, solution) for k, solution in enumerate(penalized)]
    arrays = state.kkt[:, :end], state.scores[1:, :end], state.held_out[:end], state.link[:end]
    if isinstance(folds, Folds) and ending.matches_sizes:
        arrays = (*at_same_sizes(folds, state, end), arrays[-1])
    attrs = {
        "lambda_max": null.lambda_max,
        "sweeps": solver.sweeps,
        "solver": solver.name,
        "solvers": state.solvers,
        "storage": problem.matrix.storage.describe(problem.matrix.device),
        "stop_reason": reason,
    }
    trace = Trace(solutions, null.solutions[0].loss, *arrays)
    objectives = problem.objectives(penalized)
    path = path_dataset(trace, objectives, loss, folds, settings, attrs, advice)
    add_covariates_alone(path, folds, null.solutions, free, cohort)
    path.update(associations)
    if isinstance(folds, Folds) and not ending.matches_sizes:
        path.update(scores_by_size(folds, state, end))
    by_response = [own for solution in solutions for own in solution.by_response(loss)]
    return FittedPath(by_response, path, trace)


def _progress_line(problem: Problem, state: PathState, held_out: HeldOutSamples | None) -> str:
    k = min(state.frontier, state.end) - 1
    solution = state.solutions[0][k]
    features = counted(count_selected(problem, solution), "feature")
    line = f"λ = {solution.lam:.4g} (number {k + 1}), {features}"
    if held_out is None:
        return line
    score = np.average(state.scores[1:, k][: len(held_out.names)], weights=held_out.weights)
    if np.isfinite(score):
        line += f", held-out {held_out.metric} {score:.5g}"
    return line


def coefficients(problem: Problem, solutions: list[Solution]) -> sp.csr_array:
    """β of each solution, in the units of X. A ridge path is dense, so this makes no copy of it."""
    starts = offsets(np.array([len(solution.gamma) for solution in solutions]))
    kind = np.int32 if starts[-1] < 2**31 else np.int64
    beta, features = np.empty(starts[-1]), np.empty(starts[-1], kind)
    for solution, (start, end) in zip(solutions, pairwise(starts.tolist()), strict=True):
        features[start:end] = problem.groups.members_of(solution.groups)
        beta[start:end] = solution.gamma * problem.factors_of(0, features[start:end])
    shape = len(solutions), problem.groups.n_features
    result = sp.csr_array((beta, features, starts.astype(kind)), shape=shape)
    result.sum_duplicates()  # of features that are in several groups
    return result


def linear_dataset(
    path: xr.Dataset,
    cohort: Cohort,
    moments: Moments,
    free: Unpenalized,
    solutions: list[Solution],
    coef: sp.csr_array,
    free_features: np.ndarray,
) -> xr.Dataset:
    """Add to `path` all that `LinearResult` needs. `coef` is the β of `coefficients`."""
    coef.eliminate_zeros()
    is_active = np.zeros(coef.shape[1], bool)
    is_active[coef.indices] = is_active[free_features] = True
    active, q = np.flatnonzero(is_active), cohort.covariates.shape[1]
    values = (coef if is_active.all() else coef[:, active]).toarray()
    theta = np.array([solution.free for solution in solutions])
    values[:, np.searchsorted(active, free_features)] = theta[:, 1 + q :] / free.sd[q:]
    more = {"active_position": ("active", active), "active_sd": ("active", moments.sd[active])}
    return predictor_dataset(path, cohort, free, solutions, values, moments.mean[active], **more)
