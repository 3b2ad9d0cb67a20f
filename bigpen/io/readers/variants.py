"""The labels of genetic variants, whatever format holds their genotypes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bigpen.data.errors import counted, examples, warn
from bigpen.data.labels import Axis

NAMED_BY_PLACE = "without an ID, named by position and alleles"


def variant_axis(
    ids: Sequence[str] | np.ndarray,
    chromosomes: Sequence[str] | np.ndarray,
    positions: np.ndarray,
    alleles: Sequence[str] | np.ndarray,
    others: Sequence[str] | np.ndarray,
    source: str,
) -> Axis:
    """`alleles` are the counted ones. `others` lists the rest of each variant's, with commas."""
    names = np.array(ids, object)
    if len(unnamed := np.flatnonzero((names == ".") | (names == ""))):
        names[unnamed] = [
            name_by_place(chromosomes[i], positions[i], alleles[i], others[i])
            for i in unnamed.tolist()
        ]
        warn(
            f"{source} has {counted(len(unnamed), 'variant')} {NAMED_BY_PLACE}: "
            f"{examples(names[unnamed], 2)}."
        )
    warn_of_several(names, others, source)
    columns = {
        "chromosome": np.array(chromosomes, object),
        "position": positions,
        "counted_allele": np.array(alleles, object),
        "other_allele": np.array(others, object),
    }
    return Axis(len(names), pd.Index(names, dtype=object), columns)


def axis_of_alleles(
    ids: Sequence[str],
    chromosomes: Sequence[str],
    positions: Sequence[int] | np.ndarray,
    alleles: Sequence[Sequence[str]],
    source: str,
) -> Axis:
    """For a format that lists each variant's alleles, REF first. The second is counted."""
    counted_alleles = [row[1] if len(row) > 1 else "." for row in alleles]
    others = [",".join([row[0], *row[2:]]) for row in alleles]
    places = np.array(positions, np.int64)
    return variant_axis(ids, chromosomes, places, counted_alleles, others, source)


def name_by_place(chromosome: str, position: int | str, allele: str, others: str) -> str:
    """The alleles are sorted, so that the name does not depend on which a file counts."""
    return ":".join([chromosome, str(position), *sorted([allele, *others.split(",")])])


def warn_of_several(
    names: Sequence[str] | np.ndarray, others: Sequence[str] | np.ndarray, source: str
) -> None:
    if several := [name for name, rest in zip(names, others, strict=True) if "," in rest]:
        warn(
            f"{source} has {counted(len(several), 'variant')} with several ALT alleles, of which "
            f"only the first is counted: {examples(several, 2)}. Split them to count each."
        )
