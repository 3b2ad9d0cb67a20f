"""ADMM on a working set that is too large for one place, with the x-update as a graph over blocks.

`admm` states the iteration. With more genes than samples, Woodbury's identity makes its x-update

    β = Q (v + Aᵀt) ,    t = (AQAᵀ + ρI)⁻¹ (b − AQv) ,    where v = z − u .

One pass gives ZZᵀ and the sum of each pool's columns. From those sums, the pools' means of Aᵀt are
known before Aᵀt is. So a block can take its own part of Aᵀt, update its own z and u, and multiply
the next v at once: an iteration is one pass, which all folds and λ values of a batch share.

The iterations only have to find the support. The solution is finished on the columns of that alone.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bigpen.data.group_index import union
from bigpen.engine.passes.gather import gather_dense
from bigpen.engine.passes.products import Gradient, Predictor
from bigpen.engine.passes.round_trip import RoundTrip
from bigpen.engine.passes.second_moments import PoolSums, SampleGram
from bigpen.engine.reduction import Several
from bigpen.solvers.pairs.admm import RELAXATION, Certificate
from bigpen.solvers.pairs.held_admm import (
    GRAM_CELL_BYTES,
    TOLERANCE_SHARE,
    admm_on,
    genes_by_fit,
    likely_genes,
    shortlist_size,
)
from bigpen.solvers.pairs.least_squares import LeastSquares, coefficients_on
from bigpen.solvers.problem import Problem, Run, batches
from bigpen.solvers.review import Candidate, Review

# The iterations end once no sign of z has changed in the last few, or after the most.
_SETTLED_ITERATIONS, _MOST_ITERATIONS = 3, 15
# What all temporary arrays of a batch take, for each job and gene, and for each job and sample.
_GENE_BYTES, _SAMPLE_BYTES = 112, 160
# The partial results of a pass that may be there at once, and the copies that are made of its sum.
_PARTIAL_SUMS = 10
# The factors, the jobs and the columns that they finish on each get this share of the memory.
_SHARE = 1 / 3


@dataclass(eq=False)
class _Job:
    """One fit at one λ, with its best solution so far."""

    fit: int
    lam: float
    tol: float
    beta: np.ndarray
    neg_gradient: np.ndarray  # less the multipliers
    levels: np.ndarray
    shortlist: np.ndarray


@dataclass(frozen=True)
class _Reflection:
    """The next v of a block's genes, from their part of Aᵀt."""

    base: np.ndarray  # s, without that part
    thresholds: np.ndarray

    def __call__(self, products: np.ndarray, genes: slice) -> np.ndarray:
        s = self.base[:, genes] + RELAXATION * products
        return 2 * _soft(s, self.thresholds[:, genes]) - s


def factors_fit(problem: Problem, groups: np.ndarray) -> bool:
    """Whether there is memory for what the solver holds for a working set, beside its jobs."""
    matrix = problem.matrix
    n, pools = matrix.shape[0], len(np.unique(problem.pools[groups]))
    here = 8 * n * (n * len(problem.losses) + _PARTIAL_SUMS * (n + pools))
    on_device = 8 * n**2 * matrix.budget.threads
    return here <= _SHARE * matrix.working_bytes() and on_device <= matrix.spare_device_bytes()


