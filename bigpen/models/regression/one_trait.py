"""One outcome's part of a call of `regress`: from its samples to its labelled result."""

import os
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from bigpen.data.errors import InputError, warnings_so_far
from bigpen.data.inputs.decisions import decisions_so_far
from bigpen.data.inputs.input_types import (
    ColumnLike,
    CovariatesLike,
    FoldsLike,
    GroupsLike,
    PenaltyWeightsLike,
)
from bigpen.data.labelled import Labelled
from bigpen.engine.block_matrix import Matrix, MatrixOpener
from bigpen.families.outcome import Outcome
from bigpen.models.fitting.build_result import by_effect
from bigpen.models.fitting.checkpoint import Checkpoint
from bigpen.models.fitting.path import Ending, coefficients, fit_path, linear_dataset
from bigpen.models.fitting.separation import warn_of_separated_choice, warn_of_separated_refits
from bigpen.models.fitting.settings import PathSettings
from bigpen.models.fitting.validation_set import hold_out
from bigpen.models.inputs.cohort import Cohort, assemble
from bigpen.models.inputs.leaks import warn_of_leaks
from bigpen.models.regression.balance import warn_of_small_groups
from bigpen.models.regression.carriers import warn_of_few_carriers
from bigpen.models.regression.filters import Filters
from bigpen.models.regression.grid import settings_to_try
from bigpen.models.regression.group_problem import Design, Grouping, GroupOptions, read_design
from bigpen.models.regression.group_results import add_groups
from bigpen.models.regression.identical import Identical
from bigpen.models.regression.memory import plan_memory
from bigpen.models.regression.responses_result import MultiRegression
from bigpen.models.regression.result import Regression
from bigpen.models.regression.setting import Given, Setting
from bigpen.models.regression.tuning import Task, Tried, tune
from bigpen.models.results.base import provenance


@dataclass(frozen=True)
class Call:
    """The keywords of `regress`, as far as they can be checked without the data."""

    groups: GroupsLike | None
    covariates: CovariatesLike | None
    penalty_weights: PenaltyWeightsLike | None
    options: GroupOptions
    given: Given
    tune: bool
    relax: float
    max_features: int | None
    filters: Filters
    path: PathSettings
    cv: FoldsLike | None
    cv_groups: ColumnLike | None
    nested: bool
    validation: ColumnLike | None
    early_stop: bool | str
    metric: str
    checkpoint: str | os.PathLike[str] | None

    def __post_init__(self) -> None:
        settings = self.given.settings()
        if self.needs_selection and any(setting.is_ridge for setting in settings):
            raise InputError(
                f"l1_ratio=0 is ridge regression, which selects nothing, so it does not go with "
                f"{self.needs_selection}. Leave one of them out."
            )
        if (self.tune or len(settings) > 1) and self.cv is None and self.validation is None:
            what = "tune=True" if self.tune else "A list of settings"
            raise InputError(f"{what} needs held-out scores to choose by. Give cv= or validation=.")
        if self.checkpoint is not None:  # what is wrong with the folder shows before any work
            Checkpoint(self.checkpoint, {})

    @property
    def needs_selection(self) -> str | None:
        """A keyword that makes sense only if some coefficients are zero."""
        keywords = {
            f"penalty={self.options.penalty!r}": self.options.concavity,
            "sparsity": self.options.sparsity,
            "relax": self.relax < 1,
            "max_features": self.max_features,
            'solver="proximal"': self.options.solver == "proximal",
        }
        return next((name for name, is_given in keywords.items() if is_given), None)

    def in_folder(self, name: str) -> "Call":
        """The same call, with its checkpoint in a folder within this one's."""
        if self.checkpoint is None:
            return self
        return replace(self, checkpoint=Path(self.checkpoint) / name)

    def choices(self, setting: Setting) -> dict[str, object]:
        """What a checkpoint must agree in, though its problem does not show it."""
        return {
            "relax": self.relax,
            "max_features": self.max_features,
            "l1_ratio": setting.l1_ratio,
            "adaptive": setting.adaptive,
            "sparsity": self.options.sparsity,
            "penalty": self.options.penalty,
            "concavity": self.options.concavity,
        }


