"""Predicting from genotypes whose file counts the other allele, or reads the other strand."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logit

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.labelled import Labelled
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.budget import Needs
from bigpen.models.inputs.matrix_checks import checked_moments
from bigpen.models.results.base import trained_features
from bigpen.models.results.variants import Alleles, is_rsid, match_places

# A frequency nearer to a half than this does not tell the minor allele in another population.
_MARGIN = 0.08
# A frequency is evidence if it makes one strand this much likelier, in at least this many people.
_ODDS, _LEAST_PEOPLE = 1000, 20
# Beside the selected variants, so many of the fit's others show which strands a cohort is on.
_PROBED = 1000


def have_other_alleles(
    dataset: xr.Dataset, positions: np.ndarray, matrix: Labelled, columns: np.ndarray
) -> np.ndarray:
    """Which of the new matrix's `columns` cannot be the variants of the fit at `positions`."""
    if "feature_counted_allele" not in dataset or "counted_allele" not in matrix.features.columns:
        return np.zeros(len(columns), bool)
    pairs = _pairs(dataset, positions, matrix, columns)
    return np.array([ours.reading_of(theirs) is None for ours, theirs in pairs], bool)


def flipped_alleles(
    dataset: xr.Dataset, positions: np.ndarray, matrix: Labelled, columns: np.ndarray
) -> np.ndarray:
    """Which features of the fit, at `positions`, are two minus the new matrix's `columns`."""
    if "feature_counted_allele" not in dataset:
        return np.zeros(len(columns), bool)
    if "counted_allele" not in matrix.features.columns:
        warn("X has no coordinate 'counted_allele', so it is taken to count those of the fit.")
        return np.zeros(len(columns), bool)
    pairs, ids = _pairs(dataset, positions, matrix, columns), matrix.feature_ids[columns]
    readings = [ours.reading_of(theirs) for ours, theirs in pairs]
    if wrong := [
        f"{name}: {ours} in the fit, {theirs} in X"
        for name, (ours, theirs), reading in zip(ids, pairs, readings, strict=True)
        if reading is None
    ]:
        raise InputError(
            f"The alleles of {counted(len(wrong), 'selected variant')} differ: {examples(wrong)}. "
            "No change of strand explains that. Bring both data sets to the same reference."
        )
    other_strand, flipped = np.array(readings, bool).reshape(-1, 2).T
    if other_strand.any():
        warn(
            f"X has {counted(int(other_strand.sum()), 'selected variant')} on the other strand, "
            f"so the complements of the alleles were matched: {examples(ids[other_strand])}."
        )
    if len(own := np.flatnonzero([ours.is_ambiguous for ours, _ in pairs])):
        share = _share_on_other_strand(dataset, positions, matrix)
        trained = _training_frequencies(dataset, positions[own])
        flipped[own] ^= _by_frequency(trained, matrix, columns[own], flipped[own], share)
    names = dataset.indexes["feature"][positions]
    if indels := [
        k
        for k in np.flatnonzero(flipped)
        if pairs[k][0].is_indel and not (names[k] == ids[k] and is_rsid(ids[k]))
    ]:
        _check_indels(_training_frequencies(dataset, positions[indels]), matrix, columns[indels])
    if flipped.any():
        warn(
            f"X counts the other allele of {counted(int(flipped.sum()), 'selected variant')}, so "
            f"2 minus its values was used: {examples(ids[flipped])}."
        )
    return flipped


def _pairs(
    dataset: xr.Dataset, positions: np.ndarray, matrix: Labelled, columns: np.ndarray
) -> list[tuple[Alleles, Alleles]]:
    ours = Alleles.of(trained_features(dataset).columns, positions)
    return list(zip(ours, Alleles.of(matrix.features.columns, columns), strict=True))


