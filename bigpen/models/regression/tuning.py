"""Choosing among settings by their held-out scores.

Each setting has an ordinary path, with its own λ values, solver and end. They run side by side on
one matrix, and share its passes as traits do.

With many samples, a trial comes first: one fit of each setting, scored on three folds in ten.
Settings that are clearly behind there are dropped, at about a tenth of the cost of all folds.
Under nested folds there is no trial, because its samples would be those of the outer folds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, held_back_warnings, warn
from bigpen.data.progress import Progress, without_progress
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.sharing.batches import run_on_shares
from bigpen.models.fitting.build_result import Trace
from bigpen.models.fitting.cross_validation import Folds, summarize
from bigpen.models.fitting.nested import NestedFolds
from bigpen.models.fitting.path import Ending, FittedPath
from bigpen.models.fitting.validation_set import HeldOutSamples, ValidationSet
from bigpen.models.inputs.cohort import Cohort
from bigpen.models.regression.group_problem import GroupProblem
from bigpen.models.regression.setting import Setting
from bigpen.models.results.metrics import HIGHER_IS_BETTER
from bigpen.solvers.path import count_selected

# With fewer samples, a trial is too noisy to drop a setting by, and all folds are quick.
_TRIAL_SAMPLES = 2000
_TRIAL_SHARE = 0.3
# A trial needs only the best score of each path, and that roughly.
_TRIAL_LENGTH, _TRIAL_TOL = 50, 0.02
# A setting goes on if it is within so many paired errors of the best, and among so many.
_PAIRED_ERRORS, _MOST_FINALISTS = 2.0, 3


@dataclass(frozen=True)
class Task:
    """What a setting is fitted to."""

    cohort: Cohort
    ending: Ending
    folder: str | None = None  # within the call's checkpoint


class Tried(NamedTuple):
    setting: Setting
    made: GroupProblem
    path: FittedPath


class _Row(NamedTuple):
    """A setting at its best λ. Its fields are the columns of a result's `tuning`."""

    setting: Setting
    lam: float
    score: float
    se: float
    n_features: int
    kkt: float
    behind: float = 0.0  # the best setting, by paired differences
    behind_se: float = 0.0
    dropped: bool = False
    chosen: bool = False

    def columns(self) -> dict[str, object]:
        columns = self._asdict()
        return columns.pop("setting")._asdict() | {"lambda": columns.pop("lam")} | columns


Follow = Callable[[Setting, Task, Matrix], Tried]
Warnings = list[tuple[str, type[Warning]]]


def tune(
    matrix: Matrix, settings: list[Setting], task: Task, follow: Follow, at_once: int, races: bool
) -> tuple[Tried, dict[str, xr.Variable]]:
    """The best setting's path, and the variables that say how it was chosen.

    Only the best one's warnings are given.
    """
    held_out = task.ending.held_out
    assert held_out is not None
    trial = _trial(task) if races and len(settings) > _MOST_FINALISTS else None
    of_trial = _Stage(trial, "trial").run(matrix, settings, follow, at_once) if trial else {}
    finalists = _finalists([*of_trial.values()], settings) if trial else settings
    stage = _Stage(task, "all")
    rows = stage.run(matrix, finalists, follow, at_once)
    for message, category in stage.warnings:
        warn(message, category)
    if of_trial:
        leader = rows[next(own.setting for own in of_trial.values() if own.chosen)]
        rows = {own: _dropped(row, leader, stage.sign) for own, row in of_trial.items()} | rows
    table = pd.DataFrame([rows[setting].columns() for setting in settings])
    variables = {f"tuning_{name}": xr.Variable("setting", table[name].to_numpy()) for name in table}
    if isinstance(held_out, NestedFolds):
        variables |= _nested(held_out, [stage.traces[setting] for setting in settings])
    return stage.best, variables


