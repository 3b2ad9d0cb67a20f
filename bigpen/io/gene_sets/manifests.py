"""Illumina's manifests of methylation arrays. Each region of each gene is a group of probes."""

import re
from collections.abc import Iterable

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.sample_table import Table
from bigpen.data.text_values import is_missing
from bigpen.io.text.dialect import Head, find_separator, ragged
from bigpen.io.text.lines import TextFile, first_lines
from bigpen.io.text.tables import text_rows

_GENES, _REGIONS = "ucsc_refgene_name", "ucsc_refgene_group"
_IDS = ("ilmnid", "targetid", "name", "id", "probe_id", "id_ref")


def is_manifest(source: TextFile | Table) -> bool:
    is_table = isinstance(source, Table)
    lines = [" ".join(source.columns)] if is_table else first_lines(source.location)  # type: ignore
    return any(_GENES in line.lower() and _REGIONS in line.lower() for line in lines)


def manifest_groups(source: TextFile | Table) -> dict[str, list[str]]:
    rows: Iterable[tuple[int, list[str]]]
    if isinstance(source, Table):
        cells = map(list, zip(*map(source.text, source.columns), strict=True))
        rows = enumerate([list(source.columns), *cells], 1)
    else:
        # Illumina's own files have a block of notes above the table, and controls below it.
        lines = enumerate(source.lines(), 1)
        found = ((at, s) for at, s in lines if _GENES in s.lower() and _REGIONS in s.lower())
        start, names = next(found, (1, ""))
        rows = text_rows(source, Head(find_separator([names]), [], [start]))
    rows = ((line, row) for line, row in rows if any(row))
    header = [name.lower() for name in next(rows, (0, []))[1]]
    if _GENES not in header or _REGIONS not in header:
        raise InputError(
            f"{source.name} lacks the columns UCSC_RefGene_Name and UCSC_RefGene_Group of an "
            "Illumina manifest. Name them so, or choose another format=."
        )
    probe = next((header.index(name) for name in _IDS if name in header), 0)
    columns = probe, header.index(_GENES), header.index(_REGIONS)
    groups: dict[str, list[str]] = {}
    alone = []
    for line, row in rows:
        if re.match(r"\[controls\]", row[0], re.IGNORECASE):
            break
        if len(row) <= max(columns) or any(row[len(header) :]):
            raise ragged(source.name, line, len(row), len(header))
        name, genes, regions = (row[at] for at in columns)
        if is_missing(genes) and is_missing(regions):
            alone.append(name)
            continue
        if genes.count(";") != regions.count(";") or not (name and genes and regions):
            raise InputError(
                f"{source.name}, line {line:,}: the probe {name!r} has the genes {genes[:80]!r} "
                f"but the regions {regions[:80]!r}. Give one region for each gene."
            )
        for gene, region in zip(genes.split(";"), regions.split(";"), strict=True):
            groups.setdefault(f"{gene.strip()}:{region.strip()}", []).append(name)
    if alone:
        warn(f"{source.name} has {counted(len(alone), 'probe')} in no gene: {examples(alone, 3)}.")
    return groups
