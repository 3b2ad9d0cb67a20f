"""From the user's groups and penalty weights to positions in the matrix."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, check_choice, counted, examples, warn
from bigpen.data.group_index import GroupIndex, offsets, spans
from bigpen.data.inputs.decisions import decide
from bigpen.data.inputs.input_types import GroupsLike, PenaltyWeightsLike
from bigpen.data.inputs.spellings import GENE_SEPARATOR, has_ensembl_ids, without_versions
from bigpen.data.labelled import Labelled
from bigpen.data.sample_table import as_text

# The names of pathways have commas, so fewer marks separate groups than genes.
_GROUP_SEPARATOR = re.compile(r"///|;")


@dataclass(frozen=True)
class Groups:
    """The named groups that have a feature in X, then the features that are groups of their own."""

    index: GroupIndex
    declared: pd.Index  # all names that were given
    matched: np.ndarray  # which of those come first in `index`
    feature_ids: pd.Index

    def names(self, groups: np.ndarray) -> np.ndarray:
        named = groups < len(self.matched)
        names = np.empty(len(groups), object)
        names[named] = self.declared[self.matched[groups[named]]]
        names[~named] = self.feature_ids[self.index.members_of(groups[~named])]
        if all(isinstance(name, int | np.integer) for name in names):
            return names.astype(int)
        return np.array([str(name) for name in names], object)


def resolve_groups(groups: GroupsLike | None, matrix: Labelled, ungrouped: str) -> Groups:
    check_choice("ungrouped", ungrouped, ("single", "drop"))
    ids = matrix.feature_ids
    p = len(ids)
    if groups is None:
        return Groups(GroupIndex.singletons(p), pd.Index([]), np.empty(0, int), ids)
    if isinstance(groups, list | tuple) and len(groups) and pd.api.types.is_list_like(groups[0]):
        groups = dict(enumerate(groups))
    if isinstance(groups, pd.Series) and _lists_memberships(groups, matrix):
        groups = {name: part.index for name, part in groups.groupby(groups.to_numpy(), sort=False)}
    if isinstance(groups, Mapping):
        declared = pd.Index(list(groups), tupleize_cols=False)
        owners, features = _from_mapping(groups, matrix)
    else:
        features, labels = _split_cells(_labels(groups, matrix), _GROUP_SEPARATOR)
        owners, declared = pd.factorize(labels)
        if not len(owners):
            raise InputError("groups gives no feature a group: all its cells are empty.")

    keys = owners * p
    keys += features
    del owners, features
    if not np.all(keys[1:] > keys[:-1]):
        keys.sort()
        keys = keys[np.append(True, keys[1:] != keys[:-1])]
    sizes = np.diff(np.searchsorted(keys, np.arange(len(declared) + 1) * p))
    members, matched = (keys % p).astype(np.int32), np.flatnonzero(sizes)
    sizes = sizes[matched]
    if ungrouped == "single":
        alone = np.ones(p, bool)
        alone[members] = False
        members = np.concatenate([members, np.flatnonzero(alone)], dtype=np.int32)
        sizes = np.concatenate([sizes, np.ones(np.count_nonzero(alone), int)])
    elif dropped := np.count_nonzero(np.bincount(members, minlength=p) == 0):
        decide("Left out", f"{counted(int(dropped), 'feature')} in no group")
    return Groups(GroupIndex(offsets(sizes), members, p), pd.Index(declared), matched, ids)


def resolve_weights(
    weights: PenaltyWeightsLike | None, groups: Groups, matrix: Labelled
) -> tuple[np.ndarray, np.ndarray]:
    """The user's penalty weights per group and per feature. Those not given are 1."""
    p, named = len(groups.feature_ids), len(groups.matched)
    by_group, by_feature = np.ones(len(groups.declared)), np.broadcast_to(1.0, p)
    if isinstance(weights, xr.DataArray):
        weights = weights.to_series()
    if isinstance(weights, pd.Series) and _is_in_order(weights, groups):
        weights = weights.to_numpy()
    if isinstance(weights, str):
        by_feature = _weight_values(matrix.feature_column(weights, "penalty_weights"))
    elif isinstance(weights, Mapping | pd.Series):
        given = pd.Series(weights)
        names, values = pd.Index(as_text(given.index)), _weight_values(given)
        if len(clashing := _clashing(names, values)):
            raise InputError(f"penalty_weights has several values for {examples(clashing)}.")
        as_group = pd.Index(as_text(groups.declared)).get_indexer(names)
        if (
            (as_group < 0).any()
            and len(names) == p
            and names.isin(as_text(groups.feature_ids)).all()
        ):
            as_group[:] = -1  # a weight for each feature, though some groups share their names
        by_group[as_group[as_group >= 0]] = values[as_group >= 0]
        others = np.flatnonzero(as_group < 0)
        found, features = _locate(names[others].to_numpy(), matrix)
        if len(unknown := np.delete(others, found)):
            raise InputError(
                f"penalty_weights names {examples(names[unknown])}, but there is no such group, "
                "feature or gene."
            )
        by_feature = np.ones(p)
        by_feature[features] = values[others[found]]
    elif weights is not None:
        values = _weight_values(weights)
        if values.shape != (len(groups.declared),):
            values = matrix.of_features(values)
        if values.shape == (len(groups.declared),):
            _check_unambiguous(values, groups, p)
            by_group = values
        elif values.shape == (p,):
            by_feature = values
        else:
            raise InputError(
                f"penalty_weights has shape {values.shape}. Give one for each of the "
                f"{counted(p, 'feature')} or for each group, or a mapping by name."
            )
    alone = np.ones(len(groups.index) - named)
    return np.concatenate([by_group[groups.matched], alone]), by_feature


