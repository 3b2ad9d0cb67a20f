"""VCF Zarr, as bio2zarr and sgkit write it: int8 counts of the first ALT allele."""

import uuid
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bigpen.data.arrays import MISSING_INT8
from bigpen.data.errors import InputError
from bigpen.data.labels import Axis
from bigpen.data.lazy import lazy_array
from bigpen.io.contents import GENOTYPES, Contents, Format, Request
from bigpen.io.folders import Location
from bigpen.io.libraries import library_errors
from bigpen.io.readers.variants import axis_of_alleles
from bigpen.io.readers.zarr_groups import has_member, open_group

_MISSING, _NO_COPY = -1, -2


@dataclass(frozen=True)
class _Calls:
    """``call_genotype`` (variant, sample, ploidy) as a `ColumnSource`."""

    location: Location
    shape: tuple[int, int]
    chunk_width: int
    token: str

    dtype = np.dtype(np.int8)
    masked = True

    def read(self, features: np.ndarray) -> np.ndarray:
        out = np.empty((len(features), self.shape[0]), np.int8)
        owners = features // self.chunk_width
        with library_errors(self.location, "VCF Zarr"):
            array = open_group(self.location)["call_genotype"]
            step = array.chunks[1]
            for owner in np.unique(owners).tolist():
                wanted, first = owners == owner, owner * self.chunk_width
                for start in range(0, self.shape[0], step):
                    chunk = array[first : first + self.chunk_width, start : start + step]
                    out[wanted, start : start + step] = _dosages(chunk[features[wanted] - first])
        return out.T


def recognizes(location: Location) -> bool:
    return has_member(location, "call_genotype")


def read(location: Location, request: Request) -> Contents:
    with library_errors(location, "VCF Zarr"):
        group = open_group(location)
        calls = group["call_genotype"]
        p, n, ploidy = calls.shape
        if ploidy > 2:
            raise InputError(f"{location} has ploidy {ploidy}. Pass its dosages as an array.")
        if (group["variant_position"].shape, group["sample_id"].shape) != ((p,), (n,)):
            raise InputError(f"{location}: the labels do not fit call_genotype. Write it anew.")
        alleles = [[a for a in _text(row) if a] or ["."] for row in group["variant_allele"][:]]
        contigs = _text(group["contig_id"][:])
        features = axis_of_alleles(
            _text(group["variant_id"][:]) if "variant_id" in group else ["."] * p,
            [contigs[i] for i in group["variant_contig"][:]],
            group["variant_position"][:],
            alleles,
            location.name,
        )
        samples = Axis(n, pd.Index(_text(group["sample_id"][:]), dtype=object))
        stamp = location.fs.ukey(location.path) if location.is_local else uuid.uuid4().hex
    source = _Calls(location, (n, p), calls.chunks[0], f"{location.path}-{stamp}")
    return Contents(lazy_array(source), samples, features, "VCF Zarr, counts of ALT", GENOTYPES)


def _dosages(calls: np.ndarray) -> np.ndarray:
    """A haploid call counts twice, as in PLINK. A call with any missing copy is missing."""
    first = calls[..., 0]
    second = np.where(calls[..., -1] == _NO_COPY, first, calls[..., -1])
    counts = (first == 1).astype(np.int8) + (second == 1)
    return np.where((first < 0) | (second == _MISSING), np.int8(MISSING_INT8), counts)


def _text(values: np.ndarray) -> list[str]:
    return [v.decode() if isinstance(v, bytes) else str(v) for v in values.tolist()]


FORMAT = Format(recognizes, read)
