"""Several sets of genotypes as one matrix: people matched by ID, chromosomes in their order."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, examples
from bigpen.data.inputs.spellings import chromosome_order, natural_order, usual_name
from bigpen.data.labels import Axis, check_sample_ids
from bigpen.data.lazy import ColumnSource, lazy_array, selection_of
from bigpen.io.contents import GENOTYPES, Contents, Request
from bigpen.io.folders import Location
from bigpen.io.genotype_sets.source import Part, join_sources
from bigpen.io.readers import plink, vcf_zarr
from bigpen.io.tiles import Tiles


@dataclass(frozen=True)
class _Set:
    file: Location
    source: ColumnSource
    people: Axis
    variants: Axis
    format: str

    def place(self) -> tuple:
        """A key that sorts the sets along the genome, by their first variants."""
        columns = self.variants.columns
        chromosome = chromosome_order(str(columns["chromosome"][0]))
        return chromosome, int(columns["position"][0]), natural_order(self.file.name)


def read_sets(files: list[Location], request: Request) -> tuple[str, Contents]:
    """A name for messages, and the matrix. People are in the order of the first chromosome."""
    request.check_used(files[0].name)
    sets: list[_Set] = []
    for file in files:
        held = sum(one.source.held_bytes for one in sets if isinstance(one.source, Tiles))
        sets.append(_read_set(file, replace(request, held_bytes=held), sets))
    sets.sort(key=_Set.place)
    first = sets[0]
    source = join_sources([Part(one.source, _rows(one, first)) for one in sets])
    ids = np.concatenate([np.asarray(one.variants.ids) for one in sets])
    columns = {
        name: np.concatenate([one.variants.columns[name] for one in sets])
        for name in first.variants.columns
    }
    variants = Axis(len(ids), pd.Index(ids, dtype=object), columns)
    _check_distinct(variants, source.starts, [one.file for one in sets])
    formats = "; ".join(dict.fromkeys(one.format for one in sets))
    described = f"{len(sets):,} sets of {formats}"
    contents = Contents(lazy_array(source), first.people, variants, described, GENOTYPES)
    return f"{first.file} to {sets[-1].file}", contents


def _read_set(file: Location, request: Request, earlier: list[_Set]) -> _Set:
    read = plink.read if plink.FILE_NAME.fullmatch(file.path) else vcf_zarr.read
    contents = read(file, request)
    if not contents.features.size:
        raise InputError(f"{file} has no variants. Leave it out.")
    people, selection = contents.samples, selection_of(contents.values)
    assert selection is not None and people.ids is not None
    check_sample_ids(people, file.name)
    if earlier and people.ids.equals(earlier[0].people.ids):
        people.ids = earlier[0].people.ids  # held once, and quick to compare
    return _Set(file, selection.source, people, contents.features, contents.format)


def _rows(one: _Set, first: _Set) -> np.ndarray | None:
    """Where a set has each person of the first, or None if their order is the same."""
    ours, theirs = first.people.ids, one.people.ids
    assert ours is not None and theirs is not None
    if theirs.equals(ours):
        return None
    rows = theirs.get_indexer(ours)
    only = [(first.file, ours[rows < 0]), (one.file, theirs[~theirs.isin(ours)])]
    if found := [
        f"{len(ids):,} only in {file} ({examples(ids)})" for file, ids in only if len(ids)
    ]:
        raise InputError(
            f"{first.file} and {one.file} do not have the same people: {', and '.join(found)}. "
            "Write the files again with the people whom they share, with plink2 --keep."
        )
    return rows.astype(np.int32)


def _check_distinct(variants: Axis, starts: np.ndarray, files: list[Location]) -> None:
    """Refuse a variant that two files have, as when a folder holds the parts and their merge."""
    assert variants.ids is not None
    if variants.ids.is_unique:
        return
    columns = variants.columns
    repeated = np.flatnonzero(variants.ids.duplicated(keep=False) & (columns["position"] > 0))
    owners = np.searchsorted(starts, repeated, side="right") - 1
    seen: dict[tuple, int] = {}
    for k, owner in zip(repeated.tolist(), owners.tolist(), strict=True):
        name, place = (
            variants.ids[k],
            (usual_name(columns["chromosome"][k]), columns["position"][k]),
        )
        alleles = frozenset([columns["counted_allele"][k], columns["other_allele"][k]])
        if (other := seen.setdefault((name, place, alleles), owner)) != owner:
            raise InputError(
                f"{files[other]} and {files[owner]} both have the variant {name!r}. Name files "
                "that do not overlap, with a list or a pattern such as 'chr*.bed'."
            )
