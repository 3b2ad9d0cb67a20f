"""What cross-validation chooses beside λ: the highest order, with its edges, or φ."""

from dataclasses import replace

import numpy as np

from bigpen.models.fitting.cross_validation import summarize
from bigpen.models.fitting.settings import PathSettings
from bigpen.models.loglinear.shortcuts import Edge, EdgeTests
from bigpen.solvers.loglinear.orders import Order, Orders
from bigpen.solvers.loglinear.path import TablePath

# Of scores that differ only by the solver's tolerance, the simplest model wins.
_SAME_SCORE = 1e-7


def best_order(
    runner: Orders, orders: range, at_once: int, settings: PathSettings
) -> tuple[Order, dict[str, float], dict[Edge, float]]:
    """The order that cross-validates best, with its whole path; each order's best score; and the
    p-values of the shortcuts that the path is without."""
    weights, tried = runner.folds.weights, {}
    # With free main effects, the orders differ only in their interactions. Among independent
    # factors, some high order then usually wins by chance, and one such term makes many edges.
    is_free = runner.folds.solver.terms.free > 0
    best: tuple[Order, np.ndarray] | None = None
    kkt = {}
    for first in range(0, len(orders), at_once):
        batch = runner.begin(orders[first : first + at_once])
        runner.compare(batch)
        while batch:
            own = batch.pop(0)
            path = own.paths[0]
            scores = _best_scores(path.scores[: own.judged], weights)
            tried[f"order {own.order}"] = float(weights @ scores)
            kkt[own.order] = np.array(path.kkt[: own.judged]), path.lambdas[: own.judged]
            if best is None or _is_better(scores, best[1], weights, needs_margin=is_free):
                best = own, scores
    assert best is not None
    winner, shortcuts = best[0], dict[Edge, float]()
    if is_free:
        winner, shortcuts = _without_shortcuts(runner, winner)
    else:
        runner.finish(winner)
    path = winner.paths[0]
    tried[f"order {winner.order}"] = float(weights @ _best_scores(path.scores, weights))
    kkt[winner.order] = np.array(path.kkt), path.lambdas
    for violations, lambdas in kkt.values():
        settings.check_certificates(violations.T, lambdas)
    return winner, tried, shortcuts


def _without_shortcuts(runner: Orders, order: Order) -> tuple[Order, dict[Edge, float]]:
    """Fit the order's whole path again and again, until its 1se graph has no shortcut.

    The end of a path is slow, so it is followed only once the rest has none.
    """
    folds, shortcuts = runner.folds, dict[Edge, float]()
    tests = EdgeTests(folds.solver, runner.workers, folds.cells, folds.fitted[0])
    while True:
        path = order.paths[0]
        position = summarize(np.array(path.scores).T, folds.weights, "nll").attrs["index_1se"]
        coef, lam = path.coef[position].toarray()[0], float(path.lambdas[position])
        if found := tests.shortcuts(path.terms, coef, lam):
            shortcuts |= found
            solver = replace(folds.solver, terms=path.terms.without(found))
            runner.folds = replace(folds, solver=solver)
            (order,) = runner.begin([order.order])
            runner.total += order.left
            runner.compare([order])
        elif order.left:
            runner.finish(order)
        else:
            return order, shortcuts


def best_relaxation(
    paths: list[TablePath], weights: np.ndarray, settings: PathSettings
) -> tuple[TablePath, dict[str, float]]:
    """The path of the φ that cross-validates best, and each one's best score."""
    best, tried = paths[0], {}
    for path in paths:
        settings.check_certificates(np.array(path.kkt).T, path.lambdas)
        scores = _best_scores(path.scores, weights)
        tried[f"φ = {path.relaxation:g}"] = float(weights @ scores)
        if _is_better(scores, _best_scores(best.scores, weights), weights, needs_margin=False):
            best = path
    return best, tried


def _best_scores(scores: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """Each fold's score at the best λ."""
    return scores[np.argmin(np.array(scores) @ weights)]


def _is_better(
    scores: np.ndarray, others: np.ndarray, weights: np.ndarray, needs_margin: bool
) -> bool:
    """Whether `scores` are better; with `needs_margin`, by a standard error of the difference."""
    gains = others - scores
    gain = weights @ gains
    margin = np.sqrt(weights @ (gains - gain) ** 2 / (len(gains) - 1)) if needs_margin else 0.0
    return bool(gain > max(margin, _SAME_SCORE))
