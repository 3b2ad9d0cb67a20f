"""Plots of log-linear models: the graph, its edges' support, and several libraries' terms."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.report.page import Plot
from bigpen.report.style import (
    BLUE,
    DARK,
    GREY,
    PALETTE,
    RED,
    default_position,
    frame,
    label,
    name_rows,
)

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes

_MOST_TERMS, _MOST_PAIRS, _MOST_DRAWS = 25, 20, 200
# An edge is dashed if a smaller share of the resamples, or of the posterior, has it.
STEADY = 0.9
_MOST_LABELS = 12  # more would cover each other
_SIGNS = {
    1: (RED, "+ odds ratio above 1"),
    -1: (BLUE, "− odds ratio below 1"),
    0: (DARK, "no single sign"),
}


def term_names(dataset: xr.Dataset, terms: np.ndarray | slice = slice(None)) -> list[str]:
    factors = dataset.factor.values
    return [":".join(factors[own]) for own in dataset.term_factors.values[terms]]


def signed(dataset: xr.Dataset, otherwise: np.ndarray | float) -> np.ndarray:
    """By (λ, term): the coefficient of a term that has only one."""
    sizes = dataset.term_size.values
    return np.where(sizes == 1, dataset.coef.values[:, np.cumsum(sizes) - sizes], otherwise)


def stored_frequency(dataset: xr.Dataset, position: int) -> np.ndarray | None:
    """The (factor, factor) shares of resamples with the edge, if the fit resampled at this λ."""
    resampled = list(dataset.resampled_position.values) if "edge_frequency" in dataset else []
    if position not in resampled:
        return None
    return dataset.edge_frequency.values[resampled.index(position)]


def edge_weights(dataset: xr.Dataset, position: int) -> np.ndarray:
    """Above the diagonal, the norm of the coefficients of all terms that have both factors."""
    has = dataset.term_factors.values
    return np.triu(np.sqrt(has.T * dataset.term_norm.values[position] ** 2 @ has), 1)


def edge_inclusion(dataset: xr.Dataset) -> np.ndarray:
    """By (factor, factor): the posterior probability of an edge, which is that of its pair."""
    has = dataset.term_factors.values
    return has.T * np.where(has.sum(axis=1) == 2, dataset.inclusion.values, 0) @ has


def shown_position(dataset: xr.Dataset) -> int:
    """A posterior has one model, of the terms that are more probable than not."""
    return 0 if "inclusion" in dataset else default_position(dataset)


def claimed_position(dataset: xr.Dataset) -> int:
    """The λ whose edges may be claimed, unless a report was asked for another."""
    attrs = dataset.attrs
    return int(attrs.get("index_shown", attrs.get("index_1se", shown_position(dataset))))


def edge_signs(dataset: xr.Dataset, position: int) -> np.ndarray:
    """By (factor, factor): the sign of the odds ratio, or 0 unless it has only one.

    For binary factors, the pair's own coefficient has to outweigh those of all larger terms.
    """
    has, norms = dataset.term_factors.values, dataset.term_norm.values[position]
    is_pair, is_binary = has.sum(axis=1) == 2, dataset.term_size.values == 1
    own = has.T * (is_pair * signed(dataset, 0.0)[position]) @ has
    larger = has.T * (~is_pair * norms) @ has
    has_contrasts = has.T * (~is_binary * norms) @ has > 0
    return np.where((abs(own) > larger) & ~has_contrasts, np.sign(own), 0).astype(int)


def dependence_graph(dataset: xr.Dataset, position: int) -> "nx.Graph":
    import networkx as nx

    factors, graph = dataset.factor.values.tolist(), nx.Graph()
    weights, frequency = edge_weights(dataset, position), stored_frequency(dataset, position)
    inclusion = edge_inclusion(dataset) if "inclusion" in dataset else None
    graph.add_nodes_from(factors)
    for i, j in np.argwhere(weights):
        graph.add_edge(factors[i], factors[j], weight=float(weights[i, j]))
        if frequency is not None:
            graph.edges[factors[i], factors[j]]["frequency"] = float(frequency[i, j])
        if inclusion is not None:
            graph.edges[factors[i], factors[j]]["inclusion"] = float(inclusion[i, j])
    return graph


def library_datasets(dataset: xr.Dataset) -> dict[str, xr.Dataset]:
    """Take apart the dataset of a fit with ``by``."""
    parts = {}
    for k, (library, attrs) in enumerate(
        zip(dataset.attrs["libraries"], dataset.attrs["parts"], strict=True)
    ):
        part = dataset[[name for name in dataset.variables if str(name).startswith(f"by{k}_")]]
        part = part.rename(
            {name: str(name).removeprefix(f"by{k}_") for name in {*part.variables, *part.dims}}
        )
        parts[library] = part.drop_attrs(deep=False).assign_attrs(attrs)
    return parts


def draw_graph(dataset: xr.Dataset, ax: "Axes") -> None:
    from matplotlib.lines import Line2D

    position = claimed_position(dataset)
    graph, signs = dependence_graph(dataset, position), edge_signs(dataset, position)
    factors, seen = list(graph), set()
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(graph)) / len(graph)
    places = dict(zip(graph, np.column_stack([1.4 * np.cos(angles), np.sin(angles)]), strict=True))
    heaviest = max((weight for *_, weight in graph.edges(data="weight")), default=1)
    for first, second, edge in graph.edges(data=True):
        share, frequency = edge["weight"] / heaviest, edge.get("inclusion", edge.get("frequency"))
        sign = signs[factors.index(first), factors.index(second)]
        seen.add(sign)
        ax.plot(
            *zip(places[first], places[second], strict=True),
            color=_SIGNS[sign][0],
            linewidth=0.5 + 7 * share,
            alpha=0.35 + 0.6 * share,
            linestyle="--" if frequency is not None and frequency < STEADY else "-",
        )
        if frequency is not None and len(graph.edges) <= _MOST_LABELS:
            # Off the middle, where opposite edges cross.
            x, y = 0.58 * places[first] + 0.42 * places[second]
            plate = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
            ax.text(x, y, f"{frequency:.0%}", ha="center", va="center", bbox=plate, size="x-small")
    box = {"boxstyle": "round,pad=0.35", "facecolor": "white", "edgecolor": DARK}
    for name, (x, y) in places.items():
        ax.text(
            x,
            y,
            label(name, 18),
            ha="center",
            va="center",
            bbox=box,
            fontsize="medium" if len(graph) < 13 else "x-small",
        )
    ax.set(xlim=(-1.8, 1.8), ylim=(-1.4, 1.2))
    keys = [
        Line2D([], [], color=c, label=name) for sign, (c, name) in _SIGNS.items() if sign in seen
    ]
    if keys:
        ax.legend(handles=keys, frameon=False, ncols=3, loc="lower center", fontsize="x-small")
    ax.set_axis_off()


def draw_frequencies(dataset: xr.Dataset, ax: "Axes") -> None:
    position = int(dataset.attrs.get("index_best", dataset.sizes["lambda_"] - 1))
    factors = dataset.factor.values
    pairs = np.triu_indices(len(factors), 1)
    frequency = stored_frequency(dataset, position)
    assert frequency is not None
    simpler = stored_frequency(dataset, dataset.attrs.get("index_1se", position))
    assert simpler is not None
    weights = edge_weights(dataset, position)[pairs]
    order = np.lexsort((-weights, -simpler[pairs], -frequency[pairs]))[:_MOST_PAIRS]
    rows, is_edge = np.arange(len(order)), weights[order] > 0
    for shown, colour, name in (is_edge, BLUE, "an edge"), (~is_edge, GREY, "not an edge"):
        if shown.any():
            ax.barh(rows[shown], frequency[pairs][order][shown], color=colour, label=name)
    if "index_1se" in dataset.attrs:
        ax.plot(simpler[pairs][order], rows, "o", color=RED, clip_on=False, label="at the 1se λ")
    names = [f"{label(factors[i], 18)} – {label(factors[j], 18)}" for i, j in np.c_[pairs][order]]
    ax.set_yticks(rows, names, fontsize="small")
    ax.set(xlim=(0, 1), ylim=(max(len(order), 6) - 0.4, -0.6))
    ax.xaxis.set_major_formatter("{x:.0%}")
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    frame(ax, "Share of resamples with the edge", "")


def draw_inclusion(dataset: xr.Dataset, ax: "Axes") -> None:
    inclusion, orders = dataset.inclusion.values, dataset.term_factors.values.sum(axis=1)
    terms = np.lexsort((orders, -inclusion))
    terms = terms[orders[terms] > 1][:_MOST_TERMS]
    ax.barh(
        range(len(terms)),
        inclusion[terms],
        xerr=2 * dataset.inclusion_error.values[terms],
        color=np.where(dataset.term_norm.values[0, terms] > 0, BLUE, GREY).tolist(),
        error_kw={"ecolor": DARK, "linewidth": 0.8},
    )
    ax.axvline(STEADY, color=DARK, linestyle="--", linewidth=1)
    name_rows(ax, term_names(dataset, terms))
    ax.set_xlim(0, 1)
    ax.xaxis.set_major_formatter("{x:.0%}")
    frame(ax, "Posterior probability of the term", "")


def draw_chains(dataset: xr.Dataset, ax: "Axes") -> None:
    values = dataset.log_likelihood.values
    draws = np.arange(0, values.shape[1], -(-values.shape[1] // _MOST_DRAWS))
    for number, (own, colour) in enumerate(zip(values, PALETTE, strict=False), 1):
        ax.plot(draws, own[draws], color=colour, linewidth=0.6, alpha=0.8, label=f"chain {number}")
    ax.legend(frameon=False, fontsize="small", ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    frame(ax, "Draw", "Log-likelihood")


def draw_library_graph(library: str, dataset: xr.Dataset, ax: "Axes") -> None:
    draw_graph(library_datasets(dataset)[library], ax)
    ax.set_title(label(library), fontsize="medium")


def draw_side_by_side(dataset: xr.Dataset, ax: "Axes") -> None:
    columns = {
        library: pd.Series(
            signed(part, part.term_norm.values)[shown_position(part)], term_names(part), float
        )
        for library, part in library_datasets(dataset).items()
    }
    table = pd.concat(columns, axis=1).fillna(0)
    largest = table.abs().max(axis=1).nlargest(_MOST_TERMS)
    table = table.loc[sorted(largest.index[largest > 0], key=lambda term: (term.count(":"), term))]
    width = 0.8 / len(columns)
    for k, (library, values) in enumerate(table.items()):
        places = np.arange(len(table)) - 0.4 + (k + 0.5) * width
        ax.bar(places, values, width, color=PALETTE[k % len(PALETTE)], label=label(library))
    ax.set_xticks(
        range(len(table)),
        [label(term, 30) for term in table.index],
        rotation=60,
        ha="right",
        rotation_mode="anchor",
        fontsize="small",
    )
    ax.axhline(0, color=DARK, linewidth=0.8)
    ax.legend(frameon=False, fontsize="small", title=label(dataset.attrs["by"]))
    frame(ax, "", "Coefficient")


def graph_caption(dataset: xr.Dataset) -> str:
    if "inclusion" in dataset:
        return (
            "The edges that are more probable than not. A missing edge is no proof of independence."
            f" Edges are as thick as their coefficients, and dashed under {STEADY:.0%}."
        )
    position = claimed_position(dataset)
    which = f"λ = {dataset.lambda_.values[position]:.4g}"
    if position == dataset.attrs.get("index_1se"):
        which = f"the 1se {which}, whose edges may be claimed unless they are doubtful"
    return (
        f"The graph at {which}. A missing edge is no proof of independence. Edges are as thick as "
        f"their coefficients, and dashed if under {STEADY:.0%} of the resamples have them."
    )


FREQUENCIES = Plot(
    draw_frequencies,
    "The pairs of factors that are most often joined when the observations are resampled. The "
    "bars are at the best λ, or else at the last.",
)
INCLUSION = Plot(
    draw_inclusion,
    "The most probable interactions, with two Monte Carlo errors. The blue ones are in the graph, "
    "and those beyond the dashed line may be claimed.",
    size=(6.0, 5.0),
)
CHAINS = Plot(
    draw_chains,
    "The chains after their warm-up. They should cover the same band, without a trend.",
    is_diagnostic=True,
)
SIDE_BY_SIDE = Plot(
    draw_side_by_side,
    "The largest terms in each library. A term of several contrasts shows their norm.",
)
