"""Compiled depth-first searches over sets of items. A set's cover is the AND of its items' bits."""

import numpy as np

from bigpen.data.jit import compiled
from bigpen.engine.bits import add_rows, ones_in

# Added to the score of a term that exceeds the level for a residual that is being verified.
VIOLATION = 1e6
_ODD = np.uint64(0x9E3779B97F4A7C15)  # irregular bits, for hashing


@compiled
def branch_and_bound(
    bits: np.ndarray,
    roots: np.ndarray,
    residuals: np.ndarray,
    verified: int,
    bounds: np.ndarray,
    least: int,
    max_order: int,
    max_nodes: int,
    keep: int,
) -> tuple[np.ndarray, np.ndarray, int]:
    """The terms that begin with a root and have ``|xᵀr| > 1`` for some column r of `residuals`.

    `bounds` has two columns, which no residual's positive or negative part exceeds: a term whose
    sums of both are at most 1 has no such superset. Nor has a term with under `least` samples.
    Returns the items (padded with -1) and scores of the best `keep` or more with distinct covers,
    and the nodes visited, which exceed `max_nodes` if the search gave up.
    """
    count, words = bits.shape
    covers, sizes = np.empty((max_order + 1, words), np.uint64), np.empty(max_order + 1, np.int64)
    # At each depth: the items that may extend the term so far, their supports, and the next to try.
    lists, supports = np.empty((max_order, count), np.int32), np.empty((max_order, count), np.int32)
    lengths, cursor = np.zeros(max_order, np.int64), np.zeros(max_order, np.int64)
    term, cover = np.empty(max_order, np.int64), np.empty(words, np.uint64)
    limits, sums = np.empty(2), np.empty(residuals.shape[1])
    terms, scores = np.empty((2 * keep, max_order), np.int64), np.empty(2 * keep)
    seen = np.zeros(16 * keep, np.uint64)  # hashes of covers; a collision only forgets one
    found, floor, nodes = 0, 1.0, 0
    for item in range(count):
        lists[0, item], supports[0, item] = item, 0
        for w in range(words):
            supports[0, item] += ones_in(bits[item, w])
    lengths[0] = count
    covers[0].fill(~np.uint64(0))

    for root in roots:
        depth, cursor[0] = 0, root
        while depth > 0 or cursor[0] == root:
            at = cursor[depth]
            if at == lengths[depth]:
                depth -= 1
                continue
            cursor[depth] += 1
            term[depth], sizes[depth + 1], key = lists[depth, at], supports[depth, at], _ODD
            for w in range(words):
                covers[depth + 1, w] = covers[depth, w] & bits[term[depth], w]
                key = _stir(key ^ covers[depth + 1, w])

            add_rows(covers[depth + 1], residuals, sums)
            score = 0.0
            for k in range(len(sums)):
                score = max(score, abs(sums[k]) + VIOLATION * (k < verified and abs(sums[k]) > 1))
            if score > floor and seen[key % np.uint64(len(seen))] != key:
                seen[key % np.uint64(len(seen))] = key
                for d in range(max_order):
                    terms[found, d] = term[d] if d <= depth else -1
                scores[found], found = score, found + 1
                if found == len(scores):
                    found, floor = _drop_lowest(terms, scores, keep)

            if depth + 1 < max_order:
                length, parent = 0, covers[depth + 1]
                nodes += lengths[depth] - at - 1
                if nodes > max_nodes:
                    return terms[:0], scores[:0], nodes
                for other in range(at + 1, lengths[depth]):
                    item, support = lists[depth, other], 0
                    for w in range(words):
                        support += ones_in(parent[w] & bits[item, w])
                    # If one of the last two items changes nothing, a shorter term has this cover.
                    if least <= support < min(sizes[depth + 1], supports[depth, other]):
                        for w in range(words):
                            cover[w] = parent[w] & bits[item, w]
                        add_rows(cover, bounds, limits)
                        if max(limits[0], limits[1]) > 1:
                            lists[depth + 1, length], supports[depth + 1, length] = item, support
                            length += 1
                depth += 1
                lengths[depth], cursor[depth] = length, 0
    return terms[:found], scores[:found], nodes


@compiled
def _stir(key: np.uint64) -> np.uint64:
    for _ in range(2):
        key = (key ^ (key >> np.uint64(32))) * _ODD
    return key ^ (key >> np.uint64(29))


@compiled
def _drop_lowest(terms: np.ndarray, scores: np.ndarray, keep: int) -> tuple[int, float]:
    """Keep the best, and return their number and the score that a newcomer has to beat."""
    low, high = 0.0, scores.max()
    for _ in range(100):  # bisection for the score of number `keep`
        middle, above = (low + high) / 2, 0
        for score in scores:
            above += score > middle
        low, high = (middle, high) if above >= keep else (low, middle)
    found, ties = 0, keep
    for score in scores:
        ties -= score > high
    for row in range(len(scores)):
        if scores[row] > high or (scores[row] > low and ties > 0):
            ties -= scores[row] <= high
            scores[found] = scores[row]
            for d in range(terms.shape[1]):
                terms[found, d] = terms[row, d]
            found += 1
    return found, high


@compiled
def exact_covers(
    bits: np.ndarray, target: np.ndarray, order: int, most: int, max_nodes: int
) -> np.ndarray:
    """The first sets of `order` items whose cover is `target`, and which need every item."""
    count, words = bits.shape
    result, found = np.empty((most, order), np.int64), 0
    covers, term = np.empty((order + 1, words), np.uint64), np.full(order, -1)
    covers[0].fill(~np.uint64(0))
    depth = 0
    for _ in range(max_nodes):
        term[depth] += 1
        if term[depth] == count:
            depth -= 1
            if depth < 0:
                break
            continue
        narrows, matches = depth == 0, True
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
