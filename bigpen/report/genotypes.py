"""The plots of a polygenic score: its weights along the genome, and the outcome by its deciles."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.inputs.spellings import chromosome_order, without_prefix
from bigpen.data.sample_table import as_text
from bigpen.families.registry import family_of
from bigpen.report.held_out import held_out_samples, sample_weights, source_of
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
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DECILES = 10
_LEAST_PER_DECILE = 5
_MOST_NAMED = 4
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
        source = source_of(dataset)
        caption = (
            f"The outcome by decile of the genetic score, in {source}. Bars are 95% intervals."
        )
        if _has_baseline(dataset):
            caption += " The score is the prediction, less that of the model without variants."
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
    samples = held_out_samples(dataset)
    score = _genetic_score(samples)
    # Samples with the same score stay together, so a score of few variants leaves deciles empty.
    deciles = np.searchsorted(np.quantile(score, np.arange(1, _DECILES) / _DECILES), score)
    weights = sample_weights(samples)
    amounts, exposures = (weights * values for values in _amounts_and_exposures(samples))
    totals = np.bincount(deciles, exposures, _DECILES)
    shown = np.flatnonzero(totals > 0)
    rates = np.bincount(deciles, amounts, _DECILES) / np.where(totals > 0, totals, 1)
    squares = np.bincount(deciles, (amounts - rates[deciles] * exposures) ** 2, _DECILES)
    errors = 1.96 * np.sqrt(squares[shown]) / totals[shown]
    family = family_of(dataset)
    assert family.mean_label is not None
    lowest, highest = family.mean_range
    below = np.minimum(errors, rates[shown] - lowest)
    above = np.minimum(errors, highest - rates[shown]).clip(0)
    ax.axhline(amounts.sum() / exposures.sum(), color=GREY, linewidth=1, label="all samples")
    ax.errorbar(shown + 1, rates[shown], [below, above], color=BLUE, fmt="o", linewidth=1)
    ax.set_xticks(range(1, _DECILES + 1))
    ax.legend(frameon=False, fontsize="small", loc="upper left")
    names = {role: label(name, 24) for role, name in dataset.attrs["outcome"].items()}
    per_exposure = " per unit of exposure" if family.is_count and "offset" in samples else ""
    frame(ax, "Decile of the genetic score", family.mean_label.format(**names) + per_exposure)


def _amounts_and_exposures(samples: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """What is plotted for a decile is the sum of the first over the sum of the second."""
    if family_of(samples).is_survival:
        start = samples.start.values if "start" in samples else 0
        return samples.event.values, samples.time.values - start
    if family_of(samples).is_count and "offset" in samples:
        return samples.y.values, np.exp(samples.offset.values)
    return samples.y.values, np.ones(samples.sizes["sample"])


def _has_baseline(dataset: xr.Dataset) -> bool:
    """Whether the predictions hold more than the variants and an intercept."""
    return bool(dataset.attrs["coding"]) or "offset" in dataset


def _has_genetic_score(samples: xr.Dataset) -> bool:
    if "held_out_link" not in samples and "training_link" not in samples:
        return False
    if "covariates_link" in samples:
        return True
    starts_empty = samples.lambda_.values[0] >= samples.attrs["lambda_max"] * (1 - 1e-9)
    # At λ_max a fold may have a variant already. Its weight is tiny, unless it is refitted.
    is_refitted = samples.attrs["settings"].get("relax", 1) < 1 and "held_out_fold" in samples
    return not _has_baseline(samples) or (starts_empty and not is_refitted)


def _genetic_score(samples: xr.Dataset) -> np.ndarray:
    """What the variants add to the prediction of the covariates alone, or else to that at λ_max."""
    link = samples["held_out_link" if "held_out_link" in samples else "training_link"].values
    score = pd.Series(np.array(samples.get("nested_link", link[default_position(samples)])))
    if _has_baseline(samples):
        score -= samples.covariates_link.values if "covariates_link" in samples else link[0]
    if "held_out_fold" in samples:  # each has its own intercept
        score -= score.groupby(samples.held_out_fold.values).transform("mean")
    return score.to_numpy()
