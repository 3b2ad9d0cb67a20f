"""The plots of a polygenic score: its weights along the genome, and the outcome by its deciles."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.inputs.spellings import chromosome_order, without_prefix
from bigpen.data.sample_table import as_text
from bigpen.families.registry import family_of
from bigpen.report.group_means import group_means, mean_label
from bigpen.report.held_out import held_out_samples, source_of
from bigpen.report.page import Plot
from bigpen.report.style import (
    BLUE,
    DARK,
    GREY,
    ORANGE,
    default_position,
    feature_names,
    frame,
    label,
    mark_in_sample,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DECILES = 10
_LEAST_PER_DECILE = 5
_MOST_NAMED = 4
# Scores that agree to this share of their spread differ only by rounding.
_SAME_SCORE = 1e-4
# As shares of the genome's axis: the gap between chromosomes, and the width of a name and a digit.
_GAP, _NAME_WIDTH, _DIGIT_WIDTH = 0.006, 0.2, 0.016


def genotype_plots(dataset: xr.Dataset) -> dict[str, Plot]:
    if "feature_counted_allele" not in dataset or dataset.coef.ndim != 2:
        return {}
    if not dataset.n_features.values[default_position(dataset)]:
        return {}
    plots = {}
    if "feature_chromosome" in dataset and "feature_position" in dataset:
        caption = "The weight of each selected variant, along the genome. The largest are named."
        plots["genome"] = Plot(draw_genome, caption)
    samples = held_out_samples(dataset)
    is_enough = samples.sizes["sample"] >= _DECILES * _LEAST_PER_DECILE
    if family_of(dataset).mean_label and is_enough and _has_genetic_score(samples):
        source = source_of(_on_own_path(dataset))
        caption = (
            f"The outcome by decile of the genetic score, in {source}. Bars are 95% intervals."
        )
        if _holds_covariates(samples):
            caption += (
                " An earlier version saved this fit. Its score is the prediction less that of the "
                "model without variants, and so holds part of the covariates' effect."
            )
        plots["deciles"] = Plot(draw_deciles, caption)
    return plots


def draw_genome(dataset: xr.Dataset, ax: "Axes") -> None:
    coef = dataset.coef.values[default_position(dataset)]
    selected, weights = dataset.active_position.values[coef != 0], coef[coef != 0]
    x, chromosomes = _genome_axis(dataset, ax)
    x, colours = x[selected], np.where(chromosomes[selected] % 2, ORANGE, BLUE).tolist()
    ax.vlines(x, 0, weights, colors=colours, linewidth=0.5, alpha=0.5)
    ax.scatter(x, weights, s=9, c=colours, linewidths=0, zorder=3)
    ax.axhline(0, color=DARK, linewidth=0.8)
    ax.margins(y=0.12)
    ax.set_ylabel("Coefficient per copy of the counted allele")
    left, right = ax.get_xlim()
    across, named = (x - left) / (right - left), list[int]()
    for k in np.argsort(-abs(weights), kind="stable")[: 2 * _MOST_NAMED].tolist():
        rivals = [other for other in named if weights[other] * weights[k] > 0]
        if len(named) == _MOST_NAMED or (abs(across[rivals] - across[k]) < 1.5 * _NAME_WIDTH).any():
            continue
        named.append(k)
        side = np.searchsorted([_NAME_WIDTH / 2, 1 - _NAME_WIDTH / 2], across[k])
        ax.annotate(
            label(feature_names(dataset, selected[[k]])[0], 20),
            (x[k], weights[k]),
            xytext=(0, 7 * np.sign(weights[k])),
            textcoords="offset points",
            ha=("left", "center", "right")[side],
            va="center",
            fontsize="x-small",
        )


def _genome_axis(dataset: xr.Dataset, ax: "Axes") -> tuple[np.ndarray, np.ndarray]:
    """Lay the chromosomes end to end. Returns each variant's x, and its chromosome's number."""
    codes, found = pd.factorize(dataset.feature_chromosome.values, use_na_sentinel=False)
    spelled = [without_prefix(name) or "?" for name in as_text(found)]
    names = sorted(set(spelled), key=chromosome_order)
    numbers = pd.Index(names).get_indexer(spelled)[codes]
    places = np.nan_to_num(pd.to_numeric(dataset.feature_position.values, errors="coerce")) / 1e6
    unit = "position in Mb"
    if not np.ptp(places):  # a file without positions
        places, unit = np.arange(len(places), dtype=float), "variants in their order"
    extent = pd.Series(places).groupby(numbers).agg(["min", "max"])
    first, lengths = extent["min"].to_numpy(), (extent["max"] - extent["min"]).to_numpy()
    gap = _GAP * lengths.sum() or 1.0
    if len(names) == 1:
        ax.set_xlim(first[0] - 2 * gap, first[0] + lengths[0] + 2 * gap)
        frame(ax, f"Chromosome {label(names[0])}, {unit}", "")
        return places, numbers
    ends = np.cumsum(lengths + gap)
    middles, ticks = ends - lengths / 2, [0]
    for k in range(1, len(names)):
        digits = (len(names[k]) + len(names[ticks[-1]])) / 2
        if middles[k] - middles[ticks[-1]] > (digits + 0.3) * _DIGIT_WIDTH * ends[-1]:
            ticks.append(k)
    ax.set_xticks(middles[ticks], [label(names[k], 12) for k in ticks], fontsize="x-small")
    ax.set_xlim(-gap, ends[-1] + 2 * gap)
    frame(ax, "Chromosome", "")
    return places + (ends - lengths - first)[numbers], numbers


def draw_deciles(dataset: xr.Dataset, ax: "Axes") -> None:
    samples = held_out_samples(_on_own_path(dataset))
    score = _genetic_score(samples)
    # Samples with the same score stay together, so a score of few variants leaves deciles empty.
    deciles = np.searchsorted(np.quantile(score, np.arange(1, _DECILES) / _DECILES), score)
    shown, means, bars = group_means(samples, deciles)
    overall = group_means(samples, 0 * deciles).mean.item()
    ax.axhline(overall, color=GREY, linewidth=1, label="all samples")
    ax.errorbar(shown + 1, means, bars, color=BLUE, fmt="o", linewidth=1)
    ax.set_xticks(range(1, _DECILES + 1))
    ax.legend(frameon=False, fontsize="small", loc="upper left")
    caveat = ", with part of the covariates' effect" if _holds_covariates(samples) else ""
    frame(ax, f"Decile of the genetic score{caveat}", mean_label(samples))
    if "held_out_link" not in samples:
        mark_in_sample(ax)


def _on_own_path(dataset: xr.Dataset) -> xr.Dataset:
    """Outer folds may choose other settings, whose coefficients of the covariates are not kept."""
    if "nested_setting" in dataset and dataset.attrs["coding"]:
        return dataset.drop_vars(["nested_link", "nested_position"])
    return dataset


def _holds_covariates(samples: xr.Dataset) -> bool:
    """Whether the covariates' part of the predictions is unknown, as it is in the first release."""
    return bool(samples.attrs["coding"]) and "covariate_values" not in samples


