"""Telling that two files hold the same variant, from its place and its alleles."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.inputs.spellings import usual_name
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text
from bigpen.models.results.base import trained_features

_UNKNOWN = {"", "0", ".", "-9"}  # how PLINK, VCF and snpStats write an allele that no sample has
_COMPLEMENT = str.maketrans("ACGT", "TGCA")
_LABELS = {"chromosome", "position", "counted_allele"}

Columns = Mapping[str, np.ndarray]


class Reading(NamedTuple):
    """How a variant of the new data relates to that of the fit. The plainest sorts first."""

    is_other_strand: bool
    is_swapped: bool


@dataclass(frozen=True)
class Alleles:
    counted: str
    others: frozenset[str]  # the known ones

    @classmethod
    def of(cls, columns: Columns, positions: np.ndarray) -> list[Self]:
        counted, others = (
            as_text(columns[name][positions]) if name in columns else [""] * len(positions)
            for name in ("counted_allele", "other_allele")
        )
        return [
            cls(allele.upper(), frozenset(rest.upper().split(",")) - _UNKNOWN)
            for allele, rest in zip(counted, others, strict=True)
        ]

    def __str__(self) -> str:
        return "/".join([self.counted, *sorted(self.others)])

    @property
    def is_ambiguous(self) -> bool:
        """A/T and C/G read the same on both strands."""
        return self.others == {_opposite(self.counted)}

    @property
    def is_indel(self) -> bool:
        """With its alleles swapped, an insertion reads as the deletion at the same place."""
        return any(len(other) != len(self.counted) for other in self.others) and (
            self.counted not in _UNKNOWN
        )

    def reading_of(self, new: "Alleles") -> Reading | None:
        """None if the alleles are those of another variant."""
        if (is_swapped := self._is_swapped_in(new)) is not None:
            return Reading(is_other_strand=False, is_swapped=is_swapped)
        opposite = Alleles(_opposite(new.counted), frozenset(map(_opposite, new.others)))
        # One allele alone does not tell the other strand from the other allele.
        if self.others and new.others and (is_swapped := self._is_swapped_in(opposite)) is not None:
            return Reading(is_other_strand=True, is_swapped=is_swapped)
        return None

    def _is_swapped_in(self, new: "Alleles") -> bool | None:
        shares_others = self.others & new.others or not self.others or not new.others
        is_unknown = new.counted in _UNKNOWN
        if self.counted == new.counted and shares_others:
            return False
        if is_unknown and new.others and new.others <= self.others:
            return False
        if new.others == {self.counted} and (self.others == {new.counted} or is_unknown):
            return True
        return None


def match_places(
    dataset: xr.Dataset, positions: np.ndarray, matrix: Labelled, by_id: np.ndarray
) -> np.ndarray:
    """The columns with the chromosome, position and alleles of some variants of the fit.

    `by_id` has the columns with their IDs. Both have -1 for none. The result also has -1 where
    only the ID can decide: between duplicates, and between two builds of the genome.
    """
    trained, new = trained_features(dataset).columns, matrix.features.columns
    columns = np.full(len(positions), -1)
    if not (trained.keys() >= _LABELS and new.keys() >= _LABELS):
        return columns
    places = _places(trained, positions)
    near = np.flatnonzero(np.isin(_base_pairs(new["position"]), [bp for _, bp in places]))
    at_place: dict[tuple[str, int], list[tuple[int, Alleles]]] = {}
    for column, place, alleles in zip(near, _places(new, near), Alleles.of(new, near), strict=True):
        if all(place):
            at_place.setdefault(place, []).append((int(column), alleles))
    is_found, has_moved = np.zeros(len(positions), bool), np.zeros(len(positions), bool)
    for k, (place, ours) in enumerate(zip(places, Alleles.of(trained, positions), strict=True)):
        readings = {column: ours.reading_of(theirs) for column, theirs in at_place.get(place, ())}
        fitting = {column: reading for column, reading in readings.items() if reading is not None}
        if ours.is_indel:
            name = dataset.indexes["feature"][positions[k]]
            fitting = {
                column: reading
                for column, reading in fitting.items()
                if not (reading.is_swapped and _are_two_rsids(name, matrix.feature_ids[column]))
            }
        is_found[k], has_moved[k] = bool(fitting), by_id[k] >= 0 and by_id[k] not in readings
        if len(fitting) == 1 or (fitting and by_id[k] not in fitting):
            columns[k] = min(fitting, key=fitting.__getitem__)
    # In another build, a variant with the same position and alleles is a coincidence.
    if (has_moved & ~is_found).sum() > is_found.sum():
        columns[:] = -1
    return columns


def is_rsid(name: object) -> bool:
    return re.fullmatch(r"rs\d+", str(name)) is not None


def _are_two_rsids(ours: object, theirs: object) -> bool:
    return ours != theirs and is_rsid(ours) and is_rsid(theirs)


def _places(columns: Columns, positions: np.ndarray) -> list[tuple[str, int]]:
    """Chromosomes and positions. An unknown one is empty, or 0."""
    chromosomes = map(usual_name, as_text(columns["chromosome"][positions]))
    return list(zip(chromosomes, _base_pairs(columns["position"][positions]).tolist(), strict=True))


def _base_pairs(cells: np.ndarray) -> np.ndarray:
    return np.nan_to_num(pd.to_numeric(np.asarray(cells), errors="coerce")).astype(np.int64)


def _opposite(allele: str) -> str:
    """The allele as the other strand has it. Codes such as ``I``, ``D`` and ``<DEL>`` stay."""
    return allele if allele.strip("ACGT") else allele.translate(_COMPLEMENT)[::-1]
