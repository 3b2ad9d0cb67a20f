"""Newton's method on the nonzero groups, for a job that is slow under a concave penalty.

Such a penalty stops acting on a large group. What is left is an unpenalized fit of linked features,
which may separate the outcome, so the curvature changes with every step. But few groups are
nonzero, and their exact Hessian is cheap. With u = γ / ‖γ‖ and the threshold t, a step d solves

    (ZᵀHZ + Q + μD) d = Zᵀr − t (p′u + ridge γ) ,
    Q = t p′ (I − uuᵀ) / ‖γ‖ + p″uuᵀ + t ridge I    within each group.

D has the columns' variances. μ is the size of the right side over a reach, which bounds the step
and grows while whole steps succeed. So a coefficient moves little further than the tolerance asks,
also where it has no finite optimum. Where p″ makes the matrix indefinite, it is left out. A group
that a step turns against itself becomes zero. At a stationary point, the groups that violate most
are moved along their gradients, and the steps go on.
"""

import numpy as np
import scipy.linalg

from bigpen.data.group_index import offsets, spans
from bigpen.engine.columns.held import HeldColumns
from bigpen.engine.interrupts import stop_if_abandoned
from bigpen.solvers.gram.hessian import STEP_CELLS
from bigpen.solvers.gram.job import Job
from bigpen.solvers.kernels.penalty import nonzero_groups, total_penalty, worst_violation
from bigpen.solvers.unpenalized import free_products

# The share of the tolerance that it aims at. The job's own products then certify the point.
_TOL_SHARE = 0.5
# Rounds of new groups, steps in each, and halvings of a step.
_ROUNDS, _STEPS, _HALVINGS = 30, 100, 30
# The steps that it takes as a rule.
_USUAL_STEPS = 4
# In a round, one group enters for so many that are nonzero. More would crowd in beside their twins.
_GROUPS_PER_ENTRY = 8
# The longest step at first, in standard deviations, and the least before it gives up.
_FIRST_REACH, _LEAST_REACH = 10.0, 1e-8
# The root mean square change of η in a difference of residuals.
_DIFFERENCE = 1e-6
# Near a stationary point the objective's changes drown in this share of it.
_ROUNDING = 1e-13


def steps_to_solve(length: int, slots: int, features: int) -> float:
    """What it costs, in the job's own steps on a working set of so many features."""
    return _USUAL_STEPS * slots**2 * (length + slots) / (4 * length * features + STEP_CELLS)


def newton_bytes(length: int, slots: int) -> int:
    """For so many slots, and an η of that length."""
    return 8 * slots * (3 * length + 4 * slots)


def by_newton(columns: HeldColumns, job: Job, most_bytes: float) -> np.ndarray:
    """Coefficients that are no worse than the job's `jump_start`, and as a rule stationary."""
    slots, coef = job.setting.slots, job.jump_start.copy()
    levels, is_member = np.empty(len(slots.groups)), nonzero_groups(coef, slots.starts)
    for _ in range(_ROUNDS):
        if newton_bytes(len(job.loss.data.y), np.diff(slots.starts) @ is_member) > most_bytes:
            break
        support = _Support(columns, job, np.flatnonzero(is_member))
        coef[support.slots] = own = support.minimize(support.enter(coef[support.slots]))
        neg_gradient = _neg_gradient(columns, job, support.evaluate(own)[1])
        worst_violation(
            coef, neg_gradient, slots.starts, job.penalties, job.lam, job.penalty_data, levels
        )
        is_member = nonzero_groups(coef, slots.starts)
        violators = np.flatnonzero(~is_member & (levels > job.lam * (1 + support.tol)))
        if not len(violators):
            break
        count = 1 + int(is_member.sum()) // _GROUPS_PER_ENTRY
        is_member[violators[np.argsort(-levels[violators], kind="stable")[:count]]] = True
    return coef


