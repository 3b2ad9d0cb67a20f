"""One ridge fit, restricted to ``u = Qᵀc`` for a few orthonormal directions Q.

With the links ``U = Q T Zᵀ`` of those directions, it is a small ridge problem in c:

    loss(b + Cθ + Uᵀc) + λ ‖c‖² / 2 .

Quasi-Newton steps solve it. Their model starts from the Hessian under the samples' curvatures h at
an earlier point, which is exact for least squares. The unpenalized coefficients f are eliminated:

    S = A_cc − A_cf A_ff⁺ A_fc ,   Δc = (S + λ)⁻¹ (g_c − A_cf A_ff⁺ g_f) ,
    Δf = A_ff⁺ (g_f − A_fc Δc) ,

where ``A = [1, C, U]ᵀ diag(h) [1, C, U]`` and g is minus the gradient.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from bigpen.families.base import Loss
from bigpen.solvers.unpenalized import free_link, free_products

_MOST_STEPS, _MOST_HALVINGS = 200, 40
# After so many steps at one λ, the curvatures are measured again.
_STALE_STEPS = 6
# A direction of which less than this share is new would hold only rounding.
_LEAST_NEW = 1e-8


class Point(NamedTuple):
    lam: float
    coef: np.ndarray  # the unpenalized coefficients, and then c
    eta: np.ndarray
    loss: float
    residual: np.ndarray
    curvature: np.ndarray
    objective: float
    neg_gradient: np.ndarray  # within the subspace


class Subspace:
    """It remembers its solutions, as starts for others and as what to keep when it is full."""

    _inner: np.ndarray  # A_cc
    _cross: np.ndarray  # A_cf
    _spectrum: tuple[np.ndarray, np.ndarray] | None  # of S, once it is needed

    def __init__(
        self, loss: Loss, free: np.ndarray, null: np.ndarray, width: int, capacity: int, unit: float
    ) -> None:
        """`null` are the coefficients of the unpenalized model, and u has `width` entries.

        `unit` is the usual spread of a column of ZT, beside that of 1 for the unpenalized ones.
        """
        self.loss, self.free, self.n_free, self.unit = loss, free, len(null), unit
        self.size, self.width, self.capacity = 0, width, capacity
        self._directions = np.empty((capacity, width))
        self._links = np.empty((capacity, len(loss.data.y)))
        self._solutions = {np.inf: null}
        self._starts: dict[float, np.ndarray] = {}  # from which each solution was found
        self._measure(loss.evaluate(loss.data.offset + free_link(null, free))[2])

    def span_everything(self, links: np.ndarray) -> None:
        """Take the unit vectors as directions. `links` are theirs, and are not copied."""
        self.size, self._links = self.width, links
        self._measure(self._curvature)

    def coefficients(self, point: Point) -> np.ndarray:
        """u."""
        c = point.coef[self.n_free :]
        return c @ self._directions[: len(c)] if self.capacity else c

    def violation(self, point: Point, outside: float = 0.0) -> float:
        """The certificate, given the norm of the gradient in u, or else within the subspace."""
        of_free, inside = np.split(point.neg_gradient, [self.n_free])
        length = np.hypot(self.unit * np.linalg.norm(of_free), outside or np.linalg.norm(inside))
        size = point.lam * np.linalg.norm(point.coef[self.n_free :])
        return float(length / size) if size else np.inf

    def new_direction(self, neg_gradient: np.ndarray) -> np.ndarray | None:
        """The unit vector along the part of a gradient that is outside, if there is such a part."""
        if self.size == self.width:
            return None
        directions, rest = self._directions[: self.size], neg_gradient
        length = first = np.linalg.norm(rest)
        while length > _LEAST_NEW * first:
            rest = rest - (directions @ rest) @ directions
            before, length = length, np.linalg.norm(rest)
            if length > before / 2:  # otherwise rounding has left a part that is inside
                return rest / length
        return None

    def add(self, direction: np.ndarray, link: np.ndarray) -> None:
        self._directions[self.size], self._links[self.size] = direction, link
        self.size += 1
        weighted = self._curvature * link
        self._inner = np.pad(self._inner, (0, 1))
        self._inner[-1] = self._inner[:, -1] = self._links[: self.size] @ weighted
        self._cross = np.vstack([self._cross, free_products(weighted, self.free)])
        self._spectrum = None

    def shrink(self, lambdas: np.ndarray, aim: float) -> None:
        """Keep the solutions at these λ values and just above, and the most curved directions.

        The aim's last start stays too, so that its steps go on as conjugate gradients.
        """
        largest = min((lam for lam in self._solutions if lam > lambdas[0]), default=np.inf)
        kept = {lam: coef for lam, coef in self._solutions.items() if lam <= largest}
        coefs = np.array([self._padded(coef) for coef in [self._starts[aim], *kept.values()]])
        steepest = self._eigen()[1][:, -(self.capacity // 4) :]
        basis = np.linalg.qr(np.hstack([coefs[:, self.n_free :].T, steepest]))[0].T
        for rows in self._directions, self._links:
            rows[: len(basis)] = basis @ rows[: self.size]
        self.size, self._spectrum = len(basis), None
        self._inner, self._cross = basis @ self._inner @ basis.T, basis @ self._cross
        coefs = np.hstack([coefs[:, : self.n_free], coefs[:, self.n_free :] @ basis.T])
        self._solutions = dict(zip(kept, coefs[1:], strict=True))

    def minimize(self, lam: float, goal: float) -> Point:
        """Until the violation within the subspace is below the goal, or only rounding is left."""
        nearest = min(self._solutions, key=lambda other: abs(np.log(other / lam)))
        point = self._evaluate(lam, self._padded(self._solutions[nearest]))
        self._starts[lam] = point.coef
        secants: list[tuple[np.ndarray, np.ndarray]] = []
        for count in range(1, _MOST_STEPS):
            if not self.size or self.violation(point) <= goal:
                break
            better = self._search_line(point, self._step(point, secants))
            if better is None:
                break
            step, change = better.coef - point.coef, point.neg_gradient - better.neg_gradient
            point = better
            if count % _STALE_STEPS == 0 and not self.loss.is_quadratic:
                self._measure(point.curvature)
            if step @ change > 0:
                secants.append((step, change))
        self._solutions[lam] = point.coef
        return point

    def _padded(self, coef: np.ndarray) -> np.ndarray:
        return np.append(coef, np.zeros(self.n_free + self.size - len(coef)))

    def _evaluate(self, lam: float, coef: np.ndarray) -> Point:
        links, c = self._links[: self.size], coef[self.n_free :]
        eta = self.loss.data.offset + free_link(coef[: self.n_free], self.free) + c @ links
        value, residual, curvature = self.loss.evaluate(eta)
        neg_gradient = np.append(free_products(residual, self.free), links @ residual - lam * c)
        objective = value + lam * (c @ c) / 2
        return Point(lam, coef, eta, value, residual, curvature, objective, neg_gradient)

    def _search_line(self, point: Point, step: np.ndarray) -> Point | None:
        terms = abs(point.objective) + abs(point.residual) @ abs(point.eta)
        rounding = (2e-14 + 2e-16 * len(point.eta)) * terms
        for _ in range(_MOST_HALVINGS):
            with np.errstate(all="ignore"):  # a wild step may overflow
                trial = self._evaluate(point.lam, point.coef + step)
            gain = point.objective - trial.objective
            if gain > rounding:
                return trial
            # Near the optimum the objective's changes drown in rounding, but its slope falls.
            if gain > -rounding and abs(trial.neg_gradient @ step) < point.neg_gradient @ step / 2:
                return trial
            if gain > -rounding and trial.neg_gradient @ step > 0:
                return trial if self.violation(trial) < self.violation(point) else None
            step = step / 2
        return None

    def _step(self, point: Point, secants: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """The two loops of limited-memory BFGS, around the model's Newton step."""
        rest, shares = point.neg_gradient.copy(), []
        for step, change in reversed(secants):
            shares.append(step @ rest / (step @ change))
            rest -= shares[-1] * change
        result = self._newton_step(rest, point.lam)
        for (step, change), share in zip(secants, reversed(shares), strict=True):
            result += (share - change @ result / (step @ change)) * step
        return result

    def _newton_step(self, neg_gradient: np.ndarray, lam: float) -> np.ndarray:
        of_free = self._free_inverse @ neg_gradient[: self.n_free]
        rest = neg_gradient[self.n_free :] - self._cross @ of_free
        if self.size == self.width:  # it cannot grow, so one decomposition serves every λ
            values, vectors = self._eigen()
            step = vectors @ (rest @ vectors / (np.maximum(values, 0) + lam))
        else:
            step = np.linalg.solve(self._schur() + lam * np.eye(self.size), rest)
        return np.append(of_free - self._free_inverse @ (step @ self._cross), step)

    def _schur(self) -> np.ndarray:
        return self._inner - self._cross @ self._free_inverse @ self._cross.T

    def _eigen(self) -> tuple[np.ndarray, np.ndarray]:
        if self._spectrum is None:
            self._spectrum = np.linalg.eigh(self._schur())
        return self._spectrum

    def _measure(self, curvature: np.ndarray) -> None:
        """A, under these curvatures."""
        count, links = self.loss.n_responses, self._links[: self.size]
        self._curvature = curvature = np.maximum(curvature, 0)
        unpenalized = np.vstack([np.ones(self.free.shape[1]), self.free])
        of_free = np.zeros((self.n_free, self.n_free))
        self._cross = np.empty((self.size, self.n_free))
        self._inner = np.zeros((self.size, self.size))
        for k, own in enumerate(np.split(np.sqrt(curvature), count)):
            free_rows, rows = unpenalized * own, np.split(links, count, axis=1)[k] * own
            of_free[k::count, k::count] = free_rows @ free_rows.T
            self._cross[:, k::count] = rows @ free_rows.T
            self._inner += rows @ rows.T
        # A covariate may be constant within a fold.
        self._free_inverse = scipy.linalg.pinvh(of_free, rtol=1e-13)
        self._spectrum = None
