"""The spellings of genes and of chromosomes, and the order of chromosomes."""

import re
from collections.abc import Iterable

# GEO and Affymetrix write "A /// B", Illumina "A;B", and others "A,B" or "A|B".
GENE_SEPARATOR = re.compile(r"///|[;,|]")
_NO_GENE = {"NA", "N/A", "#N/A", "<NA>", "NaN"}
_VERSION = re.compile(r"^(ENS[A-Z]*\d{6,})\.\d+(?=$|_PAR_Y$)")
_PREFIX = re.compile(r"^chr(om(osome)?)?[_-]?", re.IGNORECASE)
# PLINK numbers the last human chromosomes, and names the pseudoautosomal parts of X apart.
_SYNONYMS = {"24": "Y", "26": "MT", "M": "MT"} | dict.fromkeys(
    ["23", "25", "XY", "PAR1", "PAR2"], "X"
)
_AFTER_AUTOSOMES = ["PAR1", "X", "PAR2", "Y", "XY", "M", "MT"]


def genes_of(cell: str) -> list[str]:
    """The distinct genes in a cell. Marks such as ``---`` are none, but ``na`` is a fly's gene."""
    names = dict.fromkeys(name.strip() for name in GENE_SEPARATOR.split(cell))
    return [name for name in names if name not in _NO_GENE and any(map(str.isalnum, name))]


def without_versions(ids: Iterable[str]) -> list[str]:
    """``ENSG00000141510.16`` becomes ``ENSG00000141510``. Other IDs stay as they are."""
    return [_VERSION.sub(r"\1", name) if name.startswith("ENS") else name for name in ids]


def has_ensembl_ids(ids: Iterable[str]) -> bool:
    return any(name.startswith("ENS") for name in ids)


def without_prefix(chromosome: str) -> str:
    """``chr7`` becomes ``7``."""
    return _PREFIX.sub("", chromosome)


def usual_name(chromosome: str) -> str:
    """One name for all spellings: ``chrX``, ``x`` and ``23`` are ``X``. Empty if it is unknown."""
    name = without_prefix(chromosome).upper().lstrip("0")
    return _SYNONYMS.get(name, name)


def chromosome_order(chromosome: str) -> tuple[int, list[str | int]]:
    """A key that sorts 1, 2, ..., 22, X, Y, MT, and then other contigs."""
    name = without_prefix(chromosome).upper()
    if name in _AFTER_AUTOSOMES:
        return 1, ["", _AFTER_AUTOSOMES.index(name)]
    return 0 if name.isdecimal() else 2, natural_order(name)


def natural_order(name: str) -> list[str | int]:
    """A key that sorts ``part2`` before ``part10``."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]
