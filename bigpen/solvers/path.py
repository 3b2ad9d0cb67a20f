"""The path loop: screen, solve a stretch of λ values for every fold, verify with one sweep.

At each λ, every fit minimizes ``loss(η) + λ Σ_g w_g ‖γ_g‖``. A solver does so on a working set of
groups, with the others at zero. That is the optimum of the whole problem if each group outside has

    score_g = ‖Z_gᵀ r‖ / (λ w_g) ≤ 1 ,

where r is minus the loss's gradient in η. One sweep computes these scores for a whole stretch, as
in the batch screening of Qian et al. (2020). Solutions that fail are repaired in the next round.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from bigpen.data.group_index import union
from bigpen.data.progress import Progress
from bigpen.engine.passes.sweep import Membership, Scores, Sweep, residual_bytes, side_by_side
from bigpen.solvers.gram.solver import GramSolver, is_dense, suits_gram
from bigpen.solvers.problem import Problem, Run, Solution, Solved
from bigpen.solvers.proximal import ProximalSolver
from bigpen.solvers.review import Candidate, HeldOut, Review
from bigpen.solvers.screening import Outlook, choose_working_set, look_ahead, with_violators
from bigpen.solvers.state import PathState
from bigpen.solvers.unpenalized import fit_unpenalized
from bigpen.solvers.working_set import COPY_SHARE, WorkingSetSolver

logger = logging.getLogger("bigpen")

# A path is solved in about this many stretches. Longer ones are screened too poorly.
_STRETCHES, _SHORTEST_STRETCH = 5, 10
# Half of the tolerance is left for a sweep's rounding, and groups outside get the other half.
_ROUNDING_SHARE = 0.5
# How far a sweep over hard calls may overstate a score: at least, when it finds λ_max, and in a
# forecast.
_LEAST_MARGIN, _NO_MARGIN, _FORECAST_MARGIN = 0.015, 1e-13, 0.5
# A forecast extrapolates from the last solution and the one this many before it.
_FORECAST_BASE = 3
# What each thread of the working-set solver holds per sample: mostly the η of its last epochs.
_THREAD_SAMPLE_BYTES = 192
# The share of λ that stands for no penalty in a refit.
_NO_PENALTY = 1e-12

S = TypeVar("S", bound=Sweep)


@dataclass(frozen=True)
class NullModels:
    """Every fit with only its unpenalized columns."""

    solutions: list[Solution]
    whole: Solved  # that of all samples
    lambda_max: float
    priority: np.ndarray


@dataclass
class SweepInput:
    residuals: np.ndarray  # from `side_by_side`, each over its λ; the sweep takes them over
    fits: np.ndarray  # whose each residual is
    margins: np.ndarray  # per residual: how far a sweep over hard calls may overstate its scores
    error: float  # the most that rounding may add to a gradient
    working_set: np.ndarray
    bands: list[slice]  # the residuals to verify, and then any forecasts


class PathSolver:
    solver: WorkingSetSolver | GramSolver | ProximalSolver

    def __init__(self, problem: Problem, streaming: bool = False) -> None:
        self.problem, self.sweeps = problem, 0
        self.solver = (ProximalSolver if streaming else WorkingSetSolver)(problem)
        self.membership = Membership.of(problem.groups, problem.units)
        self._usable = np.flatnonzero(np.isfinite(problem.penalties))
        self._outlook: Outlook | None = None  # only the Gram solver screens by one
        self._has_forecast = False
        matrix = problem.matrix
        self._residual_bytes = problem.n_responses * residual_bytes(
            matrix.shape[0], problem.groups, matrix.layout.feature_bounds, matrix.budget.threads
        )

    @property
    def name(self) -> str:
        return self.solver.name

    def null_models(self) -> NullModels:
        """Fit the unpenalized columns, and find λ_max with the first sweep."""
        problem = self.problem
        solved = [fit_unpenalized(loss, problem.free) for loss in problem.losses]
        self._null = solved[0]
        self._residual_size = size = problem.losses[0].residual_size(self._null.residual) or 1.0
        residuals = side_by_side([null.residual / size for null in solved], problem.n_responses)
        top, scores = self._null_scores(residuals)
        solutions = [null.solution._replace(lam=top * size) for null in solved]
        if isinstance(self.solver, WorkingSetSolver) and suits_gram(problem):
            self.solver = GramSolver(problem, self._null, may_give_up=True)
        return NullModels(solutions, self._null, top * size, scores / (top or 1.0))

    def _null_scores(self, residuals: np.ndarray) -> tuple[float, np.ndarray]:
        """The top score of the first residual, and each group's highest score."""
        fits, nothing = np.arange(len(self.problem.losses)), np.empty(0, np.int64)
        margins = np.full(len(fits), _NO_MARGIN)
        scores = self._sweep(
            SweepInput(residuals, fits, margins, 1e-9, nothing, [slice(len(fits))])
        )
        return float(scores.outside[0]), scores.by_group[0]

    def follow(
        self,
        state: PathState,
        held_out: HeldOut | None,
        end: Callable[[PathState], int],
        save: Callable[[PathState], None] | None = None,
        describe: Callable[[], str] | None = None,
    ) -> None:
        """Bring the state to the end of the path.

        `end` says after each round how long the path should be, and `describe` how far it is.
        """
        fits = len(self.problem.losses)
        state.set_end(end(state))
        with Progress("Fitting", fits * state.end, fits * state.frontier, "λ") as progress:
            while not state.verified[:, : state.end].all():
                self._round(state, held_out, progress.advance)
                state.set_end(end(state))
                state.forget()
                if save is not None:
                    save(state)
                progress.show(fits * state.end, describe)

    def release(self) -> None:
        """Let go of the working set and of the kept blocks."""
        self.solver.release()
        self.problem.matrix.release()

    def _round(
        self, state: PathState, held_out: HeldOut | None, tick: Callable[[int], None]
    ) -> None:
        problem, failed = self.problem, state.unverified()
        repairs = sum(map(len, failed))
        new = range(state.frontier, min(state.end, state.frontier + self._stretch(state, repairs)))
        behind = range(max(state.frontier - 2, -1), state.frontier)
        positions = [np.array([*old, *new], int) for old in failed]
        starts = [
            known[k]
            for known, old in zip(state.solutions, failed, strict=True)
            for k in [*old, *behind]
        ]
        groups = self._screen(state, union(*(start.groups for start in starts)), positions)
        least_lambda = state.lambdas[np.concatenate(positions).max()]
        self.solver.load(groups, least_lambda)
        if self._outlook is not None:  # the solver, or the room that it leaves, may have changed
            new = new[: min(self._outlook.end - new.start, self._stretch(state, repairs))]
            positions = [np.array([*old, *new], int) for old in failed]
        runs = [
            Run(fit, state.lambdas[ks], [known.get(k) for k in ks], [known[k] for k in behind])
            for fit, (ks, known) in enumerate(zip(positions, state.solutions, strict=True))
            if len(ks)
        ]
        review = Review(
            held_out=held_out,
            keeps_link=len(state.link) > 0,
            residual_type=self._residual_type(groups, least_lambda),
            is_final=problem.relax == 1,
        )
        results = self.solver.solve(runs, review, tick)
        state.frontier += len(new)
        for run, candidates in zip(runs, results, strict=True):
            solutions = (candidate.solution for candidate in candidates)
            state.solutions[run.fit].update(
                zip(positions[run.fit].tolist(), solutions, strict=True)
            )
        outside = iter(self._verify(state, groups, runs, results, np.concatenate(positions)))

        may_give_up = isinstance(self.solver, GramSolver) and self.solver.may_give_up
        gives_up = isinstance(self.solver, GramSolver) and may_give_up and self.solver.is_slow
        for run, candidates in zip(runs, results, strict=True):
            for k, candidate in zip(positions[run.fit].tolist(), candidates, strict=True):
                solution, excess = candidate.solution, next(outside) - 1
                kkt = state.kkt[run.fit, k] = max(solution.kkt, excess)
                state.solutions[run.fit][k] = solution._replace(kkt=kkt)
                allowed = (1 - _ROUNDING_SHARE) * problem.tol
                if solution.kkt > problem.tol and may_give_up:
                    gives_up, allowed = True, -np.inf
                elif solution.kkt > problem.tol:  # it would not reach it on more groups either
                    allowed = solution.kkt
                state.verified[run.fit, k] = excess <= allowed
            self._record(state, run.fit, positions[run.fit], candidates, review)
        if gives_up:
            self.solver, self._outlook = WorkingSetSolver(problem), None
        redo = sum(map(len, state.unverified()))
        logger.debug("%d groups to λ number %d; %d failed", len(groups), state.frontier, redo)

    def _record(
        self,
        state: PathState,
        fit: int,
        positions: np.ndarray,
        candidates: list[Candidate],
        review: Review,
    ) -> None:
        """Keep the scores and predictions of the solutions, or of the verified ones' refits.

        Those of a solution that failed are close to final, and tell whether the path should go on.
        """
        problem = self.problem
        if problem.relax < 1:
            positions = positions[state.verified[fit, positions]]
            # Without a penalty, a gradient is judged against the λ that chose the features.
            share, unit = (problem.relax, 1.0) if problem.relax else (_NO_PENALTY, _NO_PENALTY)
            solutions = [state.solutions[fit][k] for k in positions]
            refits = self._refit(fit, solutions, share, problem.tol / unit)
            review = replace(review, residual_type=None, is_final=True)
            candidates = [review(fit, solved) for solved in refits]
            for k, solved in zip(positions.tolist(), refits, strict=True):
                state.kkt[fit, k] = max(state.kkt[fit, k], unit * solved.solution.kkt)
                if fit == 0:
                    state.refits[k] = solved.solution._replace(lam=state.lambdas[k])
        for k, candidate in zip(positions.tolist(), candidates, strict=True):
            if candidate.link is not None:
                state.link[k] = candidate.link
            if review.held_out is not None:
                review.held_out.record(state, fit, k, candidate)

    def _refit(self, fit: int, solutions: list[Solution], share: float, tol: float) -> list[Solved]:
        refits = self.solver.refit(fit, solutions, share, tol)
        missed = [k for k, solved in enumerate(refits) if solved.solution.kkt > tol]
        if missed and isinstance(self.solver, GramSolver) and self.solver.may_give_up:
            # Without a penalty the classes may be separated, which takes real Newton steps.
            solver, starts = WorkingSetSolver(self.problem), [solutions[k] for k in missed]
            solver.load(union(*(start.groups for start in starts)), starts[-1].lam)
            for k, solved in zip(missed, solver.refit(fit, starts, share, tol), strict=True):
                refits[k] = solved
        return refits

    def _screen(
        self, state: PathState, needed: np.ndarray, positions: list[np.ndarray]
    ) -> np.ndarray:
        """The working set for these positions of each fit. It may call for another solver."""
        problem, usable = self.problem, self._usable
        if isinstance(self.solver, WorkingSetSolver):
            if self.solver.holds(usable):
                return usable
            memory = (1 - COPY_SHARE) * problem.matrix.working_room() - state.held_bytes()
            threads = min(problem.matrix.budget.threads, len(problem.losses))
            memory -= _THREAD_SAMPLE_BYTES * len(problem.losses[0].data.y) * threads
            groups = choose_working_set(problem, needed, state.priority, memory)
            if groups is not None:
                return groups
            if is_dense(problem):
                self.solver = GramSolver(problem, self._null, may_give_up=False)
                self._has_forecast = False  # it was for a stretch of another length
            else:
                logger.warning(
                    "From λ = %.4g on, the active columns do not fit the memory budget. Moving to "
                    "the streaming solver (proximal gradient), which reads them in each step.",
                    state.lambdas[np.argmin(state.verified.all(axis=0))],
                )
                self.solver = ProximalSolver(problem)
        if isinstance(self.solver, GramSolver):
            if self.solver.takes_everything:
                return usable
            if not self._outlook_holds(state):
                end = min(state.end, state.frontier + self._longest_stretch(state))
                self._outlook = look_ahead(problem, state, needed, end, self._has_forecast)
            assert self._outlook is not None
            return self._outlook.groups
        groups = choose_working_set(problem, needed, state.priority, None)
        assert groups is not None
        return groups

    def _outlook_holds(self, state: PathState) -> bool:
        """Whether the working set was chosen for λ values still to come, and has not failed."""
        if self._outlook is None or any(map(len, state.unverified())):
            return False
        return state.frontier < self._outlook.end

    def _longest_stretch(self, state: PathState) -> int:
        """The λ values that one working set is chosen for."""
        if isinstance(self.solver, GramSolver):
            return self.solver.stretch(state, max(self._most_swept(0), 1))
        return max(math.ceil(len(state.lambdas) / _STRETCHES), _SHORTEST_STRETCH)

    def _stretch(self, state: PathState, repairs: int) -> int:
        """How many new λ values a round takes on."""
        wanted = self._longest_stretch(state)
        if isinstance(self.solver, GramSolver) and self.solver.takes_everything:
            return wanted
        if self._outlook and self._outlook_holds(state):
            wanted = self._outlook.end - state.frontier
        return max(min(wanted, self._most_swept(repairs)), 0 if repairs else 1)

    def _most_swept(self, repairs: int) -> int:
        """The new λ values that a sweep has room for. Each fit may add a forecast to them."""
        room = self.problem.matrix.budget.residuals
        if isinstance(self.solver, GramSolver):
            room += self.solver.columns.spare_bytes
        return (room // self._residual_bytes - repairs) // len(self.problem.losses) - 1

    def _sweep_error(self) -> float:
        return _ROUNDING_SHARE * self.problem.tol * self.problem.least_penalty

    def _residual_type(self, groups: np.ndarray, least_lambda: float) -> type | None:
        """The type that residuals are kept in for the sweep, or None if no group is outside."""
        if len(groups) == len(self._usable):
            return None
        size = self._residual_size * self.problem.scaling.largest_sd / least_lambda
        is_precise = 8 * np.finfo(np.float32).eps * size <= self._sweep_error()
        is_single = is_precise and isinstance(self.solver, GramSolver)
        return np.float32 if is_single else np.float64

    def _verify(
        self,
        state: PathState,
        groups: np.ndarray,
        runs: list[Run],
        results: list[list[Candidate]],
        positions: np.ndarray,
    ) -> np.ndarray:
        """The highest score outside the working set for each result. Also sets the priorities."""
        fits = [run.fit for run in runs for _ in run.lambdas]
        count, bands = len(fits), [slice(len(fits))]
        if len(groups) == len(self._usable):
            return np.zeros(count)
        rows = [candidate.residual for run in results for candidate in run]
        outlook = self._outlook
        self._has_forecast = (outlook.end if outlook else 0) <= state.frontier < state.end
        if self._has_forecast:
            # Residuals extrapolated to the end of the next stretch tell which groups it needs.
            length = self._longest_stretch(state) if outlook else self._stretch(state, 0)
            ahead = state.lambdas[min(state.end, state.frontier + length) - 1]
            rows += [_forecast(run, ahead) for run in results]
            fits += [run.fit for run in runs]
            bands.append(slice(count, None))
        margins = np.full(len(fits), _FORECAST_MARGIN)
        margins[:count] = np.maximum(outlook.margins[positions] if outlook else 0, _LEAST_MARGIN)
        residuals = side_by_side(rows, self.problem.n_responses)
        given = SweepInput(residuals, np.array(fits), margins, self._sweep_error(), groups, bands)
        del rows, residuals
        for candidate in (candidate for run in results for candidate in run):
            candidate.residual = np.empty(0)  # room for the sweep
        scores = self._sweep(given)
        is_repair = any(start for run in runs for start in run.starts)
        state.priority = with_violators(scores.by_group, state.priority if is_repair else None)
        return scores.outside[:count]

    def _sweep(self, given: SweepInput) -> Scores:
        return self.problem.matrix.reduce(self._prepared(Sweep, given))

    def _prepared(self, kind: type[S], given: SweepInput) -> S:
        problem = self.problem
        self.sweeps += 1
        sweep = kind(
            problem.scaling,
            given.residuals,
            given.error,
            problem.matrix.device,
            membership=self.membership,
            working_set=given.working_set,
            bands=given.bands,
            n_responses=problem.n_responses,
        )
        given.residuals = np.empty(0)
        if problem.scaling.moments.is_packed.any():
            unit = problem.scaling.largest_sd / problem.least_penalty
            sweep.use_digits(given.fits, given.margins, unit, problem.matrix.budget.threads)
        return sweep


def _forecast(run: list[Candidate], lam: float) -> np.ndarray:
    """The residual over λ, on the straight line through two of a run's residuals."""
    last, earlier = run[-1], run[max(len(run) - 1 - _FORECAST_BASE, 0)]
    last_lambda, earlier_lambda = last.solution.lam, earlier.solution.lam
    span = earlier_lambda - last_lambda
    stride = (last_lambda - lam) / span if span > 0 else 0.0
    shares = float((1 + stride) * last_lambda / lam), float(stride * earlier_lambda / lam)
    return shares[0] * last.residual - shares[1] * earlier.residual
