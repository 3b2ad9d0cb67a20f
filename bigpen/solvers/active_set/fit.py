"""One fit along its λ values. It asks for each product, so that several fits can share them."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bigpen.families.base import INTERCEPT_SHARE, Loss
from bigpen.solvers.active_set.factor import Factor, new_factor
from bigpen.solvers.active_set.steps import (
    MEMORY,
    Secants,
    Steering,
    Terms,
    complete_link,
    free_derivatives,
    judge,
    propose,
    remember,
)
from bigpen.solvers.gram.job import ROUNDING_SHARE
from bigpen.solvers.problem import Run, Slots, SlotWeighting, Solution, Solved

T = TypeVar("T")
R = TypeVar("R")

# A variable joins the model's active set if it violates by this share of the tolerance.
_JOINING_SHARE = 0.3
# A column takes part in the steps if its gradient is this close to its threshold, as a share of it,
# and further by the share by which λ falls.
_LEAST_MARGIN = 0.02
# A fit gives up at a λ after this many steps that have not cut the violation by a tenth.
_PATIENCE = 60
# After so many such steps, or one that is rejected, it is cautious (see `steps`).
_STALL = 4
# The relative error of a difference of two penalties.
_PENALTY_ROUNDING = 1e-14
# The factor holds the ridge of one λ, and is made anew once λ is off by this ratio.
_RIDGE_RATIO = 1.5
# The gradients are extrapolated at most this many times the last step in λ.
_LONGEST_STRIDE = 10


class Link(NamedTuple):
    """A request for ``Zβ``."""

    beta: np.ndarray


class Products(NamedTuple):
    """A request to fill in the wanted cells of ``Zᵀr``."""

    residual: np.ndarray
    is_wanted: np.ndarray
    products: np.ndarray


Requests = Generator[Link | Products, np.ndarray, R]


@dataclass(frozen=True)
class Setting(Generic[T]):
    """What all fits on a working set share."""

    slots: Slots
    free: np.ndarray  # the unpenalized columns, without the intercept
    steering: Steering
    losses: list[Loss]
    weightings: list[SlotWeighting]
    review: Callable[[int, Solved], T]
    rounding: float  # relative error of the objective
    most_steps: int


@dataclass
class Point:
    lam: float
    beta: np.ndarray  # per column of Z, so with the fit's own scales in it
    eta: np.ndarray
    residual: np.ndarray
    neg_gradient: np.ndarray  # of the candidates, until the point is a solution
    loss: float
    curvature: float  # the sum over the samples


class Fit(Generic[T]):
    _factor: Factor

    def __init__(self, setting: Setting[T], run: Run, is_selective: bool) -> None:
        """Unless products are `is_selective`, each gives the whole gradient."""
        self.setting, self.run, self.loss = setting, run, setting.losses[run.fit]
        self.steps = self.selected = 0
        self.last_link = np.empty(0)
        self._is_selective = is_selective
        shape = MEMORY, setting.slots.width
        self._secants = Secants(
            np.empty(shape, np.float32), np.empty(shape, np.float32), np.zeros(1, np.int64)
        )
        self._remembered = 0
        self._factor_lambda = 0.0  # none is made yet
        self._weigh(setting.weightings[run.fit])

    def follow(self) -> Requests[list[T]]:
        """First the repairs, and then the new λ values."""
        run, slots = self.run, self.setting.slots
        results: list[T] = []
        repaired: dict[float, Point] = {}
        for start in filter(None, run.starts):
            if run.is_refit:
                self._weigh(slots.weighting_from(start, run, self.setting.weightings[run.fit]))
                self._factor_lambda = 0.0
            point = yield from self._solve(start.lam, [(yield from self._revisit(start))], results)
            if any(start.lam == solution.lam for solution in run.behind):
                repaired[start.lam] = point
        new, behind = run.lambdas[len(results) :].tolist(), []
        for solution in run.behind if new else []:
            behind.append(repaired.get(solution.lam) or (yield from self._revisit(solution)))
        for lam in new:
            behind = [*behind[-2:], (yield from self._solve(lam, behind, results))]
        return results

    def _weigh(self, weighting: SlotWeighting) -> None:
        """The fit's own scales move from its columns to its penalty."""
        self._scales = np.where(weighting.scales > 0, weighting.scales, 1)
        weights = np.append(np.zeros(self.setting.slots.n_free), weighting.penalties)
        weights = np.where(weighting.scales > 0, weights / self._scales, np.inf)
        ridge = weighting.penalty.ridge * np.where(np.isfinite(weights), weights / self._scales, 0)
        self._terms = Terms(weights, ridge, np.ones(len(weights), bool))
        self._has_ridge = weighting.penalty.ridge > 0

    def _revisit(self, solution: Solution) -> Requests[Point]:
        """An earlier solution, with its gradient on this working set."""
        beta = self._scales * self.setting.slots.expand(solution)
        return (yield from self._evaluate(solution.lam, beta, np.ones(len(beta), bool)))

    def _solve(self, lam: float, behind: list[Point], results: list[T]) -> Requests[Point]:
        """From the solutions at the last few λ values, or from one at this λ."""
        setting, terms, best = self.setting, self._terms, behind[-1]
        goal = (1 - ROUNDING_SHARE) * self.run.tol
        self._choose_candidates(lam, behind)
        penalty, kkt = self._judge(best, lam, is_whole=True)
        self._remember_only(behind, lam)
        is_whole = True
        least, improved_at = np.inf, 0
        damping, rejections, is_cautious = 1.0, 0, False
        for step in range(setting.most_steps):
            if kkt <= goal and not is_whole:
                kkt, is_whole = (yield from self._complete(best, lam)), True
                if kkt > goal:  # the earlier steps know nothing of the columns that took no part
                    least, improved_at = kkt, step
                    self._remember_only(behind, lam)
            if kkt <= goal or step > improved_at + _PATIENCE:
                break
            trial = self._propose(best, lam, damping, is_cautious)
            new = yield from self._evaluate(lam, trial, terms.is_candidate)
            new_penalty, new_kkt = self._judge(new, lam, is_whole=False)
            size = abs(best.loss + penalty)
            rise = new.loss - best.loss + new_penalty - penalty
            if abs(rise) <= setting.rounding * size:  # the gradients tell so small a change better
                slopes = (best.neg_gradient + new.neg_gradient) / 2
                rise = new_penalty - penalty - slopes @ (new.beta - best.beta)
            if rise < size + 1 and np.isfinite(new_kkt):
                self._remember(best, new, lam)
            else:  # the model is far off, and so would be anything that it learned from this step
                rejections += 1
            # Near the optimum the objective's changes drown in rounding, but the violation falls.
            if rise <= _PENALTY_ROUNDING * size or new_kkt < least < np.inf:
                best, penalty, kkt, is_whole = new, new_penalty, new_kkt, False
                damping, rejections = max(1.0, damping / 2), 0
                if kkt < 0.9 * least:
                    least, improved_at = kkt, step
            else:
                rejections, is_cautious = rejections + 1, True
            is_cautious |= step >= improved_at + _STALL
            if rejections > 1:
                self._remember_only([], lam)
                damping *= 2
        if not is_whole:
            kkt = yield from self._complete(best, lam)
        solution = setting.slots.solution(best.beta / self._scales, lam, best.loss, kkt)
        results.append(setting.review(self.run.fit, Solved(solution, best.eta, best.residual)))
        self.last_link, self.selected = best.eta, len(solution.groups)
        return replace(best, lam=lam)

    def _choose_candidates(self, lam: float, behind: list[Point]) -> None:
        """Those that are nonzero, or whose gradient is heading for its threshold."""
        terms, last, earlier = self._terms, behind[-1], behind[max(len(behind) - 2, 0)]
        self._margin = _LEAST_MARGIN + abs(1 - lam / last.lam)
        span = earlier.lam - last.lam
        stride = min((last.lam - lam) / span, _LONGEST_STRIDE) if span > 0 else 0.0
        forecast = last.neg_gradient + stride * (last.neg_gradient - earlier.neg_gradient)
        np.greater_equal(
            abs(forecast), (1 - self._margin) * lam * terms.weights, out=terms.is_candidate
        )
        terms.is_candidate[:] |= not self._is_selective
        for point in behind:
            terms.is_candidate[:] |= point.beta != 0
        if self._factor_lambda:
            terms.is_candidate[self.setting.slots.n_free :] |= self._factor.x != 0

    def _propose(self, point: Point, lam: float, damping: float, is_cautious: bool) -> np.ndarray:
        steering, curvature = self.setting.steering, damping * max(point.curvature, 1e-100)
        ratio = self._factor_lambda / lam
        if not ratio or (self._has_ridge and not 1 / _RIDGE_RATIO < ratio < _RIDGE_RATIO):
            self._factorize(point.beta, lam, curvature)
        self.steps += 1
        while True:
            trial, is_large_enough = propose(
                steering,
                self._factor,
                self._secants,
                self._terms,
                point.beta,
                point.neg_gradient,
                lam,
                curvature,
                _JOINING_SHARE * self.run.tol,
                self._margin,
                is_cautious,
            )
            if is_large_enough:
                return trial
            self._factorize(trial, lam, curvature)

    def _factorize(self, beta: np.ndarray, lam: float, curvature: float) -> None:
        gram, free = self.setting.steering.gram, self.setting.slots.n_free
        most = int(np.add.reduceat(beta[free:] != 0, gram.bounds[:-1], dtype=int).max())
        ridge = lam * self._terms.ridge[free:] / curvature
        capacity = min(2 * most + 128, int(np.diff(gram.bounds).max()) + most // 4)
        self._factor = new_factor(gram, beta[free:], ridge, capacity)
        self._factor_lambda = lam

    def _evaluate(self, lam: float, beta: np.ndarray, is_wanted: np.ndarray) -> Requests[Point]:
        columns, free = self.setting.free, self.setting.slots.n_free
        eta = yield Link(beta[free:])
        complete_link(eta, self.loss.data.offset, beta, columns)
        limit = INTERCEPT_SHARE * self.run.tol * lam
        loss, residual, curvature, shifts = self.loss.evaluate_shifted(eta, limit)
        beta[0] += shifts[0]
        neg_gradient = np.zeros(len(beta))
        total_curvature = free_derivatives(residual, curvature, columns, neg_gradient)
        yield Products(residual, is_wanted[free:], neg_gradient[free:])
        return Point(lam, beta, eta, residual, neg_gradient, loss, total_curvature)

    def _complete(self, point: Point, lam: float) -> Requests[float]:
        """Add the rest of the gradient, and give the certificate on the whole working set."""
        free, is_wanted = self.setting.slots.n_free, ~self._terms.is_candidate
        if is_wanted.any():
            yield Products(point.residual, is_wanted[free:], point.neg_gradient[free:])
        return self._judge(point, lam, is_whole=True)[1]

    def _judge(self, point: Point, lam: float, is_whole: bool) -> tuple[float, float]:
        return judge(point.beta, point.neg_gradient, self._terms, lam, is_whole, self._margin)

    def _remember(self, old: Point, new: Point, lam: float) -> None:
        betas, neg_gradients = (old.beta, new.beta), (old.neg_gradient, new.neg_gradient)
        remember(self._secants, self._remembered % MEMORY, betas, neg_gradients, self._terms, lam)
        self._remembered += 1

    def _remember_only(self, path: list[Point], lam: float) -> None:
        """Forget all steps but those between these solutions."""
        self._secants.used[0] = self._remembered = 0
        for later, earlier in pairwise(reversed(path)):
            self._remember(earlier, later, lam)
