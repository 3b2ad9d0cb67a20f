"""Turning coefficients that sum to zero into pairs (Algorithm 1 of Shen, Luo and Jiang 2017).

The pairs' weights α ≥ 0 satisfy ``Σ α (e_numerator − e_denominator) = β``, for the unit vectors e.
Each step gives a pair the smaller size of its two coefficients, and takes that off both.
"""

import heapq

import numpy as np

_ROUNDING = 1e-13  # a remainder below this share of ‖β‖₁ is no coefficient


def peel(beta: np.ndarray) -> list[tuple[int, int, float]]:
    """(numerator, denominator, α) with the least ``‖α‖₁``, which is half of ``‖β‖₁``.

    Each step pairs the most positive with the most negative of what is left.
    """
    sides = [
        [(-abs(beta[j]), j) for j in np.flatnonzero(sign * beta > 0).tolist()] for sign in (1, -1)
    ]
    for side in sides:
        heapq.heapify(side)
    rounding = _ROUNDING * abs(beta).sum()
    pairs = []
    while all(sides):
        tops = [heapq.heappop(side) for side in sides]
        alpha = -max(tops)[0]
        pairs.append((tops[0][1], tops[1][1], float(alpha)))
        for side, (size, j) in zip(sides, tops, strict=True):
            if size + alpha < -rounding:
                heapq.heappush(side, (size + alpha, j))
    return pairs


def peels_uniquely(beta: np.ndarray) -> bool:
    """Whether no other pairs have as small a norm: one gene balances all others (Proposition 3)."""
    return bool(min(np.count_nonzero(beta > 0), np.count_nonzero(beta < 0)) <= 1)
