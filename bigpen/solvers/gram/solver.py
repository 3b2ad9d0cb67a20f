"""Measuring a working set's Gram matrix, and dealing its runs to threads or workers."""

from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from bigpen.engine.blocks.cpu.byte_gram import is_worthwhile
from bigpen.solvers.gram.curvature import Curvature, measure_curvature, sample_curvature
from bigpen.solvers.gram.hessian import hessian_bytes, steps_to_measure
from bigpen.solvers.gram.iteration import USUAL_STEPS, Report, Work, solve_runs
from bigpen.solvers.gram.job import ROUNDING_SHARE, Point, Setting
from bigpen.solvers.gram.working_columns import COLUMN_SHARE, WorkingColumns
from bigpen.solvers.problem import Problem, Run, Slots, Solved
from bigpen.solvers.review import Counting
from bigpen.solvers.state import PathState

T = TypeVar("T")

# From this many samples and cells on, it is quicker than descent on the columns.
_LEAST_SAMPLES, _LEAST_CELLS = 2000, 200_000
# A matrix of floats with at most this many features, and so many samples for each, is one working
# set under one dense Gram matrix. Of any other, working sets up to the last size get a dense one.
_TALL_FEATURES, _TALL_RATIO, _DENSE_FEATURES = 4000, 8, 2000
# λ values for each working set: as a rule; while few groups are selected, the matrix has to be
# read, or fits measure their own Hessians; and for a lone fit that needs no sweeps.
_STRETCH, _LONG_STRETCH, _LONE_STRETCH, _FEW_GROUPS = 8, 14, 50, 8
# Jobs that share each product with a slab of floats. With fewer, reading the slab takes most of it.
_BATCH = 128
# What a job holds, with the two points that it starts from: per sample, and per slot.
_JOB_SAMPLE_BYTES, _JOB_SLOT_BYTES = 32, 270
# The rounding of float32 products, relative to the norm of the null model's residual: half an ulp
# each for the column and the residual, and as much again for η.
_SINGLE_ERROR = 2 * float(np.finfo(np.float32).eps)
# Steps for each λ: above the first on average, or the second for any, descent on the columns is
# quicker. On hard calls it has to unpack them, and takes many times as long.
_SLOW_STEPS, _MOST_STEPS, _PACKED_ADVANTAGE = 40, 200, 10
# One hard λ does not make a fit slow, so the average is taken over at least so many.
_LEAST_JUDGED = 4


def is_many(n: int, p: int) -> bool:
    """Whether a dense matrix is large enough for this solver to pay."""
    return n >= _LEAST_SAMPLES and n * p >= _LEAST_CELLS


def product_type(problem: Problem, residual_size: float, least_lambda: float) -> np.dtype:
    """The precision of products with the working set that will do down to a λ."""
    allowed = ROUNDING_SHARE * problem.tol * least_lambda * problem.least_penalty
    error = _SINGLE_ERROR * residual_size * problem.scaling.largest_sd
    is_single = error <= allowed * (problem.relax or 1) and 1e-15 < error < 1e15
    return np.dtype(np.float32 if is_single else np.float64)


