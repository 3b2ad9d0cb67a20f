"""`pca`: the principal components of any matrix, and on genotypes those of ancestry."""

from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import (
    InputError,
    check_flag,
    check_integer,
    check_number,
    counted,
    recorded_warnings,
)
from bigpen.data.inputs.decisions import decide, recorded_decisions
from bigpen.data.inputs.input_types import MatrixLike
from bigpen.data.labelled import Labelled
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks.base import FLOAT32, FLOAT64
from bigpen.engine.budget import Needs
from bigpen.engine.passes.allele_counts import AlleleCounts, Counts
from bigpen.engine.passes.components import kernel_product
from bigpen.engine.passes.moments import Moments
from bigpen.engine.passes.products import Scaling
from bigpen.engine.threads import serial_blas
from bigpen.models.inputs.autosomes import is_autosomal
from bigpen.models.inputs.matrix_checks import (
    Genotyped,
    checked_moments,
    genotyped_people,
    report_missing,
)
from bigpen.models.inputs.named_columns import matrix_to_fit
from bigpen.models.pca.pruning import pruning_bytes, unlinked
from bigpen.models.pca.result import Components
from bigpen.models.regression.filters import Filters
from bigpen.models.results.base import feature_coordinates, provenance
from bigpen.solvers.components import MOST_PRODUCTS, OVERSAMPLING, leading_eigenpairs

_DEFAULT_R2 = 0.2
# A smaller matrix is not worth compiling the kernels for packed calls.
_PACKED_CELLS = 20_000_000
# Each feature's moments and counts.
_FEATURE_BYTES = 150
# Beside the basis: the start, the product, what is new in it, and their decompositions.
_SPARE_BLOCKS = 8
# An eigenvalue below this many rounding errors of the largest is 0.
_ROUNDINGS = 10


def pca(
    X: MatrixLike,
    n_components: int = 10,
    *,
    prune: float | str | None = "auto",
    standardize: bool = True,
    min_maf: float | None = None,
    max_missing: float | None = None,
    min_info: float | None = None,
    min_hwe: float | None = None,
    seed: int = 0,
) -> Components:
    """Find the directions in which the samples differ most, in a few reads of the matrix.

    Parameters
    ----------
    X : matrix
        Samples × features. A missing cell counts as its feature's mean. Of genotypes, only the
        autosomes are used.
    n_components : int
        How many to find.
    prune : float, "auto" or None
        Leave out each feature whose r² with a kept one before it is above this, so that a
        component shows ancestry and not one region. ``"auto"`` is 0.2 for genotypes, and None
        for other data.
    standardize : bool
        Divide each feature by its standard deviation, or a variant of frequency f by
        ``√(2f(1 − f))``, as PLINK does. Features are always centred.
    min_maf, max_missing, min_info, min_hwe
        As for `regress`.
    seed : int
        Draws the random start.

    Returns
    -------
    Components

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 50))
    >>> X[:40] += 2
    >>> first = bp.pca(X, 2).scores.sel(component="PC1")
    >>> int((first > 0).sum())
    40
    """
    count, seed = check_integer("n_components", n_components, 1), check_integer("seed", seed, 0)
    standardize = check_flag("standardize", standardize)
    limit = None if prune is None or prune == "auto" else check_number("prune", prune, 0, 1)
    filters = Filters(min_maf=min_maf, max_missing=max_missing, min_info=min_info, min_hwe=min_hwe)
    with recorded_warnings() as notes, recorded_decisions() as decisions, serial_blas():
        labelled = matrix_to_fit(X)
        (n, p), ids = labelled.shape, labelled.feature_ids
        _check_count(count, min(n - 1, p), f"{counted(n, 'sample')} × {counted(p, 'feature')}")
        needs, weights = _needs(n, p, count, may_prune=prune is not None), np.full(n, 1 / n)
        matrix = Matrix(labelled.values, None, needs, compacts=n * p >= _PACKED_CELLS)
        has_alleles = genotyped_people(labelled, n) is not None
        counting = AlleleCounts(weights > 0, only_of_counts=not (filters or has_alleles))
        moments = checked_moments(matrix, weights, labelled.sample_ids, ids, None, counting)
        counts, moments = moments.extra, replace(moments, extra=None)
        are_genotypes = counts.are_alleles and (has_alleles or _look_like_calls(labelled, counts))
        used = _usable(labelled, moments, counts, filters, are_genotypes)
        if prune == "auto" and are_genotypes:
            limit = _DEFAULT_R2
        if limit is not None:
            used = _pruned(labelled, matrix, moments, used, limit)
        genotyped = Genotyped.of(labelled, n) if are_genotypes else None
        report_missing(moments.missing[used], ids[used], "mean", genotyped)
        _check_count(count, len(used), f"the {counted(len(used), 'feature')} left")

        scale = moments.sd if standardize else np.ones(p)
        if standardize and are_genotypes:
            scale = np.sqrt(np.maximum(moments.mean * (1 - moments.mean / 2), 0))
        scaling = Scaling(weights, moments, _inverse(scale))
        dtype = FLOAT32 if are_genotypes else FLOAT64
        variables = _decomposed(matrix, scaling, used, dtype, count, seed)

    variables |= {
        "active_position": ("active", used),
        "active_mean": ("active", moments.mean[used]),
        "active_scale": ("active", scale[used]),
    }
    coords = feature_coordinates(labelled) | {
        "sample": ("sample", labelled.sample_ids),
        "component": ("component", [f"PC{k + 1}" for k in range(count)]),
    }
    settings = {"n_components": count, "prune": limit, "standardize": standardize, "seed": seed}
    attrs = provenance(matrix.passes, settings | asdict(filters), notes) | {
        "decisions": decisions,
        "has_feature_ids": labelled.features.ids is not None,
        "source": labelled.source,
        "total_variance": float(np.sum((moments.sd[used] / scale[used]) ** 2) * n / (n - 1)),
    }
    return Components(xr.Dataset(variables, coords, attrs))


