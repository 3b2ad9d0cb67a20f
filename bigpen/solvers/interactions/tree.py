"""One search of the tree of terms, as rounds of short tasks.

The items that pass the bound are gathered as bits, the weakest first. If they are too many for one
task they are cut into tiles, and a task takes the terms whose first item is in tile i, whose second
is in tile j ≥ i, and so on. A task pauses after a fixed amount of work, and a later one goes on
from there. So Ctrl-C never waits long, and the result does not depend on any clock.
"""

import logging
import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, islice
from math import comb
from typing import NamedTuple

import numpy as np

from bigpen.engine.blocks.bits import words_for
from bigpen.engine.blocks.stored import Stored
from bigpen.engine.item_matrix import ItemMatrix
from bigpen.solvers.interactions.branching import Branches, Query, covers_of, first_of_each
from bigpen.solvers.interactions.counters import Counter

logger = logging.getLogger("bigpen")

# A task needs this many first items to be worth sending, and more tasks than this gain nothing.
_ROOTS_PER_TASK, _MOST_TASKS = 500, 64
# A round has this many tasks for each thread, so that few wait for the last one.
_TASKS_PER_THREAD = 4
# If the longest terms are this share of the nodes, it costs little to count them beforehand.
_MOSTLY_LONGEST = 0.9
# A search says once that it is long if, after the first time, it may need the second.
_SETTLED_SECONDS, _LONG_SECONDS = 5, 600


class SearchLimit(Exception):
    """The message says which limit was met."""

    def __init__(self, reason: str, remedy: str) -> None:
        super().__init__(reason, remedy)
        self.reason, self.remedy = reason, remedy

    def __str__(self) -> str:
        return self.reason


class Found(NamedTuple):
    terms: np.ndarray  # (terms, order) items, padded with -1; the best first
    covers: np.ndarray
    is_complete: bool  # whether every violator is among them


class _Best(NamedTuple):
    terms: np.ndarray  # as positions among the items that are searched
    scores: np.ndarray
    violates: np.ndarray
    covers: np.ndarray


class _Outcome(NamedTuple):
    best: _Best
    nodes: np.ndarray
    resume: np.ndarray
    is_crowded: bool  # whether the task may have dropped violators


class _Part(NamedTuple):
    """The terms with item d from ``tiles[d]``, that begin with every `stripes`-th item."""

    tiles: tuple[int, ...]
    stripe: int
    resume: np.ndarray


class _Shared(NamedTuple):
    counter: Counter
    query: Query
    width: int  # the items in each tile but the last
    stripes: int


