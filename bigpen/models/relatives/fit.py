"""`relatives`: the pairs of samples that are related, from their genotypes."""

from dataclasses import asdict

import numpy as np
import xarray as xr

from bigpen.data.errors import InputError, check_number, counted, examples, recorded_warnings, warn
from bigpen.data.inputs.decisions import decide, recorded_decisions
from bigpen.data.inputs.input_types import MatrixLike
from bigpen.data.labelled import Labelled
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks.kinship import CALL_DISTANCE
from bigpen.engine.budget import Needs
from bigpen.engine.passes.allele_counts import AlleleCounts, Counts
from bigpen.engine.passes.kinship import related_pairs
from bigpen.models.inputs.autosomes import is_autosomal
from bigpen.models.inputs.matrix_checks import checked_moments
from bigpen.models.inputs.named_columns import matrix_to_fit
from bigpen.models.regression.filters import Filters
from bigpen.models.relatives.families import families_and_unrelated
from bigpen.models.relatives.result import Relatives
from bigpen.models.results.base import provenance

# A smaller matrix is not worth compiling the kernels for packed calls.
_PACKED_CELLS = 20_000_000
# Each feature's moments and counts, and each sample's labels.
_FEATURE_BYTES, _SAMPLE_BYTES = 150, 50
# A cohort with less than this share of the expected heterozygotes is of inbred lines.
_INBRED = 0.5
# A family is doubted if it has more samples than this, and than one of ten folds.
_LARGE_FAMILY, _FOLD = 50, 0.1


def relatives(
    X: MatrixLike,
    min_kinship: float = 0.0442,
    *,
    min_maf: float | None = None,
    max_missing: float | None = None,
    min_info: float | None = None,
    min_hwe: float | None = None,
) -> Relatives:
    """Find the related pairs by KING-robust kinship, which ancestry does not inflate.

    Kinship is 0.5 for duplicates and identical twins, 0.25 for a parent and child or for siblings,
    and halves with each further degree. It is that of ``plink2 --make-king-table``.

    Parameters
    ----------
    X : matrix
        Samples × variants, with counts of an allele. Only the autosomes are used, and for each
        pair the variants that are called in both. A dosage is a call if it is within 0.1 of one.
    min_kinship : float
        The least kinship of a related pair. The default takes in the third degree, such as first
        cousins, and 0.0884 stops at the second.
    min_maf, max_missing, min_info, min_hwe
        As for `regress`.

    Returns
    -------
    Relatives

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).binomial(2, 0.3, (20, 10_000))
    >>> X[7] = X[3]
    >>> bp.relatives(X).table()[["sample_1", "sample_2", "kinship"]].values.tolist()
    [[3.0, 7.0, 0.5]]
    """
    least = check_number("min_kinship", min_kinship, -np.inf)
    if least > 0.5:
        raise InputError(f"min_kinship is {least:g}, but no kinship is above 0.5.")
    filters = Filters(min_maf=min_maf, max_missing=max_missing, min_info=min_info, min_hwe=min_hwe)
    with recorded_warnings() as notes, recorded_decisions() as decisions:
        labelled = matrix_to_fit(X)
        (n, p), ids = labelled.shape, labelled.sample_ids
        needs = Needs(_FEATURE_BYTES * p + _SAMPLE_BYTES * n)
        # Memory is better spent on the samples' bits than on keeping blocks.
        matrix = Matrix(labelled.values, None, needs, keep=False, compacts=n * p >= _PACKED_CELLS)
        counting = AlleleCounts(np.ones(n, bool))
        moments = checked_moments(matrix, np.ones(n), ids, labelled.feature_ids, None, counting)
        used = _usable(labelled, moments.extra, filters)
        pairs, hets = related_pairs(matrix, used, least)
        if (hets == 0).any():
            warn(
                f"The kinship of {counted(int(np.sum(hets == 0)), 'sample')} without a "
                "heterozygous call is unknown, so they count as unrelated: "
                f"{examples(ids[hets == 0], 3)}."
            )
        family, is_unrelated = families_and_unrelated(pairs.first, pairs.second, n)
        if least > 0 and (largest := np.bincount(family).max()) > max(_LARGE_FAMILY, _FOLD * n):
            warn(
                f"Chains of related pairs join {largest:,} of the {n:,} samples in one family, "
                "which is too large for even folds. If they are distant relatives, or the variants "
                "are few, raise min_kinship: 0.0884 leaves out the third degree."
            )
    variables = {name: ("pair", column) for name, column in pairs._asdict().items()}
    variables |= {"family": ("sample", family), "unrelated": ("sample", is_unrelated)}
    attrs = provenance(matrix.passes, {"min_kinship": least} | asdict(filters), notes)
    attrs |= {"decisions": decisions, "variants": len(used)}
    return Relatives(xr.Dataset(variables, {"sample": ("sample", ids)}, attrs))


def _usable(labelled: Labelled, counts: Counts, filters: Filters) -> np.ndarray:
    """The positions of the autosomal variants that pass the filters."""
    n, is_used = labelled.samples.size, np.ones(labelled.features.size, bool)
    if not counts.are_alleles:
        raise InputError(
            "relatives needs counts of alleles, from 0 to 2, but X has other values in "
            f"{examples(labelled.feature_ids[counts.out_of_range > 0], 3)}."
        )
    if filters:
        is_used = filters.passed(counts, n, labelled)
    if (others := is_used & ~is_autosomal(labelled)).any():
        decide("Left out", f"{counted(int(others.sum()), 'variant')} on X, Y or MT")
        is_used &= ~others
    if not is_used.any():
        raise InputError("Kinship needs variants on the autosomes, and X has none.")
    if not counts.are_calls(n)[is_used].all():
        decide("Input", f"a dosage further than {CALL_DISTANCE:g} from a call counts as missing")
    frequency, genotypes = counts.frequency(n)[is_used], counts.genotypes(n)[:, is_used]
    expected = 2 * frequency * (1 - frequency) @ genotypes.sum(axis=0)
    if genotypes[1].sum() < _INBRED * expected:
        warn(
            f"X has only {genotypes[1].sum() / expected:.0%} of the heterozygous calls that random "
            "mating would give. KING's kinship is far too low for inbred lines, so it misses "
            "their relatives."
        )
    return np.flatnonzero(is_used)