def _check_unambiguous(values: np.ndarray, groups: Groups, p: int) -> None:
    """An array is taken by group. With as many groups as features, it may be meant by feature."""
    index = groups.index
    is_each_alone = len(index) == p and np.array_equal(index.members, np.arange(p))
    if len(values) != p or values.min() == values.max() or is_each_alone:
        return
    found = f"penalty_weights has {p:,} values, and there are as many groups as features."
    advice = (
        "Give a mapping from the names of the groups or of the features, such as "
        "dict(zip(groups, weights)), or the name of a feature coordinate."
    )
    if values.min() == 0 or np.isinf(values.max()):
        raise InputError(f"{found} So it is not clear what its 0 or infinity applies to. {advice}")
    warn(f"{found} They are taken by group. {advice}")


def _is_in_order(weights: pd.Series, groups: Groups) -> bool:
    """Whether the labels are row numbers that no group or feature has as its name."""
    if not weights.index.equals(pd.RangeIndex(len(weights))):
        return False
    names = {*as_text(groups.declared), *as_text(groups.feature_ids)}
    return not names.issuperset(as_text(weights.index))


def _clashing(names: pd.Index, values: np.ndarray) -> pd.Index:
    if names.is_unique:
        return names[:0]
    counts = pd.Series(values).groupby(names).nunique()
    return counts.index[counts > 1]


def _lists_memberships(groups: pd.Series, matrix: Labelled) -> bool:
    """Whether a member is listed once for each of its groups, and not each feature in order."""
    if groups.index.is_unique or matrix.features.ids is None:
        return False
    columns = matrix.features.columns
    written = columns.get("original_id", columns.get("gene", matrix.feature_ids))
    return as_text(groups.index) != as_text(written)


def _weight_values(values: object) -> np.ndarray:
    try:
        values = np.array(values, float)
    except (TypeError, ValueError):
        raise InputError("penalty_weights must be numbers.") from None
    if not np.all(values >= 0):
        raise InputError("penalty_weights must not be negative or missing.")
    return values


def _labels(groups: GroupsLike, matrix: Labelled) -> np.ndarray:
    """A cell of group names for each feature."""
    ids = matrix.feature_ids
    if isinstance(groups, str) or hasattr(groups, "__fspath__"):
        if groups not in matrix.features.columns and "." in str(groups):
            raise InputError(
                f"groups names {str(groups)!r}, which is not a feature coordinate. If it is a "
                "file, pass bigpen.read_groups(path)."
            )
        return np.asarray(matrix.feature_column(str(groups), "groups"))
    if isinstance(groups, xr.DataArray) and groups.ndim == 1 and groups.dims[0] in groups.indexes:
        groups = groups.to_series()
    if isinstance(groups, pd.Series) and matrix.features.ids is not None and groups.index.is_unique:
        groups = groups.set_axis(as_text(groups.index)).reindex(as_text(ids))
    cells = matrix.of_features(np.asarray(groups))
    if cells.shape != (len(ids),):
        raise InputError(
            "groups must be the name of a feature coordinate, a mapping from names to members, "
            f"or a label for each of the {counted(len(ids), 'feature')}."
        )
    return cells


def _split_cells(cells: np.ndarray, separator: re.Pattern[str]) -> tuple[np.ndarray, np.ndarray]:
    """Positions and labels, where a cell may be empty or may list several labels."""
    if cells.dtype.kind in "iub":
        return np.arange(len(cells)), cells
    labels = pd.Series(as_text(cells), dtype=object)
    if separator.search(" ".join(labels)):
        labels = labels.map(separator.split).explode().str.strip()
    labels = labels[labels != ""]
    return labels.index.to_numpy(), labels.to_numpy()


