"""Penalized log-linear models (Dahinden et al. 2007), for several tables at once.

With the table's frequencies f and ``targets = Xᵀf``, and the intercept profiled out, it minimizes

    log Σ exp(Xβ) − targetsᵀβ + λ Σ_a ‖β_a‖₂ ,

where a runs over the penalized terms, and the first sum leaves out structural zeros. The ridge has
``λ ‖β‖² / 2`` as its penalty instead. With the cells' probabilities p ∝ exp(Xβ), minus the gradient
of the smooth part is ``targets − Xᵀp``.

The method is proximal Newton (Lee, Sun and Saunders 2014). Each step minimizes the quadratic model
in `quadratic` over the nonzero terms and the worst violators, and is halved while the objective
rises. X is never formed: a product with it is one small transform for each factor, on the CPU or a
GPU. The steps are taken on the CPU. The certificate `kkt` covers all the allowed terms.
"""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigpen.data.group_index import offsets
from bigpen.engine.blocks.contrasts import Contrasts
from bigpen.solvers.loglinear.main_effects import back_substitute, eliminate, solve_free
from bigpen.solvers.loglinear.quadratic import Hessian, Penalty, binary_hessian, minimize, times

_MAX_EVALUATIONS = 300
BYTES_PER_CELL = 64  # of one table's evaluation
TABLE_BYTES_PER_CELL = 2 * BYTES_PER_CELL  # of one table in progress, with its Newton step
_ROUNDING = 1e-13  # of the objective, relative to its largest part
# A step aims at this share of the violation, or of its square once that is less, which makes the
# convergence quadratic. It never aims below the second share of the tolerance.
_FORCING, _TOL_SHARE = 0.1, 0.5
_NO_MATRIX = np.empty((0, 0))
_LEAST_ADMITTED = 50  # so many violators may always join at once


@dataclass(frozen=True)
class Terms:
    """The coefficients of all terms up to an order, term by term, lower orders first."""

    positions: np.ndarray  # in the flattened table
    starts: np.ndarray
    masks: np.ndarray  # per term: bit k is set if it has factor k
    free: int  # so many of the first terms have no penalty: the main effects, or none

    @classmethod
    def of(
        cls, shape: tuple[int, ...], max_order: int, has_free_main_effects: bool = False
    ) -> "Terms":
        positions, masks = np.zeros((2, 1), np.int64)
        for axis, levels in enumerate(shape):
            grows = np.flatnonzero(np.bitwise_count(masks) < max_order)
            added = (positions[grows, None] * levels + np.arange(1, levels)).ravel()
            positions = np.append(positions * levels, added)
            masks = np.append(masks, np.repeat(masks[grows] | 1 << axis, levels - 1))
        order = np.lexsort((positions, masks, np.bitwise_count(masks)))[1:]
        firsts = np.flatnonzero(np.diff(masks[order], prepend=0))
        free = len(shape) if has_free_main_effects else 0
        return cls(positions[order], np.append(firsts, len(order)), masks[order][firsts], free)

    def up_to(self, order: int) -> "Terms":
        """Those of at most so many factors, as views."""
        count = bisect_right(self.masks, order, key=lambda mask: int(mask).bit_count())
        starts = self.starts[: count + 1]
        return Terms(self.positions[: starts[-1]], starts, self.masks[:count], self.free)

    def holding(self, edges: Iterable[tuple[int, int]]) -> np.ndarray:
        """Which terms have both factors of any of the edges."""
        holds = np.zeros(len(self.masks), bool)
        for first, second in edges:
            pair = 1 << first | 1 << second
            holds |= self.masks & pair == pair
        return holds

    def without(self, edges: Iterable[tuple[int, int]]) -> "Terms":
        """Those that give none of the edges."""
        is_kept = ~self.holding(edges)
        starts = offsets(np.diff(self.starts)[is_kept])
        return Terms(self.positions[self.spread(is_kept)], starts, self.masks[is_kept], self.free)

    @property
    def free_slots(self) -> int:
        return int(self.starts[self.free])

    def support(self, rows: np.ndarray) -> np.ndarray:
        """The terms that are nonzero or free."""
        is_in = self.norms(rows) > 0
        is_in[..., : self.free] = True
        return is_in

    def norms(self, rows: np.ndarray) -> np.ndarray:
        if len(self.masks) == len(self.positions):
            return abs(rows)
        return np.sqrt(np.add.reduceat(rows**2, self.starts[:-1], axis=-1))

    def spread(self, by_term: np.ndarray) -> np.ndarray:
        is_binary = len(self.masks) == len(self.positions)
        return by_term if is_binary else np.repeat(by_term, np.diff(self.starts), axis=-1)