@dataclass
class Tree:
    """The terms of the items `passing`, in that order."""

    items: ItemMatrix
    passing: np.ndarray
    query: Query
    counter: Counter
    max_nodes: int
    most_bytes: float  # of bits, in the memory of one process
    threads: int  # that share those
    report: Callable[[str], None]

    def search(self) -> Found:
        query, count = self.query, len(self.passing)
        if query.max_order > 1 and comb(count, 2) > self.max_nodes:
            raise self._too_many(order=2)
        self._gather()
        self._best = _Best(
            terms=np.empty((0, query.max_order), np.int64),
            scores=np.empty(0),
            violates=np.empty(0, bool),
            covers=np.empty((0, words_for(self.items.n)), np.uint64),
        )
        self._start, self._has_warned = time.monotonic(), False
        total = comb(count, 2) if query.max_order == 2 else None
        is_crowded = False
        for outcomes, nodes in self._rounds(self._query_above_best):
            for outcome in outcomes:
                self._merge(outcome.best)
                is_crowded |= outcome.is_crowded
            visited = int(nodes[:-1].sum())
            if visited > self.max_nodes:
                raise self._too_many(query.max_order)
            is_long = any(len(outcome.resume) for outcome in outcomes)
            is_cheap = query.max_order > 2 and nodes[-2] >= _MOSTLY_LONGEST * visited
            if total is None and is_long and is_cheap:
                total = self._count_nodes()
            self._show(visited, total)
        is_crowded |= int(self._best.violates.sum()) >= query.keep
        terms = np.append(self.passing, -1)[self._best.terms]
        return Found(terms, self._best.covers, is_complete=not is_crowded)

    def _show(self, visited: int, total: int | None) -> None:
        end = self.max_nodes if total is None else max(total, visited)
        self.report(f"{visited:,} of {'at most ' if total is None else ''}{end:,} terms searched")
        seconds = time.monotonic() - self._start
        if self._has_warned or not visited or seconds < _SETTLED_SECONDS:
            return
        if (left := seconds * (end / visited - 1)) > _LONG_SECONDS:
            self._has_warned = True
            logger.warning(
                "One search among %s items may take %.0f more minutes, and a path needs several. "
                "Lower max_order, or raise min_support or threshold.",
                f"{len(self.passing):,}",
                left / 60,
            )

    def _gather(self) -> None:
        count, order = len(self.passing), self.query.max_order
        row_bytes = 8 * words_for(self.items.n)
        self._width, scratch = max(count, 1), None
        if count * row_bytes > min(self.most_bytes, self.counter.most_bits_bytes):
            # Each task holds its own tiles: as they are read, and joined.
            task_bytes = min(self.most_bytes / self.threads / 2, self.counter.most_bits_bytes)
            self._width = int(task_bytes / order / row_bytes)
            if not self._width:
                raise SearchLimit(
                    f"the {count:,} items of its terms would outgrow the memory budget",
                    "Raise the budget or min_support, or lower max_order.",
                )
            if comb(-(-count // self._width) + order - 1, order) > self.max_nodes:
                raise self._too_many(order)
            if count * row_bytes > self.most_bytes:
                scratch = uuid.uuid4().hex
        self._tiles = [
            self.items.gathered(self.passing[first : first + self._width], scratch)
            for first in range(0, count, self._width)
        ]
        # The split does not depend on the cluster, so that neither does the result.
        self._stripes = int(np.clip(count // _ROOTS_PER_TASK, 1, _MOST_TASKS))

    def _rounds(
        self, query_now: Callable[[], Query]
    ) -> Iterator[tuple[list[_Outcome], np.ndarray]]:
        """For each round: what its tasks return, and the nodes so far by order."""
        order, tasks = query_now().max_order, self.items.tasks
        stripes = max(1, self._stripes // max(len(self._tiles), 1))
        waiting = (
            _Part(tiles, stripe, np.empty(0, np.int64))
            for tiles in combinations_with_replacement(range(len(self._tiles)), order)
            for stripe in range(stripes)
        )
        nodes = np.zeros(order + 1, np.int64)
        size = _TASKS_PER_THREAD * tasks.at_once if tasks.at_once > 1 else 1
        parts: list[_Part] = []
        while parts := parts + list(islice(waiting, size - len(parts))):
            shared = _Shared(self.counter, query_now(), self._width, stripes)
            calls = [(part, *(self._tiles[k] for k in sorted(set(part.tiles)))) for part in parts]
            outcomes = tasks.run(_search, shared, calls)
            nodes += np.sum([outcome.nodes for outcome in outcomes], axis=0)
            parts = [
                part._replace(resume=outcome.resume)
                for part, outcome in zip(parts, outcomes, strict=True)
                if len(outcome.resume)
            ]
            yield outcomes, nodes

    def _count_nodes(self) -> int:
        """All nodes of the search, from one that stops an order short and keeps no term."""
        order = self.query.max_order
        shorter = self.query._replace(
            residuals=self.query.residuals[:, :1].copy(),
            verified=0,
            max_order=order - 1,
            floor_violates=True,
            floor=np.inf,
        )
        total = 0
        for _, nodes in self._rounds(lambda: shorter):
            total = int(nodes.sum())
            if total > self.max_nodes:
                raise self._too_many(order)
            self.report(f"{total:,} terms to search so far")
        return total

    def _query_above_best(self) -> Query:
        """The query for terms that are no worse than the last of the best."""
        best = self._best
        if len(best.scores) < self.query.keep:
            return self.query
        floor = float(np.nextafter(best.scores[-1], 0))
        return self.query._replace(floor_violates=bool(best.violates[-1]), floor=floor)

    def _merge(self, hits: _Best) -> None:
        if not len(hits.scores):
            return
        terms, scores, violates, covers = map(np.concatenate, zip(self._best, hits, strict=True))
        rows = np.lexsort((*terms.T[::-1], terms[:, 0] % self._stripes, -scores, ~violates))
        rows = rows[first_of_each(covers[rows])][: self.query.keep]
        self._best = _Best(terms[rows], scores[rows], violates[rows], covers[rows])

    def _too_many(self, order: int) -> SearchLimit:
        return SearchLimit(
            f"the search would visit more than max_nodes = {self.max_nodes:,} terms",
            f"{len(self.passing):,} items are common enough to be in a term. Set "
            f"max_order={order - 1 if order <= 3 else 3}, or raise min_support, threshold or "
            "max_nodes.",
        )


def _search(shared: _Shared, part: _Part, *tiles: Stored) -> _Outcome:
    """One task. Its items are numbered within its own tiles."""
    counter, query, width, stripes = shared
    bits = tiles[0].load() if len(tiles) == 1 else np.concatenate([own.load() for own in tiles])
    numbers, places = np.unique(part.tiles, return_inverse=True)
    spans = np.column_stack([places * width, np.minimum((places + 1) * width, len(bits))])
    roots = np.arange(part.stripe, spans[0, 1], stripes)
    if len(part.resume):
        roots = roots[roots >= part.resume[0]]
    hits = counter.search(bits, Branches(roots, spans, part.resume), query)

    rows = np.lexsort((-hits.scores, ~hits.violates))
    covers = covers_of(bits, hits.terms[rows])
    distinct = first_of_each(covers)[: query.keep]
    rows = rows[distinct]
    positions = np.append((numbers[:, None] * width + np.arange(width)).ravel(), -1)
    best = _Best(
        positions[hits.terms[rows]], hits.scores[rows], hits.violates[rows], covers[distinct]
    )
    return _Outcome(best, hits.nodes, hits.resume.copy(), int(hits.violates.sum()) >= query.keep)
