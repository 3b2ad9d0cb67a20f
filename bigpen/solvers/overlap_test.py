"""An exact test of whether two sets share more members, or fewer, than chance would give them.

The members are in strata, within which chance treats all alike. Given both sets' counts in each
stratum, the overlap is a sum of independent hypergeometric variables, and its distribution is
their convolution. With one stratum this is the hypergeometric test, or Fisher's one-sided one.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from bigpen.data.jit import compiled

# The counts within one stratum differ by at most this factor. Up to 8, each is a stratum.
_STRATUM_RATIO = 1.15


def strata_of(counts: np.ndarray) -> np.ndarray:
    """Numbers from 0 for the members that have about the same count, of probes or of mutations."""
    levels = np.floor(np.log(np.maximum(counts, 0.5)) / np.log(_STRATUM_RATIO))
    return np.unique(levels, return_inverse=True)[1]


class Overlaps(NamedTuple):
    expected: np.ndarray
    p_greater: np.ndarray  # the probability of the observed overlap or more
    p_less: np.ndarray  # or less


def overlap_test(
    sizes: np.ndarray, counts: np.ndarray, pairs: np.ndarray, observed: np.ndarray
) -> Overlaps:
    """`counts` is (sets, strata), and `pairs` is (tests, 2).

    `sizes` has the members of each stratum, in one row for all tests or in a row for each.
    """
    sizes, counts, pairs, observed = (
        np.ascontiguousarray(own, np.int64)
        for own in (np.atleast_2d(sizes), counts, pairs, observed)
    )
    log_factorial = gammaln(np.arange(sizes.max() + 1) + 1.0)
    expected, above, at, below = _tails(sizes, counts, pairs, observed, log_factorial)
    p_greater = np.where(observed > 0, np.minimum(above + at, 1), 1)
    return Overlaps(expected, p_greater, np.minimum(below + at, 1))


@compiled
def _tails(
    sizes: np.ndarray,
    counts: np.ndarray,
    pairs: np.ndarray,
    observed: np.ndarray,
    log_factorial: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The mean, and the probabilities above, at and below the observed overlap.

    Only overlaps up to the observed are tracked. What passes it is added to the tail.
    """
    expected, tails = np.zeros(len(pairs)), np.zeros(len(pairs))
    at, below = np.zeros(len(pairs)), np.zeros(len(pairs))
    for test in range(len(pairs)):
        target = observed[test] + 1
        own_sizes = sizes[test % len(sizes)]
        mass, following = np.zeros(target), np.zeros(target)
        mass[0], reach = 1.0, 1  # the overlaps so far are below `reach`
        for stratum in range(len(own_sizes)):
            n = own_sizes[stratum]
            a, b = counts[pairs[test, 0], stratum], counts[pairs[test, 1], stratum]
            if a == 0 or b == 0:
                continue
            expected[test] += a * b / n
            least, most = max(0, a + b - n), min(a, b)
            scale = log_factorial[a] + log_factorial[n - a] - log_factorial[n]
            scale += log_factorial[b] + log_factorial[n - b]
            passing, short = 0.0, reach  # the overlaps below `short` stay below the target
            for k in range(least, most + 1):
                ways = log_factorial[k] + log_factorial[a - k] + log_factorial[b - k]
                probability = np.exp(scale - ways - log_factorial[n - a - b + k])
                while short > 0 and short - 1 + k >= target:
                    short -= 1
                    passing += mass[short]
                tails[test] += probability * passing
                for i in range(short):
                    following[np.uint64(i + k)] += probability * mass[i]
            reach = min(reach + most, target)
            for i in range(reach):
                mass[i] = following[i]
                following[i] = 0.0
        at[test] = mass[target - 1]
        for i in range(target - 1):
            below[test] += mass[i]
    return expected, tails, at, below
