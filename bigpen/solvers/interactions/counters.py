"""What counts supports inside a task: compiled code on the CPU, or kernels on a GPU.

Both visit the same tree, which `branching` describes. A GPU takes a block of nodes at a time: one
launch scores them, and one counts and prunes all their children. Only those that remain come back.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from bigpen.engine.blocks.device_choice import choose_device
from bigpen.engine.blocks.item_tile import ItemTile
from bigpen.engine.blocks.itemsets_cuda import CudaBits, Terms, for_device, tile_sums
from bigpen.engine.device import Device
from bigpen.engine.runners import ClusterRunner, LocalRunner
from bigpen.solvers.interactions.branching import (
    Branches,
    Hits,
    Query,
    branch_and_bound,
    covers_of,
    first_of_each,
)

# The host holds the children of one block for each order, which are about this many at most.
_MOST_CHILDREN = 1 << 19
# What a candidate takes on the device: its support, its sibling's entries, and itself if it stays.
_CANDIDATE_BYTES = 32
# Of a task's share of the device: the bits, and one launch. The rest is for the residuals.
_BITS_SHARE, _LAUNCH_SHARE = 0.4, 0.2


@dataclass(frozen=True)
class Counter:
    """The CPU, and the interface of every other device."""

    device: Device
    task_bytes: float  # of the device's own memory, for each task

    # Operations on words that take a few tenths of a second.
    task_work: ClassVar = 300_000_000

    @property
    def most_bits_bytes(self) -> float:
        return _BITS_SHARE * self.task_bytes

    def item_sums(self, tile: ItemTile, weights: np.ndarray) -> np.ndarray:
        return tile.sums(weights)

    def search(self, bits: np.ndarray, branches: Branches, query: Query) -> Hits:
        roots, spans, resume = branches
        return Hits(*branch_and_bound(bits, roots, spans, resume, *query))


class CudaCounter(Counter):
    task_work: ClassVar = 3_000_000_000

    def item_sums(self, tile: ItemTile, weights: np.ndarray) -> np.ndarray:
        return tile_sums(self.device, tile, weights, int(self.most_bits_bytes))

    def search(self, bits: np.ndarray, branches: Branches, query: Query) -> Hits:
        search = _BlockSearch(self, bits, branches, query)
        supports = np.bitwise_count(bits).sum(axis=1, dtype=np.int64)
        singles = _Nodes(np.arange(len(bits))[:, None], supports, np.full(len(bits), len(bits)))
        resume = search.visit(singles, branches.roots)
        return Hits(search.terms, search.scores, search.violates, search.nodes, resume)


def counter_on(runner: LocalRunner | ClusterRunner) -> Counter:
    """For the device of the processes that run the tasks."""
    device = choose_device(runner.on_workers)
    free = min(*device.free_bytes(runner.on_workers), 2.0**62)
    return for_device(device, cpu=Counter, cuda=CudaCounter)(device, free / runner.threads)


class _Nodes(NamedTuple):
    """Sorted terms of one order. Siblings differ only in their last item."""

    terms: np.ndarray  # (nodes, order)
    supports: np.ndarray
    ends: np.ndarray  # per node: the row after its last sibling


class _BlockSearch:
    """`terms`, `scores` and `violates` hold the best so far, the best first."""

    def __init__(
        self, counter: Counter, bits: np.ndarray, branches: Branches, query: Query
    ) -> None:
        self.bits = bits
        self.branches = branches
        self.query = query
        self.device = counter.device
        self.on_device = CudaBits(bits, self.device)
        self.residuals = self.device.put(query.residuals)
        self.bounds = self.device.put(query.bounds)
        self.launch_bytes = min(
            _LAUNCH_SHARE * counter.task_bytes, _MOST_CHILDREN * _CANDIDATE_BYTES
        )
        self.terms = np.empty((0, query.max_order), np.int64)
        self.scores = np.empty(0)
        self.violates = np.empty(0, bool)
        self.nodes = np.zeros(query.max_order + 1, np.int64)
        self.work = 0

    def visit(self, level: _Nodes, rows: np.ndarray) -> np.ndarray:
        """Score these nodes and their descendants. If it pauses, it returns the next term."""
        order, spans = level.terms.shape[1], self.branches.spans
        rows = rows[level.terms[rows, -1] < spans[order - 1, 1]]
        rows = rows[_compared(level.terms[rows], self.branches.resume) >= 0]
        firsts = self._first_siblings(level, rows)
        # A node's sums are held twice, as they are and without their signs.
        node_bytes = 8 * (order + 4 + 2 * self.query.residuals.shape[1])
        ends = np.cumsum(node_bytes + _CANDIDATE_BYTES * (level.ends[rows] - firsts))
        start = 0
        while start < len(rows):
            if start and self.work > self.query.max_work:
                return level.terms[rows[start]]
            taken = ends[start - 1] if start else 0
            stop = max(start + 1, int(np.searchsorted(ends, taken + self.launch_bytes)))
            block = rows[start:stop]
            self._score(level.terms[block])
            if order < self.query.max_order:
                resume = self._descend(level, block, firsts[start:stop])
                if len(resume):
                    return resume
            start = stop
        return np.empty(0, np.int64)

    def _first_siblings(self, level: _Nodes, rows: np.ndarray) -> np.ndarray:
        """For each node, the first later sibling whose last item may extend it."""
        order = level.terms.shape[1]
        if order == self.query.max_order:
            return level.ends[rows]
        allowed = np.flatnonzero(level.terms[:, -1] >= self.branches.spans[order, 0])
        firsts = np.append(allowed, len(level.terms))[np.searchsorted(allowed, rows + 1)]
        return np.minimum(firsts, level.ends[rows])

    def _descend(self, level: _Nodes, block: np.ndarray, firsts: np.ndarray) -> np.ndarray:
        """Count the children of a block of nodes, and visit those that are not pruned."""
        terms, candidates = level.terms[block], level.ends[block] - firsts
        order, siblings = terms.shape[1], slice(firsts.min(), level.ends[block[-1]])
        parents, others, supports = self.on_device.children(
            Terms(terms, level.supports[block]),
            Terms(level.terms[siblings], level.supports[siblings]),
            firsts - siblings.start,
            candidates,
            self.bounds,
            self.query.least,
        )
        self.work += int(candidates.sum()) * self.bits.shape[1] + int(supports.sum())
        children = _Nodes(
            terms=np.column_stack([terms[parents], level.terms[siblings][others, -1]]),
            supports=supports,
            ends=np.asarray(np.searchsorted(parents, parents, side="right")),
        )
        resume = self.visit(children, np.arange(len(parents)))

        # A node is counted by the task in whose part of the tree it lies.
        is_own = np.ones(len(block), bool)
        if len(self.branches.resume) > order:
            is_own &= _compared(terms, self.branches.resume) > 0
        if len(resume):
            is_own &= _compared(terms, resume) <= 0
        self.nodes[order] += candidates[is_own].sum()
        if order + 1 == self.query.max_order:
            lengths = np.bincount(parents, minlength=len(block))[is_own]
            self.nodes[-1] += np.sum(lengths * (lengths - 1) // 2)
        return resume

    def _score(self, terms: np.ndarray) -> None:
        """Let these terms compete with the best so far."""
        xp, get = self.device.xp, self.device.get
        verified = self.query.verified
        sums = xp.abs(self.on_device.term_sums(terms, self.residuals))
        self.work += len(terms) * self.bits.shape[1] * sums.shape[1]
        scores = get(xp.max(sums, axis=1))
        violates = np.zeros(len(terms), bool)
        if verified:
            verified_scores = get(xp.max(sums[:, :verified], axis=1))
            violates = verified_scores > 1
            scores = np.where(violates, verified_scores, scores)
        floor_violates, floor = self.query.floor_violates, self.query.floor
        if len(self.scores) == self.query.keep:
            floor_violates, floor = self.violates[-1], np.nextafter(self.scores[-1], 0)
        better = np.flatnonzero(np.where(violates == floor_violates, scores > floor, violates))
        padding = (0, 0), (0, self.query.max_order - terms.shape[1])
        for start in range(0, len(better), self.query.keep):  # their covers take memory
            rows = better[start : start + self.query.keep]
            padded = np.pad(terms[rows], padding, constant_values=-1)
            self._keep_best(padded, scores[rows], violates[rows])

    def _keep_best(self, terms: np.ndarray, scores: np.ndarray, violates: np.ndarray) -> None:
        terms = np.concatenate([self.terms, terms])
        scores = np.concatenate([self.scores, scores])
        violates = np.concatenate([self.violates, violates])
        # Among equals, keep the term that a depth-first search meets first.
        rows = np.lexsort((*terms.T[::-1], -scores, ~violates))
        rows = rows[first_of_each(covers_of(self.bits, terms[rows]))][: self.query.keep]
        self.terms = terms[rows]
        self.scores = scores[rows]
        self.violates = violates[rows]


def _compared(terms: np.ndarray, other: np.ndarray) -> np.ndarray:
    """-1 for the terms before another, 1 for those after it, and 0 where one begins the other."""
    signs = np.zeros(len(terms), np.int64)
    for column, item in zip(terms.T, other, strict=False):
        signs = np.where(signs == 0, np.sign(column - item), signs)
    return signs
