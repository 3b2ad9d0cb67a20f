"""The spellings of a gene: several in one cell, and Ensembl IDs with and without a version."""

import re
from collections.abc import Iterable

# GEO and Affymetrix write "A /// B", Illumina "A;B", and others "A,B" or "A|B".
GENE_SEPARATOR = re.compile(r"///|[;,|]")
_NO_GENE = {"NA", "N/A", "#N/A", "<NA>", "NaN"}
_VERSION = re.compile(r"^(ENS[A-Z]*\d{6,})\.\d+(?=$|_PAR_Y$)")


def genes_of(cell: str) -> list[str]:
    """The distinct genes in a cell. Marks such as ``---`` are none, but ``na`` is a fly's gene."""
    names = dict.fromkeys(name.strip() for name in GENE_SEPARATOR.split(cell))
    return [name for name in names if name not in _NO_GENE and any(map(str.isalnum, name))]


def without_versions(ids: Iterable[str]) -> list[str]:
    """``ENSG00000141510.16`` becomes ``ENSG00000141510``. Other IDs stay as they are."""
    return [_VERSION.sub(r"\1", name) if name.startswith("ENS") else name for name in ids]


def has_ensembl_ids(ids: Iterable[str]) -> bool:
    return any(name.startswith("ENS") for name in ids)
