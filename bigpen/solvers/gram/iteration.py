"""Solving runs of λ values where the columns are. The jobs of a batch share each product."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bigpen.engine.columns.held import HeldColumns
from bigpen.engine.threads import in_threads
from bigpen.families.base import INTERCEPT_SHARE, Loss
from bigpen.solvers.gram.curvature import Curvature, sample_curvature
from bigpen.solvers.gram.hessian import measure_hessian
from bigpen.solvers.gram.job import Job, Point, Setting
from bigpen.solvers.gram.newton import by_newton, newton_bytes, steps_to_solve
from bigpen.solvers.problem import Run, SlotWeighting, Solution, Solved, batches
from bigpen.solvers.unpenalized import free_link, free_products

T = TypeVar("T")

# The steps that a job takes under a good model.
USUAL_STEPS = 3
# With fewer than these, it is too early to try Newton's method.
_LEAST_SLOW_STEPS = 9
# A fit that has needed it waits only for this share of its cost, since its own steps are slow too.
_SOONER = 0.2


@dataclass(frozen=True)
class Work(Generic[T]):
    """What all tasks of a round share."""

    setting: Setting
    losses: list[Loss]
    weightings: list[SlotWeighting]  # per fit
    # By fit: solutions whose gradients are known from the last round. None if there is no memory to
    # keep any.
    ends: dict[int, list[Point]] | None
    review: Callable[[int, Solved], T]  # gets each solution with its fit, and gives what is kept
    width: int  # jobs in a batch
    threads: int  # within a task
    # A fit measures its own Hessian whenever its jobs have taken so many steps beyond the usual.
    hessian_steps: float
    needs_hessians: bool  # then it does so at once, too
    newton_bytes: float  # what Newton's method may take for one job


class Report(NamedTuple, Generic[T]):
    results: list[list[T]]  # per run and λ
    ends: list[tuple[int, Point]]  # the last new solutions of each run, with its fit
    steps: Counter[int]  # by fit
    curvature: np.ndarray | None  # of the samples in fit 0, at the last λ that the task solved
    measured: set[int]  # the fits that have measured their own Hessian


class _Evaluated(NamedTuple):
    point: Point
    eta: np.ndarray
    residual: np.ndarray


def solve_runs(columns: HeldColumns, work: Work[T], runs: list[Run]) -> Report[T]:
    task = _Task(columns, work)
    groups = batches(runs, work.width)
    return task.report([results for group in groups for results in task.follow(group)])


def _take_first_steps(jobs: list[Job], behind: list[Point]) -> None:
    for k, job in enumerate(jobs):
        job.follow(behind[0], behind[-1], jobs[:k])


class _Task(Generic[T]):
    def __init__(self, columns: HeldColumns, work: Work[T]) -> None:
        self.columns, self.work, self.steps = columns, work, Counter[int]()
        self._ends: list[tuple[int, Point]] = []
        self._lowest: tuple[float, np.ndarray] | None = None  # λ and η of fit 0
        self._hessians: dict[int, Curvature] = {}  # by fit
        self._measured: set[int] = set()
        self._by_newton: set[int] = set()
        self._slow_steps = Counter[int]()  # by fit, since it measured its Hessian

    def report(self, results: list[list[T]]) -> Report[T]:
        curvature = self._lowest and sample_curvature(self.work.losses[0], self._lowest[1])
        return Report(results, self._ends, self.steps, curvature, self._measured)

    def follow(self, runs: list[Run]) -> list[list[T]]:
        """First the repairs, then the new λ values of all runs, a few from each at a time."""
        results: list[list[T]] = [[] for _ in runs]
        repaired: list[dict[float, Point]] = [{} for _ in runs]
        repairs = [(k, start) for k, run in enumerate(runs) for start in run.starts if start]
        for batch in batches(repairs, self.work.width):
            jobs = [self._job(runs[k], start.lam, start) for k, start in batch]
            done = self.finish(jobs, [runs[k].fit for k, _ in batch])
            for (k, start), job, result in zip(batch, jobs, done, strict=True):
                results[k].append(result)
                if any(start.lam == solution.lam for solution in runs[k].behind):
                    repaired[k][start.lam] = job.point

        new = [run.lambdas[len(own) :].tolist() for run, own in zip(runs, results, strict=True)]
        going_on = [k for k in range(len(runs)) if len(new[k])]
        points = self._points([runs[k] for k in going_on], [repaired[k] for k in going_on])
        behind = dict(zip(going_on, points, strict=True))
        # A fit's own Hessian is good only near the λ at which it was measured.
        depth = 1 if self.work.needs_hessians else max(1, self.work.width // len(runs))
        for first in range(0, max(map(len, new)), depth):
            order = [(k, lam) for k in behind for lam in new[k][first : first + depth]]
            jobs = [self._job(runs[k], lam, runs[k].behind[-1]) for k, lam in order]
            by_run: dict[int, list[Job]] = {}
            for job, (k, _) in zip(jobs, order, strict=True):
                by_run.setdefault(k, []).append(job)
            # Threads that have no run of their own take the λ values of another in turn.
            turns = max(1, self.work.threads // len(by_run))
            chains = [(own[t::turns], behind[k]) for k, own in by_run.items() for t in range(turns)]
            self._each(lambda chain: _take_first_steps(*chain), chains)
            done = self.finish(jobs, [runs[k].fit for k, _ in order])
            for (k, _), job, result in zip(order, jobs, done, strict=True):
                results[k].append(result)
                behind[k] = [behind[k][-1], job.point]
        if self.work.ends is not None:
            self._ends += [(runs[k].fit, end) for k in behind for end in behind[k][-len(new[k]) :]]
        self._hessians.clear()
        return results

    def finish(self, jobs: list[Job], fits: list[int]) -> list[T]:
        """Iterate until every job is done."""
        running = dict(enumerate(jobs))
        results: dict[int, T] = {}
        while running:
            evaluated = dict(zip(running, self._evaluate([*running.values()]), strict=True))
            self._each(lambda k: jobs[k].judge(evaluated[k].point), [*running])  # noqa: B023
            self._complete([(jobs[k], evaluated[k]) for k in running if jobs[k].is_done])
            done = [k for k in running if jobs[k].is_done]
            solved = [(fits[k], jobs[k], evaluated[k]) for k in done]
            results.update(
                zip(done, self._each(lambda own: self._review(*own), solved), strict=True)
            )
            self._keep_lowest(solved)
            running = {k: job for k, job in running.items() if k not in results}
            self._measure_hessians([(fits[k], jobs[k], evaluated[k]) for k in running])
            del evaluated, solved
            self._each(lambda k: self._try_newton(fits[k], jobs[k]), [*running])
            self._each(Job.propose, [*running.values()])
        for fit, job in zip(fits, jobs, strict=True):
            self.steps[fit] += job.steps
            # A view would keep the array of the whole batch.
            job.point.neg_gradient = job.point.neg_gradient.copy()
        return [results[k] for k in range(len(jobs))]

    def _job(self, run: Run, lam: float, start: Solution) -> Job:
        """It steers by its fit's own Hessian if there is one."""
        work, slots = self.work, self.work.setting.slots
        weighting = slots.weighting_from(start, run, work.weightings[run.fit])
        job = Job(work.setting, work.losses[run.fit], lam, weighting, slots.expand(start))
        if run.fit in self._hessians:
            job.steer_by(self._hessians[run.fit])
        return job

    def _measure_hessians(self, running: list[tuple[int, Job, _Evaluated]]) -> None:
        """For each fit that has lost as much time to slow steps as its Hessian takes."""
        work = self.work
        self._slow_steps.update(fit for fit, job, _ in running if job.steps >= USUAL_STEPS)
        links = {
            fit: evaluated.eta
            for fit, job, evaluated in running
            if job.point is evaluated.point  # a rejected trial may be far off
            and (
                self._slow_steps[fit] > work.hessian_steps
                or (work.needs_hessians and fit not in self._hessians)
            )
        }

        def measure(fit: int) -> None:
            loss, free = work.losses[fit], work.setting.free
            self._hessians[fit] = measure_hessian(self.columns, free, loss, links[fit])
            self._slow_steps[fit] = 0

        self._each(measure, [*links])
        self._measured.update(links)
        for fit, job, _ in running:
            if fit in links:
                job.steer_by(self._hessians[fit])

    def _try_newton(self, fit: int, job: Job) -> None:
        """Whenever its steps have cost as much. A fit that has needed it once tries it sooner."""
        if job.penalty.is_convex or job.setting.n_pools:
            return
        count, length = int(np.count_nonzero(job.jump_start)), len(job.loss.data.y)
        due = steps_to_solve(length, count, len(self.columns.features))
        due = USUAL_STEPS + (due * _SOONER if fit in self._by_newton else due + _LEAST_SLOW_STEPS)
        if (
            job.steps - job.jumped_at >= due
            and newton_bytes(length, count) <= self.work.newton_bytes
        ):
            job.jump_to(by_newton(self.columns, job, self.work.newton_bytes))
            self._by_newton.add(fit)

    def _points(self, runs: list[Run], repaired: list[dict[float, Point]]) -> list[list[Point]]:
        """The solutions behind each run, with their gradients on this working set."""
        ends = self.work.ends or {}
        known = [
            {end.lam: end for end in ends.get(run.fit, [])} | own
            for run, own in zip(runs, repaired, strict=True)
        ]
        unknown = [
            (k, old) for k, run in enumerate(runs) for old in run.behind if old.lam not in known[k]
        ]
        for batch in batches(unknown, self.work.width):
            jobs = [self._job(runs[k], old.lam, old) for k, old in batch]
            for (k, _), job, evaluated in zip(batch, jobs, self._evaluate(jobs), strict=True):
                job.judge(evaluated.point)
                known[k][job.lam] = evaluated.point
        return [[own[old.lam] for old in run.behind] for run, own in zip(runs, known, strict=True)]

    def _evaluate(self, jobs: list[Job]) -> list[_Evaluated]:
        """The loss at each trial, and the part of its gradient that the job wants."""
        setting, columns = self.work.setting, self.columns
        slots, free = setting.slots, setting.slots.n_free
        betas = np.array([job.beta_of(job.trial) for job in jobs])
        count = slots.n_responses
        etas = columns.predict(betas[:, free:].reshape(count * len(jobs), -1), self.work.threads)
        etas = etas.reshape(len(jobs), -1)
        is_known = np.array([job.is_wanted | (not columns.is_selective) for job in jobs])
        neg_gradients = np.empty(betas.shape)

        def through_loss(k: int) -> _Evaluated:
            job, beta, eta, neg_gradient = jobs[k], betas[k].copy(), etas[k], neg_gradients[k]
            eta += job.loss.data.offset
            eta += free_link(beta[:free], setting.free) if free > 1 else beta[0]
            limit = INTERCEPT_SHARE * setting.tol * job.lam
            value, residual, curvature, shifts = job.loss.evaluate_shifted(eta, limit)
            coef = job.trial.copy()
            coef[:count] = beta[:count] = beta[:count] + shifts
            if not is_known[k].all():
                neg_gradient[:] = job.point.neg_gradient
            neg_gradient[:free] = free_products(residual, setting.free)
            point = Point(
                lam=job.lam,
                coef=coef,
                beta=beta,
                value=value,
                total_curvature=float(curvature.sum()),
                neg_gradient=neg_gradient,
                is_known=is_known[k],
                levels=np.empty(len(slots.groups)),
            )
            return _Evaluated(point, eta, residual)

        evaluated = self._each(through_loss, range(len(jobs)))
        with np.errstate(all="ignore"):  # a wild step may overflow, and is then rejected
            residuals = [own.residual for own in evaluated]
            self._fill_products(residuals, is_known[:, free:], neg_gradients[:, free:])
        return evaluated

    def _fill_products(
        self, residuals: list[np.ndarray], is_wanted: np.ndarray, products: np.ndarray
    ) -> None:
        """To the columns, each response's part of a residual is one more residual."""
        parts = [part for whole in residuals for part in whole.reshape(-1, self.columns.n)]
        by_part, is_wanted = products.reshape(len(parts), -1), is_wanted.reshape(len(parts), -1)
        self.columns.fill_products(parts, is_wanted, by_part, self.work.threads)
        products[:] = by_part.reshape(products.shape)

    def _complete(self, finishing: list[tuple[Job, _Evaluated]]) -> None:
        """Add the rest of the gradient where a job has converged on its own groups."""
        finishing = [(job, own) for job, own in finishing if not own.point.is_known.all()]
        if not finishing:
            return
        free, points = self.work.setting.slots.n_free, [own.point for _, own in finishing]
        products = np.array([point.neg_gradient[free:] for point in points])
        is_wanted = ~np.array([point.is_known[free:] for point in points])
        residuals = [own.residual for _, own in finishing]
        self._fill_products(residuals, is_wanted, products)
        for (job, _), point, row in zip(finishing, points, products, strict=True):
            point.neg_gradient[free:], point.is_known[:] = row, True
            job.certify(point)

    def _keep_lowest(self, solved: list[tuple[int, Job, _Evaluated]]) -> None:
        """It compares and then sets, so only the task's own thread may call it."""
        for fit, job, evaluated in solved:
            if fit == 0 and (self._lowest is None or job.lam < self._lowest[0]):
                self._lowest = job.lam, evaluated.eta.copy()

    def _review(self, fit: int, job: Job, evaluated: _Evaluated) -> T:
        point, eta, residual = evaluated
        solution = self.work.setting.slots.solution(point.coef, job.lam, point.value, point.kkt)
        if len(point.multipliers):
            residual = np.append(residual, point.multipliers)
        return self.work.review(fit, Solved(solution, eta, residual))

    def _each(self, function: Callable[..., object], items: Sequence[object]) -> list:
        """Each thread gets its share of the items at once, since a call may be short.

        They are dealt in turn, because those at smaller λ values take longer.
        """
        threads, results = self.work.threads, list(items)

        def of_share(first: int) -> None:
            results[first::threads] = [function(item) for item in items[first::threads]]

        list(in_threads(of_share, range(min(threads, len(items))), threads))
        return results
