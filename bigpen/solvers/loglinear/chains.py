"""Several Markov chains of `sampler`: their starts, their warm-up, and how well they agree."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bigpen.engine.blocks.contrasts import Contrasts
from bigpen.engine.interrupts import stop_if_abandoned
from bigpen.solvers.loglinear.newton import TableSolver, Terms
from bigpen.solvers.loglinear.sampler import Approximation, Chain, Draws, Posterior, State, iterate

# The chains start from models of different sizes: the lasso's, at these multiples of a λ.
_STARTS, _START_TOL = (0.5, 1.0, 1.5, 2.0), 0.1
CHAINS = len(_STARTS)
# Below the multiple 1 terms enter by chance, and it takes long to shed more coefficients than this.
_LARGEST_CHANCE_START = 200
# So many terms are also proposed with their parts, if their margin has at most so many cells.
_MOST_CANDIDATES, _CANDIDATE_CELLS = 8, 64
# Of one model. Each proposal takes time in proportion to the square of their number.
MOST_COEFFICIENTS = 1000
# Iterations between updates of the approximation. While a chain is far from the posterior's bulk
# they are few, so that its steps follow the curvature as Newton's do.
WARM_UP = (1,) * 20 + (5,) * 6 + (50,) * 2 + (100,)
# The kernel returns to Python, where it can be interrupted, after iterations with so many cells.
# Each call builds Σ anew, which takes about as long as an iteration, so it has at least a few.
_CELLS_PER_CALL, _LEAST_PER_CALL = 1 << 14, 4
_FIRST_VARIANCE, _FIRST_STEP = 1 / 3, 0.5


class Sample(NamedTuple):
    """One chain's draws."""

    coef: sp.csr_array  # (draw, slot)
    log_likelihood: np.ndarray
    variance: np.ndarray
    structural: np.ndarray  # (draw, structural zero): log p, if the model held there
    probabilities: np.ndarray  # their mean
    had_space: bool  # whether every model had at most MOST_COEFFICIENTS


def chain_bytes(cells: int, slots: int) -> int:
    """Of one chain in progress, apart from the draws that it keeps."""
    return 8 * (20 * cells + 2 * min(slots, MOST_COEFFICIENTS) ** 2 + 2 * _CELLS_PER_CALL)


def posterior_of(
    design: Contrasts, terms: Terms, counts: np.ndarray, has_fixed_variance: bool
) -> Posterior:
    """`counts` are those of all cells, with NaN at a structural zero."""
    n, sizes = float(np.nansum(counts)), np.diff(terms.starts)
    term_of_mask = np.full(1 << len(design.levels), -1)
    term_of_mask[terms.masks] = np.arange(len(terms.masks))
    targets = design.apply(np.nan_to_num(counts)[None] / n, transpose=True)[0, terms.positions]
    return Posterior(
        levels=design.levels,
        matrices=design.matrices,
        log_possible=np.where(np.isnan(counts), -np.inf, 0.0),
        n=n,
        targets=targets,
        positions=terms.positions,
        starts=terms.starts,
        masks=terms.masks,
        term_of_mask=term_of_mask,
        sizes=np.repeat(sizes, sizes),
        candidates=_candidates(design, terms, targets, n),
        free_slots=terms.free_slots,
        has_fixed_variance=has_fixed_variance,
    )


def _lasso(
    design: Contrasts, terms: Terms, targets: np.ndarray, n: float, multiple: float
) -> np.ndarray:
    """Its coefficients, at a multiple of the λ that keeps out the noise of all terms."""
    # With one more observation, spread over all cells, an empty level has a finite solution.
    targets = targets[None] * n / (n + 1)
    lam = multiple * np.sqrt(2 * np.log(1 + len(terms.masks)) / n)
    solver = TableSolver(design, terms, is_ridge=False, tol=_START_TOL, spare_bytes=0)
    everything = np.ones((1, len(terms.masks)), bool)
    return solver.solve(targets, lam, np.zeros_like(targets), everything).coef[0]


def _candidates(design: Contrasts, terms: Terms, targets: np.ndarray, n: float) -> np.ndarray:
    """The lasso's largest terms of three or more factors. They bear only on the chains' speed."""
    norms = terms.norms(_lasso(design, terms, targets, n, _STARTS[0]))
    found = np.flatnonzero((norms > 0) & (np.bitwise_count(terms.masks) > 2))
    has_factor = terms.masks[found, None] >> np.arange(len(design.levels)) & 1
    found = found[np.prod(design.levels**has_factor, axis=1) <= _CANDIDATE_CELLS]
    return found[np.argsort(-norms[found])[:_MOST_CANDIDATES]]


