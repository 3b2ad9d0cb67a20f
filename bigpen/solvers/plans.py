"""What the path loop asks of each solver in a round: which groups, and how many λ values."""

import math
from abc import ABC, abstractmethod

import numpy as np

from bigpen.engine.passes.sweep import residual_bytes
from bigpen.solvers.gram.solver import GramSolver
from bigpen.solvers.problem import Problem, Solved
from bigpen.solvers.proximal import ProximalSolver
from bigpen.solvers.screening import Outlook, choose_working_set, look_ahead
from bigpen.solvers.state import PathState
from bigpen.solvers.working_set import COPY_SHARE, WorkingSetSolver

# A path is solved in about this many stretches. Longer ones are screened too poorly.
_STRETCHES, _SHORTEST_STRETCH = 5, 10
# What each thread of the working-set solver holds per sample: mostly the η of its last epochs.
_THREAD_SAMPLE_BYTES = 192


class Plan(ABC):
    solver: WorkingSetSolver | GramSolver | ProximalSolver
    # Whether descent on the columns takes over from a solver that is slow or misses the tolerance.
    may_give_up = False
    # Whether a sweep gets the residuals in float32, where that is precise enough.
    rounds_residuals = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.usable = np.flatnonzero(np.isfinite(problem.penalties))
        matrix = problem.matrix
        self._residual_bytes = problem.n_responses * residual_bytes(
            matrix.shape[0], problem.groups, matrix.layout.feature_bounds, matrix.budget.threads
        )

    @property
    def is_slow(self) -> bool:
        return False

    @abstractmethod
    def working_set(self, state: PathState, needed: np.ndarray) -> np.ndarray | None:
        """The needed groups and the likely ones. None if the solver has no room for them."""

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

    def _within_sweep(self, wanted: int, repairs: int) -> int:
        return max(min(wanted, self._most_swept(repairs)), 0 if repairs else 1)

    def _most_swept(self, repairs: int) -> int:
        """The new λ values that a sweep has room for. Each fit may add a forecast to them."""
        residuals = self._sweep_room() // self._residual_bytes
        return (residuals - repairs) // len(self.problem.losses) - 1

    def _sweep_room(self) -> int:
        return self.problem.matrix.budget.residuals


class DescentPlan(Plan):
    solver: WorkingSetSolver

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.solver = WorkingSetSolver(problem)

    def working_set(self, state: PathState, needed: np.ndarray) -> np.ndarray | None:
        problem = self.problem
        if self.solver.holds(self.usable):
            return self.usable
        memory = (1 - COPY_SHARE) * problem.matrix.working_room() - state.held_bytes()
        threads = min(problem.matrix.budget.threads, len(problem.losses))
        memory -= _THREAD_SAMPLE_BYTES * len(problem.losses[0].data.y) * threads
        return choose_working_set(problem, needed, state.priority, memory)


class StreamingPlan(Plan):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.solver = ProximalSolver(problem)

    def working_set(self, state: PathState, needed: np.ndarray) -> np.ndarray | None:
        return choose_working_set(self.problem, needed, state.priority, None)


class GramPlan(Plan):
    """One working set, the outlook, serves as many rounds as its λ values take to verify."""

    solver: GramSolver
    rounds_residuals = True

    def __init__(self, problem: Problem, null: Solved, may_give_up: bool) -> None:
        super().__init__(problem)
        self.solver, self.may_give_up = GramSolver(problem, null, may_give_up), may_give_up
        self._outlook = Outlook(np.empty(0, np.int64), end=0, margins=np.empty(0))
        self._has_forecast = False

    @property
    def is_slow(self) -> bool:
        return self.solver.is_slow

    def working_set(self, state: PathState, needed: np.ndarray) -> np.ndarray:
        if self.solver.takes_everything:
            return self.usable
        if not self._outlook_holds(state):
            end = min(state.end, state.frontier + self._outlook_length(state))
            self._outlook = look_ahead(self.problem, state, needed, end, self._has_forecast)
        return self._outlook.groups

    def stretch(self, state: PathState, repairs: int) -> int:
        if self.solver.takes_everything:
            return self._outlook_length(state)
        if self._outlook_holds(state):
            return self._within_sweep(self._outlook.end - state.frontier, repairs)
        return self._within_sweep(self._outlook_length(state), repairs)

    def loaded_stretch(self, state: PathState, repairs: int) -> int:
        stretch = self.stretch(state, repairs)  # the columns may have left less room
        if self.solver.takes_everything:
            return stretch
        return min(stretch, self._outlook.end - state.frontier)

    def next_forecast(self, state: PathState) -> int:
        self._has_forecast = self._outlook.end <= state.frontier < state.end
        return self._outlook_length(state) if self._has_forecast else 0

    def margins(self, positions: np.ndarray) -> np.ndarray:
        return self._outlook.margins[positions]

    def _outlook_holds(self, state: PathState) -> bool:
        """Whether the working set was chosen for λ values still to come, and has not failed."""
        return state.frontier < self._outlook.end and not any(map(len, state.unverified()))

    def _outlook_length(self, state: PathState) -> int:
        return self.solver.stretch(state, max(self._most_swept(0), 1))

    def _sweep_room(self) -> int:
        return super()._sweep_room() + self.solver.columns.spare_bytes
