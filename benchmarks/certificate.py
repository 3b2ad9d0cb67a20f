"""One measure of `kkt` for every contender, in plain NumPy. It shares no code with bigpen."""

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from benchmarks.workloads import Workload


class Referee:
    def __init__(self, work: Workload) -> None:
        self.work, p = work, work.X.shape[1]
        groups = work.groups or np.arange(p)[:, None]
        self.members, self.sizes = np.concatenate(groups), np.array(list(map(len, groups)))
        self.starts = np.append(0, self.sizes.cumsum())
        self.Z = work.X.astype(float)
        if work.standardize:
            self.Z -= self.Z.mean(axis=0)
            self.Z /= self.Z.std(axis=0)

    def lambda_max(self) -> float:
        pull = (self.Z.T @ self._residual(np.zeros(len(self.work.y))))[self.members]
        return float((self._norms(pull) / np.sqrt(self.sizes)).max())

    def worst_kkt(self, gamma: sp.csr_array, lambdas: np.ndarray, first: int) -> float:
        """The largest violation on a path, from λ number `first` on.

        Everyone gets the best intercept for free.
        """
        entries = gamma.tocoo()
        shape = self.Z.shape[1], len(lambdas)
        beta = sp.coo_array((entries.data, (self.members[entries.col], entries.row)), shape)
        residuals = np.array([self._residual(eta) for eta in (self.Z @ beta.toarray()).T])
        worst = 0.0
        for k, gradient in enumerate(residuals[first:] @ self.Z, first):
            pull = gradient[self.members] / np.repeat(lambdas[k] * np.sqrt(self.sizes), self.sizes)
            coef = gamma[[k]].toarray()[0]
            norms = self._norms(coef)
            direction = coef / np.repeat(np.where(norms > 0, norms, 1), self.sizes)
            worst = max(worst, (self._norms(pull - direction) - (norms == 0)).max())
        return worst

    def _norms(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.add.reduceat(values**2, self.starts[:-1]))

    def _residual(self, eta: np.ndarray) -> np.ndarray:
        y, n = self.work.y, len(eta)
        if self.work.family == "linear":
            return (y - eta - np.mean(y - eta)) / n
        if self.work.family == "logistic":
            for _ in range(30):
                mean = expit(eta)
                eta = eta + np.clip(np.sum(y - mean) / np.sum(mean * (1 - mean)), -1, 1)
            return (y - expit(eta)) / n
        day, risk = np.unique(y, return_inverse=True)[1], np.exp(eta - eta.max())  # Breslow
        at_risk = np.bincount(day, risk)[::-1].cumsum()[::-1]
        hazard = np.cumsum(np.bincount(day, self.work.event) / at_risk)
        return (self.work.event - risk * hazard[day]) / n
