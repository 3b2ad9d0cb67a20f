"""Compiled depth-first searches over sets of items. A set's cover is the AND of its items' bits.

The search is for the covers x with ``|xᵀr| > 1``. Adding an item only takes samples away, so no
superset of a term can exceed ``max(xᵀr⁺, xᵀr⁻)``, where r⁺ and r⁻ are the positive and negative
parts of r. A term whose bound is at most 1 is pruned with all its supersets (duVerle et al. 2013).
As in Eclat (Zaki 2000), a term is extended only by the last items of its later siblings.
"""

from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, compiled
from bigpen.engine.blocks.bits import add_rows
from bigpen.engine.intrinsics import ones_in

_ODD = np.uint64(0x9E3779B97F4A7C15)  # irregular bits, for hashing
_HASHES_PER_TERM = 16  # so that few covers share a place in the table of hashes
_BISECTIONS = 100  # enough to part any two scores
# Adding a sample's weights takes about as long as this many words of AND and population count.
_WORK_PER_SAMPLE = 4


class Query(NamedTuple):
    """What a search looks for, and its limits. `branch_and_bound` explains them."""

    residuals: np.ndarray
    verified: int
    bounds: np.ndarray
    least: int
    max_order: int
    keep: int
    floor_violates: bool
    floor: float
    max_work: int


class Branches(NamedTuple):
    """The part of the tree that one task searches."""

    roots: np.ndarray
    spans: np.ndarray
    resume: np.ndarray


class Hits(NamedTuple):
    """What `branch_and_bound` returns."""

    terms: np.ndarray
    scores: np.ndarray
    violates: np.ndarray
    nodes: np.ndarray
    resume: np.ndarray