class GramSolver:
    slots: Slots
    _curvature: Curvature

    def __init__(self, problem: Problem, null: Solved, may_give_up: bool) -> None:
        """`may_give_up` says that another solver can take over from a slow one."""
        self.problem, self.may_give_up = problem, may_give_up
        self.columns = WorkingColumns(problem)
        self.slow_fits: set[int] = set()  # in the last call of `solve`
        self.steps = 0
        self._residual_size = problem.losses[0].residual_size(null.residual)
        self._sample_curvature = sample_curvature(problem.losses[0], null.eta)
        self._loaded: tuple[np.ndarray, np.dtype] | None = None
        self._is_stale = True
        self._hessian_worth = 0.0  # in steps, for each fit and round, as far as that is known
        self._ends: dict[int, list[Point]] = {}  # each fit's last solutions on this working set

    @cached_property
    def takes_everything(self) -> bool:
        """Whether the matrix is tall, and fits in memory beside its Gram matrix."""
        (n, p), matrix = self.problem.matrix.shape, self.problem.matrix
        return (
            not matrix.storage.are_genotypes
            and p <= min(_TALL_FEATURES, n / _TALL_RATIO)
            and len(self.problem.groups.members) <= 10 * p
            and 8 * n * p + self._gram_bytes(p) < COLUMN_SHARE * matrix.spare_worker_bytes()
        )

    def stretch(self, state: PathState, most_swept: int) -> int:
        """The λ values that one working set is chosen for, where a sweep can verify `most_swept`.

        A sweep costs by the residual, and not by the pass, unless it has to read the matrix. So
        stretches are short, which keeps their working sets small and an early stop early.
        """
        if self.takes_everything:
            return _STRETCH if len(self.problem.losses) > 1 else _LONE_STRETCH
        # In a scratch file, each product reads the spare groups too.
        if self.columns.spills and most_swept < _LONG_STRETCH:
            return most_swept * max(1, _STRETCH // most_swept)
        if self._needs_hessians:  # each round measures them anew
            return _LONG_STRETCH
        is_small = len(state.solutions[0][state.frontier - 1].groups) < _FEW_GROUPS
        return _STRETCH if self.problem.matrix.is_resident and not is_small else _LONG_STRETCH

    def release(self) -> None:
        self._loaded, self._ends = None, {}
        vars(self).pop("_curvature", None)
        self.columns.release()

    def load(self, groups: np.ndarray, least_lambda: float) -> None:
        """Make these groups the working set, in a precision that will do down to a λ."""
        problem, matrix, columns = self.problem, self.problem.matrix, self.columns
        dtype = product_type(problem, self._residual_size, least_lambda)
        is_same = self._loaded is not None and np.array_equal(groups, self._loaded[0])
        if not is_same:
            self.slots, self._is_stale, self._ends = Slots(problem, groups), True, {}
            self._weightings = self.slots.weightings(problem)
        if not is_same or (self._loaded is not None and dtype != self._loaded[1]):
            columns.hold(self.slots.features, dtype, may_borrow=self.takes_everything)
        self._loaded = groups, dtype
        columns.trim()
        if self._is_stale:
            count = len(self.slots.features)
            is_few = count <= _DENSE_FEATURES and self._gram_bytes(count) < columns.solver_bytes / 2
            # Products with genotypes are so cheap that a dense one pays only for several responses.
            is_worth_it = not matrix.storage.are_genotypes or problem.n_responses > 1
            is_dense = (is_few and is_worth_it) or self.takes_everything
            self._curvature = measure_curvature(
                columns.placement,
                count,
                problem.free,
                self._sample_curvature,
                is_dense=is_dense and not columns.spills,
                is_rounded=not matrix.storage.are_genotypes
                and is_worthwhile(count, matrix.shape[0], matrix.device),
                task_cells=columns.task_cells,
                tasks=columns.product_tasks,
                has_zero_sums=problem.n_pools > 0,
            )

    def solve(
        self,
        runs: list[Run],
        review: Callable[[int, Solved], T],
        tick: Callable[[int], None],
    ) -> list[list[T]]:
        """Solve the runs side by side. `tick` gets the number of new λ values as they are done."""
        columns = self.columns
        columns.trim()
        # The last runs, which would leave tasks idle, are shared among them.
        tasks = 1 if columns.shares_products else columns.tasks
        spare = len(runs) % tasks if self.problem.is_convex or runs[0].is_refit else 0
        cuts = [1] * (len(runs) - spare) + [tasks // max(spare, 1)] * spare
        parts = [(k, part) for k, run in enumerate(runs) for part in run.split(cuts[k], least=2)]
        count = len(parts) if columns.is_selective and tasks > 1 else min(tasks, len(parts))
        shares = [parts[first::count] for first in range(count)]
        counting = Counting(review, runs, tick)
        work = self._work(counting, min(run.tol for run in runs))
        reports = columns.placement.spread(
            solve_runs, work, [[part for _, part in share] for share in shares]
        )

        columns.trim()

        by_lambda: list[dict[float, T]] = [{} for _ in runs]
        ends = [end for report in reports for end in report.ends]
        for fit, point in sorted(ends, key=lambda end: -end[1].lam):
            self._ends[fit] = [*self._ends.get(fit, [])[-1:], point]
        for share, report in zip(shares, reports, strict=True):
            for (k, part), results in zip(share, report.results, strict=True):
                by_lambda[k].update(zip(part.lambdas.tolist(), results, strict=True))
        if not any(run.is_refit for run in runs):  # those tell nothing about the path ahead
            self._learn(runs, reports, work)
        counting.finish()
        return [[by_lambda[k][lam] for lam in run.lambdas.tolist()] for k, run in enumerate(runs)]

    def _learn(self, runs: list[Run], reports: list[Report[T]], work: Work[T]) -> None:
        """Judge the Gram matrix, and each fit, by the steps that they took."""
        for report in reports:
            if report.curvature is not None:
                self._sample_curvature = report.curvature
        by_fit = sum((report.steps for report in reports), Counter[int]())
        steps, jobs = by_fit.total(), sum(len(run.lambdas) for run in runs)
        self.steps += steps
        # A step is two products for a job, and a Gram matrix is half a product for each feature.
        gram_steps = len(self.slots.features) // 4 if self._curvature.gram.is_dense else 0
        is_poor = steps > USUAL_STEPS * jobs + gram_steps // 2
        self._is_stale = is_poor and not self.problem.losses[0].is_quadratic
        measured = set().union(*(report.measured for report in reports))
        if 2 * len(measured) > len(runs) and not work.needs_hessians:
            # They had lost that many steps before the round was over, and it only gets worse.
            self._hessian_worth = 2 * work.hessian_steps
        limit = _SLOW_STEPS * self._advantage
        self.slow_fits = {
            run.fit
            for run in runs
            if by_fit[run.fit] > limit * max(len(run.lambdas), _LEAST_JUDGED)
        }

    @property
    def _advantage(self) -> int:
        return _PACKED_ADVANTAGE if self.problem.matrix.storage.are_genotypes else 1

    @property
    def _hessian_steps(self) -> float:
        return steps_to_measure(self.problem.matrix.shape[0], len(self.slots.features))

    @property
    def _needs_hessians(self) -> bool:
        return self._hessian_worth > 0 and self._hessian_worth > self._hessian_steps

    def _gram_bytes(self, count: int) -> int:
        return 4 * count**2 * (3 + self.problem.matrix.budget.threads)

    def _work(self, review: Callable[[int, Solved], T], tol: float) -> Work[T]:
        problem, slots, columns = self.problem, self.slots, self.columns
        assert self._loaded is not None
        n, count = problem.matrix.shape[0], len(slots.features)
        each = _JOB_SAMPLE_BYTES * n * problem.n_responses + _JOB_SLOT_BYTES * int(slots.starts[-1])
        spare_bytes = columns.solver_bytes - self._curvature.gram.values.nbytes
        if columns.spills and not columns.shares_products:
            spare_bytes //= columns.tasks
        for_jobs = spare_bytes if problem.is_convex else spare_bytes // 2  # the rest is for Newton
        width = 1 if columns.is_selective else max(1, min(_BATCH, for_jobs // each))
        fits = columns.tasks if columns.is_selective else len(problem.losses)
        hessians_fit = hessian_bytes(n, count, fits, columns.tasks) + width * each <= spare_bytes
        may_measure = hessians_fit and count <= _TALL_FEATURES and not columns.spills
        setting = Setting(
            slots=slots,
            free=problem.free,
            curvature=self._curvature,
            tol=tol,
            most_steps=_MOST_STEPS * self._advantage if self.may_give_up else 100_000,
            rounding=float(np.finfo(self._loaded[1]).eps) + 2e-16 * n,
            n_pools=problem.n_pools,
        )
        return Work(
            setting=setting,
            losses=problem.losses,
            weightings=self._weightings,
            ends=None if columns.spills else self._ends,
            review=review,
            width=width,
            threads=columns.task_threads,
            hessian_steps=self._hessian_steps if may_measure else np.inf,
            needs_hessians=may_measure and self._needs_hessians,
            newton_bytes=max(spare_bytes - width * each, 0) / columns.tasks,
        )
