"""Scores of predictions, with sample weights."""

from collections.abc import Callable

import numpy as np

from bigpen.data.errors import InputError, examples
from bigpen.data.jit import compiled
from bigpen.families.base import Loss
from bigpen.families.cox import CoxLoss

Scorer = Callable[[np.ndarray], float]
HIGHER_IS_BETTER = ("auc", "cindex")


def metric_name(metric: object, loss: Loss) -> str:
    name = str(metric).lower().replace("-", "").replace("_", "")
    if name not in loss.metrics:
        raise InputError(
            f"metric must be one of {examples(loss.metrics)} for a {loss.name} outcome, "
            f"not {metric!r}."
        )
    return name


def scorer(metric: str, loss: Loss, test: np.ndarray) -> Scorer:
    """A function of all samples' η that scores those in a mask. NaN means that it cannot."""
    if metric == "deviance":
        return loss.held_out_deviance(test)
    rows = np.flatnonzero(test)
    y, weights = loss.y[rows], loss.data.weights[rows] / loss.data.weights[rows].sum()
    if loss.n_responses > 1:
        return lambda eta: float(weights @ _errors(metric, loss, y, loss.by_sample(eta)[rows]))
    if metric == "mse":
        return lambda eta: float(weights @ (y - loss.response(eta[rows])) ** 2)
    if metric == "error":
        return lambda eta: float(weights @ ((eta[rows] > 0) != y))
    if isinstance(loss, CoxLoss):
        time, start, strata = loss.time[rows], loss.start[rows], loss.strata[rows]
    else:  # the AUC is the concordance of cases, as events, with controls that outlive them
        time, start, strata = np.zeros(len(y)), np.full(len(y), -1.0), np.zeros(len(y), int)
    # Going back in time, a sample joins the risk set at its time, and leaves at its start.
    # At one time: the leavers go, the censored join, events are compared, and then they join.
    events, everyone = np.flatnonzero(y), np.arange(len(y))
    samples = np.concatenate([everyone, events, everyone])
    action = np.concatenate([np.zeros(len(y)), np.full(len(events), 2), 1 + 2 * y]).astype(int)
    order = np.lexsort((action, -np.concatenate([start, time[events], time]), strata[samples]))
    samples, action = samples[order], action[order]
    return lambda eta: _concordance(
        np.unique(eta[rows], return_inverse=True)[1], weights, samples, action
    )


def _errors(metric: str, loss: Loss, y: np.ndarray, link: np.ndarray) -> np.ndarray:
    """Of each sample, from (samples, responses). Squared errors add up over the responses."""
    if metric == "error":
        return link.argmax(axis=1) != y.argmax(axis=1)
    return np.sum((y - loss.response(link)) ** 2, axis=1)


@compiled
def _concordance(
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
