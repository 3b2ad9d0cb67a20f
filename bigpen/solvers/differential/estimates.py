"""Each gene's change with its covariance, from the logs of its counts, and the tests of it.

Given the offsets, a gene is fitted by weighted least squares, as in voom (Law et al. 2014), and
its variance is moderated (Smyth 2004). `low_counts` gives the same for genes whose logs mislead.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy import stats

from bigpen.solvers.differential.moderation import moderated
from bigpen.solvers.differential.normalization import ROUNDING, TINY, Basis


@dataclass(frozen=True)
class Estimates:
    """Changes along the tested columns of the orthonormal basis, with a row for each gene."""

    change: np.ndarray  # (genes, terms)
    covariance: np.ndarray  # (genes, terms, terms)
    null_covariance: np.ndarray  # for the test of no change; it differs only for low counts
    freedom: np.ndarray

    @classmethod
    def joined(cls, parts: list[tuple[np.ndarray, "Estimates"]]) -> "Estimates":
        """From the estimates of several sets of genes, each with the genes' positions."""
        order = np.argsort(np.concatenate([genes for genes, _ in parts]))
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(p, name) for _, p in parts])[order] for name in names))

    @property
    def variance(self) -> np.ndarray:
        """The mean over the terms, for the methods that take one variance for a gene."""
        return np.einsum("gaa->g", self.null_covariance) / self.change.shape[1]


def from_logs(fits: np.ndarray, design: Basis) -> Estimates:
    """From the rows of `WeightedFits`."""
    count, terms = len(fits), len(design.triangle)
    change, unscaled = fits[:, :terms], fits[:, terms:-2].reshape(count, terms, terms)
    residual = np.maximum(fits[:, -2], ROUNDING * fits[:, -1] + TINY)
    freedom = np.full(count, float(design.freedom))
    variance, prior = moderated(residual / freedom, freedom)
    covariance = unscaled * variance[:, None, None]
    return Estimates(change, covariance, covariance, freedom + prior)


@dataclass(frozen=True)
class Tests:
    """Per unit of each tested term."""

    estimate: np.ndarray  # (genes, terms)
    covariance: np.ndarray
    statistic: np.ndarray  # t for one term, else F
    p: np.ndarray
    freedom: np.ndarray


def tests_of(estimates: Estimates, design: Basis) -> Tests:
    """Moderated t or F tests that no tested term changes the gene."""
    terms, back = len(design.triangle), np.linalg.inv(design.triangle)
    change = estimates.change
    whitened = np.linalg.solve(estimates.null_covariance, change[:, :, None])[:, :, 0]
    ratio = (change * whitened).sum(axis=1) / terms
    estimate = change @ back.T
    return Tests(
        estimate=estimate,
        covariance=back @ estimates.covariance @ back.T,
        statistic=np.sign(estimate[:, 0]) * np.sqrt(ratio) if terms == 1 else ratio,
        p=stats.f.sf(ratio, terms, estimates.freedom),
        freedom=estimates.freedom,
    )
