"""Sums over Cox risk sets from positive terms alone, for relative hazards of any size.

A sample is at risk for a range of event times. A segment tree splits any range into at most
2 log₂(times) nodes: node v has the children 2v and 2v + 1, and event time k is the leaf
``times + k``. A risk set's sum is the sum of the nodes above its leaf, and a sample's cumulative
hazard is the sum of the nodes of its range. Nothing is subtracted, so nothing cancels.

One shift before `exp` cannot serve risk sets whose η are hundreds apart. So each number carries a
band, which is a whole number: a risk is ``value × exp(−BAND × band)``, and a hazard, which is one
over a risk, is ``value × exp(BAND × band)``. A sum takes the band of its largest terms.
"""

import math

import numpy as np

from bigpen.data.jit import borrowing, inlined, internal

# Terms that are a whole band apart differ by 10⁴³, so that the smaller can be dropped. And the
# square of a hazard's value stays far from overflowing.
BAND = 100.0
_ONE_BAND = math.exp(-BAND)
_EMPTY = 1e300  # the band of a sum without terms


@inlined
def rescaling(bands: float) -> float:
    """``exp(−BAND × bands)`` for 0 and 1 bands. Beyond that a term is lost in rounding."""
    return 1.0 if bands == 0 else _ONE_BAND if bands == 1 else 0.0


@inlined
def _add_risk(tree: np.ndarray, node: int, value: float, band: float) -> None:
    if band < tree[node, 1]:
        tree[node, 0] *= rescaling(tree[node, 1] - band)
        tree[node, 1] = band
    tree[node, 0] += value * rescaling(band - tree[node, 1])


@internal
def risk_sums(
    first: np.ndarray, end: np.ndarray, risk: np.ndarray, bands: np.ndarray, times: int
) -> np.ndarray:
    """A row for each event time k: the value and band of Σ risk where ``first <= k < end``."""
    tree = np.empty((2 * times, 2))
    for node in range(len(tree)):
        tree[node, 0] = 0.0
        tree[node, 1] = _EMPTY
    for i in range(len(risk)):
        if risk[i] > 0:
            left, right = times + first[i], times + end[i]
            while left < right:
                if left & 1:
                    _add_risk(tree, left, risk[i], bands[i])
                if right & 1:
                    _add_risk(tree, right - 1, risk[i], bands[i])
                left, right = (left + 1) >> 1, right >> 1
    for node in range(2, len(tree)):
        _add_risk(tree, node, tree[node >> 1, 0], tree[node >> 1, 1])
    return tree[times:]


@internal
def hazard_tree(hazards: np.ndarray, squares: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """A row for each node: its event times' summed hazards and square terms, and their band."""
    times = len(hazards)
    tree = np.empty((2 * times, 3))
    for k in range(times):
        tree[times + k, 0] = hazards[k]
        tree[times + k, 1] = squares[k]
        tree[times + k, 2] = bands[k]
    for node in range(times - 1, 0, -1):
        band = max(tree[2 * node, 2], tree[2 * node + 1, 2])
        hazard, square = _add_hazard(tree, 2 * node, band, 0.0, 0.0)
        tree[node, 0], tree[node, 1] = _add_hazard(tree, 2 * node + 1, band, hazard, square)
        tree[node, 2] = band
    return tree


@inlined
def _add_hazard(
    tree: np.ndarray, node: int, band: float, hazard: float, square: float
) -> tuple[float, float]:
    scale = rescaling(band - tree[node, 2])
    return hazard + scale * tree[node, 0], square + scale * scale * tree[node, 1]


@borrowing
def cumulative_hazard(tree: np.ndarray, first: int, end: int, band: float) -> tuple[float, float]:
    """The sums of hazards and square terms over a sample's range, in that sample's band."""
    times = len(tree) // 2
    left, right = times + first, times + end
    hazard = square = 0.0
    while left < right:
        if left & 1:
            hazard, square = _add_hazard(tree, left, band, hazard, square)
        if right & 1:
            hazard, square = _add_hazard(tree, right - 1, band, hazard, square)
        left, right = (left + 1) >> 1, right >> 1
    return hazard, square
