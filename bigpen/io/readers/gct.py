"""GCT 1.2 and 1.3, the matrices of GenePattern, GSEA and the Connectivity Map."""

import re
from itertools import islice

from bigpen.data.errors import InputError, counted
from bigpen.data.sample_table import column_names
from bigpen.data.text_values import typed
from bigpen.io.contents import Contents, Format, Request
from bigpen.io.folders import Location
from bigpen.io.readers.delimited import read_body
from bigpen.io.text.dialect import find_separator, ragged, split, trimmed
from bigpen.io.text.layout import declared_layout
from bigpen.io.text.lines import TextFile, first_lines

_VERSION = re.compile(r'[\s"]*#1[.,]([23])[\s",;|]*')
_NULL = "-666"  # how the Connectivity Map writes a missing annotation


def recognizes(location: Location) -> bool:
    return any(map(_VERSION.fullmatch, first_lines(location)[:3]))


def read(location: Location, request: Request) -> Contents:
    file = TextFile(location)
    lines = ((at, line) for at, line in enumerate(file.lines(), 1) if line.strip('\t ,;|"'))
    version = next((found[1] for _, line in lines if (found := _VERSION.fullmatch(line))), "2")
    top = list(islice(lines, 2))
    sizes = re.findall(r'[^\s,;|"]+', top[0][1]) if len(top) == 2 else []
    if len(sizes) not in (2, 4) or not all(re.fullmatch(r"[0-9]{1,12}", size) for size in sizes):
        raise InputError(
            f"{location} starts as a GCT file, but line 2 does not give its numbers of rows and "
            "columns, or no header follows. Mend the line, or remove the first two lines."
        )
    p, n, n_labels, n_notes = (*map(int, sizes), 1, 0)[:4]
    (size_line, _), (last, header) = top
    separator = find_separator([header])
    names = trimmed(split(header, separator))
    if not n or len(names) != 1 + n_labels + n:
        raise InputError(
            f"{location}, line {size_line} declares {counted(n, 'sample')}, but the header on line "
            f"{last} has {max(0, len(names) - 1 - n_labels):,}. Mend whichever is wrong."
        )
    notes = []
    for last, line in islice(lines, n_notes):
        notes.append(split(line, separator))
        if len(notes[-1]) < len(names) or any(notes[-1][len(names) :]):
            raise ragged(file.name, last, len(notes[-1]), len(names))
    body = [split(line, separator) for _, line in islice(lines, 20)]
    layout = declared_layout(separator, names, 1 + n_labels, last + 1, body)
    contents, rows = read_body(file, layout, request)
    if rows != p:
        raise InputError(
            f"{location}, line {size_line} declares {counted(p, 'row')}, but the file has "
            f"{rows:,}. It may be cut short. Copy it again, or mend the line."
        )
    for name, row in zip(column_names([row[0] for row in notes], file.name), notes, strict=True):
        cells = ["" if cell == _NULL else cell for cell in row[1 + n_labels : len(names)]]
        what = f"The row {name!r} of {location}"
        contents.samples.columns[name] = typed(cells, layout.decimal, what)
    if "pr_gene_symbol" in (columns := contents.features.columns):
        columns.setdefault("gene", columns["pr_gene_symbol"])
    contents.format = f"GCT 1.{version}, features in rows"
    return contents


FORMAT = Format(recognizes, read, has_features_in_rows=True)