class Solutions(NamedTuple):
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
    spare_bytes: int  # for the tables that are solved together

    def solve(
        self, targets: np.ndarray, lam: float, starts: np.ndarray, allowed: np.ndarray
    ) -> Solutions:
        """`targets` are the tables' ``Xᵀf``, and `allowed` is by table and term."""
        width = max(1, self.spare_bytes // (TABLE_BYTES_PER_CELL * self.design.size))
        parts = [slice(first, first + width) for first in range(0, len(targets), width)]
        solutions = [
            self._together(targets[part], lam, starts[part], allowed[part]) for part in parts
        ]
        return Solutions(*map(np.concatenate, zip(*solutions, strict=True)))

    def _together(
        self, targets: np.ndarray, lam: float, starts: np.ndarray, allowed: np.ndarray
    ) -> Solutions:
        design, terms = self.design, self.terms
        count = len(targets)
        trial = np.where(terms.spread(allowed), starts, 0.0)
        best = Solutions(
            coef=trial.copy(),
            log_sum=np.empty(count),
            objective=np.full(count, np.inf),
            kkt=np.full(count, np.inf),
        )
        running = np.arange(count)
        for _ in range(_MAX_EVALUATIONS):
            coef = trial[running]
            log_sum, cells = design.distribution(terms.positions, coef)
            probabilities = np.array(design.device.get(cells))
            moments = design.device.get(design.apply(cells, transpose=True))
            neg_gradient = targets[running] - moments[:, terms.positions]
            penalized = coef.copy()
            penalized[:, : terms.free_slots] = 0
            norms = terms.norms(penalized)
            penalty = (norms**2 / 2 if self.is_ridge else norms).sum(axis=1)
            objective = log_sum - np.einsum("fk,fk->f", targets[running], coef) + lam * penalty
            if self.is_ridge:
                neg_gradient -= lam * penalized
                distances = terms.norms(neg_gradient) / lam
            else:
                units = penalized / terms.spread(np.where(norms > 0, norms, 1))
                distances = terms.norms(neg_gradient / lam - units)
                # At zero, the subdifferential of a penalized term is the whole unit ball.
                is_zero = norms == 0
                is_zero[:, : terms.free] = False
                distances = np.where(is_zero, np.maximum(distances - 1, 0), distances)
            violations = np.where(allowed[running], distances, 0.0)
            kkt = violations.max(axis=1)
            better = objective <= best.objective[running] + _ROUNDING * (1 + abs(log_sum))
            for stored, values in zip(best, (coef, log_sum, objective, kkt), strict=True):
                stored[running[better]] = values[better]
            too_far = running[~better]
            trial[too_far] = (coef[~better] + best.coef[too_far]) / 2
            for row in np.flatnonzero(better & (kkt > self.tol)):
                chosen = self._screen(norms[row] > 0, violations[row])
                chosen[: terms.free] = True
                goal = max(_TOL_SHARE * self.tol, _FORCING * min(1, kkt[row]) * kkt[row])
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
        admitted = len(active) if self.is_ridge else max(_LEAST_ADMITTED, int(active.sum()))
        outside = np.where(active, 0, violations)
        level = np.partition(outside, -admitted)[-admitted] if admitted < len(active) else 0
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
        """Move `coef` by one Newton step on the chosen terms, which include the free ones."""
        design, terms, free = self.design, self.terms, self.terms.free_slots
        slots = np.flatnonzero(terms.spread(chosen))
        positions, neg_gradient = terms.positions[slots], neg_gradient[slots]
        whole = Hessian(
            levels=design.levels,
            matrices=design.matrices,
            positions=positions,
            probabilities=probabilities,
            entries=_NO_MATRIX,
            scratch=np.empty(design.size),
            profiled=_NO_MATRIX,
            upper=_NO_MATRIX,
        )
        hessian, reduced = whole._replace(positions=positions[free:]), neg_gradient[free:]
        # A matrix pays if it has fewer entries than the transforms that it saves have steps.
        steps, size = design.size * len(design.levels), len(slots) - free
        has_w = free * size <= steps
        if free and has_w:
            rows = eliminate(moments, design.levels, design.matrices, positions, neg_gradient)
            hessian = hessian._replace(profiled=rows[:, free:-1].copy())
            reduced = reduced - rows[:, -1] @ hessian.profiled
        elif free:
            rows = eliminate(
                moments, design.levels, design.matrices, positions[:free], neg_gradient
            )
            hessian = hessian._replace(upper=rows)
            alone = np.append(neg_gradient[:free], np.zeros(size))
            solve_free(rows, alone)
            reduced = reduced - times(whole, alone)[free:]
        if design.levels.max() == 2 and size**2 <= min(2 * steps, self.spare_bytes // 16):
            hessian = hessian._replace(entries=binary_hessian(moments, hessian.positions))
        starts = offsets(np.diff(terms.starts)[chosen][terms.free :])
        if self.is_ridge:
            penalty = Penalty(starts, lam=0.0, ridge=float(lam))
        else:
            penalty = Penalty(starts, lam=float(lam), ridge=0.0)
        part = coef[slots]
        minimize(hessian, penalty, part[free:], reduced, goal)
        if free:
            step = part - coef[slots]
            if has_w:
                back_substitute(rows, step)
            else:
                step = neg_gradient - times(whole, step)
                solve_free(rows, step)
            part[:free] += step[:free]
        coef[slots] = part