def _from_mapping(groups: Mapping, matrix: Labelled) -> tuple[np.ndarray, np.ndarray]:
    lists = list(groups.values())
    are_arrays = set(map(type, lists)) == {np.ndarray}
    if not are_arrays:
        lists = [m if hasattr(m, "__len__") and not isinstance(m, str) else _list(m) for m in lists]
    if are_arrays and all(dtype.kind == "i" for dtype in {m.dtype for m in lists}):
        members = np.concatenate(lists)
    elif lists and all(isinstance(m, range) for m in lists):
        members = np.fromiter(chain.from_iterable(lists), np.int64)
    else:
        members = np.fromiter(chain.from_iterable(map(_list, lists)), object)
    found, features = _locate(members, matrix)
    if not len(found):
        genes = matrix.features.columns.get("gene")
        ours = examples(matrix.feature_ids, 3)
        ours += "" if genes is None else f", with genes like {examples(genes, 3)}"
        raise InputError(
            f"No member of the groups is in X. Members look like {examples(members, 3)}, and "
            f"features like {ours}. Use the same kind of ID, or name the gene column with gene=."
        )
    owners = np.repeat(np.arange(len(lists)), list(map(len, lists)))[found]
    present = np.zeros(len(members), bool)
    present[found] = True
    if not present.all():
        absent, known = pd.unique(members[~present]), len(pd.unique(members[present]))
        empty = len(lists) - len(np.unique(owners))
        left_out = f" Left out {counted(empty, 'group')} without any feature." if empty else ""
        warn(
            f"{known:,} of the groups' {counted(known + len(absent), 'distinct member')} "
            f"({known / (known + len(absent)):.1%}) are in X, where they cover "
            f"{len(np.unique(features)):,} of {counted(matrix.features.size, 'feature')}. Not "
            f"found: {examples(absent, 3)}.{left_out}"
        )
    return owners, features


def _list(members: Any) -> list[object]:
    if isinstance(members, xr.DataArray):
        return members.values.tolist()
    return list(members) if pd.api.types.is_list_like(members) else [members]


def _locate(names: np.ndarray, matrix: Labelled) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a name's position and of a feature that has it as ID or as gene."""
    ids, genes = matrix.feature_ids, matrix.features.columns.get("gene")
    if genes is None and ids.dtype.kind == "i" and names.dtype.kind == "i":
        features = ids.get_indexer(names)
        found = np.flatnonzero(features >= 0)
        return found, features[found]
    positions, labels = np.arange(len(ids)), np.array(as_text(ids), object)
    if genes is not None:
        cells = np.array(as_text(genes), object)
        owners, parts = _split_cells(cells, GENE_SEPARATOR)
        shared = np.unique(owners[parts != cells[owners]])  # a set may also list a whole cell
        positions = np.concatenate([positions, owners, shared])
        labels = np.concatenate([labels, parts, cells[shared]])
    codes, distinct = pd.factorize(names, use_na_sentinel=False)
    wanted = as_text(distinct)
    if has_ensembl_ids(wanted):
        positions, labels = _with_other_versions(wanted, positions, labels)
    label_codes, known = pd.factorize(labels)
    # One more code, with no features, stands for the names that are not known.
    starts = offsets(np.bincount(label_codes, minlength=len(known) + 1))
    codes = (pd.Index(known).get_indexer(wanted) % (len(known) + 1))[codes]
    counts = starts[codes + 1] - starts[codes]
    by_label = positions[np.argsort(label_codes, kind="stable")]
    return np.repeat(np.arange(len(names)), counts), by_label[spans(starts[codes], counts)]


def _with_other_versions(
    wanted: list[str], positions: np.ndarray, labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give features the wanted Ensembl IDs that differ from their own only in the version."""
    known = set(labels)
    absent = [name for name in wanted if name not in known]
    if not has_ensembl_ids(absent):
        return positions, labels
    theirs = pd.DataFrame({"bare": without_versions(absent), "name": absent})
    ours = pd.DataFrame({"bare": without_versions(labels), "label": labels, "position": positions})
    pairs = theirs.merge(ours, on="bare")
    if pairs.empty:
        return positions, labels
    matched = f"{counted(pairs['name'].nunique(), 'ID')} by ignoring Ensembl versions"
    decide("Input", f"matched {matched}")
    warn(f"Matched {matched}: {pairs['name'][0]!r} is taken to be {pairs['label'][0]!r}.")
    return np.append(positions, pairs["position"]), np.append(labels, pairs["name"])
