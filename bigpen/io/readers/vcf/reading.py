"""A VCF or BCF file, streamed once through htslib. Its labels lie among its values."""

import codecs
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bigpen.data.arrays import MISSING_INT8
from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.labels import Axis
from bigpen.data.lazy import lazy_array
from bigpen.data.options import memory_budget
from bigpen.data.progress import Progress
from bigpen.io.contents import GENOTYPES, Contents, Format, Request
from bigpen.io.folders import Location
from bigpen.io.libraries import library
from bigpen.io.readers.variants import axis_of_alleles
from bigpen.io.text.lines import TextFile
from bigpen.io.tiles import Tiles

# The most exact first. DS is rounded once, and a dosage from GP twice.
FIELDS = "DS", "GP", "GT"
_START = re.compile(rb"\s*##fileformat=VCF|#CHROM\tPOS\tID\tREF\tALT\tQUAL|BCF\x02")
_GZIP, _BGZF = b"\x1f\x8b", re.compile(rb"(?s)\x1f\x8b\x08\x04.{8}BC")
# The empty block with which every bgzip file ends.
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_BLANKS = re.compile(rb"^[ \t]*\n| +$", re.MULTILINE)  # empty lines, and spaces that end one
_TILE_CELLS = 2**21
_AGAIN = "Copy or download it again."


def recognizes(location: Location) -> bool:
    return location.fs.isfile(location.path) and _START.match(_head(location)) is not None


def read(location: Location, request: Request) -> Contents:
    cyvcf2 = library("cyvcf2", "vcf", location)
    cyvcf2.cyvcf2.set_htslib_log_level(0)  # it would print beside the errors that it raises
    is_binary = _head(location).startswith(b"BCF")
    path = _for_htslib(location, is_binary, request)
    try:
        records = cyvcf2.VCF(path, threads=2 if (os.cpu_count() or 1) > 1 else None)
    except Exception as error:  # of no class of its own
        raise InputError(
            f"The header of {location} cannot be read. It must start with ##fileformat=VCF, and "
            "end with a line of tab-separated names from #CHROM to FORMAT, and distinct sample "
            f"IDs. If the file is cut short: {_AGAIN.lower()}"
        ) from error
    with closing(records):
        if not records.samples:
            raise InputError(f"{location} lists variants, but has no samples.")
        samples = Axis(len(records.samples), pd.Index(records.samples, dtype=object))
        fields = _fields(records, request.field, location)
        tiles = Tiles(location.name, request.scratch, request.held_bytes)
        request.cleanup.callback(tiles.close)
        features = _convert(records, fields, tiles, location)
    values = "counts" if fields[0] == "GT" else "dosages"
    described = f"{'BCF' if is_binary else 'VCF'}, {values} of ALT from {fields[0]}"
    return Contents(lazy_array(tiles), samples, features, described, GENOTYPES)


def _head(location: Location) -> bytes:
    head = next(TextFile(location).unpacked(256), b"").removeprefix(codecs.BOM_UTF8)
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return head.decode("utf-16", "ignore").encode()
    return head


def _for_htslib(location: Location, is_binary: bool, request: Request) -> str:
    """The path of the file, or of a plain copy where htslib would not read it, or miss a cut."""
    start, end = location.read(0, 16), location.read(-len(_BGZF_END))
    is_plain = start.startswith((b"##", b"BCF"))
    if _BGZF.match(start) and end != _BGZF_END:
        raise InputError(f"{location} is cut short: it lacks the last block of bgzip. {_AGAIN}")
    if is_plain and not is_binary and not end.endswith((b"\n", b"\r")):
        raise InputError(
            f"{location} seems cut short: its last line has no line break. {_AGAIN} If it is "
            "whole, add the line break."
        )
    ends_well = is_binary or re.search(rb"\S\r?\n\Z", end) is not None
    is_usual = start.startswith(_GZIP) or (is_plain and ends_well)
    if location.is_local and is_usual:
        return location.path
    folder = request.cleanup.enter_context(
        tempfile.TemporaryDirectory(prefix=".partial-", dir=request.scratch)
    )
    copy, file = Path(folder) / "genotypes", TextFile(location)
    if is_usual:
        location.fs.get_file(location.path, str(copy))
    else:
        with copy.open("wb") as out:
            if is_binary:
                out.writelines(file.unpacked(2**20))
            else:
                out.writelines(_BLANKS.sub(b"", lines) for lines in file.batches())
    return str(copy)


