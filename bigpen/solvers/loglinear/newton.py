"""Proximal Newton for ``log Σ exp(Xβ) − tᵀβ`` plus a penalty, for several tables at once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigpen.data.group_index import offsets
from bigpen.engine.loglinear import Contrasts
from bigpen.engine.threads import in_threads
from bigpen.solvers.loglinear.quadratic import Hessian, Penalty, binary_hessian, minimize

_MAX_EVALUATIONS = 300
# Smaller tables are solved together in one thread, where Python's share is the least.
_THREADED_CELLS = 2048
BYTES_PER_CELL = 64  # of one table in progress


@dataclass(frozen=True)
class Terms:
    """The coefficients of all terms up to an order, term by term, lower orders first."""

    positions: np.ndarray  # in the flattened table
    starts: np.ndarray
    masks: np.ndarray  # per term: bit k is set if it has factor k

    @classmethod
    def of(cls, shape: tuple[int, ...], max_order: int) -> "Terms":
        positions, masks = np.zeros((2, 1), np.int64)
        for axis, levels in enumerate(shape):
            grows = np.flatnonzero(np.bitwise_count(masks) < max_order)
            added = (positions[grows, None] * levels + np.arange(1, levels)).ravel()
            positions = np.append(positions * levels, added)
            masks = np.append(masks, np.repeat(masks[grows] | 1 << axis, levels - 1))
        order = np.lexsort((positions, masks, np.bitwise_count(masks)))[1:]
        firsts = np.flatnonzero(np.diff(masks[order], prepend=0))
        return cls(positions[order], np.append(firsts, len(order)), masks[order][firsts])

    def norms(self, rows: np.ndarray) -> np.ndarray:
        if len(self.masks) == len(self.positions):
            return abs(rows)
        return np.sqrt(np.add.reduceat(rows**2, self.starts[:-1], axis=-1))

    def spread(self, by_term: np.ndarray) -> np.ndarray:
        is_binary = len(self.masks) == len(self.positions)
        return by_term if is_binary else np.repeat(by_term, np.diff(self.starts), axis=-1)


class Fits(NamedTuple):
    """A row for each table."""

    coef: np.ndarray
    log_sum: np.ndarray  # minus the intercept
    objective: np.ndarray
    kkt: np.ndarray


@dataclass(frozen=True)
class TableSolver:
    design: Contrasts
    terms: Terms
    is_ridge: bool
    tol: float
    threads: int
    room: int  # bytes

    def solve(
        self, targets: np.ndarray, lam: float, starts: np.ndarray, allowed: np.ndarray
    ) -> Fits:
        """`targets` are the tables' ``Xᵀf``, and `allowed` is by table and term."""
        count, cells = len(targets), self.design.size
        each = 2 * BYTES_PER_CELL * cells
        threads = 1 if cells < _THREADED_CELLS else max(1, min(self.threads, self.room // each))
        width = 1 if cells >= _THREADED_CELLS else max(1, self.room // each)
        parts = [slice(first, first + width) for first in range(0, count, width)]
        fits = in_threads(
            lambda part: self._together(targets[part], lam, starts[part], allowed[part]),
            parts,
            threads,
        )
        return Fits(*map(np.concatenate, zip(*fits, strict=True)))

    def _together(
        self, targets: np.ndarray, lam: float, starts: np.ndarray, allowed: np.ndarray
    ) -> Fits:
        design, terms, count = self.design, self.terms, len(targets)
        trial = starts * terms.spread(allowed)
        best = Fits(trial.copy(), np.empty(count), np.full(count, np.inf), np.full(count, np.inf))
        running = np.arange(count)
        for _ in range(_MAX_EVALUATIONS):
            coef = trial[running]
            log_sum, cells = design.distribution(terms.positions, coef)
            probabilities = np.array(design.device.get(cells))
            moments = design.device.get(design.apply(cells, transpose=True))
            neg_gradient, norms = targets[running] - moments[:, terms.positions], terms.norms(coef)
            penalty = (norms**2 / 2 if self.is_ridge else norms).sum(axis=1)
            objective = log_sum - np.einsum("fk,fk->f", targets[running], coef) + lam * penalty
            if self.is_ridge:
                neg_gradient -= lam * coef
                violations = terms.norms(neg_gradient) / lam
            else:
                units = coef / terms.spread(np.where(norms > 0, norms, 1))
                violations = (terms.norms(neg_gradient / lam - units) - (norms == 0)).clip(
                    0
                ) * allowed[running]
            kkt = violations.max(axis=1)
            better = objective <= best.objective[running] + 1e-13 * (1 + abs(log_sum))
            for stored, values in zip(best, (coef, log_sum, objective, kkt), strict=True):
                stored[running[better]] = values[better]
            trial[running[~better]] = (coef + best.coef[running])[
                ~better
            ] / 2  # too far: go half way
            for row in np.flatnonzero(better & (kkt > self.tol)):
                chosen = self._screen(norms[row] > 0, violations[row])
                goal = max(0.5 * self.tol, min(0.1, 0.1 * kkt[row]) * kkt[row])
                self._step(
                    trial[running[row]],
                    neg_gradient[row],
                    chosen,
                    lam,
                    goal,
                    probabilities[row],
                    moments[row],
                )
            running = running[best.kkt[running] > self.tol]
            if not len(running):
                break
        return best

    def _screen(self, active: np.ndarray, violations: np.ndarray) -> np.ndarray:
        """The nonzero terms, and at most about as many of the worst violators."""
        room = len(active) if self.is_ridge else max(50, int(active.sum()))
        outside = np.where(active, 0, violations)
        level = np.partition(outside, -room)[-room] if room < len(active) else 0
        return active | ((outside >= level) & (outside > 0))

    def _step(
        self,
        coef: np.ndarray,
        neg_gradient: np.ndarray,
        chosen: np.ndarray,
        lam: float,
        goal: float,
        probabilities: np.ndarray,
        moments: np.ndarray,
    ) -> None:
        design, slots = self.design, np.flatnonzero(self.terms.spread(chosen))
        positions, entries = self.terms.positions[slots], np.empty((0, 0))
        affordable = min(2 * design.size * len(design.levels), self.room // (16 * self.threads))
        if design.levels.max() == 2 and len(slots) ** 2 <= affordable:
            entries = binary_hessian(moments, positions)
        scratch = np.empty(0 if len(entries) else design.size)
        hessian = Hessian(
            design.levels, design.matrices, positions, probabilities, entries, scratch
        )
        starts, part = offsets(np.diff(self.terms.starts)[chosen]), coef[slots]
        minimize(
            hessian,
            Penalty(starts, lam * (not self.is_ridge), lam * self.is_ridge),
            part,
            neg_gradient[slots],
            goal,
        )
        coef[slots] = part
