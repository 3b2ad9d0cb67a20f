"""Turning coefficients that sum to zero into pairs (Algorithm 1 of Shen, Luo and Jiang 2017)."""

import heapq

import numpy as np


def peel(beta: np.ndarray) -> list[tuple[int, int, float]]:
    """(numerator, denominator, α) with the least ``‖α‖₁``, which is half of ``‖β‖₁``.

    Each step pairs the most positive with the most negative of what is left.
    """
    sides = [
        [(-abs(beta[j]), j) for j in np.flatnonzero(sign * beta > 0).tolist()] for sign in (1, -1)
    ]
    for side in sides:
        heapq.heapify(side)
    rounding, pairs = 1e-13 * abs(beta).sum(), []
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
