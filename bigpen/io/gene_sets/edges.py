"""Networks as lists of edges. Each pair of genes is a group."""

import re
from collections.abc import Sequence

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.sample_table import Table, make_unique
from bigpen.data.text_values import is_missing, is_number

_END = re.compile(
    r"(gene|protein|node|interactor|symbol|id|column|v|official.symbol).?(symbol|name|id)?.?"
    r"([12ab]|interactor.[ab])|source|target|from|to|bait|prey",
    re.IGNORECASE,
)


def looks_like_edges(table: Table) -> bool:
    """Two columns of the same kind of name, and perhaps scores. Groups are not their members."""
    names = _named(table)
    scores = [cell for name in names[2:] for cell in table.text(name)[:50]]
    if len(names) < 2 or not all(is_number(cell) or is_missing(cell) for cell in scores):
        return False
    if all(map(_END.fullmatch, names[:2])) and not re.match("column_|V", names[0]):
        return True
    first, second = ({name, *table.text(name)} - {""} for name in names[:2])
    return len(first & second) > min(len(first), len(second)) / 10


def edge_groups(
    table: Table, columns: Sequence[str] | None, has_header: bool
) -> dict[str, list[str]]:
    """`has_header` is False where the names of the columns may be the first edge."""
    names = list(columns or _named(table)[:2])
    if len(names) < 2:
        raise InputError(f"{table.name} has one column. An edge list has two genes on each line.")
    edges = list(zip(*map(table.text, names), strict=True))
    if not has_header and not all(map(_END.fullmatch, names)):
        first, second = names
        edges.insert(0, (first, first if second == f"{first}_2" else second))
    pairs: dict[frozenset[str], tuple[str, str]] = {}
    for first, second in edges:
        if first and second and first != second:
            pairs.setdefault(frozenset((first, second)), (first, second))
    if lost := len(edges) - len(pairs):
        warn(f"{table.name}: left out {counted(lost, 'edge')}: repeats, loops or with one end.")
    if columns is None and (others := _named(table)[2:]):
        warn(f"{table.name}: every edge is kept, whatever its score in {examples(others)}.")
    labels = make_unique([f"{first}|{second}" for first, second in pairs.values()])
    return dict(zip(labels, map(list, pairs.values()), strict=True))


def _named(table: Table) -> list[str]:
    return [name for name in table.columns if name or len(table.columns) == 2]
