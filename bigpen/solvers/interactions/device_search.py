"""The search of `branching` with its support counts on a GPU, as matrix products.

It visits the same tree, but a block of nodes at a time. Let the rows of A be the covers of a block,
and those of B the last items of their later siblings. Then ``A diag(w) Bᵀ`` has the sums of w over
all their children: the supports for w = 1, and the two bounds for the columns of `Query.bounds`.
The children are pruned on the device, and only the numbers of those that remain come back.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bigpen.data.arrays import Array
from bigpen.engine.blocks.bits import DeviceBits
from bigpen.solvers.interactions.branching import Hits, Query, first_of_each, without_padding

# A product also counts the pairs in a block that are no siblings, so blocks are kept short.
_MOST_PARENTS = 256
# The host holds the children of one block for each order, which are about this many at most.
_MOST_CHILDREN = 1 << 19


class _Nodes(NamedTuple):
    """Terms of one order. Siblings, which differ only in their last item, are neighbours."""

    terms: np.ndarray  # (nodes, order), as positions among the items that are searched
    supports: np.ndarray
    ends: np.ndarray  # per node: the row after its last sibling


def search_on_device(shared: tuple[DeviceBits, np.ndarray, Query], roots: slice) -> Hits:
    """`branch_and_bound` on some rows of the bits, in the order given."""
    bits, items, query = shared
    search = _Search(bits, items, query)
    positions = np.arange(len(items))
    supports = np.bitwise_count(bits.bits[items]).sum(axis=1, dtype=np.int64)
    singles = _Nodes(positions[:, None], supports, ends=np.full(len(items), len(items)))
    search.visit(singles, positions[roots])
    return Hits(search.terms, search.scores, search.violates, search.nodes)


class _Search:
    """`terms`, `scores` and `violates` hold the best so far, the best first."""

    def __init__(self, bits: DeviceBits, items: np.ndarray, query: Query) -> None:
        self.bits = bits
        self.items = items
        self.query = query
        self.device = bits.device
        self.n = len(query.residuals)
        self.slab = bits.slab_terms(self.n)
        self.residuals = self.device.put(query.residuals)
        self.bounds = self.device.put(np.ascontiguousarray(query.bounds.T))
        self.terms = np.empty((0, query.max_order), np.int64)
        self.scores = np.empty(0)
        self.violates = np.empty(0, bool)
        self.nodes = 0

    def visit(self, level: _Nodes, rows: np.ndarray) -> None:
        """Score these nodes and all their descendants, unless that passes `max_nodes`."""
        if level.terms.shape[1] == self.query.max_order:
            for start in range(0, len(rows), self.slab):
                terms = level.terms[rows[start : start + self.slab]]
                self._score(terms, self._cells(terms))
            return
        later_siblings = level.ends[rows] - rows - 1
        self.nodes += int(later_siblings.sum())
        fitting = _MOST_CHILDREN // int(later_siblings.max(initial=1) + 1)
        step = max(1, min(self.slab, _MOST_PARENTS, fitting))
        for start in range(0, len(rows), step):
            if self.nodes > self.query.max_nodes:
                return
            children = self._expand(level, rows[start : start + step])
            self.visit(children, np.arange(len(children.terms)))

    def _cells(self, terms: np.ndarray) -> Array:
        return self.bits.cells(self.items[terms], self.n)

    def _expand(self, level: _Nodes, block: np.ndarray) -> _Nodes:
        """Score a block of nodes, and return those of their children that are not pruned."""
        cells = self._cells(level.terms[block])
        self._score(level.terms[block], cells)
        found = np.hstack([np.empty((3, 0), np.int64), *self._children(level, block, cells)])
        parents, siblings, supports = found[:, np.lexsort((found[1], found[0]))]
        return _Nodes(
            terms=np.column_stack([level.terms[parents], level.terms[siblings, -1]]),
            supports=supports,
            ends=np.asarray(np.searchsorted(parents, parents, side="right")),
        )

    def _children(self, level: _Nodes, block: np.ndarray, cells: Array) -> Iterator[np.ndarray]:
        """For a slab of siblings at a time, the rows: parent, sibling, and their joint support."""
        xp, put, get = self.device.xp, self.device.put, self.device.get
        positive, negative = cells * self.bounds[0, :], cells * self.bounds[1, :]
        own_row = put(block[:, None])
        own_end = put(level.ends[block, None])
        own_support = put(level.supports[block, None])
        stop = int(level.ends[block[-1]])
        # Neither the siblings' cells nor a product is larger than a slab.
        step = self.bits.slab_terms(max(self.n, len(block)))
        for start in range(int(block[0]) + 1, stop, step):
            others = np.arange(start, min(start + step, stop))
            last_items = self._cells(level.terms[others, -1:]).T
            supports = xp.astype(cells @ last_items, xp.int64)
            other_row = put(others)
            passes = (other_row > own_row) & (other_row < own_end) & (supports >= self.query.least)
            # If one of the last two items changes nothing, a shorter term has this cover.
            passes &= (supports < own_support) & (supports < put(level.supports[others]))
            passes &= (positive @ last_items > 1) | (negative @ last_items > 1)
            (kept,) = xp.nonzero(xp.reshape(passes, (-1,)))
            if kept.shape[0]:
                parent, sibling = np.divmod(get(kept), len(others))
                joint = get(xp.take(xp.reshape(supports, (-1,)), kept, axis=0))
                yield np.array([block[parent], others[sibling], joint])

    def _score(self, terms: np.ndarray, cells: Array) -> None:
        """Let these terms compete with the best so far."""
        xp, get = self.device.xp, self.device.get
        verified = self.query.verified
        sums = xp.abs(cells @ self.residuals)
        scores = get(xp.max(sums, axis=1))
        violates = np.zeros(len(terms), bool)
        if verified:
            verified_scores = get(xp.max(sums[:, :verified], axis=1))
            violates = verified_scores > 1
            scores = np.where(violates, verified_scores, scores)
        floor_violates, floor = False, 1.0
        if len(self.scores) == self.query.keep:
            floor_violates, floor = self.violates[-1], self.scores[-1]
        better = np.where(violates == floor_violates, scores > floor, violates)
        if better.any():
            padding = (0, 0), (0, self.query.max_order - terms.shape[1])
            padded = np.pad(terms[better], padding, constant_values=-1)
            self._keep_best(padded, scores[better], violates[better])

    def _keep_best(self, terms: np.ndarray, scores: np.ndarray, violates: np.ndarray) -> None:
        terms = np.concatenate([self.terms, terms])
        scores = np.concatenate([self.scores, scores])
        violates = np.concatenate([self.violates, violates])
        # Among terms of one cover, keep the one that a depth-first search meets first.
        rows = np.lexsort(terms.T[::-1])
        items = self.items[without_padding(terms[rows])]
        rows = rows[first_of_each(np.bitwise_and.reduce(self.bits.bits[items], axis=1))]
        rows = rows[np.lexsort((-scores[rows], ~violates[rows]))][: self.query.keep]
        self.terms = terms[rows]
        self.scores = scores[rows]
        self.violates = violates[rows]
