"""A fit on genotypes as a scoring file of the PGS Catalog, in its format 2.0."""

import gzip
import re

import numpy as np
import xarray as xr

import bigpen
from bigpen.data.errors import InputError, examples, warn
from bigpen.data.inputs.spellings import without_prefix
from bigpen.data.labels import written_column, written_ids
from bigpen.data.sample_table import as_text
from bigpen.families.registry import family_of
from bigpen.io.folders import Location
from bigpen.models.results.base import trained_features

_COLUMNS = "rsID", "chr_name", "chr_position", "effect_allele", "other_allele", "effect_weight"


def has_score(dataset: xr.Dataset) -> bool:
    """Whether the result has one weight for each copy of an allele."""
    is_regression = dataset.attrs["method"] == "regress" and dataset.coef.ndim == 2
    return is_regression and "feature_counted_allele" in dataset


def write_score_file(dataset: xr.Dataset, position: int, file: Location) -> None:
    if not has_score(dataset):
        raise InputError(
            "A score file needs a fit of one outcome on genotypes, whose features have the "
            "coordinate 'counted_allele'. Read them from PLINK or VCF Zarr files."
        )
    rows = _rows(dataset, position)
    if not rows:
        warn(f"No variant is selected, so {file} has no weights.")
    names = dataset.attrs["outcome"]
    trait = re.sub(r"[\s=]+", " ", str(names.get("y") or names.get("event")))
    # plink2 --score knows no comments. It passes over lines that name no variant, but the first
    # that it reads must have six words, and that is line 2 if it is told of a header.
    lines = [
        "###PGS CATALOG SCORING FILE - see https://www.pgscatalog.org/downloads/#dl_ftp_scoring "
        "for additional information",
        f"##Written by bigpen {bigpen.__version__}. Each weight is for one copy of its allele.",
        "#format_version=2.0",
        f"#pgs_name={trait.replace(' ', '_')}",
        f"#trait_reported={trait}",
        f"#weight_type={family_of(dataset).weight_type}",
        "#genome_build=NR",
        f"#variants_number={len(rows)}",
        *map("\t".join, [_COLUMNS, *rows]),
    ]
    content = "".join(f"{line}\n" for line in lines).encode()
    file.write_whole(gzip.compress(content, mtime=0) if file.path.endswith(".gz") else content)


def _rows(dataset: xr.Dataset, position: int) -> list[tuple[str, ...]]:
    coef, features = dataset.coef.values[position], trained_features(dataset)
    selected = dataset.active_position.values[coef != 0]
    unknown = np.full(features.size, "")
    chromosomes, places, alleles, others = (
        as_text(features.columns.get(name, unknown)[selected])
        for name in ("chromosome", "position", "counted_allele", "other_allele")
    )
    ids = written_ids(features, selected)
    # The second variant with an ID was renamed to ID_2.
    written, unique = written_column(features), dataset.indexes["feature"]
    if written is not None and (repeated := [name for name in ids if f"{name}_2" in unique]):
        warn(f"Several variants share the IDs {examples(repeated)}, which plink2 --score refuses.")
    columns = (
        ids,
        map(without_prefix, chromosomes),
        places,
        alleles,
        (rest.replace(",", "/") for rest in others),
        map(repr, coef[np.flatnonzero(coef)].tolist()),
    )
    # PLINK splits lines at any space, so an empty cell would shift the columns as well.
    rows = [tuple(cell or "NA" for cell in row) for row in zip(*columns, strict=True)]
    if spaced := [cell for row in rows for cell in row if re.search(r"\s", cell)]:
        raise InputError(f"A score file cannot hold the spaces in {examples(spaced)}. Rename them.")
    return rows
