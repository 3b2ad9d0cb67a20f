"""The spellings of a chromosome, and the order of chromosomes."""

import re

_PREFIX = re.compile(r"^chr(om(osome)?)?[_-]?", re.IGNORECASE)
# PLINK numbers the last human chromosomes, and names the pseudoautosomal parts of X apart.
_SYNONYMS = {"24": "Y", "26": "MT", "M": "MT"} | dict.fromkeys(
    ["23", "25", "XY", "PAR1", "PAR2"], "X"
)
_AFTER_AUTOSOMES = ["PAR1", "X", "PAR2", "Y", "XY", "M", "MT"]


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
