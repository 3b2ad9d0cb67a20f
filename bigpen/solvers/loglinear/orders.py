"""The paths of several highest orders, with all their folds, as rounds of tasks.

A task takes some of one order's tables along a stretch of λ values. Most of a path's time goes to
its last λ values, which overfit. So while orders are compared, a path is left once its score has
clearly passed its minimum, and only the winner's is followed to the end. Where it is left depends
on the scores alone, and so neither on the tasks nor on where they run. `method="l1"` with a
`max_order` gives the whole path of any order.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bigpen.data.progress import Progress
from bigpen.solvers.loglinear.newton import TableSolver, Terms
from bigpen.solvers.loglinear.path import (
    Point,
    Step,
    TablePath,
    Tables,
    follow,
    moments_of,
    null_models,
)
from bigpen.solvers.loglinear.workers import Workers

# A path has passed its minimum once λ is this share of the best one or less, and the score is worse
# by so many standard errors of the folds' differences.
_PAST_SHARE, _PAST_ERRORS = 0.6, 3
# The paths up to this order are always followed to their end. They are quick, and usually win.
_WHOLE_ORDER = 2
# On a cluster a round should take about so many seconds, and has at most so many λ values.
_ROUND_SECONDS, _LONGEST_STRETCH = 2.0, 10


@dataclass(frozen=True)
class Folds:
    """The counts in the cells that are not empty. Row 0 is the whole table, with no tests."""

    solver: TableSolver  # for the highest order
    cells: np.ndarray
    fitted: np.ndarray
    tests: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        sizes = self.tests[1:].sum(axis=1)
        return sizes / (sizes.sum() or 1)

    def noise_level(self, terms: Terms) -> float:
        """About the λ at which the smallest terms enter by chance.

        Above it a real one may still be waiting, while a large false term already spoils the score.
        """
        size = np.diff(terms.starts)[terms.free :].min()
        return float((np.sqrt(size) + 1) / np.sqrt(self.fitted[0].sum()))


@dataclass
class Order:
    """A path for each φ, and where each group of the tables has got to."""

    order: int
    paths: list[TablePath]
    tables: list[Tables]
    points: list[Point]
    judged: int | None = None  # the number of λ values after which it had passed its minimum

    @property
    def done(self) -> int:
        return len(self.paths[0].kkt)

    @property
    def left(self) -> int:
        return len(self.paths[0].lambdas) - self.done


@dataclass
class Orders:
    folds: Folds
    workers: Workers
    grid: Callable[[float], np.ndarray]  # the λ values, from λ_max
    relaxations: Sequence[float]
    progress: Progress
    total: int  # the λ values of all orders, less those that are left out

    def begin(self, orders: Sequence[int]) -> list[Order]:
        """Their null models."""
        groups, terms = self.workers.groups(len(self.folds.fitted)), self.folds.solver.terms
        parts = [(order, rows) for order in orders for rows in groups]
        results, begun = self.workers.map(_begin, self.folds, parts), []
        for order in orders:
            tables, nulls, tops = zip(*(next(results) for _ in groups), strict=True)
            lambdas, own = self.grid(tops[0]), terms.up_to(order)
            paths = [TablePath(own, lambdas, tops[0], phi) for phi in self.relaxations]
            points = [Point([null] * len(paths), null) for null in nulls]
            begun.append(Order(order, paths, list(tables), points))
        results.close()
        return begun

    def compare(self, orders: list[Order]) -> None:
        """Follow each until it has passed its minimum, or to its end."""
        for stretch in self._stretches():
            if not (running := [own for own in orders if own.left and own.judged is None]):
                return
            self._advance(running, stretch)
            for own in running:
                if own.order > _WHOLE_ORDER:
                    own.judged = _past_minimum(own.paths[0], self.folds, stretch)
                if own.judged is not None:
                    self.total -= own.left

    def finish(self, order: Order) -> None:
        if order.judged is not None:
            self.total += order.left
        for stretch in self._stretches():
            if not order.left:
                return
            self._advance([order], stretch)

    def _stretches(self) -> Iterator[int]:
        """The λ values of each round. Only a cluster's rounds have a cost of their own."""
        stretch = 1
        while True:
            start = time.monotonic()
            yield stretch
            if self.workers.on_cluster:
                affordable = stretch * _ROUND_SECONDS / (time.monotonic() - start + 1e-9)
                stretch = max(1, int(min(affordable, 2 * stretch, _LONGEST_STRETCH)))

    def _advance(self, orders: list[Order], stretch: int) -> None:
        parts = [
            (own.order, tables, point, own.paths[0].lambdas[: own.done + stretch], own.done)
            for own in orders
            for tables, point in zip(own.tables, own.points, strict=True)
        ]
        results = self.workers.map(_follow, (self.folds.solver, self.relaxations), parts)
        for own in orders:
            by_group = []
            for group in range(len(own.points)):
                own.points[group], steps = next(results)
                by_group.append(steps)
                self._show(own, group + 1)
            for at_lambda in zip(*by_group, strict=True):
                for path, *of_groups in zip(own.paths, *at_lambda, strict=True):
                    path.add(of_groups)
                self.progress.advance(1)
        results.close()

    def _show(self, own: Order, groups: int) -> None:
        self.progress.show(
            self.total,
            lambda: (
                f"order {own.order}, λ {own.done + 1} of {own.done + own.left}, "
                f"task {groups} of {len(own.points)}"
            ),
        )


def _past_minimum(path: TablePath, folds: Folds, new: int) -> int | None:
    """The fewest λ values that show it, which are looked for among the `new` last ones."""
    scores, weights, noise = np.array(path.scores), folds.weights, folds.noise_level(path.terms)
    means = scores @ weights
    for k in range(max(len(scores) - new, 0), len(scores)):
        best = np.argmin(means[: k + 1])
        loss = means[k] - means[best]
        error = np.sqrt(weights @ (scores[k] - scores[best] - loss) ** 2 / (len(weights) - 1))
        is_far = path.lambdas[k] <= min(_PAST_SHARE * path.lambdas[best], noise)
        if is_far and loss > _PAST_ERRORS * error:
            return k + 1
    return None


def _begin(folds: Folds, part: tuple[int, slice]) -> tuple[Tables, np.ndarray, float]:
    order, rows = part
    solver = replace(folds.solver, terms=folds.solver.terms.up_to(order))
    targets, held_out = (
        moments_of(solver.design, solver.terms, folds.cells, counts[rows])
        for counts in (folds.fitted, folds.tests)
    )
    return Tables(targets, held_out, has_whole=rows.start == 0), *null_models(solver, targets)


def _follow(
    shared: tuple[TableSolver, Sequence[float]], part: tuple[int, Tables, Point, np.ndarray, int]
) -> tuple[Point, list[list[Step]]]:
    (solver, relaxations), (order, tables, point, lambdas, done) = shared, part
    solver = replace(solver, terms=solver.terms.up_to(order))
    return follow(solver, tables, point, lambdas, done, relaxations)
