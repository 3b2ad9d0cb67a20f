"""The ridge path: all fits take a stretch of λ values side by side, and share each product."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bigpen.data.errors import InputError, counted
from bigpen.data.options import format_bytes
from bigpen.engine.blocks.base import FLOAT32, FLOAT64
from bigpen.engine.threads import in_threads
from bigpen.solvers.path import NullModels, PathSolver, record_candidates
from bigpen.solvers.problem import Solution, Solved, Weighting
from bigpen.solvers.review import HeldOut, Review
from bigpen.solvers.ridge.problem import RidgeProblem
from bigpen.solvers.ridge.products import ByPasses, InMemory, Products, choose_products
from bigpen.solvers.ridge.subspace import Point, Subspace
from bigpen.solvers.state import PathState
from bigpen.solvers.unpenalized import fit_unpenalized

RIDGE = "ridge"
# The fewest and the most directions of a subspace.
_LEAST_DIRECTIONS, _MOST_DIRECTIONS = 12, 160
# The grid runs from the λ at which the features have this many degrees of freedom, to the one that
# would be best if they explained this share of the outcome's variance.
_FIRST_FREEDOM, _LAST_HERITABILITY = 0.1, 0.95
# The most λ values in a round. Over passes, λ falls in a round by at most the factor
# ``1 + _SPAN / (2 + directions)``.
_LONGEST_STRETCH, _SPAN = 25, 30
# Shares of the tolerance: for a search, within a subspace, for a check's rounding, and for links in
# float32.
_SEARCH_SHARE, _INNER_SHARE, _ROUNDING_SHARE, _SINGLE_SHARE = 0.5, 0.1, 0.1, 0.4
# Links are never in float32 under a lower tolerance, or if a feature's spread is this far from 1.
_SINGLE_TOL, _SINGLE_RANGE = 1e-4, 1e10
# A fit gives up after this many directions that have not lowered its violation.
_PATIENCE = 60
# Least squares is decomposed whole if that takes no more multiplications than this.
_WHOLE_WORK = 6e8
# Copies of a gradient or a residual that a check holds.
_CHECK_COPIES = 4
_NO_GROUPS = np.empty(0, np.int64)


class RidgePath(PathSolver):
    problem: RidgeProblem
    _products: Products

    def __init__(self, problem: RidgeProblem) -> None:
        self.problem, self.sweeps = problem, 0
        self._subspaces: list[Subspace] = []
        self._scales: dict[Weighting, np.ndarray] = {}
        for fit, own in enumerate(problem.weightings):
            if own not in self._scales:
                self._scales[own] = np.sqrt(problem.prior_variances(fit))

    @property
    def name(self) -> str:
        return RIDGE

    def null_models(self) -> NullModels:
        """Under a large λ the features have ``tr(HK) / λ`` degrees of freedom.

        If they explain a share h² of the variance, the best λ is ``tr(HK) (1 − h²) / (n h²)``.
        """
        problem, loss = self.problem, self.problem.losses[0]
        self._nulls = [fit_unpenalized(own, problem.free) for own in problem.losses]
        whole = self._nulls[0]
        curvature = loss.evaluate(whole.eta)[2].sum() / loss.n_responses
        self._trace = float(curvature * np.sum(self._variances(0)))
        self._rounding = self._link_rounding()
        first = self._trace / _FIRST_FREEDOM
        last = self._trace * (1 / _LAST_HERITABILITY - 1) / np.count_nonzero(loss.data.weights)
        solutions = [null.solution._replace(lam=first) for null in self._nulls]
        priority = np.zeros(len(problem.groups), np.float32)
        return NullModels(solutions, whole, first, priority, last / first)

    def release(self) -> None:
        self._subspaces = []
        vars(self).pop("_products", None)

    def _variances(self, fit: int) -> np.ndarray:
        """Of the columns of ZT."""
        scaling = self.problem.scaling
        return (
            scaling.moments.sd * scaling.factor * self._scales[self.problem.weightings[fit]]
        ) ** 2

    def _begin(self, least_lambda: float) -> None:
        """Choose how products are taken, and give each fit its subspace."""
        problem, matrix, count = self.problem, self.problem.matrix, self.problem.n_responses
        p = int(np.count_nonzero(problem.scaling.factor))
        # The condition number times the rounding of a product is the most that it adds to kkt.
        largest_rounding = _ROUNDING_SHARE * problem.tol * least_lambda / self._trace
        is_kernel_precise = bool(np.finfo(float).eps < largest_rounding)
        kind = choose_products(matrix, p, len(self._scales), is_kernel_precise)
        self._products = products = kind(problem, self._scales)
        if kind is not ByPasses:
            self._rounding = 0.0
        n, width, fits = matrix.shape[0], products.width(0), len(problem.losses)
        vector_bytes = 8 * count * (n + width)
        # Shrinking a subspace, or measuring it, takes a copy.
        holders = fits + min(matrix.budget.threads, fits)
        directions = (matrix.working_bytes() - products.nbytes) // (holders * vector_bytes)
        if directions < min(_LEAST_DIRECTIONS, count * width):
            matrix.release()  # the blocks that are kept only save time
            directions = (matrix.working_bytes() - products.nbytes) // (holders * vector_bytes)
        if directions < min(_LEAST_DIRECTIONS, count * width):
            least = holders * vector_bytes * _LEAST_DIRECTIONS
            raise InputError(
                f"The memory budget leaves {format_bytes(matrix.working_bytes())} for the ridge "
                f"solver, which needs {format_bytes(least)} for the search directions of its "
                f"{counted(fits, 'fit')}. Raise memory=, or use fewer folds."
            )
        capacity = int(np.clip(directions, _LEAST_DIRECTIONS, _MOST_DIRECTIONS))
        checked = matrix.budget.residuals // (_CHECK_COPIES * fits * vector_bytes)
        mapped = matrix.budget.residuals // (_CHECK_COPIES * 8 * count * matrix.shape[1])
        self._longest_stretch = max(1, min(_LONGEST_STRETCH, capacity // 4, checked, mapped))
        is_small = n * width**2 <= _WHOLE_WORK and 2 * width <= directions
        is_whole = is_small and count == 1 and problem.losses[0].is_quadratic
        is_whole = is_whole and isinstance(products, InMemory)
        for fit, (loss, null) in enumerate(zip(problem.losses, self._nulls, strict=True)):
            subspace = Subspace(
                loss=loss,
                free=problem.free,
                null=null.solution.free,
                width=count * width,
                capacity=0 if is_whole else capacity,
                unit=float(np.sqrt(self._variances(fit).sum() / p)),
            )
            if is_whole and isinstance(products, InMemory):
                subspace.span_everything(products.columns_of(fit))
            self._subspaces.append(subspace)

    def _stretch(self, state: PathState) -> list[int]:
        """Each direction costs passes, so a round must not go far beyond where the path may end."""
        positions = np.arange(state.frontier, state.end)[: self._longest_stretch]
        if isinstance(self._products, ByPasses):
            lambdas, span = state.lambdas[positions], 1 + _SPAN / (2 + self._subspaces[0].size)
            positions = positions[lambdas >= lambdas[0] / span]
        return positions.tolist()

    def _link_rounding(self) -> float:
        """What links in float32 may add to kkt, times λ. The features' errors in η are independent.

        It is infinite where float64 is needed in any case.
        """
        moments, variances = self.problem.scaling.moments, self._variances(0)
        is_used = variances > 0
        sd = moments.sd[is_used]
        is_in_range = sd.min() > 1 / _SINGLE_RANGE and sd.max() < _SINGLE_RANGE
        if self.problem.tol < _SINGLE_TOL or not is_in_range:
            return np.inf
        squares = np.average(1 + (moments.mean[is_used] / sd) ** 2, weights=variances[is_used])
        return float(np.finfo(np.float32).eps * self._trace * np.sqrt(squares / len(sd)))

    def _round(
        self, state: PathState, held_out: HeldOut | None, tick: Callable[[int], None]
    ) -> None:
        if not self._subspaces:
            self._begin(state.lambdas[-1])
        stretch = self._stretch(state)
        if self._rounding > _SINGLE_SHARE * self.problem.tol * state.lambdas[stretch[-1]]:
            self._rounding, self._subspaces = 0.0, []  # so all links are made anew, in float64
            self._begin(state.lambdas[-1])
        if isinstance(self._products, ByPasses):
            self._products.link_type = FLOAT32 if self._rounding else FLOAT64
        review = Review(held_out, keeps_link=len(state.link) > 0, residual_type=None, is_final=True)
        waiting = dict.fromkeys(range(len(self._subspaces)), stretch)
        state.note_solver(RIDGE, self._products.reason, list(waiting))
        aims = dict.fromkeys(waiting, stretch[-1])  # the smallest λ needs the most directions
        while waiting:
            lambdas = {fit: state.lambdas[ks] for fit, ks in waiting.items()}
            stalled = self._search({fit: state.lambdas[k] for fit, k in aims.items()}, lambdas)
            points = self._solve([(fit, lam) for fit in waiting for lam in lambdas[fit]])
            places = [(fit, k) for fit in waiting for k in waiting[fit]]
            failed: dict[int, dict[int, float]] = {}
            certified = []
            for (fit, k), point, kkt in zip(
                places, points, self._check(places, points), strict=True
            ):
                if kkt > self.problem.tol and fit not in stalled and k != aims[fit]:
                    failed.setdefault(fit, {})[k] = kkt
                else:
                    certified.append((fit, k, point, kkt))
            self._keep(state, certified, review)
            tick(len(certified))
            waiting = {fit: list(own) for fit, own in failed.items()}
            aims = {fit: max(own, key=own.__getitem__) for fit, own in failed.items()}
        state.frontier += len(stretch)
        self.sweeps += self._products.sweeps
        self._products.sweeps = 0

    def _solve(self, jobs: list[tuple[int, float]], goal: float | None = None) -> list[Point]:
        """In order, for jobs that are sorted by their fit."""
        goal = goal or _INNER_SHARE * self.problem.tol

        def of_fit(fit: int) -> list[Point]:
            return [self._subspaces[fit].minimize(lam, goal) for own, lam in jobs if own == fit]

        fits = dict.fromkeys(fit for fit, _ in jobs)
        parts = in_threads(of_fit, fits, self.problem.matrix.budget.threads)
        return [point for part in parts for point in part]

    def _search(self, aims: dict[int, float], waiting: dict[int, np.ndarray]) -> set[int]:
        """Grow each fit's subspace until it serves one λ. Return the fits for which it cannot."""
        tol, subspaces = self.problem.tol, self._subspaces
        aims = {fit: lam for fit, lam in aims.items() if subspaces[fit].size < subspaces[fit].width}
        least, idle = dict.fromkeys(aims, np.inf), dict.fromkeys(aims, 0)
        stalled: set[int] = set()
        while aims:
            fits = list(aims)
            points = self._solve(
                list(aims.items()), _INNER_SHARE * max(min(*least.values(), 1), tol)
            )
            # A direction need not be precise, and rounding stays about √n times below its bound.
            error = np.sqrt(self.problem.matrix.shape[0]) * max(min(*least.values(), 0.1), tol)
            error *= min(map(self._penalty_size, fits, points))
            directions = {}
            for fit, point, gradient in zip(
                fits, points, self._gradients(fits, points, error), strict=True
            ):
                kkt = subspaces[fit].violation(point, float(np.linalg.norm(gradient)))
                idle[fit] = 0 if kkt < least[fit] else idle[fit] + 1
                least[fit] = min(least[fit], kkt)
                if kkt <= _SEARCH_SHARE * tol:
                    continue
                if subspaces[fit].size == subspaces[fit].capacity:
                    self._solve([(fit, lam) for lam in waiting[fit] if lam != aims[fit]])
                    subspaces[fit].shrink(waiting[fit], aims[fit])
                direction = subspaces[fit].new_direction(gradient)
                if direction is None or idle[fit] > _PATIENCE:
                    stalled.add(fit)
                else:
                    directions[fit] = direction
            aims = {fit: aims[fit] for fit in directions}
            least = {fit: least[fit] for fit in directions}
            if directions:
                links = self._apply(self._products.links, list(aims), [*directions.values()])
                for (fit, direction), link in zip(directions.items(), links, strict=True):
                    subspaces[fit].add(direction, link)
        return stalled

    def _check(self, places: list[tuple[int, int]], points: list[Point]) -> list[float]:
        """The certificates, from gradients whose rounding is within its share."""
        fits = [fit for fit, _ in places]
        size = min(map(self._penalty_size, fits, points))
        gradients = self._gradients(fits, points, _ROUNDING_SHARE * self.problem.tol * size)
        return [
            self._subspaces[fit].violation(point, float(np.linalg.norm(gradient)))
            + self._rounding / point.lam
            for fit, point, gradient in zip(fits, points, gradients, strict=True)
        ]

    def _penalty_size(self, fit: int, point: Point) -> float:
        """λ‖u‖."""
        return point.lam * float(np.linalg.norm(point.coef[self._subspaces[fit].n_free :]))

    def _gradients(self, fits: list[int], points: list[Point], error: float) -> np.ndarray:
        """Minus the gradient in u, at each point."""
        product = partial(self._products.gradients, error=error)
        gradients = self._apply(product, fits, [point.residual for point in points])
        for fit, point, gradient in zip(fits, points, gradients, strict=True):
            gradient -= point.lam * self._subspaces[fit].coefficients(point)
        return gradients

    def _apply(
        self, product: Callable[..., np.ndarray], fits: list[int], vectors: list[np.ndarray]
    ) -> np.ndarray:
        """A product with each response's part of each vector."""
        count = self.problem.n_responses
        parts = np.reshape(vectors, (count * len(fits), -1))
        return product(np.repeat(fits, count), parts).reshape(len(fits), -1)

    def _keep(
        self, state: PathState, certified: list[tuple[int, int, Point, float]], review: Review
    ) -> None:
        """Only fit 0 keeps its coefficients."""
        gammas = iter(self._gammas([point for fit, _, point, _ in certified if fit == 0]))
        for fit, k, point, kkt in certified:
            groups, gamma = (
                (_NO_GROUPS, np.empty(0)) if fit else (self.problem.usable, next(gammas))
            )
            free = point.coef[: self._subspaces[fit].n_free].copy()
            solution = Solution(point.lam, free, groups, gamma, point.loss, kkt)
            state.solutions[fit][k], state.kkt[fit, k], state.verified[fit, k] = solution, kkt, True
            candidate = review(fit, Solved(solution, point.eta, point.residual))
            record_candidates(state, fit, np.array([k]), [candidate], review.held_out)

    def _gammas(self, points: list[Point]) -> list[np.ndarray]:
        """``γ_gj = u_j / (t_j w_g)``, for points of fit 0."""
        if not points:
            return []
        problem, count = self.problem, self.problem.n_responses
        coef = np.reshape(
            [*map(self._subspaces[0].coefficients, points)], (count * len(points), -1)
        )
        coef = self._products.on_features(coef).reshape(len(points), count, -1)
        scales, weights = self._scales[problem.weightings[0]], problem.slot_penalties(0)
        shares = np.zeros(len(weights))
        np.divide(1 / weights, scales[problem.members], out=shares, where=np.isfinite(weights))
        return [(u[:, problem.members] * shares).T.ravel() for u in coef]