@compiled
def branch_and_bound(
    bits: np.ndarray,
    roots: np.ndarray,
    spans: np.ndarray,
    resume: np.ndarray,
    residuals: np.ndarray,
    verified: int,
    bounds: np.ndarray,
    least: int,
    max_order: int,
    keep: int,
    floor_violates: bool,
    floor: float,
    max_work: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The terms that begin with a root and have ``|xᵀr| > 1`` for some column r of `residuals`.

    A term's items increase, and its item d is from ``spans[d, 0]`` up to ``spans[d, 1]``.
    `bounds` has two columns, which no residual's positive or negative part exceeds: a term whose
    sums of both are at most 1 has no such superset. Nor has a term with under `least` samples.

    A term is a violator if one of the first `verified` columns exceeds 1. Its score is its largest
    ``|xᵀr|`` among those columns, and any other's is the largest of all. Violators rank first.
    For the best `keep` or more terms with distinct covers that rank above the floor, it returns the
    items (padded with -1), the scores and which are violators. ``nodes[d]`` is the number of terms
    of d + 1 items that were counted, and its last entry is what one more order would add.

    After about `max_work` operations on words it pauses, and also returns the next term. Given
    that as `resume`, it goes on from there. An empty one is the start, and the end.
    """
    count, words = bits.shape
    covers = np.empty((max_order + 1, words), np.uint64)
    sizes = np.empty(max_order + 1, np.int64)
    # At each depth: the items that may extend the term so far, their supports, and the next to try.
    lists = np.empty((max_order, count), np.int32)
    supports = np.empty((max_order, count), np.int32)
    lengths = np.zeros(max_order, np.int64)
    cursor = np.zeros(max_order, np.int64)
    term = np.empty(max_order, np.int64)
    cover = np.empty(words, np.uint64)
    limits = np.empty(2)
    sums = np.empty(residuals.shape[1])
    terms = np.empty((2 * keep, max_order), np.int64)
    scores = np.empty(2 * keep)
    violates = np.empty(2 * keep, np.bool_)
    seen = np.zeros(_HASHES_PER_TERM * keep, np.uint64)  # a collision only forgets a cover
    nodes = np.zeros(max_order + 1, np.int64)
    found = work = 0
    replay = len(resume)  # the lists on the way to that term have to be made again
    for item in range(count):
        lists[0, item] = item
        supports[0, item] = 0
        for w in range(words):
            supports[0, item] += ones_in(bits[item, w])
    lengths[0] = count
    covers[0].fill(~np.uint64(0))

    for root in roots:
        depth = 0
        cursor[0] = root
        while depth > 0 or cursor[0] == root:
            at = cursor[depth]
            if at == lengths[depth] or lists[depth, at] >= spans[depth, 1]:
                depth -= 1
                continue
            cursor[depth] += 1
            term[depth] = lists[depth, at]
            if depth < replay and term[depth] < resume[depth]:
                continue
            is_new = depth + 1 >= replay
            if is_new:
                replay = 0
                if work > max_work:
                    return terms[:found], scores[:found], violates[:found], nodes, term[: depth + 1]
            sizes[depth + 1] = supports[depth, at]
            key = _ODD
            for w in range(words):
                covers[depth + 1, w] = covers[depth, w] & bits[term[depth], w]
                key = _stir(key ^ covers[depth + 1, w])

            add_rows(covers[depth + 1], residuals, sums)
            work += is_new * (words + sizes[depth + 1] * (_WORK_PER_SAMPLE + len(sums)))
            score = 0.0
            for k in range(verified):
                score = max(score, abs(sums[k]))
            is_violator = score > 1
            if not is_violator:
                for k in range(verified, len(sums)):
                    score = max(score, abs(sums[k]))
            is_better = score > floor if is_violator == floor_violates else is_violator
            if is_new and is_better and seen[key % np.uint64(len(seen))] != key:
                seen[key % np.uint64(len(seen))] = key
                for d in range(max_order):
                    terms[found, d] = term[d] if d <= depth else -1
                scores[found] = score
                violates[found] = is_violator
                found += 1
                if found == len(scores):
                    found, floor_violates, floor = _drop_lowest(terms, scores, violates, keep)

            if depth + 1 < max_order:
                length = 0
                parent = covers[depth + 1]
                first = at + 1
                while first < lengths[depth] and lists[depth, first] < spans[depth + 1, 0]:
                    first += 1
                added = 0
                for other in range(first, lengths[depth]):
                    item = lists[depth, other]
                    support = 0
                    for w in range(words):
                        support += ones_in(parent[w] & bits[item, w])
                    # If one of the last two items changes nothing, a shorter term has this cover.
                    if least <= support < min(sizes[depth + 1], supports[depth, other]):
                        for w in range(words):
                            cover[w] = parent[w] & bits[item, w]
                        add_rows(cover, bounds, limits)
                        added += support
                        if max(limits[0], limits[1]) > 1:
                            lists[depth + 1, length] = item
                            supports[depth + 1, length] = support
                            length += 1
                if is_new:
                    candidates = lengths[depth] - first
                    work += candidates * (words + _WORK_PER_SAMPLE) + added * _WORK_PER_SAMPLE
                    nodes[depth + 1] += candidates
                    if depth + 2 == max_order:
                        nodes[max_order] += length * (length - 1) // 2
                depth += 1
                lengths[depth] = length
                cursor[depth] = 0
    return terms[:found], scores[:found], violates[:found], nodes, term[:0]


def first_of_each(covers: np.ndarray) -> np.ndarray:
    """The rows at which a cover appears for the first time."""
    whole = np.ascontiguousarray(covers).view(f"V{covers.shape[1] * covers.itemsize}")[:, 0]
    return np.sort(np.unique(whole, return_index=True)[1])


def covers_of(bits: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """For terms that are padded with -1."""
    covers = bits[terms[:, 0]]
    for column in terms.T[1:]:
        covers[column >= 0] &= bits[column[column >= 0]]
    return covers


@compiled
def _stir(key: np.uint64) -> np.uint64:
    for _ in range(2):
        key = (key ^ (key >> np.uint64(32))) * _ODD
    return key ^ (key >> np.uint64(29))


@compiled
def _drop_lowest(
    terms: np.ndarray, scores: np.ndarray, violates: np.ndarray, keep: int
) -> tuple[int, bool, float]:
    """Keep the best. Returns their number, whether the last is a violator, and its score."""
    violators = 0
    for row in range(len(scores)):
        if violates[row]:
            violators += 1
    # The cut falls among the violators if they are enough, and otherwise among the other terms.
    cut_violates = violators >= keep
    places = keep if cut_violates else keep - violators
    low, high = 0.0, scores.max()
    for _ in range(_BISECTIONS):  # for the score of the last that has a place
        middle = (low + high) / 2
        if _count_above(scores, violates, cut_violates, middle) >= places:
            low = middle
        else:
            high = middle
    ties = places - _count_above(scores, violates, cut_violates, high)
    found = 0
    for row in range(len(scores)):
        if violates[row] != cut_violates:
            is_kept = violates[row]
        elif low < scores[row] <= high:
            is_kept = ties > 0
            ties -= 1
        else:
            is_kept = scores[row] > high
        if is_kept:
            scores[found] = scores[row]
            violates[found] = violates[row]
            for d in range(terms.shape[1]):
                terms[found, d] = terms[row, d]
            found += 1
    return found, cut_violates, high


@borrowing
def _count_above(scores: np.ndarray, violates: np.ndarray, kind: bool, level: float) -> int:
    count = 0
    for row in range(len(scores)):
        count += (violates[row] == kind) & (scores[row] > level)  # a branch would be mispredicted
    return count


@compiled
def exact_covers(
    bits: np.ndarray, target: np.ndarray, order: int, most: int, max_nodes: int
) -> np.ndarray:
    """The first sets of `order` items whose cover is `target`, and which need every item."""
    count, words = bits.shape
    result = np.empty((most, order), np.int64)
    found = 0
    covers = np.empty((order + 1, words), np.uint64)
    term = np.full(order, -1)
    covers[0].fill(~np.uint64(0))
    depth = 0
    for _ in range(max_nodes):
        term[depth] += 1
        if term[depth] == count:
            depth -= 1
            if depth < 0:
                break
            continue
        narrows = depth == 0
        matches = True
        for w in range(words):
            covers[depth + 1, w] = covers[depth, w] & bits[term[depth], w]
            narrows |= covers[depth + 1, w] != covers[depth, w]
            matches &= covers[depth + 1, w] == target[w]
        if narrows and matches and depth + 1 == order:
            for d in range(order):
                result[found, d] = term[d]
            found += 1
            if found == most:
                break
        elif narrows and not matches and depth + 1 < order:
            depth += 1
            term[depth] = term[depth - 1]
    return result[:found]
