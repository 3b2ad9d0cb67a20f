"""The solver for tall matrices: Newton steps under one Gram matrix, for many λ values at once.

With far more samples than features, a pass over the columns costs much more than a solve on their
Gram matrix, and that matrix hardly changes along the path or between folds. So each iteration takes
the exact gradients of a whole stretch in one product, and solves their quadratic models in memory:
as least squares on a square root of the Gram matrix, by the working-set kernel.

What does change is the curvature along η itself, where the Cox Hessian also has most of what is
off its diagonal. BFGS updates learn that from the steps.
"""

import math
from collections.abc import Callable
from itertools import pairwise, starmap

import numpy as np
import scipy.linalg

from bigpen.engine.passes.gather import Gather, gathered_bytes, standardized
from bigpen.engine.threads import in_threads
from bigpen.families.base import Loss
from bigpen.families.linear import LinearLoss
from bigpen.solvers.driver import Driver
from bigpen.solvers.kernels.columns import LENGTH, Design, describe
from bigpen.solvers.kernels.penalty import penalty
from bigpen.solvers.problem import Problem, Run, Solution, Solved
from bigpen.solvers.streaming import Iterate, Job, StreamingSolver
from bigpen.solvers.working_set import WorkingSetSolver

_MOST_FEATURES, _LEAST_CELLS, _LEAST_HEIGHT = 4000, 5_000_000, 8
_SLAB_SAMPLES, _SLAB_FEATURES = 8192, 8
# After these steps, a new Gram matrix is worth its cost if this many more would not be enough.
_REVIEWS, _SLOW = (2, 5), 4
# A step that leaves more than this share of the violation has something to teach the matrix.
_POOR = 0.1
# The root of the total weight in the least squares problems, of which the real rows have one each.
_STRETCH = 2.0**14


def suits_gram(problem: Problem) -> bool:
    """Whether the matrix is dense, large and tall, and fits in memory beside its Gram matrix."""
    (n, p), matrix, moments = problem.matrix.shape, problem.matrix, problem.scaling.moments
    if (
        problem.n_pools
        or p > min(_MOST_FEATURES, n / _LEAST_HEIGHT)
        or len(problem.groups.members) > 10 * p
    ):
        return False
    held = gathered_bytes(matrix, moments, np.arange(p)).sum() + 64 * p**2
    held += 4 * p * (_SLAB_SAMPLES + 3 * p) * matrix.budget.threads
    return bool(
        moments.entries.sum() > max(_LEAST_CELLS, n * p / 2) and held < matrix.working_room()
    )


class _Stiffened(Iterate):
    lipschitz = 1.0  # the multiple of the Gram matrix that the last step met
    last: tuple[np.ndarray, np.ndarray, float] | None = None  # β, gradient and violation before it


