"""Finding the terms whose weighted support is high, among all up to some order.

Callers divide each residual r by its λ, so the search is for the covers x with ``|xᵀr| > 1``. One
search serves many residuals: it prunes with the largest positive and the largest negative part that
any of them has in each sample. `branching` states the bound.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bigpen.engine.blocks.bits import unpack_bits, words_for
from bigpen.engine.blocks.item_tile import ItemTile
from bigpen.engine.item_matrix import ItemMatrix
from bigpen.solvers.interactions.branching import Query, exact_covers, first_of_each
from bigpen.solvers.interactions.counters import Counter
from bigpen.solvers.interactions.tree import Found, Tree

KEEP = 2000  # the most terms that a search returns
# The most aliases that a term lists, and the most nodes that the search for them may visit.
_ALIASES, _ALIAS_NODES = 10, 200_000
_ROUNDING = 1e-9  # of a sum of residuals
# Two different items have equal fingerprints with a probability of 2 to the minus this, at most.
_FINGERPRINT_BITS = 110

Term = tuple[int, ...]


class Census(NamedTuple):
    supports: np.ndarray  # of all items
    searched: np.ndarray  # those with enough carriers, and of identical ones the first


def take_census(items: ItemMatrix, counter: Counter, min_support: int) -> Census:
    """An item's fingerprint is a few exact sums of random whole numbers over its carriers."""
    bits = 53 - items.n.bit_length()
    numbers = np.random.default_rng(0).integers(
        2**bits, size=(items.n, -(-_FINGERPRINT_BITS // bits))
    )
    sums = item_sums(items, counter, np.column_stack([np.ones(items.n), numbers]))
    supports, distinct = sums[:, 0].astype(np.int64), first_of_each(sums)
    return Census(supports, distinct[supports[distinct] >= min_support])


def item_sums(items: ItemMatrix, counter: Counter, weights: np.ndarray) -> np.ndarray:
    """Each item's sums of the columns of `weights` over its carriers."""
    return np.concatenate(items.map(_count_items, (counter, np.ascontiguousarray(weights))))


def _count_items(shared: tuple[Counter, np.ndarray], tile: ItemTile) -> np.ndarray:
    counter, weights = shared
    return counter.item_sums(tile, weights)


def _say_nothing(line: str) -> None:
    pass


@dataclass
class Searcher:
    items: ItemMatrix
    census: Census
    counter: Counter
    max_order: int | None
    min_support: int
    max_nodes: int
    most_bytes: float = np.inf  # of items that are gathered as bits, in each process
    threads: int = 1  # that share those
    report: Callable[[str], None] = _say_nothing  # is told often how far the work is
    searches: int = 0

    def best_item(self, residual: np.ndarray) -> float:
        """The largest ``|xᵀr|`` of a single item."""
        return float(abs(self._sums(residual[:, None])).max(initial=0))

    def _sums(self, weights: np.ndarray) -> np.ndarray:
        return item_sums(self.items, self.counter, weights)[self.census.searched]

    def search(self, residuals: np.ndarray, verified: int) -> Found:
        """The terms with ``|xᵀr| > 1`` for some column r. Those of the first `verified` lead."""
        self.searches += 1
        bounds = np.column_stack([residuals.max(axis=1), -residuals.min(axis=1)]).clip(0)
        reach = self._sums(bounds).max(axis=1)
        # With the weakest items first, the lists that are left for each are the shortest.
        passing = np.argsort(reach, kind="stable")[np.count_nonzero(reach <= 1) :]
        # A term needs this many samples to reach 1, even if they have the largest residuals.
        fewest = 1 + min(
            np.searchsorted(np.cumsum(-np.sort(-side)), 1 - _ROUNDING) for side in bounds.T
        )
        # Each item of a term takes at least one sample away.
        depth = min(self.max_order or len(passing), int(self.census.supports.max()), len(passing))
        query = Query(
            residuals=np.ascontiguousarray(residuals),
            verified=verified,
            bounds=bounds,
            least=max(int(fewest), self.min_support),
            max_order=max(depth, 1),
            keep=KEEP,
            floor_violates=False,
            floor=1.0,
            max_work=self.counter.task_work,
        )
        tree = Tree(
            items=self.items,
            passing=self.census.searched[passing],
            query=query,
            counter=self.counter,
            max_nodes=self.max_nodes,
            most_bytes=self.most_bytes,
            threads=self.threads,
            report=self.report,
        )
        return tree.search()

    def names_of(self, term: Term) -> list[Term]:
        """The first few terms with the same cover and no needless item, the shortest first."""
        self.report("naming the terms")
        cover = np.bitwise_and.reduce(self.items.bits(np.array(term)))
        holders = self.items.holders(np.flatnonzero(unpack_bits(cover, self.items.n)))
        if len(holders) > (most := self.most_bytes / (8 * words_for(self.items.n))):
            # The rarest items are the likeliest to have so few samples in common.
            rarest = np.argsort(self.census.supports[holders], kind="stable")[: int(most)]
            holders = np.union1d(holders[rarest], term)
        bits = self.items.bits(holders)
        names: list[Term] = []
        for order in range(1, min(self.max_order or len(term), len(holders)) + 1):
            for row in exact_covers(bits, cover, order, 4 * _ALIASES, _ALIAS_NODES):
                name = tuple(holders[row].tolist())
                if not any(set(shorter) <= set(name) for shorter in names):
                    names.append(name)
            if order == len(term) and not names:
                names.append(tuple(sorted(term)))
            if len(names) > _ALIASES:
                break
        return names[: _ALIASES + 1]
