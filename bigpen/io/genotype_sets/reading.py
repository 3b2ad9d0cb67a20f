"""Several sets of genotypes as one matrix: people matched by ID, chromosomes in their order."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.inputs.spellings import chromosome_order, natural_order, usual_name
from bigpen.data.labels import Axis, check_sample_ids
from bigpen.data.lazy import ColumnSource, lazy_array, selection_of
from bigpen.data.sample_table import Table
from bigpen.io.contents import GENOTYPES, Contents, Request
from bigpen.io.folders import Location
from bigpen.io.genotype_sets.source import Part, join_sources
from bigpen.io.readers import plink
from bigpen.io.readers.registry import read_contents
from bigpen.io.tiles import Tiles

# A biobank's file of chromosome X lacks a few people. One of Y would cost half of them.
_MOST_LEFT_OUT = 0.1


@dataclass(frozen=True)
class _Set:
    file: Location
    source: ColumnSource
    people: Axis
    variants: Axis
    format: str

    @property
    def ids(self) -> pd.Index:
        assert self.people.ids is not None
        return self.people.ids

    def place(self) -> tuple:
        """A key that sorts the sets along the genome, by their first variants."""
        columns = self.variants.columns
        chromosome = chromosome_order(str(columns["chromosome"][0]))
        return chromosome, abs(int(columns["position"][0])), natural_order(self.file.name)


def read_sets(files: list[Location], request: Request) -> tuple[str, Contents]:
    """A name for messages, and the matrix. People are in the order of the first chromosome."""
    sets: list[_Set] = []
    for file in files:
        held = sum(one.source.held_bytes for one in sets if isinstance(one.source, Tiles))
        sets.append(_read_set(file, replace(request, held_bytes=held), sets))
    sets.sort(key=_Set.place)
    first = sets[0]
    people = _shared_people(sets, request.samples)
    source = join_sources([Part(one.source, _rows(one, people)) for one in sets])
    ids = np.concatenate([np.asarray(one.variants.ids) for one in sets])
    columns = {
        name: np.concatenate([one.variants.columns[name] for one in sets])
        for name in first.variants.columns
    }
    variants = Axis(len(ids), pd.Index(ids, dtype=object), columns)
    _check_distinct(variants, source.starts, [one.file for one in sets])
    formats = "; ".join(dict.fromkeys(one.format for one in sets))
    described = f"{len(sets):,} sets of {formats}"
    contents = Contents(lazy_array(source), people, variants, described, GENOTYPES)
    name = f"{first.file} to {sets[-1].file}"
    return name, plink.without_excluded(contents, name)


def _read_set(file: Location, request: Request, earlier: list[_Set]) -> _Set:
    if plink.FILE_NAME.fullmatch(file.path):  # even a damaged one, which has lost its signature
        request.check_used(file.name)
        contents = plink.read_set(file, request)
    else:
        contents = read_contents(file, request)
    if not contents.features.size:
        raise InputError(f"{file} has no variants. Leave it out.")
    people, selection = contents.samples, selection_of(contents.values)
    if selection is None or contents.attrs != GENOTYPES:
        raise InputError(f"{file} has the name of a file of genotypes, but is {contents.format}.")
    if people.ids is None:
        raise InputError(f"{file} does not name its people. Put its .sample file beside it.")
    check_sample_ids(people, file.name)
    if earlier and people.ids.equals(earlier[0].ids):
        people.ids = earlier[0].ids  # held once, and quick to compare
    return _Set(file, selection.source, people, contents.features, contents.format)


def _shared_people(sets: list[_Set], table: Table | None) -> Axis:
    """Those whom all files have, if the others are a few, or are not in the sample table."""
    first = sets[0]
    shared = everyone = first.ids
    for one in sets[1:]:
        if not one.ids.equals(first.ids):
            shared, everyone = shared[shared.isin(one.ids)], everyone.union(one.ids, sort=False)
    left_out = everyone[~everyone.isin(shared)]
    if not len(left_out):
        return first.people
    smallest = min(sets, key=lambda one: len(one.ids))
    is_nested = len(smallest.ids) == len(shared)
    are_few = is_nested and len(left_out) <= _MOST_LEFT_OUT * len(everyone)
    if not are_few and not (table is not None and _lists_only(table, shared, left_out)):
        raise _other_people(first, next(one for one in sets if set(one.ids) != set(first.ids)))
    warn(
        f"Left out {counted(len(left_out), 'sample')} that not every file has: "
        f"{examples(left_out, 3)}. {smallest.file} has the fewest, {len(smallest.ids):,}."
    )
    return first.people.take(first.ids.get_indexer(shared))


def _lists_only(table: Table, shared: pd.Index, others: pd.Index) -> bool:
    columns = (pd.Index(table.text(name), dtype=object) for name in table.columns)
    ids = max(columns, key=lambda column: shared.isin(column).sum())
    return bool(shared.isin(ids).any() and not others.isin(ids).any())


def _other_people(first: _Set, other: _Set) -> InputError:
    only = [(a.file, a.ids[~a.ids.isin(b.ids)]) for a, b in ((first, other), (other, first))]
    found = [f"{len(ids):,} only in {file} ({examples(ids)})" for file, ids in only if len(ids)]
    return InputError(
        f"{first.file} and {other.file} do not have the same people: {', and '.join(found)}. "
        "Give a sample table (--samples) that lists only people whom all files have."
    )


def _rows(one: _Set, people: Axis) -> np.ndarray | None:
    """Where a set has each of the people, or None if it has just those, in their order."""
    if one.ids.equals(people.ids):
        return None
    return one.ids.get_indexer(people.ids).astype(np.int32)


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