def _fields(records: Any, chosen: str | None, location: Location) -> list[str]:
    """The field that is read, and those that stand in where a sample lacks it."""
    declared = re.findall(r"^##FORMAT=<ID=(\w+)", records.raw_header, re.MULTILINE)
    fields = [field for field in FIELDS if field in declared or field == "GT"]
    if chosen is None:
        return fields
    if chosen not in fields:
        raise InputError(
            f"The header of {location} has no field {chosen}. Omit field=, or take one of "
            f"{examples(fields)}."
        )
    return list(dict.fromkeys([chosen, "GT"]))


def _convert(records: Any, fields: list[str], tiles: Tiles, location: Location) -> Axis:
    """Put the values in `tiles`, and give the labels."""
    from bigpen.io.readers.vcf.fields import fill_calls, fill_dosages  # imports numba

    n, are_calls = len(records.samples), fields == ["GT"]
    height = max(1, min(_TILE_CELLS, memory_budget() // 256) // n)
    ids, chromosomes, positions, alleles = [], [], [], []
    polyploid, is_any_read = [], False
    rows, filled = np.empty((height, n), np.int8 if are_calls else np.float32), 0
    for record in _each(records, location):
        ids.append(record.ID or ".")
        chromosomes.append(record.CHROM)
        positions.append(record.POS)
        alleles.append((record.REF, *record.ALT))
        is_any_read = is_any_read or not {*fields}.isdisjoint(record.FORMAT)
        try:
            if rows.dtype == np.int8 and not fill_calls(record, rows[filled]):
                rows = np.where(rows == MISSING_INT8, np.float32("nan"), rows)
            if rows.dtype != np.int8 and fill_dosages(record, fields, rows[filled]) > 2:
                polyploid.append(f"{record.CHROM}:{record.POS}")
        except ValueError as error:
            raise InputError(
                f"{location}, at {record.CHROM}:{record.POS}: {error}. Mend it, or take the "
                "calls with field='GT' (--field GT)."
            ) from None
        filled += 1
        if filled == height:
            tiles.add_genotypes(rows, len(ids) - filled)
            rows, filled = np.empty_like(rows), 0
    if not ids:
        raise InputError(f"{location} has no variants.")
    if not is_any_read:
        raise InputError(f"No variant of {location} has the field {' or '.join(fields)}.")
    if filled:
        tiles.add_genotypes(rows[:filled].copy(), len(ids) - filled)
    if polyploid:
        warn(
            f"{location} has {counted(len(polyploid), 'variant')} with a ploidy above 2, whose "
            f"values are scaled to lie between 0 and 2: {examples(polyploid, 2)}."
        )
    return axis_of_alleles(ids, chromosomes, positions, alleles, location.name)


def _each(records: Any, location: Location) -> Iterator[Any]:
    place = "its header"

    def damaged() -> InputError:
        return InputError(
            f"{location} is cut short or damaged after {place}. Each line needs a FORMAT, and a "
            f"tab-separated cell for each of the {len(records.samples):,} samples. {_AGAIN}"
        )

    with Progress(f"Reading {location}", 0, 0, " variants") as progress:
        while True:
            try:
                record = next(records, None)
            except Exception as error:  # of no class of its own
                raise damaged() from error
            if record is None:
                return
            # htslib lets short lines through, and asking for the REF of one crashes the process.
            if record.FORMAT:
                yield record
                place = f"the variant at {record.CHROM}:{record.POS}"
                progress.advance(1)
            elif record.CHROM.strip():
                raise damaged()


FORMAT = Format(recognizes, read, ("field",))
