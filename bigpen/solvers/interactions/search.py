"""Finding the terms whose weighted support is high, among all up to some order.

Callers divide each residual r by its λ, so the search is for the covers x with ``|xᵀr| > 1``. One
search serves many residuals: it prunes with the largest positive and the largest negative part that
any of them has in each sample. `branching` states the bound.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigpen.engine.blocks.bits import bits_on, support_counts
from bigpen.engine.device import Device
from bigpen.engine.tasks import Spread, inline
from bigpen.solvers.interactions.branching import (
    Hits,
    Query,
    branch_and_bound,
    exact_covers,
    first_of_each,
    without_padding,
)
from bigpen.solvers.interactions.device_search import search_on_device

KEEP = 2000  # the most terms that a search returns
# A task needs this many first items to be worth sending, and more tasks than this gain nothing.
_ROOTS_PER_TASK, _MOST_TASKS = 500, 64
# The most aliases that a term lists, and the most nodes that the search for them may visit.
_ALIASES, _ALIAS_NODES = 10, 200_000
_ROUNDING = 1e-9  # of a sum of residuals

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
        distinct = first_of_each(self.bits)
        self._items = distinct[self.supports[distinct] >= self.min_support]
        self._bits = self.bits[self._items]
        self._on_device = bits_on(self.device, self._bits)

    def best_item(self, residual: np.ndarray) -> float:
        """The largest ``|xᵀr|`` of a single item."""
        return float(abs(self._item_counts(residual[:, None].copy())).max(initial=0))

    def products(self, terms: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """``xᵀr`` for terms that a search has found, and each column r."""
        residuals = np.ascontiguousarray(residuals)
        if self._on_device is None:
            return support_counts(self.covers(terms), residuals, inline)
        rows = np.searchsorted(self._items, without_padding(terms))
        return self._on_device.support_counts(rows, residuals, inline)

    def _item_counts(self, weights: np.ndarray) -> np.ndarray:
        if self._on_device is None:
            return support_counts(self._bits, weights, self.spread)
        singles = np.arange(len(self._bits))[:, None]
        return self._on_device.support_counts(singles, weights, self.spread)

    def search(self, residuals: np.ndarray, verified: int) -> Found:
        """The terms with ``|xᵀr| > 1`` for some column r. Those of the first `verified` lead."""
        self.searches += 1
        bounds = np.column_stack([residuals.max(axis=1), -residuals.min(axis=1)]).clip(0)
        reach = self._item_counts(bounds).max(axis=1)
        # With the weakest items first, the lists that are left for each are the shortest.
        passing = np.argsort(reach, kind="stable")[np.count_nonzero(reach <= 1) :]
        # A term needs this many samples to reach 1, even if they have the largest residuals.
        fewest = 1 + min(
            np.searchsorted(np.cumsum(-np.sort(-side)), 1 - _ROUNDING) for side in bounds.T
        )
        # Each item of a term takes at least one sample away.
        depth = min(self.max_order or len(passing), int(self.supports.max()), len(passing))
        # The split does not depend on the cluster, so that neither does the result.
        tasks = int(np.clip(len(passing) // _ROOTS_PER_TASK, 1, _MOST_TASKS))
        query = Query(
            residuals=np.ascontiguousarray(residuals),
            verified=verified,
            bounds=bounds,
            least=max(int(fewest), self.min_support),
            max_order=max(depth, 1),
            max_nodes=self.max_nodes // tasks,
            keep=KEEP,
        )
        roots = [slice(task, None, tasks) for task in range(tasks)]
        if self._on_device is None:
            parts = self.spread(_search_on_host, (self._bits[passing], query), roots)
        else:
            parts = self.spread(search_on_device, (self._on_device, passing, query), roots)
        terms, scores, violates, nodes = zip(*parts, strict=True)
        if max(nodes) > self.max_nodes // tasks:
            raise SearchLimit(
                f"the search would visit more than max_nodes = {self.max_nodes:,} terms"
            )
        is_violator = np.concatenate(violates)
        ranking = np.lexsort((-np.concatenate(scores), ~is_violator))
        items = np.append(self._items[passing], -1)[np.concatenate(terms)[ranking]]
        covers = self.covers(items)
        best = first_of_each(covers)[:KEEP]
        return Found(items[best], covers[best], is_complete=int(is_violator.sum()) < KEEP)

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


def _search_on_host(shared: tuple[np.ndarray, Query], roots: slice) -> Hits:
    bits, query = shared
    return Hits(*branch_and_bound(bits, np.arange(len(bits))[roots].copy(), *query))
