"""Running the path loop for a cohort, and labelling what it gives."""

from functools import partial

import numpy as np
import scipy.sparse as sp
import xarray as xr

from bigpen.data.errors import InputError
from bigpen.data.group_index import GroupIndex, union
from bigpen.engine.budget import Needs
from bigpen.engine.passes.moments import Moments
from bigpen.engine.passes.sweep import residual_bytes
from bigpen.engine.threads import local_threads
from bigpen.models.fitting.build_result import Trace, Unpenalized, path_dataset, predictor_dataset
from bigpen.models.fitting.checkpoint import Checkpoint
from bigpen.models.fitting.cross_validation import Folds
from bigpen.models.fitting.settings import PathSettings
from bigpen.models.inputs.cohort import Cohort
from bigpen.solvers.path import PathSolver
from bigpen.solvers.problem import Problem, Solution
from bigpen.solvers.state import PathState


def path_needs(cohort: Cohort, groups: GroupIndex, fits: int, settings: PathSettings) -> Needs:
    """What the path loop holds beside blocks and the working set. The factors count its arrays."""
    (n, q), p = cohort.covariates.shape, groups.n_features
    per_sample = 8 * (8 + 4 * fits + 4 * q + 24 * min(local_threads(), fits))
    per_sample += 8 * len(settings) * ((fits > 1) + (not cohort.loss.has_intercept))  # predictions
    fixed = per_sample * n + 48 * p + 12 * len(groups.members) + 80 * len(groups)
    bounds = np.append(np.arange(0, p, 64), p)  # those of a small budget
    return Needs(fixed, 2 * fits * residual_bytes(n, groups, bounds, 1))


def fit_path(
    solver: PathSolver,
    cohort: Cohort,
    free: Unpenalized,
    folds: Folds | None,
    settings: PathSettings,
    checkpoint: Checkpoint | None,
    max_features: int | None = None,
) -> tuple[list[Solution], xr.Dataset]:
    """The solutions on all samples, and a dataset of their certificates and cross-validation."""
    problem, (n, p), loss = solver.problem, solver.problem.matrix.shape, cohort.loss
    null = solver.null_models()
    free.check(cohort, null.whole)
    if not null.lambda_max > 0:
        hint = (
            "" if problem.allowed is None else " Too few genes passed the screen: raise screen_fdr."
        )
        raise InputError(f"λ_max is 0: no penalized feature can improve on the null model.{hint}")
    state = checkpoint and checkpoint.resume(
        problem, null, settings, folds.metric if folds else None
    )
    lambdas = settings.grid(null.lambda_max, p > n)
    state = state or PathState.begin(
        lambdas, null.solutions, n, null.priority, not loss.has_intercept
    )
    ending = partial(_ending, problem, settings.lambdas is None, max_features)
    solver.follow(
        state,
        folds,
        lambda state: ending(state)[0],
        checkpoint.save if checkpoint else lambda _: None,
    )
    solver.release()  # room for the result

    end, reason = ending(state)
    if not end:
        raise InputError(f"Not even the first λ can be kept, because {reason}.")
    reason = f"The path ends after {end} of {len(lambdas)} λ values, because {reason}." * (
        end < len(lambdas)
    )
    penalized = [state.solutions[0][k] for k in range(end)]
    solutions = [state.refits.get(k, solution) for k, solution in enumerate(penalized)]
    arrays = state.kkt[:, :end], state.scores[1:, :end], state.held_out[:end], state.link[:end]
    attrs = {
        "lambda_max": null.lambda_max,
        "sweeps": solver.sweeps,
        "solver": solver.name,
        "stop_reason": reason,
    }
    trace = Trace(solutions, null.solutions[0].loss, *arrays)
    return solutions, path_dataset(
        trace, problem.objectives(penalized), loss, folds, settings, attrs
    )


def _ending(
    problem: Problem, may_saturate: bool, max_features: int | None, state: PathState
) -> tuple[int, str]:
    """How many λ values the path should have, as far as it is verified, and why no more."""
    loss, solutions = problem.losses[0], state.solutions[0]
    floor = loss.saturated()
    enough = floor + (1 - loss.saturation) * (solutions[-1].loss - floor)
    for k in np.flatnonzero(state.verified[0]).tolist():
        solution = solutions[k]
        if max_features is not None and len(solution.gamma) > max_features:
            members = problem.groups.members_of(solution.groups)[solution.gamma != 0]
            if len(np.unique(members)) > max_features:
                return k, f"the next has more than max_features = {max_features} features"
        if may_saturate and solution.loss <= enough:
            return (
                k + 1,
                f"the fit is saturated: it explains over {loss.saturation:.1%} of the null "
                "deviance",
            )
    return len(state.lambdas), ""


def coefficients(problem: Problem, solutions: list[Solution]) -> tuple[sp.csr_array, sp.csr_array]:
    """β by (λ, feature) in the units of X, and γ by (λ, member of a group) as it is penalized."""
    index, steps = problem.groups, np.arange(len(solutions))
    groups = np.concatenate([solution.groups for solution in solutions])
    gamma = np.concatenate([solution.gamma for solution in solutions])
    rows = np.repeat(steps, [len(solution.gamma) for solution in solutions])
    slots = index.slots_of(groups)
    features = index.members[slots]
    beta = gamma * problem.scaling.factor[features]
    return (
        sp.csr_array((beta, (rows, features)), shape=(len(steps), index.n_features)),
        sp.csr_array((gamma, (rows, slots)), shape=(len(steps), len(index.members))),
    )


def linear_dataset(
    path: xr.Dataset,
    cohort: Cohort,
    moments: Moments,
    free: Unpenalized,
    solutions: list[Solution],
    coef: sp.csr_array,
    free_features: np.ndarray,
) -> xr.Dataset:
    """Add to `path` all that `LinearResult` needs. `coef` is (λ, feature), in the units of X."""
    coef.eliminate_zeros()
    active, q = union(coef.indices, free_features).astype(np.int64), cohort.covariates.shape[1]
    values, theta = coef[:, active].toarray(), np.array([solution.free for solution in solutions])
    values[:, np.searchsorted(active, free_features)] = theta[:, 1 + q :] / free.sd[q:]
    more = {"active_position": ("active", active), "active_sd": ("active", moments.sd[active])}
    return predictor_dataset(path, cohort, free, solutions, values, moments.mean[active], **more)
