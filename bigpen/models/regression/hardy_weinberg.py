"""The exact test of Hardy–Weinberg equilibrium, as in PLINK.

Given the allele counts, a sample with h heterozygotes and with a and b homozygotes has

    P(h + 2) / P(h) = 4 a b / ((h + 1) (h + 2)) .

The p-value is the probability of all samples that are no likelier than the observed one.
"""

import numpy as np

from bigpen.data.jit import compiled

# Probabilities are relative to the observed one. Within this factor they are ties.
_TIE = 1 + 1e-9
# The walk away from the observed count ends where the terms add nothing, or the p-value is 0.
_NEGLIGIBLE, _OVERWHELMING = 1e-17, 1e300


def exact_p_values(genotypes: np.ndarray) -> np.ndarray:
    """`genotypes` is (3, variants): the samples with 0, 1 and 2 copies of an allele."""
    p = np.empty(genotypes.shape[1])
    _fill_p_values(np.ascontiguousarray(genotypes, np.float64), p)
    return p


@compiled
def _fill_p_values(genotypes: np.ndarray, p: np.ndarray) -> None:
    for j in range(len(p)):
        tail = total = 1.0
        for step in (1, -1):
            a, h, b = genotypes[0, j], genotypes[1, j], genotypes[2, j]
            term = 1.0
            while _NEGLIGIBLE < term < _OVERWHELMING:
                if step > 0:
                    term *= 4 * a * b / ((h + 1) * (h + 2))
                else:
                    term *= h * (h - 1) / (4 * (a + 1) * (b + 1))
                a, h, b = a - step, h + 2 * step, b - step
                total += term
                if term <= _TIE:
                    tail += term
        p[j] = tail / total if total < _OVERWHELMING else 0.0
