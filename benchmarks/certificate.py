"""One measure of `kkt` for every contender, in plain NumPy. It shares no code with bigpen."""

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, softmax

from benchmarks.workloads import Workload


class Referee:
    """With several responses, each member of a group has a slot for each, side by side."""

    def __init__(self, work: Workload) -> None:
        self.work, p = work, work.X.shape[1]
        groups = work.groups or np.arange(p)[:, None]
        self.members, self.sizes = np.concatenate(groups), np.array(list(map(len, groups)))
        self.starts = np.append(0, self.sizes.cumsum())
        self.Z = work.X.astype(float)
        if work.standardize:
            self.Z -= self.Z.mean(axis=0)
            self.Z /= self.Z.std(axis=0)
        count = work.n_responses
        self.rows = (count * self.members[:, None] + np.arange(count)).ravel()  # per slot, in β

    def lambda_max(self) -> float:
        pull = (self.Z.T @ self._residual(np.zeros(self.work.y.shape))).ravel()[self.rows]
        return float((self._norms(pull) / np.sqrt(self.sizes)).max())

    def worst_kkt(self, gamma: sp.csr_array, lambdas: np.ndarray, first: int) -> float:
        """The largest violation on a path, from λ number `first` on.

        Everyone gets the best intercept for free.
        """
        entries, (n, p), count = gamma.tocoo(), self.Z.shape, self.work.n_responses
        features, responses = np.divmod(self.rows[entries.col], count)
        places = features, entries.row * count + responses
        beta = sp.coo_array((entries.data, places), (p, len(lambdas) * count))
        etas = (self.Z @ beta.toarray()).reshape(n, len(lambdas), *self.work.y.shape[1:])
        residuals = np.column_stack([self._residual(eta) for eta in etas.swapaxes(0, 1)])
        gradients = (self.Z.T @ residuals).reshape(p, len(lambdas), count)
        worst, slots = 0.0, count * self.sizes
        for k in range(first, len(lambdas)):
            thresholds = lambdas[k] * np.sqrt(self.sizes)
            pull = gradients[:, k].ravel()[self.rows] / np.repeat(thresholds, slots)
            coef = gamma[[k]].toarray()[0]
            norms = self._norms(coef)
            direction = coef / np.repeat(np.where(norms > 0, norms, 1), slots)
            if self.work.concavity:
                slopes = np.maximum(1 - norms / (self.work.concavity * thresholds), 0)
                direction *= np.repeat(slopes, slots)
            worst = max(worst, (self._norms(pull - direction) - (norms == 0)).max())
        return worst

    def _norms(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.add.reduceat(values**2, self.work.n_responses * self.starts[:-1]))

    def _residual(self, eta: np.ndarray) -> np.ndarray:
        y, n = self.work.y, len(eta)
        if self.work.family in ("linear", "multilinear"):
            return (y - eta - np.mean(y - eta, axis=0)) / n
        if self.work.family == "multinomial":
            for _ in range(300):  # iterative proportional fitting
                eta = eta + np.log(y.sum(axis=0) / softmax(eta, axis=1).sum(axis=0))
            return (y - softmax(eta, axis=1)) / n
        if self.work.family == "logistic":
            for _ in range(30):
                mean = expit(eta)
                eta = eta + np.clip(np.sum(y - mean) / np.sum(mean * (1 - mean)), -1, 1)
            return (y - expit(eta)) / n
        day, risk = np.unique(y, return_inverse=True)[1], np.exp(eta - eta.max())  # Breslow
        at_risk = np.bincount(day, risk)[::-1].cumsum()[::-1]
        hazard = np.cumsum(np.bincount(day, self.work.event) / at_risk)
        return (self.work.event - risk * hazard[day]) / n
