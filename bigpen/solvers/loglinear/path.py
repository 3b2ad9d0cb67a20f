"""A path of log-linear models for a table and its folds, with the relaxed refits.

`newton` states the problem at one λ. Each starts from the line through the last two solutions, in
log λ. A relaxed fit (Meinshausen 2007) solves again at φλ, on the terms that are nonzero at λ. A
fold's score is ``−Σ f log p`` over its held-out frequencies f, which is ``log_sum − (Xᵀf)ᵀβ``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bigpen.engine.blocks.contrasts import Contrasts
from bigpen.solvers.loglinear.main_effects import independence
from bigpen.solvers.loglinear.newton import TableSolver, Terms

# Extrapolating further than this many times the last step does more harm than good.
_MAX_STRIDE = 1.5
# The null model has no λ to judge by, so its gradient ends below this.
_NULL_GRADIENT = 1e-12


class Tables(NamedTuple):
    """Some of the whole table and its folds, with a row for each."""

    targets: np.ndarray  # Xᵀf
    held_out: np.ndarray
    has_whole: bool  # whether the first is the whole table


class Point(NamedTuple):
    """Where some tables have got to on a path."""

    latest: list[np.ndarray]  # the coefficients for each φ
    previous: np.ndarray  # those for φ = 1, one λ earlier


class Step(NamedTuple):
    """Some tables' solutions at one λ and φ."""

    coef: sp.csr_array | None  # of the whole table, if it is one of them
    log_sum: np.ndarray
    objective: np.ndarray
    kkt: np.ndarray
    scores: np.ndarray


@dataclass
class TablePath:
    """Lists have an entry per λ. Coefficients are kept only for the whole table."""

    terms: Terms
    lambdas: np.ndarray
    lambda_max: float
    relaxation: float
    coef: list[sp.csr_array] = field(default_factory=list)
    log_sum: list[float] = field(default_factory=list)
    objective: list[float] = field(default_factory=list)
    kkt: list[np.ndarray] = field(default_factory=list)  # of the table, then of each fold
    scores: list[np.ndarray] = field(default_factory=list)  # per fold

    def add(self, steps: Sequence[Step]) -> None:
        """From all tables, of which the whole one is the first."""
        self.coef.append(steps[0].coef)
        self.log_sum.append(steps[0].log_sum[0])
        self.objective.append(steps[0].objective[0])
        self.kkt.append(np.concatenate([step.kkt for step in steps]))
        self.scores.append(np.concatenate([step.scores for step in steps])[1:])


def draw_folds(counts: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Deal the observations of some cells into (fold, cell) counts."""
    rng = np.random.default_rng(seed)
    left = counts.astype(np.int64)
    result = []
    for remaining in range(folds, 0, -1):
        if left.sum() < 10**9:  # NumPy's limit, beyond which equal sizes hardly matter
            result.append(rng.multivariate_hypergeometric(left, left.sum() // remaining))
        else:
            result.append(rng.binomial(left, 1 / remaining))
        left = left - result[-1]
    return np.array(result)


def moments_of(
    design: Contrasts, terms: Terms, cells: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """``Xᵀf`` on the terms, for each row of counts in these cells."""
    result = np.empty((len(counts), len(terms.positions)))
    device = design.device
    for row, values in zip(result, counts, strict=True):
        table = np.zeros((1, design.size))
        table[0, cells] = values / (values.sum() or 1)
        row[:] = device.get(design.apply(device.put(table), transpose=True))[0, terms.positions]
    return result


def null_models(solver: TableSolver, targets: np.ndarray) -> tuple[np.ndarray, float]:
    """Each table's coefficients with all penalized terms at zero, and the first table's λ_max."""
    design, terms = solver.design, solver.terms
    coef = np.zeros_like(targets)
    if terms.free:
        # Without structural zeros, the start is the solution.
        coef[:, : terms.free_slots] = independence(design, targets[:, : terms.free_slots])
        allowed = terms.support(np.zeros_like(coef))
        coef = replace(solver, tol=_NULL_GRADIENT).solve(targets, 1.0, coef, allowed).coef
    cells = design.distribution(terms.positions, coef[:1])[1]
    moments = design.device.get(design.apply(cells, transpose=True))[0, terms.positions]
    return coef, float(terms.norms(targets[0] - moments)[terms.free :].max(initial=0))


def follow(
    solver: TableSolver,
    tables: Tables,
    point: Point,
    lambdas: np.ndarray,
    done: int,
    relaxations: Sequence[float],
) -> tuple[Point, list[list[Step]]]:
    """Go on after the first `done` λ values. There is a step for each further λ and each φ.

    The first φ is 1, and the others refit its support at φλ.
    """
    terms, targets = solver.terms, tables.targets
    everything = np.ones((len(targets), len(terms.masks)), bool)
    latest, previous = list(point.latest), point.previous
    steps: list[list[Step]] = []
    for k in range(done, len(lambdas)):
        lam = float(lambdas[k])
        stride = 0.0
        if k > 1:
            last_step = np.log(lambdas[k - 2] / lambdas[k - 1])
            stride = min(np.log(lambdas[k - 1] / lam) / last_step, _MAX_STRIDE)
        start = latest[0] + stride * (latest[0] - previous)
        if not solver.is_ridge:  # a term that would turn against itself starts at zero
            agreement = np.add.reduceat(start * latest[0], terms.starts[:-1], axis=1)
            is_kept = agreement > 0
            is_kept[:, : terms.free] = True
            start = np.where(terms.spread(is_kept), start, 0.0)
        previous = latest[0]
        allowed = everything
        steps.append([])
        for i, phi in enumerate(relaxations):
            solutions = solver.solve(targets, phi * lam, latest[i] if i else start, allowed)
            latest[i] = solutions.coef
            allowed = terms.support(latest[0])
            coef = sp.csr_array(solutions.coef[:1]) if tables.has_whole else None
            scores = solutions.log_sum - np.einsum("fk,fk->f", tables.held_out, solutions.coef)
            steps[-1].append(
                Step(coef, solutions.log_sum, solutions.objective, solutions.kkt, scores)
            )
    return Point(latest, previous), steps
