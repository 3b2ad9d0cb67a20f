"""What the path loop asks of each solver in a round: which groups, how many λ, and solutions."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bigpen.data.group_index import union
from bigpen.engine.passes.sweep import residual_bytes
from bigpen.solvers.active_set.solver import ActiveSetSolver
from bigpen.solvers.choose import ACTIVE_SET, ADMM, GRAM, PROXIMAL, Choice, Facts, choose_solver
from bigpen.solvers.gram.solver import GramSolver
from bigpen.solvers.gram.working_columns import COLUMN_SHARE
from bigpen.solvers.pairs.held_admm import GRAM_CELL_BYTES, HeldAdmm, shortlist_size
from bigpen.solvers.pairs.streamed_admm import StreamedAdmm, factors_fit
from bigpen.solvers.problem import Problem, Run, Solved
from bigpen.solvers.proximal import ProximalSolver
from bigpen.solvers.review import Candidate, Review
from bigpen.solvers.screening import (
    LookaheadSet,
    best_groups,
    choose_working_set,
    look_ahead,
    running_costs,
)
from bigpen.solvers.state import PathState
from bigpen.solvers.working_set import COPY_SHARE, WorkingSetSolver

logger = logging.getLogger("bigpen")

# A path is solved in about this many stretches. Longer ones are screened too poorly.
_STRETCHES, _SHORTEST_STRETCH = 5, 10
# What each thread of the working-set solver holds per sample: mostly the η of its last epochs.
_THREAD_SAMPLE_BYTES = 192
# What each zero sum adds to a residual, of which a sweep has two copies.
MULTIPLIER_BYTES = 18

Tick = Callable[[int], None]  # gets the number of new λ values as they are done


class Plan(ABC):
    solver: (
        WorkingSetSolver | GramSolver | ActiveSetSolver | ProximalSolver | HeldAdmm | StreamedAdmm
    )
    # Whether a sweep gets the residuals in float32, where that is precise enough.
    rounds_residuals = False

    def __init__(self, problem: Problem, facts: Facts) -> None:
        self.problem, self.facts, self.choice = problem, facts, choose_solver(facts)
        self.name = self.choice.solver  # of the solver that fit 0 had last
        self.usable = np.flatnonzero(np.isfinite(problem.penalties))
        matrix = problem.matrix
        self._residual_bytes = problem.n_responses * residual_bytes(
            matrix.shape[0], problem.groups, matrix.layout.feature_bounds, matrix.budget.threads
        )
        self._residual_bytes += MULTIPLIER_BYTES * problem.n_pools

    @property
    def is_slow(self) -> bool:
        """Whether the solver has turned out too slow for every fit."""
        return False

    @abstractmethod
    def working_set(self, state: PathState, needed: np.ndarray) -> np.ndarray | None:
        """The needed groups and the likely ones. None if the solver cannot hold them."""

    def load(self, groups: np.ndarray, least_lambda: float) -> None:
        self.solver.load(groups, least_lambda)

    def solve(
        self, state: PathState, runs: list[Run], review: Review, tick: Tick
    ) -> list[list[Candidate]]:
        """Solve at most one run of each fit, and note in the state which solver did."""
        self._note(state, self.choice, runs)
        return self.solver.solve(runs, review, tick)

    def release(self) -> None:
        self.solver.release()

    def stretch(self, state: PathState, repairs: int) -> int:
        """How many new λ values a round takes on."""
        wanted = max(math.ceil(len(state.lambdas) / _STRETCHES), _SHORTEST_STRETCH)
        return self._within_sweep(wanted, repairs)

    def loaded_stretch(self, state: PathState, repairs: int) -> int:
        """`stretch`, once the solver has loaded the working set."""
        return self.stretch(state, repairs)

    def next_forecast(self, state: PathState) -> int:
        """How many λ values ahead the coming sweep should forecast the scores, or 0 for none."""
        return self.stretch(state, 0) if state.frontier < state.end else 0

    def margins(self, positions: np.ndarray) -> np.ndarray:
        """How far below their bound the groups outside are expected to stay, at least."""
        return np.zeros(len(positions))

    def _note(self, state: PathState, choice: Choice, runs: list[Run]) -> None:
        state.note_solver(*choice, [run.fit for run in runs])
        if any(run.fit == 0 and not run.is_refit for run in runs):
            self.name = choice.solver

    def _within_sweep(self, wanted: int, repairs: int) -> int:
        return max(min(wanted, self._most_swept(repairs)), 0 if repairs else 1)

    def _most_swept(self, repairs: int) -> int:
        """The new λ values that a sweep can carry. Each fit may add a forecast to them."""
        residuals = self._sweep_bytes() // self._residual_bytes
        return (residuals - repairs) // len(self.problem.losses) - 1

    def _sweep_bytes(self) -> int:
        return self.problem.matrix.budget.residuals


class DescentPlan(Plan):
    solver: WorkingSetSolver

    def __init__(self, problem: Problem, facts: Facts) -> None:
        super().__init__(problem, facts)
        self.solver = WorkingSetSolver(problem)

    def working_set(self, state: PathState, needed: np.ndarray) -> np.ndarray | None:
        if self.solver.holds(self.usable):
            return self.usable
        return choose_working_set(self.problem, state, needed, _descent_bytes(self.problem, state))


class StreamingPlan(Plan):
    def __init__(self, problem: Problem, facts: Facts) -> None:
        super().__init__(problem, facts)
        self.solver = ProximalSolver(problem)

    def working_set(self, state: PathState, needed: np.ndarray) -> np.ndarray | None:
        return choose_working_set(self.problem, state, needed, None)


class GramPlan(Plan):
    """One working set, the lookahead set, serves as many rounds as its λ values take to verify.

    A fit that is slow, or misses the tolerance, falls to descent on the columns. It keeps the same
    working set and the same sweeps, and the other fits stay with the Gram solver. A path gets
    harder as it goes on, so the fit does not come back.
    """

    solver: GramSolver | ActiveSetSolver
    _kind: type[GramSolver | ActiveSetSolver] = GramSolver
    rounds_residuals = True

    def __init__(self, problem: Problem, facts: Facts, null: Solved) -> None:
        super().__init__(problem, facts)
        self.solver = self._kind(problem, null, may_give_up=facts.columns_fit)
        self._descent = WorkingSetSolver(problem)
        self._fallen: set[int] = set()
        self._is_loaded = False
        self._lookahead = LookaheadSet(np.empty(0, np.int64), end=0, margins=np.empty(0))
        self._has_forecast = False

    @property
    def is_slow(self) -> bool:
        return len(self._fallen) == len(self.problem.losses)

    def load(self, groups: np.ndarray, least_lambda: float) -> None:
        if not self._descent.holds(groups):
            self._descent.release()
        self.solver.load(groups, least_lambda)
        self._groups, self._least_lambda, self._is_loaded = groups, least_lambda, True

    def release(self) -> None:
        self.solver.release()
        self._descent.release()

    def solve(
        self, state: PathState, runs: list[Run], review: Review, tick: Tick
    ) -> list[list[Candidate]]:
        left = [run for run in runs if run.fit in self._fallen]
        staying = [run for run in runs if run.fit not in self._fallen]
        results = dict(
            zip(_fits(staying), self._by_gram(state, staying, review, tick), strict=True)
        )
        if self.solver.may_give_up and staying:
            missed = [own for run in staying if (own := _missed(run, results[run.fit]))]
            left += missed
            if not staying[0].is_refit:
                self._fall({*_fits(missed), *self.solver.slow_fits}, staying)
        for run, again in zip(left, self._by_descent(state, left, review, tick), strict=True):
            results[run.fit] = _replaced(results.get(run.fit, []), again)
        return [results[run.fit] for run in runs]

    def working_set(self, state: PathState, needed: np.ndarray) -> np.ndarray | None:
        if self.solver.takes_everything:
            return self.usable
        if not self._lookahead_holds(state):
            end = min(state.end, state.frontier + self._lookahead_length(state))
            self._lookahead = look_ahead(self.problem, state, needed, end, self._has_forecast)
        return self._lookahead.groups

    def stretch(self, state: PathState, repairs: int) -> int:
        if self.solver.takes_everything:
            return self._lookahead_length(state)
        if self._lookahead_holds(state):
            return self._within_sweep(self._lookahead.end - state.frontier, repairs)
        return self._within_sweep(self._lookahead_length(state), repairs)

    def loaded_stretch(self, state: PathState, repairs: int) -> int:
        stretch = self.stretch(state, repairs)  # the columns may have left less memory
        if self.solver.takes_everything:
            return stretch
        return min(stretch, self._lookahead.end - state.frontier)

    def next_forecast(self, state: PathState) -> int:
        # A grid with folds may yet grow.
        may_grow = len(self.problem.losses) > 1 and state.end == len(state.lambdas) > 1
        goes_on = state.frontier < state.end or (may_grow and state.frontier == state.end)
        self._has_forecast = self._lookahead.end <= state.frontier and goes_on
        return self._lookahead_length(state) if self._has_forecast else 0

    def margins(self, positions: np.ndarray) -> np.ndarray:
        return self._lookahead.margins[positions]

    def _by_gram(
        self, state: PathState, runs: list[Run], review: Review, tick: Tick
    ) -> list[list[Candidate]]:
        if not runs:
            return []
        if not self._is_loaded:
            self.load(self._groups, self._least_lambda)
        return super().solve(state, runs, review, tick)

    def _fall(self, fits: set[int], runs: list[Run]) -> None:
        if fits:
            self._fallen |= fits
            logger.info(
                "From λ = %.4g on, %d of %d fits move to the %s solver, because %s.",
                max(run.lambdas[0] for run in runs if run.fit in fits),
                len(fits),
                len(self.problem.losses),
                *choose_solver(replace(self.facts, gram_is_slow=True)),
            )

    def _by_descent(
        self, state: PathState, runs: list[Run], review: Review, tick: Tick
    ) -> list[list[Candidate]]:
        """The two solvers take turns if their columns do not fit side by side."""
        if not runs:
            return []
        problem, groups, is_refit = self.problem, self._groups, runs[0].is_refit
        if is_refit and not self._descent.holds(groups):
            groups = union(*(start.groups for run in runs for start in run.starts if start))
        size = running_costs(problem, groups)[1].max(initial=0)
        if not is_refit and size > _descent_bytes(problem, state):
            self.facts = replace(self.facts, columns_fit=False)
            self.choice = choose_solver(self.facts)
            logger.info("All fits go on with the %s solver, because %s.", *self.choice)
            self.solver.may_give_up = False
            self._fallen.clear()
            return self._by_gram(state, runs, review, tick)
        takes_turns = size > self.solver.columns.spare_bytes
        if takes_turns:
            self.solver.release()
            self._is_loaded = False
        for run in runs:
            is_slow = run.fit in self._fallen
            facts = replace(self.facts, gram_is_slow=is_slow, gram_missed_refit=not is_slow)
            self._note(state, choose_solver(facts), [run])
        self._descent.load(groups, self._least_lambda)
        results = self._descent.solve(runs, review, tick)
        if takes_turns or not self._fallen:
            self._descent.release()
        return results

    def _lookahead_holds(self, state: PathState) -> bool:
        """Whether the working set was chosen for λ values still to come, and has not failed."""
        return state.frontier < self._lookahead.end and not any(map(len, state.unverified()))

    def _lookahead_length(self, state: PathState) -> int:
        return self.solver.stretch(state, max(self._most_swept(0), 1))

    def _sweep_bytes(self) -> int:
        return super()._sweep_bytes() + self.solver.columns.spare_bytes


class ActiveSetPlan(GramPlan):
    solver: ActiveSetSolver
    _kind = ActiveSetSolver

    def working_set(self, state: PathState, needed: np.ndarray) -> np.ndarray | None:
        groups = super().working_set(state, needed)
        if groups is None or not self.solver.can_hold(len(groups)):
            self.release()
            return None
        return self.solver.widened(groups, self.usable)

    def _by_gram(
        self, state: PathState, runs: list[Run], review: Review, tick: Tick
    ) -> list[list[Candidate]]:
        """Larger blocks repair a solution much sooner than descent would."""
        results = dict(zip(_fits(runs), super()._by_gram(state, runs, review, tick), strict=True))
        while True:
            missed = [own for run in runs if (own := _missed(run, results[run.fit]))]
            if not missed or not self.solver.enlarge_blocks():
                return list(results.values())
            for run, again in zip(missed, self.solver.solve(missed, review, tick), strict=True):
                results[run.fit] = _replaced(results[run.fit], again)


class AdmmPlan(Plan):
    """The working set is held in one place if it can be cut down to that.

    Otherwise the x-update is a graph over its blocks, which needs a matrix of samples × samples for
    each fit. Where those are the larger burden, the columns go to a scratch file.
    """

    def __init__(self, problem: Problem, facts: Facts) -> None:
        super().__init__(problem, facts)
        self._held, self._streamed = HeldAdmm(problem), StreamedAdmm(problem)
        self.solver = self._held
        self._end = 0  # the position of the first λ that the working set was not chosen for

    def working_set(self, state: PathState, needed: np.ndarray) -> np.ndarray | None:
        matrix = self.problem.matrix
        selected = max(len(known[state.frontier - 1].groups) for known in state.solutions)
        size = min(shortlist_size(selected), len(self.usable))
        tasks = min(matrix.budget.threads, len(self.problem.losses))
        if GRAM_CELL_BYTES * size**2 * tasks > matrix.working_bytes():
            logger.warning(
                "ADMM's factorization of %d genes does not fit the memory budget, so another "
                "solver finishes the path. Raise memory= to keep ADMM.",
                size,
            )
            self.release()
            return None
        self._end = min(state.end, state.frontier + self.stretch(state, 0))
        has_forecast = state.frontier > 0
        groups = look_ahead(self.problem, state, needed, self._end, has_forecast).groups
        if len(groups) <= self._most_held():
            return groups
        is_other = np.zeros(len(state.priority), bool)
        is_other[np.setdiff1d(groups, needed)] = True
        count = max(self._most_held() - len(needed), size)
        return union(needed, best_groups(state, is_other, count))

    def load(self, groups: np.ndarray, least_lambda: float) -> None:
        problem, matrix = self.problem, self.problem.matrix
        is_large = len(groups) > max(self._most_held(), matrix.shape[0])
        streams = is_large and factors_fit(problem, groups)
        solver = self._streamed if streams else self._held
        if solver is not self.solver:
            self.release()
            self.solver = solver
        super().load(groups, least_lambda)

    def loaded_stretch(self, state: PathState, repairs: int) -> int:
        return min(self.stretch(state, repairs), max(self._end - state.frontier, 0))

    def _sweep_bytes(self) -> int:
        if self.solver is self._streamed:
            return super()._sweep_bytes()
        # The tasks' factorizations need the other half.
        return super()._sweep_bytes() + self._held.columns.spare_bytes // 2

    def _most_held(self) -> int:
        """The columns that one place can hold. A worker may have each twice."""
        matrix = self.problem.matrix
        share = 0.5 if matrix.on_cluster else COLUMN_SHARE
        return int(share * matrix.spare_worker_bytes()) // (8 * matrix.shape[0])


def plan_for(problem: Problem, facts: Facts, null: Solved) -> Plan:
    solver = choose_solver(facts).solver
    if solver == ACTIVE_SET:
        return ActiveSetPlan(problem, facts, null)
    if solver == ADMM:
        return AdmmPlan(problem, facts)
    if solver == GRAM:
        return GramPlan(problem, facts, null)
    return (StreamingPlan if solver == PROXIMAL else DescentPlan)(problem, facts)


def _descent_bytes(problem: Problem, state: PathState) -> float:
    """What the working set of descent may take."""
    memory = (1 - COPY_SHARE) * problem.matrix.working_bytes() - state.held_bytes()
    threads = min(problem.matrix.budget.threads, len(problem.losses))
    return memory - _THREAD_SAMPLE_BYTES * len(problem.losses[0].data.y) * threads


def _fits(runs: list[Run]) -> list[int]:
    return [run.fit for run in runs]


def _replaced(results: list[Candidate], again: list[Candidate]) -> list[Candidate]:
    return list({own.solution.lam: own for own in [*results, *again]}.values())


def _missed(run: Run, results: list[Candidate]) -> Run | None:
    """The run that repairs the solutions which missed the tolerance, if any did."""
    missed = [k for k, own in enumerate(results) if not own.solution.kkt <= run.tol]
    # A refit's start says which coefficients may move, so it stays.
    starts = [run.starts[k] if run.is_refit else results[k].solution for k in missed]
    return run._replace(lambdas=run.lambdas[missed], starts=starts) if missed else None
