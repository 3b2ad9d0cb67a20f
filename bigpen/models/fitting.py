"""Running the path loop for a cohort, and labelling what it gives."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp
import xarray as xr

from bigpen.data.errors import InputError, examples
from bigpen.data.group_index import GroupIndex
from bigpen.engine.budget import Needs
from bigpen.engine.gather import gather_dense
from bigpen.engine.matrix import Matrix
from bigpen.engine.moments import Moments
from bigpen.engine.sweep import residual_bytes
from bigpen.engine.threads import local_threads
from bigpen.models.checkpoint import Checkpoint
from bigpen.models.cohort import Cohort
from bigpen.models.result import feature_coordinates
from bigpen.models.settings import PathSettings
from bigpen.models.validation import Folds, summarize
from bigpen.solvers.path import PathSolver
from bigpen.solvers.problem import Problem, Solution
from bigpen.solvers.state import PathState


@dataclass(frozen=True)
class Unpenalized:
    """The covariates, then the features without a penalty, standardized."""

    columns: np.ndarray  # (columns, samples)
    mean: np.ndarray
    sd: np.ndarray
    features: np.ndarray

    @classmethod
    def of(cls, cohort: Cohort, matrix: Matrix, moments: Moments, features: np.ndarray) -> Self:
        weights = cohort.loss.data.weights
        if (count := cohort.covariates.shape[1] + len(features)) >= np.count_nonzero(weights):
            raise InputError(
                f"{count:,} unpenalized columns are too many for {len(weights):,} samples."
            )
        values = np.vstack(
            [cohort.covariates.to_numpy().T, gather_dense(matrix, moments, features)]
        )
        mean = values @ weights
        values -= mean[:, None]
        sd = np.sqrt(values**2 @ weights)
        return cls(np.ascontiguousarray(values / sd[:, None]), mean, sd, features)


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
    folds: Folds | None,
    settings: PathSettings,
    checkpoint: Checkpoint | None,
) -> tuple[list[Solution], xr.Dataset]:
    """The solutions on all samples, and a dataset of their certificates and cross-validation."""
    problem, (n, p), loss = solver.problem, solver.problem.matrix.shape, cohort.loss
    null = solver.null_models()
    if len(problem.free) and null.residual_size < 1e-7:
        names = examples(cohort.covariates.columns) or "features"
        raise InputError(
            f"The unpenalized columns ({names}) fit the outcome perfectly. Leave some out."
        )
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

    end = state.end
    lambdas, solutions = state.lambdas[:end], [state.solutions[0][k] for k in range(end)]
    settings.check_certificates(state.kkt[:, :end], lambdas)
    unexplained = np.array([solution.loss for solution in solutions]) - loss.saturated()
    path = xr.Dataset(
        {
            "objective": ("lambda_", [problem.objective(solution) for solution in solutions]),
            "kkt": ("lambda_", state.kkt[0, :end]),
            "deviance_explained": (
                "lambda_",
                1 - unexplained / (null.solutions[0].loss - loss.saturated()),
            ),
        },
        {"lambda_": lambdas},
        {
            "lambda_max": null.lambda_max,
            "sweeps": solver.sweeps,
            "solver": solver.name,
            "stop_reason": "",
        },
    )
    if end < len(state.lambdas):
        path.attrs["stop_reason"] = (
            f"The path ends after {end} of {len(state.lambdas)} λ values, because the fit is "
            f"saturated: it explains over {loss.saturation:.1%} of the null deviance."
        )
    if folds is not None:
        scores = summarize(state.scores[1:, :end], folds.weights, folds.metric)
        path.update(scores.assign_coords(fold=folds.names))
        path["cv_kkt"] = "lambda_", state.kkt[1:, :end].max(axis=0)
        path["held_out_link"] = ("lambda_", "sample"), state.held_out[:end]
        path["held_out_fold"] = "sample", folds.names[folds.codes]
        path.attrs |= scores.attrs
    return solutions, path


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
) -> xr.Dataset:
    """Add to `path` all that `LinearResult` needs. `coef` is (λ, feature), in the units of X."""
    q, matrix, observed = cohort.covariates.shape[1], cohort.matrix, cohort.observed
    theta = np.array([solution.free for solution in solutions])
    intercept, theta = theta[:, 0] * cohort.loss.has_intercept, theta[:, 1:] / free.sd
    coef.eliminate_zeros()
    active = np.union1d(coef.indices, free.features).astype(np.int64)
    values = coef[:, active].toarray()
    values[:, np.searchsorted(active, free.features)] = theta[:, q:]
    intercept = intercept - values @ moments.mean[active] - theta[:, :q] @ free.mean[:q]

    coords = feature_coordinates(matrix) | {
        "sample": ("sample", cohort.ids),
        "covariate": ("covariate", np.array(cohort.covariates.columns, object)),
    }
    variables = {
        "coef": (("lambda_", "active"), values),
        "active_position": ("active", active),
        "active_mean": ("active", moments.mean[active]),
        "active_sd": ("active", moments.sd[active]),
        "intercept": ("lambda_", intercept),
        "covariate_coef": (("lambda_", "covariate"), theta[:, :q]),
        "n_features": ("lambda_", np.count_nonzero(values, axis=1)),
        **{role: ("sample", column[cohort.used]) for role, column in observed.columns.items()},
    }
    attrs = {
        "family": cohort.loss.name,
        "outcome": observed.names | observed.options,
        "classes": observed.classes,
        "coding": list(map(list, cohort.coding.items())),
        "coordinates_used": cohort.coordinates,
        "has_feature_ids": matrix.features.ids is not None,
    }
    return xr.Dataset({**path.variables, **variables}, coords, path.attrs | attrs)
