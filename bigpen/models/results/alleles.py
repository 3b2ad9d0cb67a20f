"""Predicting from genotypes whose file counts the other allele."""

import numpy as np
import xarray as xr

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text

_UNKNOWN = {"", "0", "."}  # how PLINK and VCF write an allele that no sample has
_PALINDROMES = ({"A", "T"}, {"C", "G"})


def flipped_alleles(
    dataset: xr.Dataset, positions: np.ndarray, matrix: Labelled, columns: np.ndarray
) -> np.ndarray:
    """Which features of the fit, at `positions`, are two minus the new matrix's `columns`."""
    flipped = np.zeros(len(columns), bool)
    if "feature_counted_allele" not in dataset:
        return flipped
    if "counted_allele" not in matrix.features.columns:
        warn("X has no coordinate 'counted_allele', so it is taken to count those of the fit.")
        return flipped
    names = "counted_allele", "other_allele"
    trained = _pairs([dataset.get(f"feature_{name}") for name in names], positions)
    new = _pairs([matrix.features.columns.get(name) for name in names], columns)
    ids, wrong, ambiguous = matrix.feature_ids[columns], [], []
    for i, ((ours, our_rest), (theirs, their_rest)) in enumerate(zip(trained, new, strict=True)):
        if ours == theirs and (our_rest & their_rest or not our_rest or not their_rest):
            continue
        if theirs in _UNKNOWN and their_rest and their_rest <= our_rest:
            continue
        if their_rest == {ours} and (our_rest == {theirs} or theirs in _UNKNOWN):
            flipped[i] = True
            if {ours, theirs} in _PALINDROMES:
                ambiguous.append(ids[i])
        else:
            before, after = (
                "/".join([ours, *sorted(our_rest)]),
                "/".join([theirs, *sorted(their_rest)]),
            )
            wrong.append(f"{ids[i]}: {before} in the fit, {after} in X")
    if wrong:
        raise InputError(
            f"The alleles of {counted(len(wrong), 'selected variant')} differ: {examples(wrong)}. "
            "Bring both data sets to the same strand and reference."
        )
    if flipped.any():
        strands = f" Check the strand of {examples(ambiguous)}: A/T and C/G do not show it."
        warn(
            f"X counts the other allele of {counted(int(flipped.sum()), 'selected variant')}, so "
            f"2 minus its values was used: {examples(ids[flipped])}." + strands * bool(ambiguous)
        )
    return flipped


def _pairs(coordinates: list, positions: np.ndarray) -> list[tuple[str, set[str]]]:
    """The counted allele and the known others of each variant."""
    alleles, others = (
        [""] * len(positions) if cells is None else as_text(np.asarray(cells)[positions])
        for cells in coordinates
    )
    return [
        (allele.upper(), set(rest.upper().split(",")) - _UNKNOWN)
        for allele, rest in zip(alleles, others, strict=True)
    ]