class StreamedAdmm:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._squares = [LeastSquares(loss, problem.free) for loss in problem.losses]
        self.release()

    def release(self) -> None:
        self._groups = self._pool_sums = np.empty(0, np.int64)
        self._factors: list[tuple[np.ndarray, np.ndarray]] = []

    def load(self, groups: np.ndarray, least_lambda: float) -> None:
        """Find ``AQAᵀ = U diag(σ) Uᵀ`` for each fit, and keep σ and ``UᵀL``."""
        if np.array_equal(groups, self._groups):
            return
        self.release()
        problem, matrix, moments = self.problem, self.problem.matrix, self.problem.scaling.moments
        self._groups, self._genes = groups, genes_by_fit(problem, groups)
        _, self._pools, self._sizes = np.unique(
            problem.pools[groups], return_inverse=True, return_counts=True
        )
        self._members = sp.csr_array((np.ones(len(groups)), (np.arange(len(groups)), self._pools)))
        sums = PoolSums(moments, groups, self._pools, matrix.shape[0])
        both = Several(SampleGram(moments, matrix.device), sums)
        gram, self._pool_sums = matrix.reduce(both, groups)
        gram = gram - self._pool_sums.T / self._sizes @ self._pool_sums
        for squares in self._squares:
            projection = (squares.unexplained(np.eye(len(gram))) * np.sqrt(squares.weights)).T
            values, vectors = np.linalg.eigh(projection @ gram @ projection.T)
            self._factors.append((values.clip(0), vectors.T @ projection))

    def solve(
        self, runs: list[Run], review: Review, tick: Callable[[int], None]
    ) -> list[list[Candidate]]:
        matrix, results = self.problem.matrix, list[Candidate]()
        each = _GENE_BYTES * len(self._groups) + _SAMPLE_BYTES * matrix.shape[0]
        wanted = [(run, k) for run in runs for k in range(len(run.lambdas))]
        for batch in batches(wanted, max(1, int(_SHARE * matrix.working_bytes()) // each)):
            results += self._together(batch, review)
            tick(sum(run.starts[k] is None for run, k in batch))
        in_order = iter(results)
        return [[next(in_order) for _ in run.lambdas] for run in runs]

    def _together(self, batch: list[tuple[Run, int]], review: Review) -> list[Candidate]:
        jobs, nothing = [], np.empty(0, np.int64)
        for run, k in batch:
            beta = coefficients_on(self._groups, run.starts[k] or run.behind[-1])
            jobs.append(_Job(run.fit, run.lambdas[k], run.tol, beta, nothing, nothing, nothing))
        results: dict[_Job, Candidate] = {}
        running = jobs
        while running:
            for job, link, certificate in self._check(running):
                job.levels[job.shortlist] = 0
                can_improve = not len(job.shortlist) or job.levels.max() > job.lam
                if certificate.kkt <= job.tol or not can_improve:
                    squares = self._squares[job.fit]
                    solved = squares.solved(job.lam, self._groups, job.beta, link, certificate)
                    results[job] = review(job.fit, solved)
            running = [job for job in running if job not in results]
            if fresh := [job for job in running if not len(job.shortlist)]:
                for job, z in zip(fresh, self._iterate(fresh), strict=True):
                    largest = np.argsort(-abs(z))[: shortlist_size(int(np.count_nonzero(job.beta)))]
                    anchors = np.flatnonzero(self._genes[job.fit].weights == 0)
                    job.shortlist = union(largest[z[largest] != 0], anchors)
            for job in running:
                job.shortlist = union(job.shortlist, likely_genes(job.beta, job.levels, job.lam))
            self._finish(running)
        return [results[job] for job in jobs]

    def _check(self, jobs: list[_Job]) -> Iterator[tuple[_Job, np.ndarray, Certificate]]:
        """Each job with its Zβ, and with its certificate on the whole working set."""
        problem, matrix = self.problem, self.problem.matrix
        links = self._links(np.array([job.beta for job in jobs]))
        pairs = list(zip(jobs, links, strict=True))
        residuals = np.array([self._squares[job.fit].residuals(link) for job, link in pairs])
        gradient = Gradient(problem.scaling, residuals.T, 0, matrix.device)
        for (job, link), row in zip(pairs, matrix.reduce(gradient, self._groups).T, strict=True):
            job.neg_gradient = row.copy()
            certificate = self._genes[job.fit].certify(job.beta, job.neg_gradient, job.lam)
            job.levels = certificate.levels
            yield job, link, certificate

    def _links(self, coef: np.ndarray) -> np.ndarray:
        problem, used = self.problem, np.flatnonzero(coef.any(axis=0))
        if not len(used):
            return np.zeros((len(coef), problem.matrix.shape[0]))
        product = Predictor(problem.scaling, self._groups[used], coef[:, used].T)
        return problem.matrix.reduce(product, self._groups[used]).T

    def _iterate(self, jobs: list[_Job]) -> np.ndarray:
        """z, with a row for each job. ρ is the mean variance of a column."""
        problem, count = self.problem, len(self._groups)
        rho = np.array([[self._factors[job.fit][0].sum() / count or 1.0] for job in jobs])
        thresholds = np.array([job.lam * self._genes[job.fit].weights for job in jobs]) / rho
        z = np.array([job.beta for job in jobs])
        s = z + (np.array([job.neg_gradient for job in jobs]) / rho).clip(-thresholds, thresholds)
        links, settled = self._links(2 * z - s), 0
        for _ in range(_MOST_ITERATIONS):
            means = (2 * z - s) @ self._members / self._sizes
            links -= means @ self._pool_sums  # ZQv
            vectors = np.empty(links.shape)  # Lᵀt
            for k, job in enumerate(jobs):
                values, factor = self._factors[job.fit]
                gap = factor @ (self._squares[job.fit].outcome - links[k])
                vectors[k] = gap / (values + rho[k]) @ factor
            means += vectors @ self._pool_sums.T / self._sizes
            base = s + RELAXATION * (z - s - means[:, self._pools])
            trip = RoundTrip(problem.scaling, self._groups, vectors, _Reflection(base, thresholds))
            products, links = problem.matrix.reduce(trip, self._groups)
            s = base + RELAXATION * products
            signs, z = np.sign(z), _soft(s, thresholds)
            settled = settled + 1 if np.array_equal(signs, np.sign(z)) else 0
            if settled == _SETTLED_ITERATIONS:
                break
        return z

    def _finish(self, jobs: list[_Job]) -> None:
        """Solve on each job's shortlist. Jobs share a read as far as their columns fit."""
        problem, matrix = self.problem, self.problem.matrix
        largest = max((len(job.shortlist) for job in jobs), default=0)
        spare_bytes = int(_SHARE * matrix.working_bytes()) - GRAM_CELL_BYTES * largest**2
        most, waiting = spare_bytes // (16 * matrix.shape[0]), jobs[::-1]
        while waiting:
            sharing = [waiting.pop()]
            places = sharing[0].shortlist
            while waiting and len(more := union(places, waiting[-1].shortlist)) <= most:
                sharing.append(waiting.pop())
                places = more
            rows = gather_dense(matrix, problem.scaling.moments, self._groups[places])
            rows -= problem.scaling.moments.mean[self._groups[places], None]
            for job in sharing:
                self._solve_on(job, rows[np.searchsorted(places, job.shortlist)])

    def _solve_on(self, job: _Job, rows: np.ndarray) -> None:
        genes = self._genes[job.fit].take(job.shortlist)
        admm = admm_on(lambda samples: rows[:, samples], self._squares[job.fit], genes, rows.size)
        start = job.beta[job.shortlist]
        job.beta[job.shortlist] = admm.solve(job.lam, start, TOLERANCE_SHARE * job.tol)


def _soft(values: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    return values - values.clip(-thresholds, thresholds)
