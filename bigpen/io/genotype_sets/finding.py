"""Which sets of genotypes a list, a pattern or a folder stands for."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from typing import TypeAlias, cast

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.io.folders import Location, PathLike
from bigpen.io.readers import plink, star, tenx, vcf_zarr
from bigpen.io.remote import without_credentials

PathsLike: TypeAlias = PathLike | Iterable[PathLike]

_FORMATS = "PLINK, BGEN, VCF, BCF, VCF Zarr or HapMap"
_ZARR_MARKS = "zarr.json", ".zgroup", ".zarray"
# The file that stands for a set, the best first.
_PARTS = "bed", "pgen", "bim", "pvar", "fam", "psam"
# Formats of one file, the quickest to read first.
_SINGLE_KINDS = "bgen", "bcf", "vcf", "hmp"
_SINGLE = re.compile(rf"(.*)\.({'|'.join(_SINGLE_KINDS)})(\.txt)?(\.b?gz|\.zst)?")


def find_files(source: PathsLike) -> list[Location]:
    """One file for each set of genotypes, or the one matrix of another format."""
    is_list = isinstance(source, list | tuple | set | Iterator)
    paths = cast(Iterable[PathLike], source if is_list else [source])
    found = [file for path in paths for file in _expanded(path)]
    if not found:
        raise InputError("The list of files is empty.")
    if len(found) == 1:
        return found
    if absent := [file for file in found if not file.exists()]:
        raise InputError(f"{absent[0]} does not exist.")
    sets, others = _sorted_out(found, is_list)
    if others and (is_list or not sets):
        raise InputError(
            f"Several files are read as one matrix only if they are sets of {_FORMATS}. That is "
            f"not so for {examples(others, 3)}. Give tables with samples= (--samples)."
        )
    if others:
        warn(f"Left out {counted(len(others), 'file')} without genotypes: {examples(others, 3)}.")
    return sets


def _expanded(path: PathLike) -> list[Location]:
    """The matches of a pattern, the sets in a folder, or else the path itself."""
    location = Location.of(path)
    if location.exists():
        return _sets_in(location) or [location]
    # In a URL, a question mark starts the query.
    if not re.search(r"[*?\[]" if location.is_local else r"^[^?]*[*\[]", location.path):
        return [location]
    if "://" in location.name:
        fs = location.fs
        matches = [
            Location(fs, match, without_credentials(fs.unstrip_protocol(match)))
            for match in fs.glob(location.path)
        ]
    else:
        # Path.glob takes no absolute pattern.
        names = glob.glob(os.path.expanduser(location.name), recursive=True)  # noqa: PTH111, PTH207
        matches = [Location.of(name) for name in sorted(names)]
    if not matches:
        raise InputError(f"{location} does not exist, and matches no file as a pattern.")
    return matches


def _sets_in(folder: Location) -> list[Location]:
    fs = folder.fs
    if not fs.isdir(folder.path) or any((folder / mark).exists() for mark in _ZARR_MARKS):
        return []
    files = []
    for entry in fs.ls(folder.path, detail=True):
        name = entry["name"].rstrip("/").rpartition("/")[2]
        found = plink.FILE_NAME.fullmatch(name)
        # A .fam or .psam file alone is a list of people, or their phenotypes.
        is_plink = found is not None and found[2] not in ("fam", "psam")
        may_be_zarr = entry["type"] != "file" or name.endswith(".zip")
        if not name.startswith(".") and (is_plink or may_be_zarr or _SINGLE.fullmatch(name)):
            files.append(folder / name)
    sets = _sorted_out(files, is_list=False)[0]
    if (
        sets
        and _SINGLE.fullmatch(sets[0].path)
        and (star.recognizes(folder) or tenx.recognizes(folder))
    ):
        return []  # counts, with the variants that were called from the same reads
    return sets


def _sorted_out(files: list[Location], is_list: bool) -> tuple[list[Location], list[Location]]:
    """A file for each set, and the files that are neither a set nor named after one.

    PLINK and Zarr sets lie beside the files that they were made from, which only a list asks for.
    """
    sets: dict[tuple[str, str], tuple[int, Location]] = {}
    others = []

    def offer(file: Location, stem: str, kind: str, rank: int) -> None:
        if (stem, kind) not in sets or rank < sets[stem, kind][0]:
            sets[stem, kind] = rank, file

    for file in files:
        found = plink.FILE_NAME.fullmatch(file.path)
        if found and (plink.recognizes(file) or file.fs.exists(f"{found[1]}.bim")):
            is_pgen = plink.is_of_pgen(file)
            offer(file, found[1], "pgen" if is_pgen else "bed", _PARTS.index(found[2]))
        elif vcf_zarr.recognizes(file):
            offer(file, file.path, "zarr", 0)
        else:
            others.append(file)
    if is_list or not sets:
        for file in others:
            if found := _SINGLE.fullmatch(file.path):
                offer(file, found[1], "single", _SINGLE_KINDS.index(found[2]))
    stems = tuple(f"{stem}." for stem, _ in sets)  # as in chr1.log
    strays = [file for file in others if not file.path.startswith(stems)]
    return [file for _, file in sets.values()], strays