def fit_trait(
    call: Call, matrix: Labelled, outcome: Outcome, open_matrix: MatrixOpener | None
) -> Regression:
    cohort = assemble(matrix, outcome, call.covariates, takes_responses=True)
    cohort, folds = hold_out(
        cohort, call.cv, call.validation, call.metric, call.path.seed, call.nested, call.cv_groups
    )
    stops_early = call.path.stops_early(call.early_stop, len(cohort.used), folds is not None)
    others = folds.losses if folds else []
    grouping = Grouping.of(cohort, call.groups, call.penalty_weights, call.options)
    memory = plan_memory(cohort, grouping, 1 + len(others), call.path, call.given, call.tune)
    design = read_design(cohort, others, grouping, memory.needs, call.filters, open_matrix)
    settings = call.given.settings()
    if call.tune:
        power = call.given.scale_power[0] if call.given.scale_power else None
        tried = settings_to_try(design, cohort.loss, power, allows_ridge=not call.needs_selection)
        settings = call.given.settings(tried)
    identical = None if all(own.is_ridge for own in settings) else Identical(design)
    task = Task(cohort, Ending(call.path, folds, stops_early, call.max_features))
    follow = partial(_follow, call, design, memory.ridge_length)
    tuned: dict[str, xr.Variable] = {}
    if call.tune or len(settings) > 1:
        best, tuned = tune(design.matrix, settings, task, follow, memory.at_once, call.tune)
        design.matrix.release()
    else:
        best = follow(settings[0], task, design.matrix)

    dataset = _labelled(call, cohort, design, best).assign(tuned)
    if identical is not None and not best.setting.is_ridge:
        identical.add_to(dataset)
    dataset = folds.set_aside(dataset) if folds else dataset
    recorded = asdict(call.path) | asdict(call.options) | asdict(call.filters)
    recorded |= call.choices(best.setting) | best.setting.recorded()
    recorded |= {"early_stop": stops_early, "tune": call.tune}
    recorded["balanced"] = grouping.is_balanced or best.setting.balanced
    dataset.attrs |= provenance(design.matrix.passes, recorded, warnings_so_far())
    dataset.attrs["decisions"] = decisions_so_far()
    return (Regression if outcome.has_one_response else MultiRegression)(dataset)


def _follow(
    call: Call, design: Design, ridge_length: int, setting: Setting, task: Task, matrix: Matrix
) -> Tried:
    """The path of one setting."""
    ending = task.ending
    if setting.is_ridge:
        ending = replace(ending, settings=ending.settings.at_most(ridge_length))
    others = ending.held_out.losses if ending.held_out else []
    made = design.pose(setting, [task.cohort.loss, *others], ending.settings.tol, matrix)
    made.solver.problem.relax = call.relax
    if task.folder is not None:
        call = call.in_folder(task.folder)
    saved = None if call.checkpoint is None else Checkpoint(call.checkpoint, call.choices(setting))
    free = replace(design.free, others=others)
    path = fit_path(made.solver, task.cohort, free, ending, saved, design.n_kept)
    return Tried(setting, made, path)


def _labelled(call: Call, cohort: Cohort, design: Design, tried: Tried) -> xr.Dataset:
    """The dataset of the chosen setting, with the warnings about its coefficients."""
    setting, made, (solutions, path, _) = tried
    problem, matrix, moments = made.solver.problem, design.matrix, design.moments
    coef = coefficients(problem, solutions)
    dataset = linear_dataset(
        path, cohort, moments, design.free, solutions, coef, design.free_features
    )
    del coef
    dataset["is_candidate"] = "feature", made.is_candidate
    carriers = design.carriers[dataset.active_position.values]
    if np.isfinite(design.carriers).any() and np.isfinite(carriers).all():
        dataset["active_carriers"] = "active", carriers.astype(np.int64)
    for each in cohort.by_response():
        warn_of_leaks(each, matrix, moments, by_effect(dataset))
    free = design.free.columns[: cohort.covariates.shape[1]]
    if call.relax == 0:
        warn_of_separated_refits(dataset, problem.losses, matrix, moments, free)
    elif call.options.concavity and setting.l1_ratio == 1:
        warn_of_separated_choice(dataset, cohort.loss, matrix, moments, free)
    if not setting.is_ridge:
        warn_of_few_carriers(dataset, setting.scale_power)
    if call.groups is not None:
        add_groups(dataset, design.grouping, solutions, made.twins, setting.scale_power)
        if design.grouping.has_usual_weights and not (
            call.tune or setting.is_ridge or setting.balanced
        ):
            warn_of_small_groups(dataset, design.grouping.groups.index.sizes)
    return dataset
