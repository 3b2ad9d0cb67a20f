"""PLINK's genotypes as text: .raw has a row for each person, and .traw for each variant."""

from dataclasses import replace
from itertools import islice

import numpy as np

from bigpen.data.errors import InputError
from bigpen.io.contents import GENOTYPES, Contents, Format, Request
from bigpen.io.folders import Location
from bigpen.io.readers.delimited import read_body
from bigpen.io.readers.plink_labels import people_axis
from bigpen.io.readers.variants import variant_axis
from bigpen.io.text.dialect import find_separator, split, trimmed
from bigpen.io.text.layout import declared_layout
from bigpen.io.text.lines import TextFile, first_lines

_RAW = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]
_TRAW = ["CHR", "SNP", "(C)M", "POS", "COUNTED", "ALT"]
_HEAD_LINES = 20


def recognizes(location: Location) -> bool:
    starts = [line[:200] for line in first_lines(location)[:1]]
    return any(split(s, find_separator([s]))[: len(_RAW)] in (_RAW, _TRAW) for s in starts)


def read(location: Location, request: Request) -> Contents:
    file = TextFile(location)
    filled = ((at, line) for at, line in enumerate(file.lines(), 1) if line.strip('\t ,;"'))
    (start, header), *top = islice(filled, _HEAD_LINES)
    if not top:
        raise InputError(f"{location} has a header but no genotypes. Export it again.")
    separator = find_separator([header])
    names = trimmed(split(header, separator))
    body = [split(line, separator) for _, line in top]
    layout = declared_layout(separator, names, len(_RAW), start + 1, body)
    is_raw = names[0] == _RAW[0]
    layout = replace(layout, id_column=None, samples_in_rows=is_raw, types_labels=False)
    contents, _ = read_body(file, layout, request)
    if is_raw:
        samples = people_axis(contents.samples.columns, request.samples, location)
        return replace(contents, samples=samples, format="PLINK .raw", attrs=GENOTYPES)
    cells = contents.features.columns
    try:
        positions = cells["POS"].astype(float).astype(np.int64)
    except ValueError as error:
        raise InputError(f"{location} has a bad position ({error}). Mend it.") from None
    features = variant_axis(
        cells["SNP"], cells["CHR"], positions, cells["COUNTED"], cells["ALT"], location.name
    )
    return replace(contents, features=features, format="PLINK .traw", attrs=GENOTYPES)


FORMAT = Format(recognizes, read)