class _Support:
    """The job's problem on some of its groups. Vectors have the slots of just those."""

    def __init__(self, columns: HeldColumns, job: Job, groups: np.ndarray) -> None:
        slots, self.job = job.setting.slots, job
        sizes = np.diff(slots.starts)[groups]
        self.slots = np.append(np.arange(slots.n_free), spans(slots.starts[groups], sizes))
        self.starts, self.weights = slots.n_free + offsets(sizes), job.penalties[groups]
        self.owners = np.repeat(np.arange(len(groups)), sizes)  # of the penalized slots
        self.tol = _TOL_SHARE * job.setting.tol
        used, self.places = np.unique(slots.rows[self.slots], return_inverse=True)
        self.design = _design(columns, job, used)
        spreads = np.mean(self.design**2, axis=1)[self.places]
        self.spreads = np.where(spreads > 0, spreads, 1)

    def link(self, coef: np.ndarray) -> np.ndarray:
        return np.bincount(self.places, coef) @ self.design + self.job.loss.data.offset

    def evaluate(self, coef: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The objective, the residual and the curvature."""
        job = self.job
        loss, residual, curvature = job.loss.evaluate(self.link(coef))
        penalty = total_penalty(coef, self.starts, self.weights, job.lam, job.penalty_data)
        return loss + penalty, residual, curvature

    def enter(self, coef: np.ndarray) -> np.ndarray:
        """Move each group that is zero along its gradient, if that is above its threshold."""
        for g in np.flatnonzero(~nonzero_groups(coef, self.starts)):
            objective, residual, curvature = self.evaluate(coef)
            own, step = slice(*self.starts[g : g + 2]), np.zeros(len(coef))
            rows = self.design[self.places[own]]
            neg_gradient = rows @ residual
            size = np.linalg.norm(neg_gradient)
            if (excess := size - self.job.lam * self.weights[g]) > 0:
                along = curvature @ (neg_gradient @ rows / size) ** 2
                step[own] = neg_gradient / size * excess / max(along, 1e-100)
                coef, _ = self._search(coef, step, objective)
        return coef

    def minimize(self, coef: np.ndarray) -> np.ndarray:
        job, reach, levels = self.job, _FIRST_REACH, np.empty(len(self.weights))
        for _ in range(_STEPS):
            stop_if_abandoned()
            objective, residual, curvature = self.evaluate(coef)
            neg_gradient = (self.design @ residual)[self.places]
            weights = np.where(nonzero_groups(coef, self.starts), self.weights, np.inf)
            shape = self.starts, weights, job.lam, job.penalty_data
            violation = worst_violation(coef, neg_gradient, *shape, levels)
            if violation <= self.tol or reach < _LEAST_REACH:
                break
            hessian = self._hessian(coef, residual, curvature)
            step = self._step(coef, neg_gradient, hessian, reach)
            coef, share = self._search(coef, step, objective)
            reach *= 2 if share == 1 else max(share, 1 / 8)
        return coef

    def _hessian(self, coef: np.ndarray, residual: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """``ZᵀHZ``."""
        loss = self.job.loss
        if loss.is_coupled:
            eta, weighted = self.link(coef), np.zeros(self.design.shape)
            for row, target in zip(self.design, weighted, strict=True):
                small = _DIFFERENCE / max(np.sqrt(np.mean(row**2)), 1e-100)
                target[:] = (residual - loss.evaluate(eta + small * row)[1]) / small
            by_column = weighted @ self.design.T
            by_column = (by_column + by_column.T) / 2
        else:
            weighted = self.design * np.sqrt(curvature)
            by_column = weighted @ weighted.T
        return by_column[np.ix_(self.places, self.places)]

    def _step(
        self, coef: np.ndarray, neg_gradient: np.ndarray, hessian: np.ndarray, reach: float
    ) -> np.ndarray:
        """d, or zeros if the matrix cannot be factorized. The arrays get the penalty's part."""
        penalty, concave = self.job.penalty, np.zeros(hessian.shape)
        moves = np.arange(len(coef)) < self.starts[0]
        for g in np.flatnonzero(nonzero_groups(coef, self.starts)):
            own, threshold = slice(*self.starts[g : g + 2]), self.job.lam * self.weights[g]
            size = np.linalg.norm(coef[own])
            _, slope, second_derivative = penalty.kernel(size / threshold, penalty.concavity or 0)
            radial, identity = np.outer(coef[own], coef[own]) / size**2, np.eye(len(coef[own]))
            neg_gradient[own] -= threshold * (slope / size + penalty.ridge) * coef[own]
            hessian[own, own] += threshold * slope / size * (identity - radial)
            hessian[own, own] += threshold * penalty.ridge * identity
            concave[own, own], moves[own] = second_derivative * radial, True
        step, moving = np.zeros(len(coef)), np.ix_(moves, moves)
        damping = np.sqrt(np.sum((neg_gradient**2 / self.spreads)[moves])) / reach
        hessian[np.diag_indices(len(coef))] += damping * self.spreads
        for matrix in hessian + concave, hessian:
            try:
                factor = scipy.linalg.cho_factor(matrix[moving], check_finite=False)
            except np.linalg.LinAlgError:
                continue
            step[moves] = scipy.linalg.cho_solve(factor, neg_gradient[moves], check_finite=False)
            break
        return step

    def _search(
        self, coef: np.ndarray, step: np.ndarray, objective: float
    ) -> tuple[np.ndarray, float]:
        """Halve the step until the objective falls. Also gives its share, which may be 0."""
        own = slice(self.starts[0], None)
        for share in 0.5 ** np.arange(_HALVINGS):
            trial = coef + share * step
            along = np.bincount(self.owners, coef[own] * trial[own], len(self.weights))
            trial[own] *= (along >= 0)[self.owners]
            if step.any() and self.evaluate(trial)[0] <= objective + _ROUNDING * abs(objective):
                return trial, share
        return coef, 0.0


def _design(columns: HeldColumns, job: Job, used: np.ndarray) -> np.ndarray:
    """What each of some columns (`Slots`) adds to η, with the fit's own scale."""
    slots, count = job.setting.slots, len(columns.features)
    features, places = np.unique((used[slots.n_free :] - slots.n_free) % count, return_inverse=True)
    values = np.empty((0, columns.n))
    if len(features):
        values = columns.predict(1.0 * (features[:, None] == np.arange(count)), threads=1)
    free = np.repeat(np.vstack([np.ones(columns.n), job.setting.free]), slots.n_responses, axis=0)
    design = np.zeros((len(used), slots.n_responses, columns.n))
    design[np.arange(len(used)), slots.responses()[used]] = np.vstack([free, values[places]])
    design *= job.scales[used, None, None]
    return design.reshape(len(used), -1)


def _neg_gradient(columns: HeldColumns, job: Job, residual: np.ndarray) -> np.ndarray:
    """For all slots of the working set."""
    slots = job.setting.slots
    products = np.empty((slots.n_responses, len(columns.features)))
    parts = list(residual.reshape(slots.n_responses, -1))
    columns.fill_products(parts, np.ones(products.shape, bool), products, threads=1)
    return slots.by_slot(
        job.scales * np.append(free_products(residual, job.setting.free), products)
    )
