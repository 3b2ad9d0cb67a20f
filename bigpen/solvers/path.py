"""The path loop: screen, solve a stretch of λ values for every fold, verify with one sweep."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from bigpen.data.group_index import union
from bigpen.data.progress import progress_bar
from bigpen.engine.passes.sweep import Membership, Scores, Sweep, residual_bytes
from bigpen.engine.threads import in_threads
from bigpen.solvers.gram import GramSolver, suits_gram
from bigpen.solvers.problem import Problem, Run, Solution, Solved
from bigpen.solvers.proximal import ProximalSolver
from bigpen.solvers.screening import VIOLATOR, choose_working_set
from bigpen.solvers.state import PathState
from bigpen.solvers.streaming import StreamingSolver
from bigpen.solvers.unpenalized import fit_unpenalized
from bigpen.solvers.working_set import COPY_SHARE, WorkingSetSolver

logger = logging.getLogger("bigpen")

# A path is solved in about this many stretches. Longer ones are screened too poorly.
_STRETCHES = 5
_SHORTEST_STRETCH = 10
# Half of the tolerance is left for a sweep's rounding, and groups outside get the other half.
_ROUNDING_SHARE = 0.5
# The share of λ that stands for no penalty in a refit.
_NO_PENALTY = 1e-12
# With more samples than this, the folds are scored side by side.
_LONG = 5000

S = TypeVar("S", bound=Sweep)


class HeldOut(Protocol):
    def record(self, fold: int, solved: Solved, predictions: np.ndarray) -> float: ...


@dataclass(frozen=True)
class NullModels:
    """Every fit with only its unpenalized columns."""

    solutions: list[Solution]
    whole: Solved  # that of all samples
    lambda_max: float
    priority: np.ndarray


class PathSolver:
    def __init__(self, problem: Problem, streaming: bool = False) -> None:
        self.problem, self.sweeps = problem, 0
        self.solver: StreamingSolver | WorkingSetSolver = (
            ProximalSolver if streaming else WorkingSetSolver
        )(problem)
        self.membership = Membership.of(problem.groups, problem.penalties)
        matrix = problem.matrix
        each = residual_bytes(
            matrix.shape[0], problem.groups, matrix.layout.feature_bounds, matrix.budget.threads
        )
        self._capacity = matrix.budget.residuals // each  # residuals in one sweep

    @property
    def name(self) -> str:
        return self.solver.name

    def null_models(self) -> NullModels:
        """Fit the unpenalized columns, and find λ_max with the first sweep."""
        problem = self.problem
        solved = [fit_unpenalized(loss, problem.free) for loss in problem.losses]
        size = problem.losses[0].residual_size(solved[0].residual) or 1.0
        top, scores = self._null_scores(np.column_stack([null.residual for null in solved]) / size)
        solutions = [null.solution._replace(lam=top * size) for null in solved]
        return NullModels(solutions, solved[0], top * size, scores / (top or 1.0))

    def _null_scores(self, residuals: np.ndarray) -> tuple[float, np.ndarray]:
        """The top score of the first residual, and each group's highest score."""
        fits = np.arange(residuals.shape[1])
        scores = self._sweep(residuals, fits, 1e-9, np.empty(0, np.int64), [slice(None)])
        return float(scores.outside[0]), scores.by_group[0]

    def follow(
        self,
        state: PathState,
        held_out: HeldOut | None,
        end: Callable[[PathState], int],
        save: Callable[[PathState], None],
    ) -> None:
        """Bring the state to the end of the path. `end` may shorten it after each round."""
        fits = len(self.problem.losses)
        if (
            self.name == WorkingSetSolver.name
            and fits * state.end >= 20
            and suits_gram(self.problem)
        ):
            self.solver = GramSolver(self.problem)
        with progress_bar("Fitting", fits * state.end, "λ") as bar:
            bar.update(fits * state.frontier)
            while not state.verified[:, : state.end].all():
                self._round(state, held_out, bar.update)
                state.end = min(state.end, end(state))
                state.frontier = min(state.frontier, state.end)
                state.forget()
                save(state)

    def release(self) -> None:
        """Let go of the working set and of the kept blocks."""
        self.solver = type(self.solver)(self.problem)
        self.problem.matrix.release()

    def _round(
        self, state: PathState, held_out: HeldOut | None, tick: Callable[[int], None]
    ) -> None:
        problem, failed = self.problem, state.unverified()
        starts = [
            solutions[k]
            for solutions, positions in zip(state.solutions, failed, strict=True)
            for k in [*positions, *self._behind(state)]
        ]
        needed = union(*(solution.groups for solution in starts))
        frontier = min(state.end, state.frontier + self._stretch(state, sum(map(len, failed))))
        positions = [
            np.append(old, np.arange(state.frontier, frontier)).astype(int) for old in failed
        ]
        groups = self._screen(state, needed, positions)
        self.solver.load(groups)
        runs = [
            Run(
                fit,
                state.lambdas[ks],
                [solutions.get(k) for k in ks],
                [solutions[k] for k in self._behind(state)],
            )
            for fit, (ks, solutions) in enumerate(zip(positions, state.solutions, strict=True))
        ]
        results = self.solver.solve(runs, problem.tol, tick)
        state.frontier = frontier
        outside = iter(self._verify(state, groups, results, any(map(len, failed))))
        passed: list[dict[int, Solved]] = [{} for _ in runs]
        for fit, (ks, run) in enumerate(zip(positions, results, strict=True)):
            for k, solved in zip(ks.tolist(), run, strict=True):
                solution, excess = solved.solution, next(outside) - 1
                kkt = state.kkt[fit, k] = max(solution.kkt, excess)
                state.solutions[fit][k] = solution._replace(kkt=kkt)
                # A solver that could not reach the tolerance would not reach it on more groups.
                floor = solution.kkt if solution.kkt > problem.tol else 0.0
                if excess <= max((1 - _ROUNDING_SHARE) * problem.tol, floor):
                    state.verified[fit, k], passed[fit][k] = True, solved
        # Refits have threads of their own, and scoring few samples is mostly Python.
        is_long = problem.relax == 1 and problem.matrix.shape[0] > _LONG
        threads = problem.matrix.budget.threads if is_long else 1
        list(
            in_threads(
                lambda fit: self._record(state, fit, passed[fit], held_out),
                range(len(runs)),
                threads,
            )
        )
        redo = sum(map(len, state.unverified()))
        logger.debug("%d groups to λ number %d; %d failed", len(groups), frontier, redo)

    def _record(
        self, state: PathState, fit: int, passed: dict[int, Solved], held_out: HeldOut | None
    ) -> None:
        """Keep the predictions of verified solutions, or of their refits."""
        problem, results = self.problem, list(passed.values())
        if problem.relax < 1:
            # Without a penalty, a gradient is judged against the λ that chose the features.
            share, unit = (problem.relax, 1.0) if problem.relax else (_NO_PENALTY, _NO_PENALTY)
            results = self.solver.refit(
                fit, [s.solution for s in results], share, problem.tol / unit
            )
            for k, solved in zip(passed, results, strict=True):
                state.kkt[fit, k] = max(state.kkt[fit, k], unit * solved.solution.kkt)
                if fit == 0:
                    state.refits[k] = solved.solution._replace(lam=state.lambdas[k])
        for k, solved in zip(passed, results, strict=True):
            if fit and held_out is not None:
                state.scores[fit, k] = held_out.record(fit - 1, solved, state.held_out[k])
            elif len(state.link):
                state.link[k] = solved.eta - solved.solution.free[0]

    def _behind(self, state: PathState) -> range:
        return range(max(state.frontier - 2, -1), state.frontier)

    def _screen(
        self, state: PathState, needed: np.ndarray, positions: list[np.ndarray]
    ) -> np.ndarray:
        """The working set for solving these positions of each fit."""
        problem = self.problem
        usable = np.flatnonzero(np.isfinite(problem.penalties))
        if isinstance(self.solver, GramSolver):
            return usable
        if isinstance(self.solver, WorkingSetSolver):
            if self.solver.holds(usable):
                return usable
            memory = (1 - COPY_SHARE) * problem.matrix.working_room() - state.held_bytes()
            groups = choose_working_set(problem, needed, state.priority, memory)
            if groups is not None:
                return groups
            logger.warning(
                "From λ = %.4g on, the active columns do not fit the memory budget. Moving to the "
                "streaming solver (proximal gradient), which reads them in every iteration.",
                state.lambdas[np.argmin(state.verified.all(axis=0))],
            )
            self.solver = ProximalSolver(problem)
        groups = choose_working_set(problem, needed, state.priority, None)
        assert groups is not None
        return groups

    def _stretch(self, state: PathState, repairs: int) -> int:
        """How many new λ values a round takes on. Each fit also adds a forecast to the sweep."""
        fitting = (self._capacity - repairs) // len(self.problem.losses) - 1
        wanted = max(math.ceil(len(state.lambdas) / _STRETCHES), _SHORTEST_STRETCH)
        return max(min(wanted, fitting), 0 if repairs else 1)

    def _verify(
        self, state: PathState, groups: np.ndarray, results: list[list[Solved]], is_repair: bool
    ) -> np.ndarray:
        """The highest score outside the working set for each result. Also sets the priorities."""
        columns = [solved.residual for run in results for solved in run]
        lambdas, count = [solved.solution.lam for run in results for solved in run], len(columns)
        if len(groups) == np.count_nonzero(np.isfinite(self.problem.penalties)):
            return np.zeros(count)
        bands, fits = [slice(count)], [fit for fit, run in enumerate(results) for _ in run]
        if state.frontier < state.end:
            # Residuals extrapolated to the end of the next stretch tell which groups it needs.
            ahead = state.lambdas[min(state.end, state.frontier + self._stretch(state, 0)) - 1]
            columns += [_forecast(run, ahead) for run in results if run]
            lambdas += [ahead] * (len(columns) - count)
            fits += [fit for fit, run in enumerate(results) if run]
            bands.append(slice(count, None))
        error = _ROUNDING_SHARE * self.problem.tol * self.problem.least_penalty
        residuals = np.column_stack(columns)
        residuals /= lambdas
        scores = self._sweep(residuals, np.array(fits), error, groups, bands)
        # While a repair keeps failing, earlier violators stay, or two sets could take turns.
        stays = (state.priority > VIOLATOR) & is_repair
        violated = np.where(scores.by_group[0] >= 1, 2, stays)
        state.priority = scores.by_group.max(axis=0) + np.float32(VIOLATOR) * violated.astype(
            np.float32
        )
        return scores.outside[:count]

    def _sweep(
        self,
        residuals: np.ndarray,
        fits: np.ndarray,
        error: float,
        groups: np.ndarray,
        bands: list[slice],
    ) -> Scores:
        """`fits` says whose each residual is."""
        return self.problem.matrix.reduce(self._prepared(Sweep, residuals, error, groups, bands))

    def _prepared(
        self,
        kind: type[S],
        residuals: np.ndarray,
        error: float,
        groups: np.ndarray,
        bands: list[slice],
    ) -> S:
        self.sweeps += 1
        arguments = self.problem.scaling, residuals, error, self.problem.matrix.device
        return kind(*arguments, membership=self.membership, working_set=groups, bands=bands)


def _forecast(run: list[Solved], lam: float) -> np.ndarray:
    last, earlier = run[-1], run[max(len(run) - 4, 0)]
    span = earlier.solution.lam - last.solution.lam
    stride = (last.solution.lam - lam) / span if span > 0 else 0.0
    return last.residual + stride * (last.residual - earlier.residual)
