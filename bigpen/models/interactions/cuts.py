"""How features become items: by presence, beyond a threshold, or by copies of the minor allele."""

import logging
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bigpen.data.errors import InputError, check_number, examples, warn
from bigpen.data.inputs.decisions import decide
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks.base import Block
from bigpen.engine.passes.moments import Moments
from bigpen.engine.reduction import Features, Reduction, Several

logger = logging.getLogger("bigpen")
Threshold = float | Literal["auto", "genotypes"] | None
# The cut of measurements in standard deviations, from duVerle et al.
_DEFAULT_THRESHOLD = 1.5
# Whole numbers are mutations or genotypes if no feature has a higher mean than this.
_MOST_COPIES = 2
# Where a carrier and a homozygote begin, so that a dosage counts as its nearest call.
_COPIES = np.array([0.5, 1.5])
_ROUNDING = 1e-6  # of a dosage, and of a mean
_UNKNOWN_ALLELES = "", "0", "."


@dataclass(frozen=True)
class Cuts:
    """A row for each feature, and a column for each of its items."""

    threshold: float | Literal["genotypes"] | None
    values: np.ndarray
    is_below: np.ndarray  # whether the item is a cell below the value, and not above
    labelled: Labelled

    def most_carriers(self, moments: Moments, n: int) -> np.ndarray:
        """For each item. Only cells that a block holds are beyond a cut, unless 0 is."""
        has_zeros = np.where(self.is_below, self.values > 0, self.values < 0)
        return np.where(has_zeros, n, moments.entries[:, None])

    def name(self, feature: int, side: int) -> str:
        (name,) = as_text(self.labelled.feature_ids[[feature]])
        if self.threshold is None:
            return name
        if self.threshold != "genotypes":
            return ("up.", "dn.")[side] + name
        minor = "other" if self.is_below[feature, side] else "counted"
        alleles = self.labelled.features.columns.get(f"{minor}_allele")
        allele = "" if alleles is None else as_text(np.asarray(alleles)[[feature]])[0]
        if allele in _UNKNOWN_ALLELES:
            allele = "other" if minor == "other" else ""
        return ("carrier.", "hom.")[side] + name + (f"({allele})" if allele else "")


class _LargestCount(Reduction):
    """The largest cell, or infinity if any is negative or not whole. Missing cells do not count."""

    def tile(self, block: Block, samples: slice, features: Features) -> float:
        xp, largest = block.device.xp, 0.0
        for _, x in block.slabs():
            if bool(xp.any(x != xp.abs(xp.round(x)))):
                return np.inf
            largest = max(largest, float(xp.max(x)))
        return largest

    def merge(self, upper: float, lower: float) -> float:
        return max(upper, lower)

    def close(self, result: list[float]) -> float:
        return max(result)


class _AnyCell(Reduction):
    """Whether each feature has a cell of some kind."""

    def merge(self, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        return upper | lower

    def close(self, result: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(result)


class _Negative(_AnyCell):
    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        count = block.shape[0]
        return block.beyond(np.zeros(count), np.ones(count, bool)).max(axis=1) > 0


class _BeyondCopies(_AnyCell):
    """Below 0 or above 2."""

    def tile(self, block: Block, samples: slice, features: Features) -> np.ndarray:
        xp, get = block.device.xp, block.device.get
        slabs = block.slabs()
        return np.concatenate(
            [get(xp.any(xp.abs(x - 1) > 1 + _ROUNDING, axis=1)) for _, x in slabs]
        )


def check_threshold(threshold: Threshold) -> Threshold:
    if threshold in (None, "auto", "genotypes"):
        return threshold
    if isinstance(threshold, str):
        raise InputError(
            f'threshold must be a number, "auto", "genotypes" or None, not {threshold!r}.'
        )
    return check_number("threshold", threshold, 0, closed=True)


def cell_check(threshold: Threshold) -> Reduction:
    """What `cut_features` needs as the `extra` of the moments."""
    return _BeyondCopies() if threshold == "genotypes" else Several(_LargestCount(), _Negative())


def cut_features(
    matrix: Matrix, labelled: Labelled, moments: Moments, threshold: Threshold
) -> Cuts:
    """The rules of the features' items."""
    p = matrix.shape[1]
    if threshold == "genotypes":
        return _minor_allele_cuts(labelled, moments)
    if (deviations := _choose_threshold(threshold, labelled.kind, moments)) is not None:
        reach = np.where(moments.sd > 0, deviations * moments.sd, np.inf)
        values = np.column_stack([moments.mean + reach, moments.mean - reach])
        return Cuts(deviations, values, np.tile([False, True], (p, 1)), labelled)
    if (is_negative := moments.extra[1]).any():
        raise InputError(
            "threshold=None takes X as presence or counts, but "
            f"{examples(labelled.feature_ids[is_negative], 3)} "
            "have negative values. Give a threshold."
        )
    return Cuts(None, np.zeros((p, 1)), np.zeros((p, 1), bool), labelled)


def _minor_allele_cuts(labelled: Labelled, moments: Moments) -> Cuts:
    if moments.extra.any():
        raise InputError(
            'threshold="genotypes" takes X as copies of an allele, from 0 to 2, but '
            f"{examples(labelled.feature_ids[moments.extra], 3)} have other values. If those "
            "mark missing calls, make them NaN."
        )
    counts_major = np.repeat(moments.mean[:, None] > 1 + _ROUNDING, len(_COPIES), axis=1)
    decide(
        "Input",
        "each variant has a carrier and a homozygote item for its minor allele, which is not the "
        f"counted one in {counts_major[:, 0].sum():,} of {len(counts_major):,}",
    )
    return Cuts("genotypes", np.where(counts_major, 2 - _COPIES, _COPIES), counts_major, labelled)


def _choose_threshold(
    threshold: float | Literal["auto"] | None, kind: str | None, moments: Moments
) -> float | None:
    """None if features are items by presence."""
    largest, _ = moments.extra
    if threshold is None:
        return None
    if largest <= 1:
        reason = "holds only 0 and 1"
    elif kind in ("mutations", "genotypes"):
        reason = f"holds {kind}"
    elif largest < np.inf and moments.mean.max() <= _MOST_COPIES:
        reason = "holds small counts, as of mutations or alleles"
    else:
        return _DEFAULT_THRESHOLD if threshold == "auto" else threshold
    if threshold != "auto" and largest > 1:
        warn(
            f"X {reason}, but is cut at threshold={threshold:g} standard deviations, so common "
            "variants lose carriers. Leave threshold out to make each an item where it is present."
        )
        return threshold
    logger.info("X %s, so each feature is an item where it is above 0.", reason)
    decide("Input", f"X {reason}, so each feature is an item where it is above 0")
    if kind == "genotypes":
        decide(
            "Input", 'threshold="genotypes" would give carriers and homozygotes of minor alleles'
        )
    return None
