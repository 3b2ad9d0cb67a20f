"""Genotypes as bits for each sample, and KING-robust kinship from their population counts.

A sample is two rows of words, with a bit for each variant. The first says that the call is
homozygous. The second marks two copies if it is, and a heterozygote if it is not, so a missing
call has neither. Over the variants that are called in both samples, with H heterozygotes,

    kinship = 1/2 − Σ (x_i − x_j)² / (4 min(H_i, H_j)) .
"""

from pathlib import Path

import numpy as np

from bigpen.data.jit import compiled
from bigpen.engine.blocks.base import FLOAT32, FLOAT64, Block
from bigpen.engine.device import Device
from bigpen.engine.intrinsics import ones_in

SOURCE = Path(__file__).with_name("kinship.cu")
# As in PLINK, a dosage that is further than this from a whole number is no call.
CALL_DISTANCE = 0.1
_REACH = CALL_DISTANCE + 1e-6  # for the rounding of float32
# The samples that each other one is compared with in turn should stay in the cache.
_CACHED_BYTES = 400_000


def sample_bytes(block: Block) -> np.ndarray:
    """(samples, 2, bytes) on the host, with feature j at bit ``j % 8`` of byte ``j // 8``."""
    (count, n), device, xp = block.shape, block.device, block.device.xp
    planes = np.zeros((2, -(-count // 8), n), np.uint8)
    for part in block.runs():
        x = block.floats(part, FLOAT32, np.nan)
        is_two = x >= 2 - _REACH
        marks = is_two | (x <= _REACH), is_two | (xp.abs(x - 1) <= _REACH)
        for plane, mark in zip(planes, marks, strict=True):
            cells = device.get(mark).view(np.uint8)
            for k in range(min(8, len(cells))):
                byte, bit = divmod(part.start + k, 8)
                plane[byte : byte + len(cells[k::8])] |= cells[k::8] * np.uint8(1 << bit)
    return planes.transpose(2, 0, 1)


def heterozygotes(bits: np.ndarray) -> np.ndarray:
    counts, step = np.empty(len(bits), np.int64), max(1, _CACHED_BYTES // (16 * bits.shape[2]))
    for part in (slice(start, start + step) for start in range(0, len(bits), step)):
        counts[part] = np.bitwise_count(bits[part, 1] & ~bits[part, 0]).sum(axis=1)
    return counts


def opposite_shares(bits: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """IBS0 of some pairs: how often they are opposite homozygotes, where both are called."""
    shares, step = np.empty(len(first)), max(1, _CACHED_BYTES // (4 * bits[0].nbytes))
    for part in (slice(start, start + step) for start in range(0, len(first), step)):
        hom_i, mark_i = bits[first[part]].swapaxes(0, 1)
        hom_j, mark_j = bits[second[part]].swapaxes(0, 1)
        opposite = np.bitwise_count(hom_i & hom_j & (mark_i ^ mark_j)).sum(axis=1)
        shares[part] = opposite / np.bitwise_count((hom_i | mark_i) & (hom_j | mark_j)).sum(axis=1)
    return shares


def kinships(left: np.ndarray, right: np.ndarray, least: float, device: Device) -> np.ndarray:
    """Of each sample of `left` with each of `right`. One below `least` may come out lower still."""
    shape, words = (len(left), len(right)), left.shape[2]
    if device.name == "gpu":
        ours, theirs = (device.put(bits.transpose(1, 2, 0).copy()) for bits in (left, right))
        result = device.empty(shape, FLOAT64)
        arguments = ours, len(left), theirs, len(right), words, result
        device.launch(SOURCE, "kinships", len(left) * len(right), *arguments)
        return device.get(result)
    kinship, step = np.full(shape, -np.inf), max(1, _CACHED_BYTES // (16 * words))
    left, right = (np.require(bits, requirements=["C", "W"]) for bits in (left, right))
    _fill_kinships(left, right, heterozygotes(left), heterozygotes(right), step, least, kinship)
    return kinship


@compiled
def _fill_kinships(
    left: np.ndarray,
    right: np.ndarray,
    left_hets: np.ndarray,
    right_hets: np.ndarray,
    step: int,
    least: float,
    kinship: np.ndarray,
) -> None:
    """The samples' own heterozygotes bound min(H_i, H_j), so most pairs need no second loop."""
    for first in range(0, len(right), step):
        for i in range(len(left)):
            hom_i, mark_i = left[i, 0], left[i, 1]
            for j in range(first, min(first + step, len(right))):
                hom_j, mark_j = right[j, 0], right[j, 1]
                opposite = unlike = 0
                for w in range(len(hom_i)):
                    called = (hom_i[w] | mark_i[w]) & (hom_j[w] | mark_j[w])
                    opposite += ones_in(hom_i[w] & hom_j[w] & (mark_i[w] ^ mark_j[w]))
                    unlike += ones_in(called & (hom_i[w] ^ hom_j[w]))
                distance = 4 * opposite + unlike
                if distance > 4 * min(left_hets[i], right_hets[j]) * (0.5 - least) + 1:
                    continue
                hets_i = hets_j = 0
                for w in range(len(hom_i)):
                    called = (hom_i[w] | mark_i[w]) & (hom_j[w] | mark_j[w])
                    hets_i += ones_in(called & ~hom_i[w])
                    hets_j += ones_in(called & ~hom_j[w])
                if min(hets_i, hets_j) > 0:
                    kinship[i, j] = 0.5 - distance / (4 * min(hets_i, hets_j))