def _share_on_other_strand(dataset: xr.Dataset, selected: np.ndarray, matrix: Labelled) -> float:
    """Among the variants whose alleles show their strand. 0 if there are none."""
    p = dataset.sizes["feature"]
    positions = np.union1d(selected, np.arange(0, p, -(-p // _PROBED)))
    by_id = matrix.feature_ids.get_indexer(dataset.indexes["feature"][positions])
    by_place = match_places(dataset, positions, matrix, by_id)
    columns = np.where(by_place >= 0, by_place, by_id)
    pairs = _pairs(dataset, positions[columns >= 0], matrix, columns[columns >= 0])
    readings = [ours.reading_of(theirs) for ours, theirs in pairs if not ours.is_ambiguous]
    strands = [reading.is_other_strand for reading in readings if reading is not None]
    return float(np.mean(strands)) if strands else 0.0


def _training_frequencies(dataset: xr.Dataset, positions: np.ndarray) -> np.ndarray:
    """Of the counted alleles. NaN where the result does not have the mean count."""
    names = "active_position", "active_mean"
    names = names if names[0] in dataset else ("item_feature", "item_mean")
    if names[1] not in dataset or dataset.attrs["settings"].get("log"):
        return np.full(len(positions), np.nan)
    means = pd.Series(dataset[names[1]].values, dataset[names[0]].values)
    return means[~means.index.duplicated()].reindex(positions).to_numpy() / 2


def _frequencies(matrix: Labelled, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the counted alleles, and the numbers of people who have a call."""
    n, ids = matrix.samples.size, matrix.feature_ids[columns]
    blocks = Matrix(matrix.values, None, Needs(), columns, keep=False)
    moments = checked_moments(blocks, np.ones(n), matrix.sample_ids, ids, None)
    return moments.mean / 2, n - moments.missing


def _check_indels(trained: np.ndarray, matrix: Labelled, columns: np.ndarray) -> None:
    """Warn of swapped indels, unless their frequencies speak for the swap."""
    written, people = _frequencies(matrix, columns)
    gap = abs(1 - written - trained)
    agrees = (people >= _LEAST_PEOPLE) & (gap < np.minimum(2 * _MARGIN, abs(written - trained)))
    if not agrees.all():
        k = int(np.argmin(agrees))
        warn(
            f"Check the indels {examples(matrix.feature_ids[columns[~agrees]])}: with its alleles "
            "swapped, an insertion looks like the deletion at the same place. The first has the "
            f"frequency {1 - written[k]:.2f}, and had {trained[k]:.2f}. If it is another variant, "
            'drop it from X and pass absent="mean".'
        )


def _by_frequency(
    trained: np.ndarray, matrix: Labelled, columns: np.ndarray, swapped: np.ndarray, share: float
) -> np.ndarray:
    """Which A/T and C/G variants are on the other strand, though their letters cannot show it.

    Populations differ in their frequencies too. So the letters are overruled only in a cohort in
    which some `share` of the other variants is on the other strand.
    """
    ids = matrix.feature_ids[columns]
    written, people = _frequencies(matrix, columns)
    new = np.where(swapped, 1 - written, written)
    # The binomial log likelihood of 2n alleles at the training frequency f, less that at 1 − f.
    evidence = 2 * people * (2 * new - 1) * logit(trained.clip(1e-6, 1 - 1e-6))
    is_telling = (people >= _LEAST_PEOPLE) & (abs(evidence) > np.log(_ODDS))
    disagrees = is_telling & (evidence < 0) & (abs(new - trained) > 2 * _MARGIN)
    is_clear = is_telling & (np.minimum(abs(trained - 0.5), abs(new - 0.5)) > _MARGIN)
    turned = disagrees & is_clear & (share > 0)
    if share == 1 and not (is_clear & ~turned).any():  # every variant that can show it is turned
        turned |= ~is_clear & turned.any()
    if disagrees.any():
        k = int(np.argmax(disagrees))
        variants = counted(int(disagrees.sum()), "selected A/T or C/G variant")
        found = (
            f"The allele frequencies of {variants} disagree with the fit: "
            f"{examples(ids[disagrees])}. The first has {new[k]:.2f}, and had {trained[k]:.2f}."
        )
        if not turned.any():
            warn(f"{found} The alleles were taken as written. Check their strand.")
        else:
            warn(f"{found} Those that are far from a half were taken to be on the other strand.")
    if (unsure := ~is_clear & (swapped | (share > 0))).any():
        taken = "to be on the other strand, like the rest" if turned[unsure].any() else "as written"
        warn(
            f"Check the strand of {examples(ids[unsure])}: A/T and C/G do not show it, and nor do "
            f"their frequencies. They were taken {taken}."
        )
    return turned
