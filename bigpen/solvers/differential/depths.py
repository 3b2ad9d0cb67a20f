"""The samples' offsets before the tests, and the genes that have to be fitted as counts.

Where a gene has zeros, its logs rise more slowly than depth does. So only *dense* genes tell of
the offsets by their logs. *Sparse* genes tell of them by their counts, and the two are averaged.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from bigpen.solvers.differential.low_counts import CountModel
from bigpen.solvers.differential.normalization import Basis

# Whole counts with a lower mean than this are too discrete for their logs.
_LOW_MEAN = 5
_MOST_ZEROS = 0.05  # the share that a dense gene may have
_FEWEST_LOGGED = 20  # a variance trend and its prior need this many genes
# The bias of a log fold change, in standard errors, that lifts a 5% level to 5.3%.
_TOLERATED_BIAS = 0.15
# A change of this many standard errors, and this many times its bias, is clear in any case.
_CLEAR_ERRORS, _CLEAR_BIASES = 5, 10
# The zeros to expect are those of this share of the genes, and at least this many, of like mean.
_NEIGHBOURS, _FEWEST_NEIGHBOURS = 0.02, 21
_HALF_COUNT = 0.5  # gives a sample without any count a logarithm


@dataclass(frozen=True)
class Tally:
    """What the first pass found in the genes that are tested."""

    zeros: np.ndarray  # the share of the samples
    mean: np.ndarray  # of the counts
    are_whole: bool  # whether the values are counts, and not rates or intensities
    n: int

    @cached_property
    def expected_zeros(self) -> np.ndarray:
        """The share of zeros in genes of like mean, or a gene's own beyond two standard errors.

        A chance zero must not choose a gene's test, since it also moves the gene's estimate.
        """
        order, typical = np.argsort(self.mean.round(8), kind="stable"), np.empty(len(self.mean))
        window = max(int(_NEIGHBOURS * len(order)), _FEWEST_NEIGHBOURS)
        typical[order] = ndimage.uniform_filter1d(self.zeros[order], window).round(10)
        return np.maximum(typical, self.zeros - 2 * np.sqrt(self.zeros / self.n))

    @property
    def is_low(self) -> np.ndarray:
        return self.are_whole & (self.mean < _LOW_MEAN)

    @property
    def is_sparse(self) -> np.ndarray:
        return _or_all(self.is_low | (self.zeros > _MOST_ZEROS))

    @property
    def is_doubtful(self) -> np.ndarray:
        """The genes that may turn out to need the model of counts."""
        doubtful = self.is_sparse | (self.expected_zeros > 0)
        return doubtful | (doubtful.any() and np.sum(~doubtful) < _FEWEST_LOGGED)

    @property
    def share(self) -> np.ndarray:
        """Each gene's weight in the sums of counts, such that no high gene dominates them."""
        return self.is_sparse / (1 + self.mean)

    def needs_counts(
        self, design: Basis, offset: np.ndarray, change: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        biased = is_biased(self.expected_zeros, design, offset, change, variance)
        return _or_all(self.is_low | biased)


def is_biased(
    lag: np.ndarray, design: Basis, offset: np.ndarray, change: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """The genes in whose logs depth can pass for a change.

    `lag` is the share of a change in log depth that a gene's mean log does not follow. With half a
    count added, that is about its share of zeros. They may all lie in the smallest group.
    """
    lag = np.minimum(lag * len(offset) / (2 * design.smallest_group), 1)
    bias = lag * np.linalg.norm(offset @ design.basis[:, design.tested])
    error, size = np.sqrt(variance), np.linalg.norm(change, axis=1)
    clear = np.maximum(_CLEAR_ERRORS * error * np.sqrt(change.shape[1]), _CLEAR_BIASES * bias)
    return (bias > _TOLERATED_BIAS * error) & (size < clear)


def blended_profile(
    profile: np.ndarray,
    precision: float,
    model: CountModel,
    observed: np.ndarray,
    expected: np.ndarray,
) -> np.ndarray:
    """The offsets apart from the tested terms, from both kinds of gene.

    `profile` and `precision` are the dense genes'. `observed` and `expected` are each sample's
    weighted sum of the sparse genes' counts, and what the model's rough offsets make of it.
    """
    design = model.design
    by_counts = np.log(observed + _HALF_COUNT)
    # The design's own effects on the sum need not be linear in its log, so they are divided out.
    rest = model.offset + by_counts - np.log(expected + _HALF_COUNT)
    by_counts += design.residual(rest - by_counts)
    weight = expected.mean() + 1e-9
    blend = (precision * profile + weight * by_counts) / (precision + weight)
    return blend - blend.mean()


def _or_all(chosen: np.ndarray) -> np.ndarray:
    """All genes, if too few would be left for their logs. The model of counts suits any gene."""
    left = np.sum(~chosen)
    return chosen | (left < 3 or left < min(_FEWEST_LOGGED, chosen.sum()))
