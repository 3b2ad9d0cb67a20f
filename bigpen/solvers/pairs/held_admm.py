"""ADMM on a working set that is held in one place, with many iterations inside each task.

A task takes a few λ values of one fit at a time, on a shortlist of its likely genes. One product
with the whole working set then checks those solutions, and their violators join the shortlist.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bigpen.data.group_index import union
from bigpen.engine.blocks.base import FLOAT64
from bigpen.engine.columns.held import HeldColumns
from bigpen.families.base import Loss
from bigpen.solvers.gram.working_columns import WorkingColumns
from bigpen.solvers.pairs.admm import Admm, Certificate, Genes
from bigpen.solvers.pairs.least_squares import LeastSquares, coefficients_on
from bigpen.solvers.problem import Problem, Run, Solution, Solved
from bigpen.solvers.review import Candidate, Review

# The λ values that share a shortlist, and so an eigendecomposition.
_SHARED_LAMBDAS = 5
# A shortlist takes the genes that would enter above this share of its least λ: at most so many for
# each one that is selected, and a few more.
_NEAR, _GROWTH, _LEAST_NEW = 0.85, 1.0, 30
# The shortlist is solved to this share of the tolerance, since the check rounds differently.
TOLERANCE_SHARE = 0.5
# A task starts no further shortlist after this long, so that progress moves and a worker is freed.
_TASK_SECONDS = 0.7
# For each cell of a shortlist's Gram matrix: itself, its copies, and the eigendecomposition.
GRAM_CELL_BYTES = 56
# The Gram matrix is summed over runs of samples. Their cells, which are copied twice, get one
# eighth of a task's memory.
_RUN_CELL_BYTES = 8 * 24


@dataclass(frozen=True)
class _Work:
    """What all tasks on a working set share."""

    losses: list[Loss]
    free: np.ndarray
    genes: list[Genes]  # per fit
    review: Review
    run_cells: int


class HeldAdmm:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.columns = problem, WorkingColumns(problem)
        self._groups: np.ndarray | None = None

    def release(self) -> None:
        self._groups = None
        self.columns.release()

    def load(self, groups: np.ndarray, least_lambda: float) -> None:
        if self._groups is None or not np.array_equal(groups, self._groups):
            self.columns.hold(groups, FLOAT64, may_borrow=False)
            self.columns.trim()
        self._groups = groups

    def solve(
        self, runs: list[Run], review: Review, tick: Callable[[int], None]
    ) -> list[list[Candidate]]:
        assert self._groups is not None
        problem = self.problem
        work = _Work(
            losses=problem.losses,
            free=problem.free,
            genes=genes_by_fit(problem, self._groups),
            review=review,
            run_cells=self.columns.solver_bytes
            // (_RUN_CELL_BYTES * problem.matrix.budget.threads),
        )
        results: list[list[Candidate]] = [[] for _ in runs]
        left, tasks = dict(enumerate(runs)), self.columns.tasks
        while left:
            shares = [[*left][first::tasks] for first in range(min(tasks, len(left)))]
            parts = [[left[k] for k in share] for share in shares]
            reports = self.columns.placement.spread(_solve_runs, work, parts)
            for share, report in zip(shares, reports, strict=True):
                for k, candidates in zip(share, report, strict=False):
                    run = left.pop(k)
                    results[k] += candidates
                    tick(sum(start is None for start in run.starts[: len(candidates)]))
                    if len(candidates) < len(run.lambdas):
                        left[k] = _rest(run, [own.solution for own in candidates])
        self.columns.trim()
        return results


def genes_by_fit(problem: Problem, groups: np.ndarray) -> list[Genes]:
    """Fits that share a weighting share the result."""
    pools, fits = problem.pools[groups], {own: fit for fit, own in enumerate(problem.weightings)}
    made = {
        own: Genes(problem.penalties_of(fit, groups), pools, problem.n_pools)
        for own, fit in fits.items()
    }
    return [made[own] for own in problem.weightings]


def likely_genes(beta: np.ndarray, levels: np.ndarray, least_level: float) -> np.ndarray:
    """The selected genes, and the best of the others that would enter above a λ."""
    support = np.flatnonzero(beta)
    others = np.flatnonzero((levels > least_level) & (beta == 0))
    count = int(_GROWTH * len(support)) + _LEAST_NEW
    return union(support, others[np.argsort(-levels[others], kind="stable")[:count]])


def shortlist_size(selected: int) -> int:
    """The usual size of a shortlist, beside so many selected genes."""
    return int((1 + _GROWTH) * selected) + _LEAST_NEW


def _rest(run: Run, done: list[Solution]) -> Run:
    """What is left of a run. It goes on from the solution at the least λ so far."""
    last = min([*done[-1:], run.behind[-1]], key=lambda solution: solution.lam)
    count = len(done)
    return run._replace(lambdas=run.lambdas[count:], starts=run.starts[count:], behind=[last])


def _solve_runs(columns: HeldColumns, work: _Work, runs: list[Run]) -> list[list[Candidate]]:
    """The first solutions of the first runs, as far as the task's time goes."""
    end, results = time.monotonic() + _TASK_SECONDS, []
    for run in runs:
        squares = LeastSquares(work.losses[run.fit], work.free)
        fit = _Fit(columns, squares, work.genes[run.fit], work.run_cells)
        candidates: list[Candidate] = []
        results.append(candidates)
        left = run
        while len(left.lambdas):
            solved = fit.solve_next(left)
            candidates += [work.review(run.fit, own) for own in solved]
            left = _rest(left, [own.solution for own in solved])
            if time.monotonic() > end:
                return results
    return results


