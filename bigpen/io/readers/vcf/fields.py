"""From the fields GT, DS and GP of a record to a value for each sample.

A value is ``2 copies / ploidy``, so a haploid call counts twice, as in PLINK.
"""

from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement
from math import comb
from typing import Any

import numpy as np

from bigpen.data.arrays import MISSING_INT8
from bigpen.data.jit import compiled, inlined

# BCF codes an allele as ``2 (number + 1) + is_phased``. Lower codes are missing alleles, but for
# the one that pads a call of a lower ploidy.
_FIRST_ALLELE, _NO_COPY = 2, -(2**31) + 1
# How far rounding may take a dosage or a probability beyond its range.
_ROUNDING = 0.02


def fill_calls(record: Any, out: np.ndarray) -> bool:
    """Fill in int8 counts from GT. False if a ploidy above 2 calls for floats."""
    alleles = _alleles(record)
    if alleles is None:
        out[:] = MISSING_INT8
    elif alleles.shape[1] > 2:
        return False
    else:
        _count(alleles, out)
    return True


def fill_dosages(record: Any, fields: Sequence[str], out: np.ndarray) -> int:
    """Each sample takes the first of the fields that it has. Gives the largest ploidy in GT."""
    present = [field for field in fields if field in record.FORMAT]
    alleles = _alleles(record)
    out[:] = np.nan
    for field in present:
        if field == "GT" and alleles is not None:
            _fill_from_calls(alleles, out)
        elif field == "DS" and record.ALT:
            _fill_from_dosages(_numbers(record, "DS"), alleles, out)
        elif field == "GP":
            np.copyto(out, _expected(record), where=np.isnan(out))
    return 0 if alleles is None else alleles.shape[1]


def _alleles(record: Any) -> np.ndarray | None:
    """A row for each sample: the codes of its alleles. ``genotype.array()`` is much slower."""
    if "GT" not in record.FORMAT:
        return None
    codes = record.format("GT", int)
    if codes is None:
        raise ValueError("the header does not declare GT with Type=String")
    return codes


def _numbers(record: Any, field: str) -> np.ndarray:
    values = record.format(field)
    if values.dtype.kind == "i":  # the two least integers mean missing
        return np.where(values < -(2**31) + 2, np.nan, values).astype(np.float32)
    if values.dtype.kind != "f":
        raise ValueError(f"the header does not declare {field} with Type=Float")
    return values


def _fill_from_dosages(dosages: np.ndarray, alleles: np.ndarray | None, out: np.ndarray) -> None:
    first = np.ascontiguousarray(dosages[:, 0])
    ploidies = np.empty((0, 0), np.int32) if alleles is None else alleles
    if (wrong := _scale(first, ploidies, out)) >= 0:
        raise ValueError(f"the dosage {first[wrong]:g} is negative or exceeds the ploidy")


def _expected(record: Any) -> np.ndarray:
    """Dosages from GP. The number of a sample's probabilities shows its ploidy."""
    with np.errstate(invalid="ignore"):  # htslib marks missing values by signalling NaNs
        values = _numbers(record, "GP").astype(np.float64)
    n_alleles, lengths = 1 + len(record.ALT), (values == values).sum(axis=1)
    dosages = np.full(len(values), np.nan)
    if n_alleles == 1:
        return dosages
    for length in np.flatnonzero(np.bincount(lengths)[1:]) + 1:
        rows = lengths == length
        own = values[rows, :length]
        if (own < 0).any():
            raise ValueError("GP has a negative probability")
        if (is_phred := own.max(axis=1) > 1 + _ROUNDING).any():  # as before VCF 4.3
            own[is_phred] = 10 ** (-own[is_phred] / 10)
        with np.errstate(invalid="ignore"):  # zeros alone are a missing call
            dosages[rows] = own @ _genotype_values(n_alleles, int(length)) / own.sum(axis=1)
    return dosages


@cache
def _genotype_values(n_alleles: int, n_genotypes: int) -> np.ndarray:
    """In the order 0/0, 0/1, 1/1, 0/2, 1/2, 2/2."""
    ploidy = 1
    while comb(n_alleles + ploidy - 1, ploidy) < n_genotypes:
        ploidy += 1
    if comb(n_alleles + ploidy - 1, ploidy) != n_genotypes:
        raise ValueError(f"GP has {n_genotypes} probabilities for {n_alleles} alleles")
    genotypes = combinations_with_replacement(range(n_alleles), ploidy)
    ordered = sorted(genotypes, key=lambda genotype: genotype[::-1])
    return np.array([2 * genotype.count(1) / ploidy for genotype in ordered])


@compiled
def _count(alleles: np.ndarray, out: np.ndarray) -> None:
    last = alleles.shape[1] - 1
    for i in range(len(out)):
        first, second = alleles[i, 0], alleles[i, last]
        second = first if second == _NO_COPY else second
        copies = _is_counted(first) + _is_counted(second)
        out[i] = MISSING_INT8 if min(first, second) < _FIRST_ALLELE else copies


@compiled
def _fill_from_calls(alleles: np.ndarray, out: np.ndarray) -> None:
    """Only where `out` is NaN. A call with any missing copy is missing."""
    for i in range(len(out)):
        if out[i] == out[i]:
            continue
        copies, ploidy, is_missing = 0, 0, False
        for k in range(alleles.shape[1]):
            copies += _is_counted(alleles[i, k])
            ploidy += alleles[i, k] >= _FIRST_ALLELE
            is_missing |= alleles[i, k] < _FIRST_ALLELE and alleles[i, k] != _NO_COPY
        if ploidy and not is_missing:
            out[i] = 2 * copies / ploidy


@compiled
def _scale(dosages: np.ndarray, alleles: np.ndarray, out: np.ndarray) -> int:
    """Gives a sample whose dosage is impossible, or -1. Without a call, the ploidy is 2."""
    for i in range(len(out)):
        ploidy = 0
        for k in range(alleles.shape[1]):
            ploidy += alleles[i, k] != _NO_COPY
        # A lone dot stands for a missing call of any ploidy.
        if ploidy == 0 or (ploidy == 1 and alleles[i, 0] < _FIRST_ALLELE):
            ploidy = 2
        dosage = dosages[i]
        if dosage < 0 or dosage > ploidy + _ROUNDING:
            return i
        if dosage == dosage:
            out[i] = dosage if ploidy == 2 else 2 * dosage / ploidy
    return -1


@inlined
def _is_counted(code: int) -> bool:
    """Whether it is the second allele."""
    return code >> 1 == 2
