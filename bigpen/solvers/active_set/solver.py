"""Measuring a working set's Gram matrix, and dealing the fits to threads or workers."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bigpen.engine.columns.held import HeldColumns
from bigpen.engine.threads import kept_threads
from bigpen.solvers.active_set.fit import Fit, Link, Products, Setting
from bigpen.solvers.active_set.gram_blocks import measure_steering
from bigpen.solvers.active_set.steps import MEMORY, Steering
from bigpen.solvers.gram.curvature import sample_curvature
from bigpen.solvers.gram.solver import product_type
from bigpen.solvers.gram.working_columns import WorkingColumns
from bigpen.solvers.problem import Problem, Run, Slots, Solved
from bigpen.solvers.review import Counting
from bigpen.solvers.state import PathState

T = TypeVar("T")

# The most features in a block of the Gram matrix, which grows as the steps become many.
_LEAST_BLOCK, _LARGEST_BLOCK, _FEW_BLOCKS = 192, 6000, 2.5
# Blocks grow by this factor to repair solutions that missed the tolerance.
_ENLARGEMENT = 4
# λ values for each working set: as a rule, and while few are selected or the matrix has to be read.
_STRETCH, _LONG_STRETCH, _FEW_SELECTED = 8, 14, 8
# So few are not worth a working set of their own.
_LEFT_OVER = 3
# A working set with this share of all groups is widened to all.
_MOST_GROUPS = 0.75
# The steps at each λ under a good model, and the most before descent on the columns takes over.
_USUAL_STEPS, _MOST_STEPS = 2.5, 1000
# Entries of a Gram matrix take this share of the time of as many products with one vector.
_GRAM_COST = 0.25
# Besides its products, a step costs as much as those with this many cells.
_STEP_CELLS = 8_000_000
# What a fit holds for each sample and for each column, beside its factor.
_SAMPLE_BYTES, _COLUMN_BYTES = 120, 8 * MEMORY + 200


class Report(NamedTuple, Generic[T]):
    results: list[list[T]]  # per run and λ
    steps: int
    selected: int  # the most features in a solution
    curvature: np.ndarray | None  # of the samples in fit 0, at the last λ that the task solved


class ActiveSetSolver:
    slots: Slots
    _steering: Steering
    _block: int  # the most features in one of its blocks

    def __init__(self, problem: Problem, null: Solved, may_give_up: bool) -> None:
        """`may_give_up` says that another solver can take over from one that misses."""
        self.problem, self.may_give_up = problem, may_give_up
        self.columns = WorkingColumns(problem)
        self.slow_fits: set[int] = set()  # none is, short of missing the tolerance
        self.takes_everything = False
        self.steps = 0
        self._residual_size = problem.losses[0].residual_size(null.residual)
        self._sample_curvature = sample_curvature(problem.losses[0], null.eta)
        self._loaded: tuple[np.ndarray, np.dtype] | None = None
        self._is_stale = True
        self._extra_steps = 0.0  # for each λ: the most that blocks have taken beyond the usual
        self._selected = 1  # the most features in a solution so far
        self._round_step = 0.0  # what one more step for each λ costs a round, in column products

    def stretch(self, state: PathState, most_swept: int) -> int:
        """The λ values that one working set is chosen for."""
        is_small = len(state.solutions[0][state.frontier - 1].groups) < _FEW_SELECTED
        length = _STRETCH if self.problem.matrix.is_resident and not is_small else _LONG_STRETCH
        left = state.end - state.frontier
        return left if length < left <= length + _LEFT_OVER else length

    def can_hold(self, count: int, block: int = _LEAST_BLOCK) -> bool:
        """Whether so many columns fit the budget without a scratch file, beside their blocks."""
        block = min(block, count)
        # On a device the blocks are joined before they are fetched, and each is a sum of terms.
        on_device = 4 * block * (2 * count + block)
        return self.columns.can_hold(count, self._model_bytes(count, block), on_device)

    def widened(self, groups: np.ndarray, usable: np.ndarray) -> np.ndarray:
        """All usable groups in place of most of them, so that one whole Gram matrix serves on."""
        count = len(usable)
        is_most = len(groups) > _MOST_GROUPS * count and count < _LARGEST_BLOCK
        if is_most and self._block_size(len(groups)) == len(groups):
            self.takes_everything = self.can_hold(count, count)
        return usable if self.takes_everything else groups

    def release(self) -> None:
        self._loaded = None
        vars(self).pop("_steering", None)
        self.columns.release()

    def load(self, groups: np.ndarray, least_lambda: float) -> None:
        """Make these groups the working set, in a precision that will do down to a λ."""
        problem, columns = self.problem, self.columns
        dtype = product_type(problem, self._residual_size, least_lambda)
        is_same = self._loaded is not None and np.array_equal(groups, self._loaded[0])
        if not is_same:
            self.slots, self._is_stale = Slots(problem, groups), True
            self._weightings = self.slots.weightings(problem)
        if not is_same or (self._loaded is not None and dtype != self._loaded[1]):
            columns.hold(self.slots.features, dtype, may_borrow=False)
        self._loaded = groups, dtype
        if self._is_stale:
            count = len(groups)
            self._measure(count if self.takes_everything else self._block_size(count))

    def enlarge_blocks(self) -> bool:
        """Measure the Gram matrix anew in larger blocks, if those can be held.

        Fits crawl where a cut parts two selected variants that are nearly the same.
        """
        count = len(self.slots.features)
        block = min(_ENLARGEMENT * self._block, count, _LARGEST_BLOCK)
        if block <= self._block or not self.can_hold(count, block):
            return False
        self._measure(block)
        return True

    def _measure(self, block: int) -> None:
        vars(self).pop("_steering", None)
        self._steering = measure_steering(
            self.columns.placement,
            len(self.slots.features),
            self.problem.free,
            self._sample_curvature,
            block,
            self.columns.product_tasks,
        )
        self._block, self._is_stale = block, False

    def solve(
        self, runs: list[Run], review: Callable[[int, Solved], T], tick: Callable[[int], None]
    ) -> list[list[T]]:
        """Solve the runs side by side. `tick` gets the number of new λ values as they are done."""
        problem, columns = self.problem, self.columns
        assert self._loaded is not None
        counting = Counting(review, runs, tick)
        setting = Setting(
            slots=self.slots,
            free=np.ascontiguousarray(problem.free),
            steering=self._steering,
            losses=problem.losses,
            weightings=self._weightings,
            review=counting,
            rounding=float(np.finfo(self._loaded[1]).eps) + 2e-16 * problem.matrix.shape[0],
            most_steps=_MOST_STEPS if self.may_give_up else 100_000,
        )
        # Where products are shared, a task takes as many fits as it can.
        tasks = 1 if columns.shares_products else columns.tasks
        spare = len(runs) % tasks if len(runs) < tasks else 0
        parts = [
            (k, part)
            for k, run in enumerate(runs)
            for part in run.split(tasks // spare if spare else 1)
        ]
        count = len(parts) if columns.is_selective else min(tasks, len(parts))
        shares = [parts[first::count] for first in range(count)]
        reports = columns.placement.spread(
            solve_runs,
            (setting, columns.task_threads),
            [[part for _, part in share] for share in shares],
        )
        by_lambda: list[dict[float, T]] = [{} for _ in runs]
        for share, report in zip(shares, reports, strict=True):
            for (k, part), results in zip(share, report.results, strict=True):
                by_lambda[k].update(zip(part.lambdas.tolist(), results, strict=True))
        if not runs[0].is_refit:  # those tell nothing about the path ahead
            self._learn(runs, reports)
        counting.finish()
        return [[by_lambda[k][lam] for lam in run.lambdas.tolist()] for k, run in enumerate(runs)]

    def _learn(self, runs: list[Run], reports: list[Report[T]]) -> None:
        """Judge the Gram matrix by the steps that the fits took."""
        for report in reports:
            if report.curvature is not None:
                self._sample_curvature = report.curvature
        steps, jobs = sum(report.steps for report in reports), sum(len(run.lambdas) for run in runs)
        self.steps += steps
        selected = max(report.selected for report in reports)
        step = 2 * selected + _STEP_CELLS / self.problem.matrix.shape[0]
        self._round_step = len(self.problem.losses) * _STRETCH * step
        extra, count = steps / jobs - _USUAL_STEPS, len(self.slots.features)
        if len(self._steering.gram.starts) > 1:
            self._extra_steps = max(self._extra_steps, extra)
        else:
            # Blocks would by now take more, since what they miss grows with the square.
            self._extra_steps *= max(1, selected / self._selected) ** 2
            has_moved = extra * self._round_step > _GRAM_COST * count * count / 2
            self._is_stale = has_moved and not self.problem.losses[0].is_quadratic
        self._selected = max(self._selected, selected)

    def _block_size(self, count: int) -> int:
        """The most features in a block: its Gram matrix may cost as much as the extra steps did."""
        block = max(2 * self._extra_steps * self._round_step / (_GRAM_COST * count), _LEAST_BLOCK)
        # A few blocks steer much worse than one, and cost little less.
        block = int(min(count if count <= _FEW_BLOCKS * block else block, _LARGEST_BLOCK))
        while block > _LEAST_BLOCK and not self.can_hold(count, block):
            block //= 2
        return block

    def _model_bytes(self, count: int, block: int) -> int:
        """For the Gram matrix, and for the fits that run at once."""
        matrix = self.problem.matrix
        fits = matrix.budget.threads if self.columns.is_selective else len(self.problem.losses)
        gram = 4 * count * block
        return gram + fits * (gram + _SAMPLE_BYTES * matrix.shape[0] + _COLUMN_BYTES * count)


def solve_runs(columns: HeldColumns, shared: tuple[Setting[T], int], runs: list[Run]) -> Report[T]:
    """The fits go on side by side, and one product serves all that ask for the same kind."""
    setting, threads = shared
    fits = [Fit(setting, run, columns.is_selective) for run in runs]
    paths = [fit.follow() for fit in fits]
    results: list[list[T]] = [[] for _ in fits]

    def advance(given: tuple[int, np.ndarray | None]) -> Link | Products | None:
        try:
            return paths[given[0]].send(given[1])  # type: ignore[arg-type]
        except StopIteration as end:
            results[given[0]] = end.value
            return None

    answers: dict[int, np.ndarray | None] = dict.fromkeys(range(len(fits)))
    # A wild step may overflow, and is then rejected.
    with np.errstate(all="ignore"), kept_threads(min(threads, len(fits))) as side_by_side:
        while answers:
            requests = list(zip(answers, side_by_side(advance, list(answers.items())), strict=True))
            answers = _links(columns, {k: own for k, own in requests if isinstance(own, Link)})
            answers |= _products(
                columns, {k: own for k, own in requests if isinstance(own, Products)}
            )
    whole = [fit for fit in fits if fit.run.fit == 0]
    return Report(
        results=results,
        steps=sum(fit.steps for fit in fits),
        selected=max(fit.selected for fit in fits),
        curvature=sample_curvature(whole[0].loss, whole[0].last_link) if whole else None,
    )


def _links(columns: HeldColumns, requests: dict[int, Link]) -> dict[int, np.ndarray | None]:
    if not requests:
        return {}
    etas = columns.predict(np.array([own.beta for own in requests.values()]), threads=1)
    return dict(zip(requests, etas, strict=True))


def _products(columns: HeldColumns, requests: dict[int, Products]) -> dict[int, None]:
    if requests:
        residuals, is_wanted, targets = zip(*requests.values(), strict=True)
        products = np.array(targets)
        columns.fill_products(list(residuals), np.array(is_wanted), products, threads=1)
        for target, row in zip(targets, products, strict=True):
            target[:] = row
    return dict.fromkeys(requests)