class _Stage:
    """Some settings on the same held-out samples. Only the best one's coefficients are kept."""

    best: Tried
    warnings: Warnings

    def __init__(self, task: Task, name: str) -> None:
        assert task.ending.held_out is not None
        self._task, self._name = task, name
        self._held_out: HeldOutSamples = task.ending.held_out
        self.sign = -1 if self._held_out.metric in HIGHER_IS_BETTER else 1
        self._rows: dict[Setting, _Row] = {}
        self._scores: dict[Setting, np.ndarray] = {}  # of each fold, at the best λ
        self.traces: dict[Setting, Trace] = {}

    def run(
        self, matrix: Matrix, settings: list[Setting], follow: Follow, at_once: int
    ) -> dict[Setting, _Row]:
        def of_setting(setting: Setting, share: Matrix) -> Tried:
            folder = "_".join([self._name, *(repr(value) for value in setting)])
            return follow(setting, replace(self._task, folder=folder), share)

        def in_thread(setting: Setting, share: Matrix) -> tuple[Tried, Warnings]:
            held: Warnings = []
            with without_progress(), held_back_warnings(held):
                return of_setting(setting, share), held

        if len(settings) == 1:  # it shows its own progress, and gives its own warnings
            self._take(of_setting(settings[0], matrix), [], settings)
        else:
            description = "Trying settings" if self._name == "trial" else "Fitting"
            calls = [partial(in_thread, setting) for setting in settings]
            with Progress(description, len(settings), 0, " settings") as progress:
                for tried, held in run_on_shares(matrix, calls, at_once):
                    self._take(tried, held, settings)
                    progress.advance(1)
                    progress.show(len(settings), lambda: f"the best so far is {self.best.setting}")
        return {setting: self._compared(setting) for setting in settings}

    def _take(self, tried: Tried, warnings: Warnings, settings: list[Setting]) -> None:
        _, path, trace = tried.path
        k = path.attrs["index_best"]
        self._scores[tried.setting] = path.cv_score.values[:, k]
        self._rows[tried.setting] = _Row(
            setting=tried.setting,
            lam=float(path.lambda_[k]),
            score=float(path.cv_mean[k]),
            se=float(path.cv_se[k]),
            n_features=count_selected(tried.made.solver.problem, trace.solutions[k]),
            kkt=float(trace.kkt.max()),
        )
        if isinstance(self._held_out, NestedFolds):
            self.traces[tried.setting] = replace(trace, solutions=[], link=np.empty(0))

        def cost(setting: Setting) -> tuple[float, int]:
            """Of equal scores the first setting wins, in whatever order they end."""
            return self.sign * self._rows[setting].score, settings.index(setting)

        if min(self._rows, key=cost) == tried.setting:
            self.best, self.warnings = tried, warnings

    def _compared(self, setting: Setting) -> _Row:
        """Its row, with the paired difference from the best."""
        differences = self.sign * (self._scores[setting] - self._scores[self.best.setting])
        summary = summarize(differences[:, None], self._held_out.weights, self._held_out.metric)
        return self._rows[setting]._replace(
            behind=max(summary.cv_mean.item(), 0.0),
            behind_se=summary.cv_se.item(),
            chosen=setting == self.best.setting,
        )


def _dropped(of_trial: _Row, leader: _Row, sign: int) -> _Row:
    """Its score on all folds is taken as that of the trial's leader there, less its gap to it."""
    return of_trial._replace(
        score=leader.score + sign * of_trial.behind,
        se=float(np.hypot(leader.se, of_trial.behind_se)),
        behind=leader.behind + of_trial.behind,
        behind_se=float(np.hypot(leader.behind_se, of_trial.behind_se)),
        dropped=True,
    )


def _finalists(rows: list[_Row], settings: list[Setting]) -> list[Setting]:
    """Those near the best. Those of one l1_ratio predict so alike that a trial can rank them."""
    ranked = sorted(rows, key=lambda row: (not row.chosen, row.behind))
    kinds = {row.setting.l1_ratio: row for row in reversed(ranked)}
    if len(kinds) > 1:
        ranked = [row for row in ranked if kinds[row.setting.l1_ratio] is row]
    close = [row.setting for row in ranked if row.behind <= _PAIRED_ERRORS * row.behind_se]
    return [setting for setting in settings if setting in close[:_MOST_FINALISTS]]


def _trial(task: Task) -> Task | None:
    """A single fit that holds out some of the folds, if that will do."""
    cohort, ending, folds = task.cohort, task.ending, task.ending.held_out
    if type(folds) is not Folds or len(cohort.used) < _TRIAL_SAMPLES:
        return None
    mask = folds.codes < max(1, round(_TRIAL_SHARE * len(folds.names)))
    training = cohort.loss.restricted(~mask)
    if training.degeneracy():
        return None
    try:
        held_out = ValidationSet(cohort, mask, folds.metric, ending.settings.seed)
    except InputError:  # they have too few events or cases
        return None
    settings = ending.settings.at_most(_TRIAL_LENGTH)
    settings.tol = max(settings.tol, _TRIAL_TOL)
    return Task(
        replace(cohort, loss=training),
        Ending(settings, held_out, True, ending.max_features, is_trial=True),
    )


def _nested(folds: NestedFolds, traces: list[Trace]) -> dict[str, xr.Variable]:
    """Each outer fold chooses among all pairs of a setting and a λ, as if they were one path."""
    variables = folds.variables(
        kkt=np.hstack([trace.kkt for trace in traces]),
        scores=np.hstack([trace.scores for trace in traces]),
        link=np.concatenate([trace.held_out for trace in traces]),
    )
    lengths = [len(trace.held_out) for trace in traces]
    chosen = variables["nested_position"].values
    own_positions = np.concatenate([np.arange(length) for length in lengths])
    return {name: own for name, own in variables.items() if name.startswith("nested_")} | {
        "nested_setting": xr.Variable("fold", np.repeat(np.arange(len(traces)), lengths)[chosen]),
        "nested_position": xr.Variable("fold", own_positions[chosen]),
    }