def _has_genetic_score(samples: xr.Dataset) -> bool:
    if "held_out_link" not in samples and "training_link" not in samples:
        return False
    if not _holds_covariates(samples) or "covariates_link" in samples:
        return True
    return samples.lambda_.values[0] >= samples.attrs["lambda_max"] * (1 - 1e-9)


def _genetic_score(samples: xr.Dataset) -> np.ndarray:
    """The genotypes times their coefficients: the link without the covariates and the offset."""
    link = samples["held_out_link" if "held_out_link" in samples else "training_link"].values
    score = pd.Series(np.array(samples.get("nested_link", link[default_position(samples)])))
    if _holds_covariates(samples):
        score -= samples.covariates_link.values if "covariates_link" in samples else link[0]
    elif samples.attrs["coding"] or "offset" in samples:
        score -= _covariates_part(samples) + np.asarray(samples.get("offset", 0))
        if step := _SAME_SCORE * score.std():
            score = step * (score / step).round()
    if "held_out_fold" in samples:  # each has its own intercept
        score -= score.groupby(samples.held_out_fold.values).transform("mean")
    return score.to_numpy()


def _covariates_part(samples: xr.Dataset) -> np.ndarray | float:
    """A fold's coefficients are taken to differ from the fit's as they do without variants."""
    if not samples.attrs["coding"]:
        return 0.0
    values = samples.covariate_values.values
    coef = samples.get("first_covariate_coef", samples.covariate_coef).values  # before any refit
    if "held_out_fold" not in samples:
        return values @ coef[default_position(samples)]
    positions = np.asarray(samples.get("nested_position", default_position(samples)))
    by_fold = coef[positions] + samples.fold_covariate_shift.values
    folds = samples.indexes["fold"].get_indexer(samples.held_out_fold.values)
    return np.vecdot(values, by_fold[folds])
