"""One fit's linear loss as ``½‖b − Aβ‖²``, with the unpenalized columns projected out.

Let W hold the sample weights, and let the rows of C be a basis of the intercept and the covariates
with ``C W Cᵀ = I``. Then ``A = L Z`` and ``b = L y``, where ``L = √W (I − CᵀC W)``.
"""

import numpy as np

from bigpen.families.base import Loss
from bigpen.solvers.pairs.admm import Certificate
from bigpen.solvers.problem import Solution, Solved

# Below this share of the largest singular value, covariates repeat each other in this fit.
_ROUNDING = 1e-10


class LeastSquares:
    def __init__(self, loss: Loss, free: np.ndarray) -> None:
        self.loss, self.weights = loss, loss.data.weights
        self.outcome = loss.data.y - loss.data.offset
        unpenalized = np.vstack([np.ones(len(self.weights)), free])
        left, values, _ = np.linalg.svd(unpenalized * np.sqrt(self.weights), full_matrices=False)
        is_kept = values > _ROUNDING * values[0]
        self._to_basis = (left[:, is_kept] / values[is_kept]).T
        self.basis = self._to_basis @ unpenalized  # C

    def unexplained(self, rows: np.ndarray) -> np.ndarray:
        """Each row less its weighted regression on the unpenalized columns."""
        return rows - (rows * self.weights) @ self.basis.T @ self.basis

    def residuals(self, links: np.ndarray) -> np.ndarray:
        """Minus the gradient in η for each row Zβ, at the best unpenalized coefficients."""
        return self.weights * self.unexplained(self.outcome - links)

    def solved(
        self,
        lam: float,
        genes: np.ndarray,
        beta: np.ndarray,
        link: np.ndarray,
        certificate: Certificate,
    ) -> Solved:
        """The solution with these coefficients of these genes, whose Zβ is `link`."""
        along_basis = self.basis @ (self.weights * (self.outcome - link))
        eta = self.loss.data.offset + link + along_basis @ self.basis
        value, residual, _ = self.loss.evaluate(eta)
        support = np.flatnonzero(beta)
        solution = Solution(
            lam=lam,
            free=along_basis @ self._to_basis,
            groups=genes[support],
            gamma=beta[support],
            loss=value,
            kkt=certificate.kkt,
        )
        return Solved(solution, eta, np.append(residual, certificate.multipliers))


def coefficients_on(genes: np.ndarray, solution: Solution) -> np.ndarray:
    """β for some increasing genes, among which are the solution's."""
    beta = np.zeros(len(genes))
    beta[np.searchsorted(genes, solution.groups)] = solution.gamma
    return beta
