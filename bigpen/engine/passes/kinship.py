"""The search for related pairs, in tiles of samples × samples.

The samples are cut into bands, of which two fit the budget as bits. One pass reads two bands, which
then stay on the workers, and each task compares one tile of their samples with another.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement, product
from typing import NamedTuple, cast

import numpy as np

from bigpen.data.errors import InputError, counted
from bigpen.data.options import format_bytes
from bigpen.data.progress import Progress
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks.base import Block
from bigpen.engine.blocks.kinship import heterozygotes, kinships, opposite_shares, sample_bytes
from bigpen.engine.device import Device
from bigpen.engine.reduction import Features, Reduction

# Samples on each side of a tile. A tile with itself computes each pair twice, so they are few.
_TILE = 512
# Two bands are held, and twice over while their blocks are joined. The rest is for the tasks.
_BAND_SHARE = 1 / 5
# Each of the three arrays of a task on a device may take the memory of so many slabs.
_DEVICE_SLABS = 3
# Tasks for each thread between two looks at the progress and at the pairs found.
_ROUND = 32
# What a pair takes, here and in the result's table.
_PAIR_BYTES = 100


class Pairs(NamedTuple):
    first: np.ndarray
    second: np.ndarray  # always a later sample
    kinship: np.ndarray
    ibs0: np.ndarray


@dataclass
class SampleBits(Reduction[list[np.ndarray], list[np.ndarray], np.ndarray]):
    """(samples, 2, words) for the samples at some increasing positions."""

    rows: np.ndarray

    def tile(self, block: Block, samples: slice, features: Features) -> list[np.ndarray]:
        own = self.rows[(self.rows >= samples.start) & (self.rows < samples.stop)] - samples.start
        if not len(own):
            return []
        return [sample_bytes(block if len(own) == block.shape[1] else block.of_samples(own))]

    def finish(self, partial: list[np.ndarray], features: Features) -> list[np.ndarray]:
        return partial if len(partial) == 1 else [np.concatenate(partial)]

    def close(self, result: list[np.ndarray]) -> np.ndarray:
        size = sum(part.shape[2] for part in result)
        bits = np.zeros((len(self.rows), 2, size + -size % 8), np.uint8)
        np.concatenate(result, axis=2, out=bits[:, :, :size])
        return bits.view(np.uint64)


def related_pairs(matrix: Matrix, features: np.ndarray, least: float) -> tuple[Pairs, np.ndarray]:
    """The pairs of at least that kinship, and each sample's number of heterozygous calls."""
    n, at_once = matrix.shape[0], _ROUND * matrix.tasks_at_once
    width, tile = _sizes(matrix, features)
    bands = [np.arange(first, min(first + width, n)) for first in range(0, n, width)]
    found, hets, count = [], np.zeros(n, np.int64), 0
    with Progress("Comparing samples", n * (n - 1) // 2, 0, " pairs") as progress:
        for rows, tiles in _plan(bands, tile):
            held = cast(np.ndarray, matrix.reduce_on_workers(SampleBits(rows), features))
            for start in range(0, len(tiles), at_once):
                batch = tiles[start : start + at_once]
                answers = matrix.spread(_compare, held, (least, matrix.device), batch)
                for (left, right), (pairs, own) in zip(batch, answers, strict=True):
                    found.append(pairs._replace(first=rows[pairs.first], second=rows[pairs.second]))
                    count += len(pairs.first)
                    size = len(rows[left]) * len(rows[right])
                    if left == right:
                        hets[rows[left]], size = own, (size - len(own)) // 2
                    progress.advance(size)
                _check_pair_bytes(count, matrix, least)
            del held
    pairs = Pairs(*map(np.concatenate, zip(*found, strict=True)))
    order = np.lexsort((pairs.second, pairs.first))
    return Pairs(*(column[order] for column in pairs)), hets


def _sizes(matrix: Matrix, features: np.ndarray) -> tuple[int, int]:
    """The samples in a band and in a tile. Each block fills up its last byte."""
    in_blocks = np.diff(np.searchsorted(features, matrix.layout.feature_bounds))
    each = 2 * (int(np.sum(-(-in_blocks // 8))) + 7)
    spare_bytes = matrix.spare_worker_bytes() if matrix.on_cluster else matrix.working_bytes()
    band = max(1, int(_BAND_SHARE * spare_bytes / each))
    # A task's kinships may take a block's memory. A device also gets copies of its two tiles.
    on_device = _DEVICE_SLABS * matrix.budget.device_slab
    cells = min(matrix.budget.block, on_device) // 8
    tile = max(1, min(_TILE, int(np.sqrt(cells)), on_device // each))
    return (matrix.shape[0] if 2 * band >= matrix.shape[0] else band), tile


def _plan(
    bands: list[np.ndarray], tile: int
) -> Iterator[tuple[np.ndarray, list[tuple[slice, slice]]]]:
    """For each pass: its samples, and the tiles of them to compare. No pair comes up twice."""

    def cut(start: int, stop: int) -> list[slice]:
        return [slice(first, min(first + tile, stop)) for first in range(start, stop, tile)]

    if len(bands) == 1:
        yield bands[0], list(combinations_with_replacement(cut(0, len(bands[0])), 2))
    for a, b in combinations(range(len(bands)), 2):
        rows = np.concatenate([bands[a], bands[b]])
        upper, lower = cut(0, len(bands[a])), cut(len(bands[a]), len(rows))
        tiles = list(product(upper, lower))
        if b == a + 1:
            tiles += combinations_with_replacement(upper, 2)
        if a == len(bands) - 2:
            tiles += combinations_with_replacement(lower, 2)
        yield rows, tiles


def _compare(
    bits: np.ndarray, shared: tuple[float, Device], tiles: tuple[slice, slice]
) -> tuple[Pairs, np.ndarray]:
    """The related pairs of two tiles and, for a tile with itself, its samples' heterozygotes."""
    (least, device), (left, right) = shared, tiles
    kinship = kinships(bits[left], bits[right], least, device)
    is_found = kinship >= least
    rows, columns = np.nonzero(np.triu(is_found, 1) if left == right else is_found)
    first, second = rows + left.start, columns + right.start
    ibs0 = opposite_shares(bits, first, second)
    hets = heterozygotes(bits[left] if left == right else bits[:0])
    return Pairs(first, second, kinship[rows, columns], ibs0), hets


def _check_pair_bytes(count: int, matrix: Matrix, least: float) -> None:
    if count * _PAIR_BYTES > matrix.budget.working_set:
        raise InputError(
            f"Over {counted(count, 'pair')} have a kinship of {least:g} or more, and they outgrow "
            f"their share of the memory budget, {format_bytes(matrix.budget.working_set)}. Raise "
            "min_kinship or memory=."
        )
