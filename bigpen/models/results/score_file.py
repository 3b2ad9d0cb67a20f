"""A fit on genotypes as a scoring file of the PGS Catalog, in its format 2.0."""

import gzip
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

import bigpen
from bigpen.data.errors import InputError, examples, warn
from bigpen.data.inputs.spellings import without_prefix
from bigpen.data.labels import written_column, written_ids
from bigpen.data.sample_table import as_text
from bigpen.families.registry import family_of
from bigpen.io.folders import Location
from bigpen.io.readers.variants import NAMED_BY_PLACE, name_by_place
from bigpen.models.results.base import trained_features

_COLUMNS = "rsID", "chr_name", "chr_position", "effect_allele", "other_allele", "effect_weight"
# The PGS Catalog's names of the human builds, and their other spellings.
_HUMAN_BUILDS = {
    "NCBI35": r"ncbi35|hg17",
    "NCBI36": r"ncbi36|hg18|b36",
    "GRCh37": r"(grch37|hg19|b37|hs37d5|37)(\.p\d+)?",
    "GRCh38": r"(grch38|hg38|b38|38)(\.p\d+)?",
    "T2T-CHM13": r"(t2t-)?chm13(v2(\.0)?)?|hs1",
}
_UNKNOWN_BUILD = "NR"
# In other species these numbers are autosomes.
_HUMAN_CODES = {"23": "X", "24": "Y", "25": "XY", "26": "MT"}
# A carrier has one copy, which bigpen's values count as 2, and plink2 --score as 1.
_HAPLOID = "Y", "MT"


def has_score(dataset: xr.Dataset) -> bool:
    """Whether the result has one weight for each copy of an allele."""
    is_regression = dataset.attrs["method"] == "regress" and dataset.coef.ndim == 2
    return is_regression and "feature_counted_allele" in dataset


def write_score_file(
    dataset: xr.Dataset, position: int, file: Location, build: str | None, name: str | None
) -> None:
    if not has_score(dataset):
        raise InputError(
            "A score file needs a fit of one outcome on genotypes, whose features have the "
            "coordinate 'counted_allele'. Read them from PLINK, BGEN or VCF files."
        )
    build = _usual_build(_header_value("build", build) or _UNKNOWN_BUILD)
    name = _header_value("name", name)
    rows = _rows(dataset, position, build)
    if not rows:
        warn(f"No variant is selected, so {file} has no weights.")
    names = dataset.attrs["outcome"]
    trait = re.sub(r"[\s=]+", " ", str(names.get("y") or names.get("event")))
    name = (name or trait).replace(" ", "_")
    identifier = re.sub(r"[^\w.-]", "_", name)  # pgsc_calc names files after it
    # plink2 --score knows no comments. It passes over lines that name no variant, but the first
    # that it reads must have six words, and that is line 2 if it is told of a header.
    lines = [
        "###PGS CATALOG SCORING FILE - see https://www.pgscatalog.org/downloads/#dl_ftp_scoring "
        "for additional information",
        f"##Written by bigpen {bigpen.__version__}. Each weight is for one copy of its allele.",
        "#format_version=2.0",
        f"#pgs_id={identifier}",
        f"#pgs_name={name}",
        f"#trait_reported={trait}",
        f"#weight_type={family_of(dataset).weight_type}",
        f"#genome_build={build}",
        f"#variants_number={len(rows)}",
        *map("\t".join, [_COLUMNS, *rows]),
    ]
    content = "".join(f"{line}\n" for line in lines).encode()
    file.write_whole(gzip.compress(content, mtime=0) if file.path.endswith(".gz") else content)


def _header_value(keyword: str, value: str | None) -> str | None:
    if value is not None and not isinstance(value, str):
        raise InputError(f"{keyword} must be text, not {value!r}.")
    return value and re.sub(r"[\s=]+", " ", value).strip()


def _usual_build(build: str) -> str:
    known = (
        name for name, pattern in _HUMAN_BUILDS.items() if re.fullmatch(pattern, build.lower())
    )
    return next(known, build)


def _rows(dataset: xr.Dataset, position: int, build: str) -> list[tuple[str, ...]]:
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
    _warn_of_invented_ids(dataset, ids, map(name_by_place, chromosomes, places, alleles, others))
    names = [_catalog_name(chromosome, build) for chromosome in chromosomes]
    _warn_of_chromosomes(names, features.columns.get("chromosome", unknown), build)
    weights = coef[coef != 0] * np.where(np.isin(names, _HAPLOID), 2, 1)
    columns = (
        ids,
        names,
        places,
        alleles,
        (rest.replace(",", "/") for rest in others),
        map(repr, weights.tolist()),
    )
    # PLINK splits lines at any space, so an empty cell would shift the columns as well.
    rows = [tuple(cell or "NA" for cell in row) for row in zip(*columns, strict=True)]
    if spaced := [cell for row in rows for cell in row if re.search(r"\s", cell)]:
        raise InputError(f"A score file cannot hold the spaces in {examples(spaced)}. Rename them.")
    return rows


def _catalog_name(chromosome: str, build: str) -> str:
    name = without_prefix(chromosome)
    if name.isdecimal():
        name = str(int(name))
    elif name.upper() in ("X", "Y", "XY", "M", "MT"):
        name = "MT" if name.upper() == "M" else name.upper()
    return _HUMAN_CODES.get(name, name) if build in _HUMAN_BUILDS else name


def _warn_of_chromosomes(selected: list[str], every: np.ndarray, build: str) -> None:
    if "Y" in selected:
        warn(
            "The score has variants on Y, so plink2 --score agrees with predict among males only. "
            "It gives everyone else 0 for them, where predict gives the training mean."
        )
    coded = sorted({*selected} & {*_HUMAN_CODES})
    if build != _UNKNOWN_BUILD or not coded:
        return
    names = {_catalog_name(name, build) for name in as_text(pd.unique(every))}
    if not any(name == "X" or (name.isdecimal() and int(name) > 26) for name in names):
        warn(
            f"The score has the chromosomes {examples(coded)}, which were written as autosomes. "
            "If they are PLINK's codes for the human X, Y, XY and MT, other tools will misread "
            "them. Name the genome with build= (--build), such as 'GRCh38'."
        )


def _warn_of_invented_ids(dataset: xr.Dataset, ids: list[str], by_place: Iterable[str]) -> None:
    """A file's own IDs may have the same form, so the reader's record has the last word."""
    invented = [name for name, other in zip(ids, by_place, strict=True) if name == other]
    record = dataset.attrs.get("decisions")
    if not invented or (record is not None and NAMED_BY_PLACE not in str(record)):
        return
    prefix = "chr" if invented[0].startswith("chr") else ""
    warn(
        f"plink2 --score will skip {examples(invented, 3)}, since the genotype files have no IDs "
        f"for them. Give it --set-missing-var-ids '{prefix}@:#:$1:$2', which names them alike."
    )
