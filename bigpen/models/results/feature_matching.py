"""Finding the features of a fit in a new matrix."""

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.inputs.spellings import genes_of, has_ensembl_ids, without_versions
from bigpen.data.labelled import Labelled
from bigpen.data.labels import Axis, written_column, written_ids
from bigpen.data.sample_table import as_text
from bigpen.models.results.alleles import have_other_alleles
from bigpen.models.results.base import trained_features
from bigpen.models.results.variants import match_places

# The column of a gene that a list of mutations does not mention. All its values are 0.
UNMUTATED = -1
# The column of any other feature that the new matrix lacks, where that is allowed.
ABSENT = -2
_ALLELES = "counted_allele", "other_allele"


def locate_features(
    dataset: xr.Dataset,
    positions: np.ndarray,
    matrix: Labelled,
    *,
    allows_absent: bool = False,
    by_gene: bool = False,
) -> np.ndarray:
    """The columns of a new matrix that hold some features of the fit, or `UNMUTATED` or `ABSENT`.

    With `by_gene`, a probe that the matrix lacks is the column named after its gene.
    """
    if _match_by_position(dataset, matrix):
        return positions
    trained, new = dataset.indexes["feature"], matrix.feature_ids
    if trained.dtype != new.dtype:
        trained, new = pd.Index(as_text(trained)), pd.Index(as_text(new))
    wanted = trained[positions]
    by_id = new.get_indexer(wanted)
    columns = match_places(dataset, positions, matrix, by_id)
    if len(renamed := np.flatnonzero((columns >= 0) & (columns != by_id))):
        warn(
            f"Matched {counted(len(renamed), 'selected variant')} by chromosome, position and "
            f"alleles: {wanted[renamed[0]]!r} is taken to be {new[columns[renamed[0]]]!r}."
        )
    # A column that its place has shown to be one variant is no other, whatever its ID.
    by_id[np.isin(by_id, columns)] = -1
    unplaced = columns < 0
    by_id = by_id[unplaced]
    _match_repeats(dataset, positions[unplaced], matrix, by_id)
    columns[unplaced] = by_id
    if (columns < 0).any():
        _match_versions(wanted, new, columns)
    if (columns < 0).any() and by_gene and "feature_gene" in dataset:
        _match_genes(wanted, dataset.feature_gene.values[positions], new, columns)
    if allows_absent:
        found = np.flatnonzero(columns >= 0)
        columns[found[have_other_alleles(dataset, positions[found], matrix, columns[found])]] = -1
    if not (lacking := columns < 0).any():
        return columns
    count = f"{lacking.sum():,} of the {counted(len(wanted), 'selected feature')}"
    settings = dataset.attrs["settings"]
    has_no_log = settings.get("log") and not settings["pseudocount"]
    # If no gene at all is shared, the IDs are of another kind.
    if matrix.kind == "mutations" and not has_no_log and new.isin(trained).any():
        warn(
            f"X lists no mutation in {count}, which count as 0: {examples(wanted[lacking])}. "
            "That is wrong if they were not sequenced."
        )
        return columns
    if allows_absent and not lacking.all():
        return np.where(lacking, ABSENT, columns)
    raise InputError(
        f"X lacks {count}: {examples(wanted[lacking])}. Its own IDs look like {examples(new, 3)}."
        + _advice(dataset, matrix, lacking)
    )


def _advice(dataset: xr.Dataset, matrix: Labelled, lacking: np.ndarray) -> str:
    if dataset.attrs["method"] == "interactions":
        return ""
    if "feature_gene" in dataset and "gene" in matrix.features.columns and lacking.all():
        return " If it is of another platform, pass bigpen.by_gene(X) (--by-gene)."
    if lacking.all() or dataset.attrs["method"] == "gene_pairs":
        return ""
    return ' With absent="mean" (--absent mean) they count as their training means.'


def _match_genes(wanted: pd.Index, genes: np.ndarray, new: pd.Index, columns: np.ndarray) -> None:
    """Fill in the columns of probes with that of the first of their genes that the matrix has."""
    lacking, cells = np.flatnonzero(columns < 0), as_text(genes)
    for k in lacking.tolist():
        columns[k] = next((new.get_loc(gene) for gene in genes_of(cells[k]) if gene in new), -1)
    if len(matched := lacking[columns[lacking] >= 0]):
        warn(
            f"Matched {counted(len(matched), 'selected feature')} to their genes: "
            f"{wanted[matched[0]]!r} is taken to be {new[columns[matched[0]]]!r}."
        )


def _match_by_position(dataset: xr.Dataset, matrix: Labelled) -> bool:
    trained, new = dataset.indexes["feature"], matrix.feature_ids
    has_ids = matrix.features.ids is not None
    if has_ids and (dataset.attrs["has_feature_ids"] or new.dtype.kind in "iu"):
        return False
    if len(new) != len(trained):
        raise InputError(
            f"X has {counted(len(new), 'feature')} and the fit has {len(trained):,}. Without IDs "
            "on both sides they cannot be matched."
        )
    if not all(ids.equals(pd.RangeIndex(len(ids))) for ids in (trained, new)):
        warn("X or the fit has no feature IDs, so features are taken in order.")
    return True


