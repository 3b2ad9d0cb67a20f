"""GEO series matrices. The samples' characteristics become coordinates."""

from itertools import islice

from bigpen.data.errors import InputError
from bigpen.data.text_values import typed
from bigpen.io.contents import Contents, Format, Request
from bigpen.io.folders import Location
from bigpen.io.readers.delimited import read_body
from bigpen.io.text.dialect import find_separator, ragged, split, trimmed
from bigpen.io.text.layout import declared_layout
from bigpen.io.text.lines import TextFile, first_lines

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"
_KEPT = ("title", "source_name_ch1", "source_name_ch2", "organism_ch1", "platform_id")


def recognizes(location: Location) -> bool:
    lines = [line.lstrip('"') for line in first_lines(location)]
    return any(line.startswith(("!Series_geo_accession", _BEGIN)) for line in lines)


def read(location: Location, request: Request) -> Contents:
    file = TextFile(location)
    lines = ((at, line) for at, line in enumerate(file.lines(), 1) if line.strip('\t ,;"'))
    described = []
    for at, line in lines:
        if line.lstrip('"').startswith(_BEGIN):
            break
        if line.lstrip('"').startswith("!Sample_"):
            described.append((at, line))
    top = list(islice(lines, 20))
    if not top:
        raise InputError(f"{location} has no table after a line {_BEGIN}. Download it again.")
    if any(_END in line for _, line in top[:2]):
        raise InputError(
            f"{location}, line {top[0][0]:,}: the table of this GEO series matrix is empty, as is "
            "usual for sequencing studies. Their values are among the series' supplementary files."
        )
    separator = find_separator([top[0][1]])
    header, *body = (split(line, separator) for _, line in top)
    layout = declared_layout(separator, trimmed(header), 1, top[0][0] + 1, body)
    layout.footer = _END
    contents, _ = read_body(file, layout, request)
    n = contents.samples.size
    columns: dict[str, list[str]] = {}
    for at, line in described:
        key, *cells = split(line, separator)
        key = key.removeprefix("!Sample_")
        if key not in _KEPT and not key.startswith("characteristics"):
            continue
        if len(cells) < n or any(cells[n:]):
            raise ragged(file.name, at, len(cells) + 1, n + 1)
        for sample, cell in enumerate(cells[:n]):
            # One line may hold different characteristics for different samples.
            name, colon, value = (part.strip() for part in cell.partition(":"))
            if key in _KEPT or not colon or not name:
                name, value = key, cell
            elif key.endswith("ch2"):
                name += "_ch2"
            if value:
                column = columns.setdefault(name, [""] * n)
                column[sample] = f"{column[sample]}; {value}" if column[sample] else value
    for name, cells in columns.items():
        contents.samples.columns[name] = typed(cells, ".", f"The row {name!r} of {location}")
    contents.format = "a GEO series matrix, features in rows"
    return contents


FORMAT = Format(recognizes, read, has_features_in_rows=True)
