"""The path loop: screen, solve a stretch of λ values for every fold, verify with one sweep.

At each λ, every fit minimizes ``loss(η) + λ Σ_g w_g ‖γ_g‖``. A solver does so on a working set of
groups, with the others at zero. That is the optimum of the whole problem if each group outside has

    score_g = ‖Z_gᵀ r‖ / (λ w_g) ≤ 1 ,

where r is minus the loss's gradient in η. One sweep computes these scores for a whole stretch, as
in the batch screening of Qian et al. (2020). Solutions that fail are repaired in the next round.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from bigpen.data.group_index import union
from bigpen.data.progress import Progress
from bigpen.engine.passes.sweep import Membership, Scores, Sweep, side_by_side
from bigpen.solvers.gram.solver import is_dense, suits_gram
from bigpen.solvers.plans import DescentPlan, GramPlan, Plan, StreamingPlan
from bigpen.solvers.problem import Problem, Run, Solution, Solved
from bigpen.solvers.review import Candidate, HeldOut, Review
from bigpen.solvers.screening import with_violators
from bigpen.solvers.state import PathState
from bigpen.solvers.unpenalized import fit_unpenalized
from bigpen.solvers.working_set import WorkingSetSolver

logger = logging.getLogger("bigpen")

# Half of the tolerance is left for a sweep's rounding, and groups outside get the other half.
_ROUNDING_SHARE = 0.5
# How far a sweep over hard calls may overstate a score: at least, when it finds λ_max, and in a
# forecast.
_LEAST_MARGIN, _NO_MARGIN, _FORECAST_MARGIN = 0.015, 1e-13, 0.5
# A forecast extrapolates from the last solution and the one this many before it.
_FORECAST_BASE = 3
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
    def __init__(self, problem: Problem, streaming: bool = False) -> None:
        self.problem, self.sweeps = problem, 0
        self.plan: Plan = StreamingPlan(problem) if streaming else DescentPlan(problem)
        self.membership = Membership.of(problem.groups, problem.units)

    @property
    def name(self) -> str:
        return self.plan.solver.name

    def null_models(self) -> NullModels:
        """Fit the unpenalized columns, and find λ_max with the first sweep."""
        problem = self.problem
        solved = [fit_unpenalized(loss, problem.free) for loss in problem.losses]
        self._null = solved[0]
        self._residual_size = size = problem.losses[0].residual_size(self._null.residual) or 1.0
        residuals = side_by_side([null.residual / size for null in solved], problem.n_responses)
        top, scores = self._null_scores(residuals)
        solutions = [null.solution._replace(lam=top * size) for null in solved]
        if isinstance(self.plan, DescentPlan) and suits_gram(problem):
            self.plan = GramPlan(problem, self._null, may_give_up=True)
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
        self.plan.solver.release()
        self.problem.matrix.release()

    def _round(
        self, state: PathState, held_out: HeldOut | None, tick: Callable[[int], None]
    ) -> None:
        problem, failed = self.problem, state.unverified()
        repairs = sum(map(len, failed))
        new = range(state.frontier, state.end)[: self.plan.stretch(state, repairs)]
        behind = range(max(state.frontier - 2, -1), state.frontier)
        positions = [np.array([*old, *new], int) for old in failed]
        starts = [
            known[k]
            for known, old in zip(state.solutions, failed, strict=True)
            for k in [*old, *behind]
        ]
        groups = self._screen(state, union(*(start.groups for start in starts)), positions)
        least_lambda = state.lambdas[np.concatenate(positions).max()]
        plan = self.plan
        plan.solver.load(groups, least_lambda)
        new = new[: plan.loaded_stretch(state, repairs)]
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
        results = plan.solver.solve(runs, review, tick)
        state.frontier += len(new)
        for run, candidates in zip(runs, results, strict=True):
            solutions = (candidate.solution for candidate in candidates)
            state.solutions[run.fit].update(
                zip(positions[run.fit].tolist(), solutions, strict=True)
            )
        outside = iter(self._verify(state, groups, runs, results, np.concatenate(positions)))

        gives_up = plan.may_give_up and plan.is_slow
        for run, candidates in zip(runs, results, strict=True):
            for k, candidate in zip(positions[run.fit].tolist(), candidates, strict=True):
                solution, excess = candidate.solution, next(outside) - 1
                kkt = state.kkt[run.fit, k] = max(solution.kkt, excess)
                state.solutions[run.fit][k] = solution._replace(kkt=kkt)
                allowed = (1 - _ROUNDING_SHARE) * problem.tol
                if solution.kkt > problem.tol and plan.may_give_up:
                    gives_up, allowed = True, -np.inf
                elif solution.kkt > problem.tol:  # it would not reach it on more groups either
                    allowed = solution.kkt
                state.verified[run.fit, k] = excess <= allowed
            self._record(state, run.fit, positions[run.fit], candidates, review)
        if gives_up:
            self.plan = DescentPlan(problem)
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
        refits = self.plan.solver.refit(fit, solutions, share, tol)
        missed = [k for k, solved in enumerate(refits) if solved.solution.kkt > tol]
        if missed and self.plan.may_give_up:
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
        groups = self.plan.working_set(state, needed)
        if groups is not None:
            return groups
        if is_dense(self.problem):
            self.plan = GramPlan(self.problem, self._null, may_give_up=False)
        else:
            logger.warning(
                "From λ = %.4g on, the active columns do not fit the memory budget. Moving to "
                "the streaming solver (proximal gradient), which reads them in each step.",
                state.lambdas[np.argmin(state.verified.all(axis=0))],
            )
            self.plan = StreamingPlan(self.problem)
        groups = self.plan.working_set(state, needed)
        assert groups is not None  # these solvers need no room for the columns
        return groups

    def _sweep_error(self) -> float:
        return _ROUNDING_SHARE * self.problem.tol * self.problem.least_penalty

    def _residual_type(self, groups: np.ndarray, least_lambda: float) -> type | None:
        """The type that residuals are kept in for the sweep, or None if no group is outside."""
        if len(groups) == len(self.plan.usable):
            return None
        size = self._residual_size * self.problem.scaling.largest_sd / least_lambda
        is_precise = 8 * np.finfo(np.float32).eps * size <= self._sweep_error()
        return np.float32 if is_precise and self.plan.rounds_residuals else np.float64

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
        if len(groups) == len(self.plan.usable):
            return np.zeros(count)
        rows = [candidate.residual for run in results for candidate in run]
        if length := self.plan.next_forecast(state):
            # Residuals extrapolated to the end of the next stretch tell which groups it needs.
            ahead = state.lambdas[min(state.end, state.frontier + length) - 1]
            rows += [_forecast(run, ahead) for run in results]
            fits += [run.fit for run in runs]
            bands.append(slice(count, None))
        margins = np.full(len(fits), _FORECAST_MARGIN)
        margins[:count] = np.maximum(self.plan.margins(positions), _LEAST_MARGIN)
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
