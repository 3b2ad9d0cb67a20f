"""Finding the terms whose weighted support is high, among all up to some order."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bigpen.engine.bits import support_counts
from bigpen.engine.device import Device
from bigpen.engine.tasks import Spread
from bigpen.solvers.interactions.branching import VIOLATION, branch_and_bound, exact_covers

KEEP = 2000
_ROOTS_PER_TASK, _MOST_TASKS = 500, 64
_ALIASES, _ALIAS_NODES = 10, 200_000

Term = tuple[int, ...]


class SearchLimit(Exception):
    """The message says which limit was met."""


class Found(NamedTuple):
    terms: np.ndarray  # (terms, order) items, padded with -1; the best first
    covers: np.ndarray
    is_complete: bool  # whether every violator is among them


@dataclass
class Searcher:
    bits: np.ndarray  # (items, words)
    max_order: int | None
    min_support: int
    max_nodes: int
    device: Device
    spread: Spread
    searches: int = 0

    def __post_init__(self) -> None:
        self.supports = np.bitwise_count(self.bits).sum(axis=1)
        distinct = _first_of_each(self.bits)
        self._items = distinct[self.supports[distinct] >= self.min_support]
        self._bits = self.bits[self._items]

    def best_item(self, residual: np.ndarray) -> float:
        """The largest ``|xᵀr|`` of a single item."""
        counts = support_counts(self._bits, residual[:, None].copy(), self.device, self.spread)
        return float(abs(counts).max(initial=0))

    def search(self, residuals: np.ndarray, verified: int) -> Found:
        """The terms with ``|xᵀr| > 1`` for some column r. Those of the first `verified` lead."""
        self.searches += 1
        bounds = np.column_stack([residuals.max(axis=1), -residuals.min(axis=1)]).clip(0)
        reach = support_counts(self._bits, bounds, self.device, self.spread).max(axis=1)
        # With the weakest items first, the lists that are left for each are the shortest.
        passing = np.argsort(reach, kind="stable")[np.count_nonzero(reach <= 1) :]
        fewest = min(np.searchsorted(np.cumsum(-np.sort(-side)), 1 - 1e-9) for side in bounds.T) + 1
        # Each item of a term takes at least one sample away.
        depth = min(self.max_order or len(passing), int(self.supports.max()), len(passing))
        # The split does not depend on the cluster, so that neither does the result.
        tasks = int(np.clip(len(passing) // _ROOTS_PER_TASK, 1, _MOST_TASKS))
        limits = max(int(fewest), self.min_support), max(depth, 1), self.max_nodes // tasks, KEEP
        shared = self._bits[passing], np.ascontiguousarray(residuals), verified, bounds, *limits
        parts = self.spread(_branch, shared, [slice(task, None, tasks) for task in range(tasks)])
        terms, scores, nodes = zip(*parts, strict=True)
        if max(nodes) > self.max_nodes // tasks:
            raise SearchLimit(
                f"the search would visit more than max_nodes = {self.max_nodes:,} terms"
            )
        score = np.concatenate(scores)
        items = np.append(self._items[passing], -1)[
            np.concatenate(terms)[np.argsort(-score, kind="stable")]
        ]
        covers = self.covers(items)
        best = _first_of_each(covers)[:KEEP]
        return Found(items[best], covers[best], int(np.sum(score > VIOLATION)) < KEEP)

    def covers(self, terms: np.ndarray) -> np.ndarray:
        result = self.bits[terms[:, 0]]
        for column in terms.T[1:]:
            result[column >= 0] &= self.bits[column[column >= 0]]
        return result

    def names_of(self, term: Term) -> list[Term]:
        """The first few terms with the same cover and no needless item, the shortest first."""
        cover = self.covers(np.array([term]))[0]
        word = int(np.argmax(np.bitwise_count(cover)))
        holders = np.flatnonzero(self.bits[:, word] & cover[word] == cover[word])
        holders = holders[(self.bits[holders] & cover == cover).all(axis=1)]
        names: list[Term] = []
        for order in range(1, min(self.max_order or len(term), len(holders)) + 1):
            for row in exact_covers(self.bits[holders], cover, order, 4 * _ALIASES, _ALIAS_NODES):
                name = tuple(holders[row].tolist())
                if not any(set(shorter) <= set(name) for shorter in names):
                    names.append(name)
            if order == len(term) and not names:
                names.append(tuple(sorted(term)))
            if len(names) > _ALIASES:
                break
        return names[: _ALIASES + 1]


def _branch(shared: tuple[Any, ...], roots: slice) -> tuple[np.ndarray, np.ndarray, int]:
    return branch_and_bound(shared[0], np.arange(len(shared[0]))[roots].copy(), *shared[1:])


def _first_of_each(rows: np.ndarray) -> np.ndarray:
    whole = np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]
    return np.sort(np.unique(whole, return_index=True)[1])
