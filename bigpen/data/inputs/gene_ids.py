"""The spellings of a gene: several in one cell, and Ensembl IDs with and without a version."""

import re
from collections.abc import Iterable

# GEO and Affymetrix write "A /// B", Illumina "A;B", and others "A,B" or "A|B".
GENE_SEPARATOR = re.compile(r"///|[;,|]")
_VERSION = re.compile(r"^(ENS[A-Z]*\d{6,})\.\d+(?=$|_PAR_Y$)")


def without_versions(ids: Iterable[str]) -> list[str]:
    """``ENSG00000141510.16`` becomes ``ENSG00000141510``. Other IDs stay as they are."""
    return [_VERSION.sub(r"\1", name) if name.startswith("ENS") else name for name in ids]


def has_ensembl_ids(ids: Iterable[str]) -> bool:
    return any(name.startswith("ENS") for name in ids)