def _needs(n: int, p: int, count: int, may_prune: bool) -> Needs:
    width = min(n, count + OVERSAMPLING)
    basis = 8 * n * (min(n, width * MOST_PRODUCTS) + width * _SPARE_BLOCKS)
    by_feature = p * (_FEATURE_BYTES + 2 * 8 * count)
    return Needs(
        fixed=by_feature + max(basis, pruning_bytes(n, p) if may_prune else 0),
        residuals=2 * 8 * n * width,
        purpose="the components and the vectors that they are found from",
        remedy="ask for fewer components",
    )


def _check_count(count: int, most: int, source: str) -> None:
    if count > most:
        raise InputError(f"n_components is {count}, but {source} can give at most {most}.")


def _look_like_calls(labelled: Labelled, counts: Counts) -> bool:
    """Whether a matrix of no known kind holds 0, 1 and 2, and nothing else."""
    n = labelled.samples.size
    return bool(
        labelled.kind is None and counts.are_calls(n).all() and counts.genotypes(n)[2].any()
    )


def _usable(
    labelled: Labelled, moments: Moments, counts: Counts, filters: Filters, are_genotypes: bool
) -> np.ndarray:
    """The positions of the features that pass the filters, and vary."""
    is_used = np.ones(labelled.features.size, bool)
    if filters:
        is_used = filters.passed(counts, labelled.samples.size, labelled)
    if are_genotypes and (others := is_used & ~is_autosomal(labelled)).any():
        decide("Left out", f"{counted(int(others.sum()), 'variant')} on X, Y or MT")
        is_used &= ~others
    if (constant := is_used & (moments.sd == 0)).any():
        decide("Left out", counted(int(constant.sum()), "constant feature"))
        is_used &= ~constant
    if not is_used.any():
        raise InputError("No feature is left: all are constant, filtered out, or on X, Y or MT.")
    return np.flatnonzero(is_used)


def _pruned(
    labelled: Labelled, matrix: Matrix, moments: Moments, used: np.ndarray, limit: float
) -> np.ndarray:
    n = matrix.shape[0]
    scaling = Scaling(np.full(n, 1 / n), moments, _inverse(moments.sd))
    chromosomes = labelled.features.columns.get("chromosome", np.zeros(labelled.features.size))
    kept = unlinked(matrix, scaling, used, pd.factorize(chromosomes)[0], limit)
    pruned = counted(len(used) - len(kept), "feature")
    decide("Left out", f"{pruned} linked to a kept one, at an r² above {limit:g}")
    return kept


def _inverse(scale: np.ndarray) -> np.ndarray:
    return 1 / np.where(scale > 0, scale, np.inf)


def _decomposed(
    matrix: Matrix, scaling: Scaling, used: np.ndarray, dtype: np.dtype, count: int, seed: int
) -> dict[str, tuple[object, np.ndarray]]:
    """With the eigenpairs (θ, u), the loadings are ``v = Zᵀu / √θ``, and the scores are ``Z v``."""
    n = matrix.shape[0]
    found = leading_eigenpairs(
        lambda block: kernel_product(matrix, scaling, used, dtype, block)[0], n, count, seed
    )
    rank = int(np.sum(found.values > _ROUNDINGS * np.finfo(dtype).eps * found.values[0]))
    _check_count(count, rank, "the features of X depend on each other, and")
    vectors = found.vectors / np.sqrt(found.values)
    scores, loadings = kernel_product(matrix, scaling, used, dtype, vectors, keeps_inner=True)
    # The sign is arbitrary. With the largest loading positive, it is the same for every seed.
    signs = np.sign(loadings[abs(loadings).argmax(axis=0), np.arange(count)])
    return {
        "scores": (("sample", "component"), scores * signs),
        "loadings": (("active", "component"), loadings * signs),
        "variance": ("component", found.values / (n - 1)),
        "residual": ("component", found.residuals),
        "shrinkage": ("component", found.shrinkage),
    }
