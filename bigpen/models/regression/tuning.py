"""Choosing among settings by their held-out scores.

Each setting has an ordinary path, with its own λ values, solver and end. They run side by side on
one matrix, and share its passes as traits do.

With many samples, a trial comes first: one fit of each setting, scored on three folds in ten.
Settings that are clearly behind there are dropped, at about a tenth of the cost of all folds.
Under nested folds there is no trial, because its samples would be those of the outer folds.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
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

logger = logging.getLogger("bigpen")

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
    """A setting at its best λ."""

    setting: Setting
    lam: float
    scores: np.ndarray  # of each fold, or each part of the held-out samples
    n_features: int
    kkt: float
    behind: float = 0.0  # the best setting on the same samples
    behind_se: float = 0.0
    is_dropped: bool = False


Follow = Callable[[Setting, Task, Matrix], Tried]
Warnings = list[tuple[str, type[Warning]]]


def tune(
    matrix: Matrix, settings: list[Setting], task: Task, follow: Follow, at_once: int, races: bool
) -> tuple[Tried, dict[str, xr.Variable]]:
    """The best setting's path, and the variables that say how it was chosen.

    Only the best one's warnings are given.
    """
    held_out, rows = task.ending.held_out, {}
    assert held_out is not None
    trial = _trial(task) if races and len(settings) > _MOST_FINALISTS else None
    finalists = settings
    if trial is not None:
        stage = _Stage(trial, "trial")
        stage.run(matrix, settings, follow, at_once)
        finalists = _finalists(stage.rows(), settings)
        rows = stage.table(is_dropped=True)
    stage = _Stage(task, "all")
    stage.run(matrix, finalists, follow, at_once)
    rows |= stage.table(is_dropped=False)
    for message, category in stage.warnings:
        warn(message, category)
    columns = zip(*(rows[setting].values() for setting in settings), strict=True)
    variables = {
        f"tuning_{name}": xr.Variable("setting", np.array(values))
        for name, values in zip(rows[settings[0]], columns, strict=True)
    }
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
        self._sign = -1 if self._held_out.metric in HIGHER_IS_BETTER else 1
        self._rows: dict[Setting, _Row] = {}
        self.traces: dict[Setting, Trace] = {}

    def run(self, matrix: Matrix, settings: list[Setting], follow: Follow, at_once: int) -> None:
        def in_thread(setting: Setting, share: Matrix) -> tuple[Tried, Warnings]:
            folder = "_".join([self._name, *(repr(value) for value in setting)])
            held: Warnings = []
            with without_progress(), held_back_warnings(held):
                return follow(setting, replace(self._task, folder=folder), share), held

        description = "Trying settings" if self._name == "trial" else "Fitting"
        calls = [partial(in_thread, setting) for setting in settings]
        with Progress(description, len(settings), 0, " settings") as progress:
            for tried, held in run_on_shares(matrix, calls, at_once):
                self._take(tried, held, settings)
                progress.advance(1)
                progress.show(len(settings), lambda: f"the best so far is {self.best.setting}")

    def rows(self) -> list[_Row]:
        """Each with its paired difference from the best."""
        best, rows = self._rows[self.best.setting], []
        for row in self._rows.values():
            behind, se = self._mean_and_error(self._sign * (row.scores - best.scores))
            rows.append(row._replace(behind=max(behind, 0.0), behind_se=se))
        return rows

    def table(self, is_dropped: bool) -> dict[Setting, dict[str, object]]:
        table: dict[Setting, dict[str, object]] = {}
        for row in self.rows():
            score, se = self._mean_and_error(row.scores)
            table[row.setting] = row.setting._asdict() | {
                "lambda": row.lam,
                "score": score,
                "se": se,
                "n_features": row.n_features,
                "behind": row.behind,
                "behind_se": row.behind_se,
                "kkt": row.kkt,
                "dropped": is_dropped,
                "chosen": not is_dropped and row.setting == self.best.setting,
            }
        return table

    def _take(self, tried: Tried, warnings: Warnings, settings: list[Setting]) -> None:
        _, path, trace = tried.path
        k = path.attrs["index_best"]
        self._rows[tried.setting] = _Row(
            setting=tried.setting,
            lam=float(path.lambda_[k]),
            scores=path.cv_score.values[:, k],
            n_features=count_selected(tried.made.solver.problem, trace.solutions[k]),
            kkt=float(trace.kkt.max()),
        )
        if isinstance(self._held_out, NestedFolds):
            self.traces[tried.setting] = replace(trace, solutions=[], link=np.empty(0))

        def cost(setting: Setting) -> tuple[float, int]:
            """Of equal scores the first setting wins, in whatever order they end."""
            score = self._mean_and_error(self._rows[setting].scores)[0]
            return self._sign * score, settings.index(setting)

        if min(self._rows, key=cost) == tried.setting:
            self.best, self.warnings = tried, warnings

    def _mean_and_error(self, values: np.ndarray) -> tuple[float, float]:
        summary = summarize(values[:, None], self._held_out.weights, self._held_out.metric)
        return summary.cv_mean.item(), summary.cv_se.item()


def _finalists(rows: list[_Row], settings: list[Setting]) -> list[Setting]:
    """Those near the best. Those of one l1_ratio predict so alike that a trial can rank them."""
    ranked = sorted(rows, key=lambda row: (row.behind, settings.index(row.setting)))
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
