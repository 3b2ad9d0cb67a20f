"""Harrell's concordance, with weights, strata and entry times, in O(n log n)."""

from collections.abc import Callable

import numpy as np

from bigpen.data.jit import compiled


def concordance(
    y: np.ndarray, weights: np.ndarray, *, time: np.ndarray, start: np.ndarray, strata: np.ndarray
) -> Callable[[np.ndarray], float]:
    """A function of the samples' risk scores. `y` marks the events. Without pairs it is NaN."""
    # Going back in time, a sample joins the risk set at its time, and leaves at its start.
    # At one time: the leavers go, the censored join, events are compared, and then they join.
    events, everyone = np.flatnonzero(y), np.arange(len(y))
    samples = np.concatenate([everyone, events, everyone])
    action = np.concatenate([np.zeros(len(y)), np.full(len(events), 2), 1 + 2 * y]).astype(int)
    order = np.lexsort((action, -np.concatenate([start, time[events], time]), strata[samples]))
    samples, action = samples[order], action[order]
    return lambda risk: _harrell(np.unique(risk, return_inverse=True)[1], weights, samples, action)


@compiled
def _harrell(
    ranks: np.ndarray, weights: np.ndarray, samples: np.ndarray, action: np.ndarray
) -> float:
    """Harrell's C, with the risk set's weight by rank in a Fenwick tree."""
    tree, at_rank = np.zeros(len(ranks) + 1), np.zeros(len(ranks))
    concordant = pairs = at_risk = 0.0
    members = 0
    for step in range(len(samples)):
        rank, weight = ranks[samples[step]], weights[samples[step]]
        if weight == 0:
            continue
        if action[step] != 2:
            sign = -1 if action[step] == 0 else 1
            members, at_risk = members + sign, at_risk + sign * weight
            at_rank[rank] += sign * weight
            node = rank + 1
            while node < len(tree):
                tree[node] += sign * weight
                node += node & -node
        elif members > 0:
            below, node = 0.0, rank
            while node > 0:
                below += tree[node]
                node -= node & -node
            concordant += weight * (below + at_rank[rank] / 2)
            pairs += weight * at_risk
    return concordant / pairs
