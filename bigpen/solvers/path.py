"""The path loop: screen, solve a stretch of λ values for every fold, verify with one sweep.

At each λ, every fit minimizes ``loss(η) + λ Σ_g w_g ‖γ_g‖``. A solver does so on a working set of
groups, with the others at zero. That is the optimum of the whole problem if each group outside has

    score_g = ‖Z_gᵀ r‖ / (λ w_g) ≤ 1 ,

where r is minus the loss's gradient in η, and Z and w have the fit's own scales and weights. One
sweep computes these scores for a whole stretch, as in the batch screening of Qian et al. (2020).
Solutions that fail are repaired in the next round.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from bigpen.data.group_index import union
from bigpen.data.progress import Progress
from bigpen.engine.passes.sweep import ByResidual, Membership, Scores, Sweep, side_by_side
from bigpen.solvers.choose import PROXIMAL, Facts
from bigpen.solvers.plans import Plan, plan_for
from bigpen.solvers.problem import Problem, Run, Solution, Solved
from bigpen.solvers.review import Candidate, HeldOut, Review
from bigpen.solvers.state import PathState
from bigpen.solvers.unpenalized import fit_unpenalized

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
    ratio: float | None = None  # of the last λ to the first, if not that of the lasso


@dataclass
class SweepInput:
    residuals: np.ndarray  # from `side_by_side`, each over its λ; the sweep takes them over
    fits: np.ndarray  # whose each residual is
    margins: np.ndarray  # per residual: how far a sweep over hard calls may overstate its scores
    error: float  # the most that rounding may add to a gradient
    working_set: np.ndarray
    bands: list[slice]  # the residuals to verify, and then any forecasts


class PathSolver:
    plan: Plan  # from `null_models` on
    advice_if_none_enters = ""

    def __init__(self, problem: Problem, requested: str = "auto") -> None:
        """`requested` is the keyword `solver`."""
        self.problem, self.sweeps = problem, 0
        n, p = problem.matrix.shape
        self._facts = Facts(
            n_samples=n,
            n_features=p,
            is_sparse=not problem.matrix.storage.has_few_zeros,
            has_zero_sums=problem.n_pools > 0,
            are_genotypes=problem.matrix.storage.are_genotypes,
            is_lasso=problem.groups.is_lasso and problem.is_convex and problem.n_responses == 1,
            requested=requested,
        )
        self.membership = Membership.of(problem.groups, problem.units)

    @property
    def name(self) -> str:
        """Of the solver that fit 0 had last."""
        return self.plan.name

    def null_models(self) -> NullModels:
        """Fit the unpenalized columns, and find λ_max with the first sweep."""
        problem = self.problem
        solved = [fit_unpenalized(loss, problem.free) for loss in problem.losses]
        self._null = solved[0]
        self._residual_size = size = problem.losses[0].residual_size(self._null.residual) or 1.0
        residuals = side_by_side([null.residual / size for null in solved], problem.n_responses)
        top, scores = self._null_scores(residuals)
        solutions = [null.solution._replace(lam=top * size) for null in solved]
        self.plan = plan_for(problem, self._facts, self._null)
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
        with Progress("Fitting", fits * state.end, fits * state.frontier, "λ", fits) as progress:
            while not state.verified[:, : state.end].all():
                self._round(state, held_out, progress.advance)
                state.set_end(end(state))
                state.forget()
                if save is not None:
                    save(state)
                progress.show(fits * state.end, describe)

    def release(self) -> None:
        """Let go of the working set."""
        self.plan.release()

    def _round(
        self, state: PathState, held_out: HeldOut | None, tick: Callable[[int], None]
    ) -> None:
        problem, failed = self.problem, state.unverified()
        if self.plan.is_slow:
            self.plan = plan_for(problem, replace(self._facts, gram_is_slow=True), self._null)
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
        plan.load(groups, least_lambda)
        new = new[: plan.loaded_stretch(state, repairs)]
        positions = [np.array([*old, *new], int) for old in failed]
        runs = [
            Run(
                fit=fit,
                lambdas=state.lambdas[ks],
                starts=[known.get(k) for k in ks],
                behind=[known[k] for k in behind],
                tol=problem.tol,
            )
            for fit, (ks, known) in enumerate(zip(positions, state.solutions, strict=True))
            if len(ks)
        ]
        review = Review(
            held_out=held_out,
            keeps_link=len(state.link) > 0,
            residual_type=self._residual_type(groups, least_lambda),
            is_final=problem.relax == 1,
        )
        results = plan.solve(state, runs, review, tick)
        state.frontier += len(new)
        for run, candidates in zip(runs, results, strict=True):
            solutions = (candidate.solution for candidate in candidates)
            state.solutions[run.fit].update(
                zip(positions[run.fit].tolist(), solutions, strict=True)
            )
        outside = iter(self._verify(state, groups, runs, results, np.concatenate(positions)))

        for run, candidates in zip(runs, results, strict=True):
            for k, candidate in zip(positions[run.fit].tolist(), candidates, strict=True):
                solution, excess = candidate.solution, next(outside) - 1
                kkt = state.kkt[run.fit, k] = max(solution.kkt, excess)
                state.solutions[run.fit][k] = solution._replace(kkt=kkt)
                state.sizes[run.fit, k] = count_selected(problem, solution)
                allowed = (1 - _ROUNDING_SHARE) * problem.tol
                if solution.kkt > problem.tol:  # it would not reach it on more groups either
                    allowed = solution.kkt
                state.verified[run.fit, k] = excess <= allowed
            if review.is_final:
                record_candidates(state, run.fit, positions[run.fit], candidates, held_out)
        if not review.is_final:
            self._refit(state, positions, replace(review, residual_type=None, is_final=True))
        redo = sum(map(len, state.unverified()))
        logger.debug("%d groups to λ number %d; %d failed", len(groups), state.frontier, redo)

    def _refit(self, state: PathState, positions: list[np.ndarray], review: Review) -> None:
        """Solve again on each verified solution's nonzero features, at a share of its λ.

        To a solver that is a repair, under a weighting that keeps all other features out.
        """
        problem = self.problem
        # Without a penalty, a gradient is judged against the λ that chose the features.
        share, unit = (problem.relax, 1.0) if problem.relax else (_NO_PENALTY, _NO_PENALTY)
        positions = [ks[state.verified[fit, ks]] for fit, ks in enumerate(positions)]
        runs = [
            Run(
                fit=fit,
                lambdas=share * state.lambdas[ks],
                starts=[known[k]._replace(lam=share * state.lambdas[k]) for k in ks],
                behind=[],
                tol=problem.tol / unit,
                is_refit=True,
            )
            for fit, (ks, known) in enumerate(zip(positions, state.solutions, strict=True))
            if len(ks)
        ]
        if not runs:
            return
        results = self.plan.solve(state, runs, review, lambda _: None)
        for run, candidates in zip(runs, results, strict=True):
            for k, candidate in zip(positions[run.fit].tolist(), candidates, strict=True):
                state.kkt[run.fit, k] = max(state.kkt[run.fit, k], unit * candidate.solution.kkt)
                if run.fit == 0:
                    state.refits[k] = candidate.solution._replace(lam=state.lambdas[k])
            record_candidates(state, run.fit, positions[run.fit], candidates, review.held_out)

    def _screen(
        self, state: PathState, needed: np.ndarray, positions: list[np.ndarray]
    ) -> np.ndarray:
        """The working set for these positions of each fit. It may call for another solver."""
        groups = self.plan.working_set(state, needed)
        if groups is not None:
            return groups
        self.plan = plan_for(self.problem, replace(self._facts, columns_fit=False), self._null)
        solver, reason = self.plan.choice
        lam = state.lambdas[np.argmin(state.verified.all(axis=0))]
        if solver == PROXIMAL:
            logger.warning(
                "From λ = %.4g on, %s. Moving to the streaming solver (proximal gradient), which "
                "reads them in each step.",
                lam,
                reason,
            )
        else:
            logger.info("From λ = %.4g on, %s. Moving to the %s solver.", lam, reason, solver)
        groups = self.plan.working_set(state, needed)
        assert groups is not None  # these solvers need not hold the columns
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
            ahead = state.lambda_ahead(length)
            rows += [_forecast(run, ahead) for run in results]
            fits += [run.fit for run in runs]
            bands.append(slice(count, None))
        margins = np.full(len(fits), _FORECAST_MARGIN)
        margins[:count] = np.maximum(self.plan.margins(positions), _LEAST_MARGIN)
        residuals = side_by_side(rows, self.problem.n_responses)
        given = SweepInput(residuals, np.array(fits), margins, self._sweep_error(), groups, bands)
        del rows, residuals
        for candidate in (candidate for run in results for candidate in run):
            candidate.residual = np.empty(0)  # the sweep needs the memory
        scores = self._sweep(given)
        is_repair = any(start for run in runs for start in run.starts)
        state.note_scores(scores.by_group, is_repair)
        return scores.outside[:count]

    def _sweep(self, given: SweepInput) -> Scores:
        return self.problem.matrix.reduce(self._prepared(Sweep, given))

    def _prepared(self, kind: type[S], given: SweepInput) -> S:
        problem = self.problem
        self.sweeps += 1
        own = [problem.weightings[fit] for fit in given.fits]
        membership = replace(
            self.membership,
            own_weights=ByResidual.of([weighting.weights for weighting in own]),
            own_scales=ByResidual.of([weighting.scales for weighting in own] * problem.n_responses),
        )
        sweep = kind(
            problem.scaling,
            given.residuals,
            given.error,
            problem.matrix.device,
            membership=membership,
            working_set=given.working_set,
            bands=given.bands,
            n_responses=problem.n_responses,
        )
        given.residuals = np.empty(0)
        if problem.matrix.storage.multiplies_bytes:
            unit = problem.scaling.largest_sd / problem.least_penalty
            sweep.use_digits(given.fits, given.margins, unit, problem.matrix.budget.threads)
        return sweep


def count_selected(problem: Problem, solution: Solution) -> int:
    """The penalized features that are not zero."""
    if problem.groups.is_lasso and problem.n_responses == 1:
        return int(np.count_nonzero(solution.gamma))
    is_nonzero = solution.gamma.reshape(-1, problem.n_responses).any(axis=1)
    return len(union(problem.groups.members_of(solution.groups)[is_nonzero]))


def record_candidates(
    state: PathState,
    fit: int,
    positions: np.ndarray,
    candidates: list[Candidate],
    held_out: HeldOut | None,
) -> None:
    """Keep the scores and predictions of solutions, or of their refits.

    Those of a solution that failed are close to final, and tell whether the path should go on.
    """
    for k, candidate in zip(positions.tolist(), candidates, strict=True):
        if candidate.link is not None:
            state.link[k] = candidate.link
        if held_out is not None:
            held_out.record(state, fit, k, candidate)


def _forecast(run: list[Candidate], lam: float) -> np.ndarray:
    """The residual over λ, on the straight line through two of a run's residuals."""
    last, earlier = run[-1], run[max(len(run) - 1 - _FORECAST_BASE, 0)]
    last_lambda, earlier_lambda = last.solution.lam, earlier.solution.lam
    span = earlier_lambda - last_lambda
    stride = (last_lambda - lam) / span if span > 0 else 0.0
    shares = float((1 + stride) * last_lambda / lam), float(stride * earlier_lambda / lam)
    return shares[0] * last.residual - shares[1] * earlier.residual
