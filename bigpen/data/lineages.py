"""Features that are sums of others, as the taxa at several ranks of MetaPhlAn and Kraken are."""

import re

import numpy as np

from bigpen.data.errors import InputError, alternatives, examples, warn
from bigpen.data.labels import Axis

_RANKS = {
    "d": "domain",
    "k": "kingdom",
    "p": "phylum",
    "c": "class",
    "o": "order",
    "f": "family",
    "g": "genus",
    "s": "species",
    "t": "strain",
}
_LAST = re.compile(r"(.+?) ?[|;] ?([^|;]+)")
_STRATUM = re.compile(r"[^|]*\|(g__[^|]*\.s__[^|]*|unclassified)")
_PREFIXED = re.compile(r"([a-z])__[^|;]*")


def at_one_rank(features: Axis, rank: str | None, source: str) -> np.ndarray | None:
    """The positions of the features of this rank, or None for all of them.

    Nested features get the coordinate ``rank``, and unless one is chosen, a warning.
    """
    ids = [] if features.ids is None or features.ids.dtype.kind != "O" else features.ids.tolist()
    is_nested = _are_nested(ids)
    if rank is None and not is_nested:
        return None
    if not is_nested and not any(_PREFIXED.search(str(name)) for name in ids):
        raise InputError(
            f"The features of {source} are no lineages, such as k__…|g__…. Omit rank=."
        )
    ranks = _ranks(list(map(str, ids)))
    features.columns.setdefault("rank", np.array(ranks, object))
    levels = list(dict.fromkeys(ranks))
    if rank is None:
        usual = next((own for own in ("total", "species", "genus") if own in levels), levels[-1])
        warn(
            f"{source} has features at several ranks ({examples(levels, 9)}), so each read is "
            f"counted in it several times. Take one, as with rank={usual!r} (--rank)."
        )
        return None
    if rank not in levels:
        raise InputError(f"{source} has no rank {rank!r}. {alternatives(str(rank), levels)}")
    return np.flatnonzero(np.array(ranks) == rank)


def _are_nested(ids: list[object]) -> bool:
    """Whether most IDs continue that of another feature."""
    text = "".join(map(str, ids))
    if "|" not in text and ";" not in text:
        return False
    known = set(ids)
    lineages = filter(None, map(_LAST.fullmatch, map(str, ids)))
    return sum(found[1] in known for found in lineages) > len(ids) / 2


def _ranks(ids: list[str]) -> list[str]:
    # HUMAnN has each pathway's total, and then the share of each species.
    if all(map(_STRATUM.fullmatch, (name for name in ids if "|" in name))) and "|" in "".join(ids):
        return ["species" if "|" in name else "total" for name in ids]
    return list(map(_rank, ids))


def _rank(name: str) -> str:
    parts = re.split(r" ?[|;] ?", name)
    found = _PREFIXED.fullmatch(parts[-1])
    return _RANKS.get(found[1], found[1]) if found else f"level {len(parts)}"