class GramSolver(StreamingSolver):
    name, max_iterations, patience, iterate = "gram", 30, 30, _Stiffened
    _gram: np.ndarray | None = None

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        # Each fit's iterate at its lowest λ so far, with its neg_gradient.
        self._ends: dict[Loss, tuple[Iterate, np.ndarray]] = {}

    def load(self, groups: np.ndarray) -> None:
        super().load(groups)
        free = self.slots.n_free
        self._rows = np.append(np.arange(free), free + self.slots.columns)  # of each slot, in β

    def solve(self, runs: list[Run], tol: float, tick: Callable[[int], None]) -> list[list[Solved]]:
        results = super().solve(runs, tol, tick)
        # A Gram matrix in float32 is no guide to nearly collinear features.
        if any(solved.solution.kkt > tol for run in results for solved in run):
            starts = [
                run._replace(starts=[s.solution for s in done])
                for run, done in zip(runs, results, strict=True)
            ]
            return self._on_columns().solve(starts, tol, tick)
        return results

    def refit(self, fit: int, solutions: list[Solution], share: float, tol: float) -> list[Solved]:
        return self._on_columns().refit(fit, solutions, share, tol)

    def _on_columns(self) -> WorkingSetSolver:
        solver = WorkingSetSolver(self.problem)
        solver.load(self.slots.groups)
        return solver

    def _certify(self, now: Iterate, neg_gradient: np.ndarray) -> np.ndarray:
        if now.loss not in self._ends or now.lam <= self._ends[now.loss][0].lam:
            self._ends[now.loss] = now, neg_gradient.copy()
        return super()._certify(now, neg_gradient)

    def _begin(self, jobs: list[Job], tol: float) -> list[Iterate]:
        """The first step needs no pass where the last stretch has left its gradient."""
        losses = [self.problem.losses[job.fit] for job in jobs]
        if not all(job.is_new for job in jobs) or not self._ends.keys() >= set(losses):
            return super()._begin(jobs, tol)
        ends, neg_gradients = zip(*(self._ends[loss] for loss in losses), strict=True)
        iterates: list[Iterate] = []
        for job, end, neg_gradient in zip(jobs, ends, neg_gradients, strict=True):
            iterates.append(self.iterate(end.loss, job.lam, end.penalties, True))
            iterates[-1].look(end.coef, end.eta)
            super()._certify(iterates[-1], neg_gradient)
        self._step(iterates, np.array(neg_gradients), tol)
        return iterates

    def _propose(
        self, iterates: list[_Stiffened], neg_gradients: np.ndarray, tol: float
    ) -> np.ndarray:
        slots, free = self.slots, self.slots.n_free
        coefs = np.array([now.coef for now in iterates])
        beta = np.vstack([coefs[:, :free].T, self._sums @ coefs[:, free:].T])
        gradients = np.zeros_like(beta)
        gradients[self._rows] = neg_gradients.T
        worst = int(np.argmax([now.kkt for now in iterates]))
        self._revise(iterates[worst], beta[:, worst], gradients[:, worst], tol)
        for k, now in enumerate(iterates):
            now.last = beta[:, k], gradients[:, k], now.kkt
        scales = np.array([now.lipschitz * now.curvature.sum() for now in iterates])
        # Least squares on the root has, with these outcomes, the iterates' own gradients.
        moved = scipy.linalg.solve_triangular(
            self._factor, gradients / scales, lower=True, check_finite=False
        )
        outcomes = np.zeros((len(iterates), 1 + len(beta)))
        outcomes[:, 1:] = _STRETCH * (beta.T @ self._factor + moved.T)
        weights = np.append(_STRETCH**2 - len(beta), np.ones(len(beta)))
        is_exact = self.problem.losses[0].name == "linear"

        def solve(part: np.ndarray) -> None:
            for k in part.tolist():
                now, design = iterates[k], self._design._replace(penalties=iterates[k].penalties)
                driver = Driver(LinearLoss(outcomes[k], weights), design, slots.groups)
                start, earlier = now.coef, range(max(part[0], k - 2), k)
                # Expect a step in line with those of its neighbours.
                if steps := [
                    coefs[i] - iterates[i].coef for i in earlier if iterates[i].loss is now.loss
                ]:
                    start = start + 2 * steps[-1] - steps[0]
                    start *= start * coefs[k - 1] > 0
                driver.track.coef[1:] = start
                goal = 0.6 * tol if is_exact else max(0.3 * tol, 0.03 * min(now.kkt, 1))
                driver.solve(np.array([now.lam / scales[k]]), goal)
                coefs[k] = driver.track.coef[1:]

        threads = self.problem.matrix.budget.threads
        list(in_threads(solve, np.array_split(np.arange(len(iterates)), threads), threads))
        return coefs

    def _accept(self, now: Iterate, coef: np.ndarray, eta: np.ndarray) -> None:
        assert isinstance(now, _Stiffened)
        before = now.coef, now.eta
        objective = self._objective(now)
        now.look(coef, eta)
        if not self._objective(now) <= objective + 2e-16 * len(eta) * (
            abs(objective) + abs(now.residual) @ abs(eta)
        ):
            now.look(*before)
            now.lipschitz *= 2
        else:
            now.lipschitz = max(1.0, now.lipschitz / 1.5)
        # With the intercept's gradient gone, the certificate holds for uncentred columns too.
        eta, limit = now.eta.copy(), 1e-3 * self.problem.tol * now.lam
        now.value, now.residual, now.curvature, shift = now.loss.evaluate_shifted(eta, limit)
        now.coef, now.eta = np.append(now.coef[0] + shift, now.coef[1:]), eta

    def _objective(self, now: Iterate) -> float:
        return now.value + now.lam * penalty(
            now.coef, self.slots.starts, now.penalties, self.problem.mix
        )

    def _revise(self, now: _Stiffened, beta: np.ndarray, gradient: np.ndarray, tol: float) -> None:
        """Improve the Gram matrix, if it has served this iterate poorly."""
        rate = min(now.kkt / now.last[2], 1.0) if now.last else 0.0
        is_slow = now.steps in _REVIEWS and now.kkt * rate**_SLOW > tol and now.kkt > 10 * tol
        if self._gram is None or is_slow:
            self._gram = self._weighted_gram(now.curvature)
        elif rate < _POOR or now.kkt < 3 * tol:
            return
        if now.last is not None:
            step, met = beta - now.last[0], (now.last[1] - gradient) / now.curvature.sum()
            assumed = self._gram @ step
            if step @ met > 0.05 * (step @ assumed) > 0:
                pair = np.array([met, assumed])
                self._gram += pair.T / [step @ met, -step @ assumed] @ pair
        self._factorize(self._gram)

    def _weighted_gram(self, curvature: np.ndarray) -> np.ndarray:
        problem, slots, root = self.problem, self.slots, np.sqrt(curvature / curvature.sum())
        pieces = problem.matrix.reduce(
            Gather(problem.scaling.moments, slots.features), slots.features
        )

        size, threads = slots.n_free + len(slots.features), problem.matrix.budget.threads

        def of_slab(part: slice) -> np.ndarray:
            rows, first = np.empty((size, len(root[part])), np.float32), slots.n_free
            rows[0], rows[1:first] = root[part], problem.free[:, part] * root[part]
            for features, values in pieces:
                for k in range(0, len(features), _SLAB_FEATURES):  # few enough to stay in the cache
                    some = slice(k, k + _SLAB_FEATURES)
                    block = standardized((features[some], values[some]), problem.scaling, part)
                    np.multiply(block, root[part], out=rows[first : first + len(block)])
                    first += len(block)
            return rows @ rows.T

        count = threads * math.ceil(len(root) / _SLAB_SAMPLES / threads)
        bounds, gram = np.linspace(0, len(root), count + 1, dtype=int), np.zeros((size, size))
        for part in in_threads(of_slab, starmap(slice, pairwise(bounds)), threads):
            gram += part
        return gram

    def _factorize(self, gram: np.ndarray) -> None:
        problem, slots, size = self.problem, self.slots, len(gram)
        diagonal, ridge = np.where(gram.diagonal() > 0, gram.diagonal(), 1), 1e-5
        while True:  # rounding may have left it indefinite
            try:
                ridged = gram.copy()
                np.fill_diagonal(ridged, gram.diagonal() + ridge * diagonal)
                factor = scipy.linalg.cholesky(ridged.T, overwrite_a=True, check_finite=False).T
                break
            except np.linalg.LinAlgError:
                ridge *= 10
        # The real intercept is an unpenalized column here. The kernel's own is held at zero by a
        # first sample of enormous weight. Each column ends where the triangle does.
        self._root = np.zeros((size, size + 1), np.float32 if problem.tol >= 1e-5 else np.float64)
        self._root[:, 1:] = np.multiply(factor, _STRETCH, out=factor)
        self._factor = np.divide(self._root[:, 1:], _STRETCH, out=factor)
        table, zeros = (
            np.vstack([np.zeros((1, 4), np.int64), describe(self._root)]),
            np.zeros(size + 1),
        )
        table[1:, LENGTH] = np.arange(2, size + 2)
        columns = np.append(0, 1 + self._rows)
        penalties = problem.penalties[slots.groups]
        self._design = Design(
            table,
            zeros,
            zeros,
            np.ones(size + 1),
            columns,
            slots.starts + 1,
            penalties,
            slots.pools,
            0,
            problem.mix,
        )