@dataclass(frozen=True)
class _Fit:
    columns: HeldColumns
    squares: LeastSquares
    genes: Genes
    run_cells: int
    levels: dict[float, np.ndarray] = field(default_factory=dict)  # of the last solution, by its λ

    def solve_next(self, run: Run) -> list[Solved]:
        """The run's first few λ values: either repairs or new ones."""
        features, first = self.columns.features, run.starts[0]
        starts = [own for own in run.starts[:_SHARED_LAMBDAS] if (own is None) == (first is None)]
        lambdas = run.lambdas[: len(starts)].tolist()
        known = [start for start in starts if start] or run.behind[-1:]
        betas = np.array([coefficients_on(features, start) for start in known])
        shortlist = np.flatnonzero(self.genes.weights == 0)
        if not first and known[0].lam in self.levels:
            levels = [self.levels[known[0].lam]]
        else:
            levels = [own.levels for own in self._check(betas, [own.lam for own in known])[1]]
        for beta, own, lam in zip(betas, levels, lambdas[-len(known) :], strict=True):
            least = lam if first else _NEAR * lam
            shortlist = union(shortlist, likely_genes(beta, own, least))
        betas = np.resize(betas, (len(lambdas), len(features)))

        results: dict[int, Solved] = {}
        waiting, follows = list(range(len(lambdas))), first is None
        while waiting:
            if len(shortlist):
                admm = self._admm(shortlist)
                for k in waiting:
                    start = betas[k - 1 if follows and k else k, shortlist]
                    betas[k, shortlist] = admm.solve(lambdas[k], start, TOLERANCE_SHARE * run.tol)
                del admm
            checked = self._check(betas[waiting], [lambdas[k] for k in waiting])
            entering = []
            for k, link, certificate in zip(waiting, *checked, strict=True):
                outside = np.delete(certificate.levels, shortlist).max(initial=0)
                if certificate.kkt > run.tol and outside > lambdas[k]:
                    certificate.levels[shortlist] = 0
                    entering.append(likely_genes(betas[k], certificate.levels, lambdas[k]))
                else:
                    solved = self.squares.solved(lambdas[k], features, betas[k], link, certificate)
                    results[k] = solved
                    if k == len(lambdas) - 1:
                        self.levels.clear()
                        self.levels[lambdas[k]] = certificate.levels
            shortlist = union(shortlist, *entering)
            waiting, follows = [k for k in waiting if k not in results], False
        return [results[k] for k in range(len(lambdas))]

    def _check(
        self, betas: np.ndarray, lambdas: list[float]
    ) -> tuple[np.ndarray, list[Certificate]]:
        """Zβ for each row, and its certificate on the whole working set."""
        links, products = self.columns.predict(betas, threads=1), np.empty(betas.shape)
        residuals = list(self.squares.residuals(links))
        self.columns.fill_products(residuals, np.ones(betas.shape, bool), products, threads=1)
        return links, list(map(self.genes.certify, betas, products, lambdas))

    def _admm(self, shortlist: np.ndarray) -> Admm:
        columns, device, count = self.columns, self.columns.device, len(shortlist)
        cuts = np.searchsorted(shortlist, columns.bounds).tolist()

        def rows_of(samples: slice) -> np.ndarray:
            rows = np.empty((count, samples.stop - samples.start))
            for k in np.flatnonzero(np.diff(cuts)).tolist():
                own = slice(cuts[k], cuts[k + 1])
                part = columns.slab(k).take(shortlist[own] - columns.bounds[k])
                on_device = device.empty(rows[own].shape, FLOAT64)
                part.write(on_device, FLOAT64, samples)
                rows[own] = device.get(on_device)
            return rows

        return admm_on(rows_of, self.squares, self.genes.take(shortlist), self.run_cells)


def admm_on(
    rows_of: Callable[[slice], np.ndarray], squares: LeastSquares, genes: Genes, run_cells: int
) -> Admm:
    """`rows_of` gives some samples of the genes' columns of Z, as rows.

    It is asked for about `run_cells` at a time, or for as many as the Gram matrix has.
    """
    count, n = len(genes.weights), len(squares.weights)
    others = np.vstack([squares.unexplained(squares.outcome), squares.basis]) * squares.weights
    gram, products = np.zeros((count, count)), np.zeros((count, len(others)))
    step = max(run_cells // count, count)
    for samples in (slice(first, min(first + step, n)) for first in range(0, n, step)):
        rows = rows_of(samples)
        products += rows @ others[:, samples].T
        rows = rows * np.sqrt(squares.weights[samples])
        gram += rows @ rows.T
    del rows
    gram -= products[:, 1:] @ products[:, 1:].T
    return Admm(gram, products[:, 0], genes)
