"""Running the path loop for a cohort, and labelling what it gives."""

import numpy as np
import scipy.sparse as sp
import xarray as xr

from bigpen.data.errors import InputError
from bigpen.data.group_index import GroupIndex
from bigpen.engine.budget import Needs
from bigpen.engine.moments import Moments
from bigpen.engine.sweep import residual_bytes
from bigpen.engine.threads import local_threads
from bigpen.models.checkpoint import Checkpoint
from bigpen.models.cohort import Cohort
from bigpen.models.datasets import Trace, Unpenalized, path_dataset, predictor_dataset
from bigpen.models.settings import PathSettings
from bigpen.models.validation import Folds
from bigpen.solvers.path import PathSolver
from bigpen.solvers.problem import Problem, Solution
from bigpen.solvers.state import PathState


def path_needs(
    cohort: Cohort, groups: GroupIndex, folds: Folds | None, settings: PathSettings
) -> Needs:
    """What the path loop holds beside blocks and the working set. The factors count its arrays."""
    (n, q), p = cohort.covariates.shape, groups.n_features
    fits = 1 + len(folds.losses if folds else ())
    per_sample = 8 * (8 + 4 * fits + 4 * q + 24 * min(local_threads(), fits))
    per_sample += 8 * len(settings) * (fits > 1)  # out-of-fold predictions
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
    state = checkpoint and checkpoint.resume(problem, null, settings, folds and folds.metric)
    state = state or PathState.begin(
        settings.grid(null.lambda_max, p > n), null.solutions, n, null.priority
    )
    solver.follow(
        state, folds, settings.lambdas is None, checkpoint.save if checkpoint else lambda _: None
    )
    problem.matrix.release()  # room for the result

    end, reason = state.end, ""
    solutions = [state.solutions[0][k] for k in range(end)]
    if end < len(state.lambdas):
        reason = (
            f"The path ends after {end} of {len(state.lambdas)} λ values, because the fit is "
            f"saturated: it explains over {loss.saturation:.1%} of the null deviance."
        )
    scores, held_out = state.scores[1:, :end], state.held_out[:end]
    trace = Trace(solutions, null.solutions[0].loss, state.kkt[:, :end], scores, held_out)
    attrs = {"lambda_max": null.lambda_max, "sweeps": solver.sweeps, "solver": solver.name}
    objective = problem.objectives(solutions)
    return solutions, path_dataset(
        trace, objective, loss, folds, settings, attrs | {"stop_reason": reason}
    )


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
    active, q = np.union1d(coef.indices, free_features).astype(np.int64), cohort.covariates.shape[1]
    values, theta = coef[:, active].toarray(), np.array([solution.free for solution in solutions])
    values[:, np.searchsorted(active, free_features)] = theta[:, 1 + q :] / free.sd[q:]
    more = {"active_position": ("active", active), "active_sd": ("active", moments.sd[active])}
    return predictor_dataset(path, cohort, free, solutions, values, moments.mean[active], **more)