@dataclass(frozen=True)
class Chains:
    design: Contrasts
    terms: Terms
    posterior: Posterior
    variance: float | None  # σ², if it is given
    draws: int
    seed: int
    advance: Callable[[int], None]  # gets the number of iterations that were done

    def run(self, number: int) -> Sample:
        rng = np.random.default_rng([self.seed, number])
        chain = self._start(_STARTS[number])
        size = chain.state.size[0]
        positions = self.posterior.positions[chain.state.slots[:size]]
        cells = self.design.distribution(positions, chain.state.coef[None, :size])[1][0]
        approximation = self._approximation(cells, float(chain.tuning[0]))
        for length in WARM_UP:
            cells, variance = np.zeros(self.design.size), 0.0
            for draws, _ in self._calls(approximation, chain, length, rng, is_warm_up=True):
                cells += draws.cells
                variance += draws.variance.sum()
            approximation = self._approximation(cells / length, float(variance / length))
        return self._sample(approximation, chain, rng)

    def _start(self, multiple: float) -> Chain:
        """The hierarchical model around the lasso's terms, at a multiple of the noise's λ.

        A chain would seldom come upon a term by itself if the terms inside it are weak.
        """
        posterior, terms = self.posterior, self.terms
        coef = _lasso(self.design, terms, posterior.targets, posterior.n, multiple)
        is_in = terms.support(coef)
        is_in[: len(posterior.levels)] = True
        for axis in range(len(posterior.levels)):
            inside = terms.masks[is_in] & ~(1 << axis)
            is_in[posterior.term_of_mask[inside[inside > 0]]] = True
        if multiple < 1 and terms.spread(is_in).sum() > _LARGEST_CHANCE_START:
            return self._start(1.0)
        capacity = min(len(terms.positions), MOST_COEFFICIENTS)
        is_in &= np.cumsum(np.diff(terms.starts) * is_in) <= capacity
        slots = np.flatnonzero(terms.spread(is_in))
        state, trial = (_empty_state(capacity, self.design.size) for _ in range(2))
        state.size[0] = len(slots)
        state.slots[: len(slots)] = slots
        state.coef[: len(slots)] = coef[slots]
        return Chain(
            state=state,
            trial=trial,
            is_in=is_in,
            is_left=is_in.copy(),
            changing=np.zeros(len(is_in), np.int64),
            tuning=np.array([self.variance or _FIRST_VARIANCE, _FIRST_STEP]),
            scratch=np.empty((2, capacity)),
        )

    def _approximation(self, cells: np.ndarray, variance: float) -> Approximation:
        moments = self.design.apply(cells[None].copy(), transpose=True)[0]
        return Approximation(cells, moments, variance)

    def _sample(
        self, approximation: Approximation, chain: Chain, rng: np.random.Generator
    ) -> Sample:
        structural = np.flatnonzero(self.posterior.log_possible)
        coef, log_likelihood, variance, logs = [], [], [], []
        cells, had_space = np.zeros(self.design.size), True
        for draws, has_space in self._calls(approximation, chain, self.draws, rng, False):
            coef.append(sp.csr_array(draws.coef))
            log_likelihood.append(draws.log_likelihood)
            variance.append(draws.variance)
            cells += draws.cells
            had_space &= has_space
            if len(structural):
                eta = self.design.linear_predictor(self.posterior.positions, draws.coef)
                logs.append(eta[:, structural] + draws.intercept[:, None])
        return Sample(
            coef=sp.vstack(coef, format="csr"),
            log_likelihood=np.concatenate(log_likelihood),
            variance=np.concatenate(variance),
            structural=np.vstack(logs) if logs else np.empty((self.draws, 0)),
            probabilities=cells / self.draws,
            had_space=had_space,
        )

    def _calls(
        self,
        approximation: Approximation,
        chain: Chain,
        length: int,
        rng: np.random.Generator,
        is_warm_up: bool,
    ) -> Iterator[tuple[Draws, bool]]:
        """So many iterations, in calls of the kernel."""
        per_call = max(_LEAST_PER_CALL, _CELLS_PER_CALL // self.design.size)
        for done in range(0, length, per_call):
            stop_if_abandoned()
            count = min(per_call, length - done)
            draws = Draws(
                coef=np.zeros((count, len(self.posterior.positions))),
                log_likelihood=np.zeros(count),
                intercept=np.zeros(count),
                variance=np.zeros(count),
                cells=np.zeros(self.design.size),
            )
            yield draws, iterate(self.posterior, approximation, chain, draws, rng, is_warm_up)
            self.advance(count)


def _empty_state(capacity: int, cells: int) -> State:
    return State(
        size=np.zeros(1, np.int64),
        slots=np.zeros(capacity, np.int64),
        coef=np.zeros(capacity),
        covariance=np.zeros((capacity, capacity)),
        log_likelihood=np.zeros(2),
        cells=np.zeros(cells),
        moments=np.zeros(cells),
    )


def agreement(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split R̂ and the Monte Carlo error of the mean, for (chain, draw, quantity) values.

    Each chain is cut in two, so that a drift counts as disagreement. The autocorrelations come
    from all halves together, and are summed in pairs until a pair is negative (Geyer 1992).
    """
    half = values.shape[1] // 2
    halves = np.concatenate([values[:, :half], values[:, -half:]])
    means = halves.mean(axis=1)
    power = abs(np.fft.rfft(halves - means[:, None], 2 * half, axis=1)) ** 2
    autocovariance = np.fft.irfft(power.mean(axis=0), axis=0)[:half] / (half - 1)
    within = autocovariance[0]
    total = within * (half - 1) / half + means.var(axis=0, ddof=1)
    pairs = (total - within + autocovariance)[: half // 2 * 2].reshape(half // 2, 2, -1).sum(axis=1)
    long_run = 2 * np.sum(pairs, axis=0, where=np.minimum.accumulate(pairs) > 0) - total
    with np.errstate(divide="ignore", invalid="ignore"):  # a constant has nothing to disagree on
        r_hat = np.where(total > 0, np.sqrt(total / within), 1.0)
    return r_hat, np.sqrt(np.maximum(long_run, total) / (len(halves) * half))