def _match_versions(wanted: pd.Index, new: pd.Index, columns: np.ndarray) -> None:
    """Fill in the columns of Ensembl IDs that differ only in their version."""
    lacking = np.flatnonzero(columns < 0)
    names = as_text(wanted[lacking])
    if not has_ensembl_ids(names):
        return
    bare = pd.Series(np.arange(len(new)), without_versions(as_text(new)))
    bare = bare[~bare.index.duplicated(keep=False) & ~bare.isin(columns)]
    found = bare.reindex(without_versions(names))
    found = found.mask(found.duplicated(keep=False))
    columns[lacking] = found.fillna(-1).to_numpy(int)
    if len(matched := lacking[columns[lacking] >= 0]):
        warn(
            f"Matched {counted(len(matched), 'selected feature')} by ignoring Ensembl versions: "
            f"{wanted[matched[0]]!r} is taken to be {new[columns[matched[0]]]!r}."
        )


def _match_repeats(
    dataset: xr.Dataset, positions: np.ndarray, matrix: Labelled, columns: np.ndarray
) -> None:
    """Correct the columns of repeated IDs, whose _2, _3, ... tell only their order in a file."""
    trained, new = trained_features(dataset), matrix.features
    names = written_ids(trained, positions)
    ours, theirs = _namesakes(trained, names), _namesakes(new, names)
    shared = [name for name in trained.columns if name in new.columns]
    unclear = []
    for k, (position, name) in enumerate(zip(positions.tolist(), names, strict=True)):
        own = ours.get(name, [position])
        candidates = theirs.get(name) or matrix.feature_ids.get_indexer([name]).tolist()
        if not (_is_repeated(trained, own, name) or _is_repeated(new, candidates, name)):
            continue
        if candidates == [-1]:
            continue
        fitting = _alike(trained, position, own, new, candidates, shared)
        if len(fitting) == 1:
            columns[k] = fitting[0]
        elif columns[k] < 0 or not _is_same_source(dataset, trained, matrix):
            unclear.append(name)
    if unclear:
        raise InputError(
            f"The selected features {examples(dict.fromkeys(unclear))} have a repeated ID in the "
            "fit or in X, and no alleles or annotations tell which is which. Give both matrices "
            "a feature column that does, such as a probe ID, or make the IDs unique and fit again."
        )


def _namesakes(features: Axis, names: list[str]) -> dict[str, list[int]]:
    """The features that were written with each of some IDs, where a column has kept that."""
    found: dict[str, list[int]] = {}
    if (written := written_column(features)) is not None:
        positions = np.flatnonzero(pd.Index(written).isin(names))
        for position, name in zip(positions, written_ids(features, positions), strict=True):
            found.setdefault(name, []).append(int(position))
    return found


def _is_repeated(features: Axis, namesakes: list[int], name: str) -> bool:
    """The first of a repeated ID keeps it. So TP53_1 and TP53_2 alone are the user's own IDs."""
    assert features.ids is not None
    return len(namesakes) > 1 and name in as_text(features.ids[namesakes])


def _alike(
    trained: Axis,
    position: int,
    own: list[int],
    new: Axis,
    candidates: list[int],
    shared: list[str],
) -> list[int]:
    """The candidates that agree with a feature in every annotation that tells repeats apart."""
    ours, theirs = _annotations(trained, own, shared), _annotations(new, candidates, shared)
    telling = [name for name in ours if ours[name].nunique() > 1 or theirs[name].nunique() > 1]
    if not telling:
        return []
    # Alleles settle it alone, since positions differ between builds of the genome.
    for keys in ["alleles"], telling:
        if set(keys) <= set(telling):
            wanted = ours.loc[position, keys]
            fitting = theirs.index[(theirs[keys] == wanted).all(axis=1)].tolist()
            if len(fitting) == 1 and (ours[keys] == wanted).all(axis=1).sum() == 1:
                return fitting
    return []


def _annotations(features: Axis, positions: list[int], names: list[str]) -> pd.DataFrame:
    """As text. The alleles are one column, which does not depend on the one that is counted."""
    cells = {name: as_text(features.columns[name][positions]) for name in names}
    if set(_ALLELES) <= set(cells):
        pairs = zip(*(cells.pop(name) for name in _ALLELES), strict=True)
        cells["alleles"] = [",".join(sorted(",".join(pair).upper().split(","))) for pair in pairs]
    return pd.DataFrame(cells, positions)


def _is_same_source(dataset: xr.Dataset, trained: Axis, matrix: Labelled) -> bool:
    """Whether X is a part of the matrix that the fit's samples came from, and so numbered alike."""
    if matrix.source is not None:
        return matrix.is_from(dataset.attrs.get("source"))
    ours, theirs = written_column(trained), written_column(matrix.features)
    if ours is None or theirs is None or not matrix.feature_ids.equals(trained.ids):
        return False
    return np.may_share_memory(ours, np.asarray(theirs))
