"""Plots of log-linear models: the graph, and the coefficients of several libraries."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.report.page import Plot
from bigpen.report.style import BLUE, DARK, PALETTE, default_position, frame, label

if TYPE_CHECKING:
    import networkx as nx
    from matplotlib.axes import Axes

_MOST_TERMS = 25


def term_names(dataset: xr.Dataset, terms: np.ndarray | slice = slice(None)) -> list[str]:
    factors = dataset.factor.values
    return [":".join(factors[own]) for own in dataset.term_factors.values[terms]]


def signed(dataset: xr.Dataset, otherwise: np.ndarray | float) -> np.ndarray:
    """By (λ, term): the coefficient of a term that has only one."""
    sizes = dataset.term_size.values
    return np.where(sizes == 1, dataset.coef.values[:, np.cumsum(sizes) - sizes], otherwise)


def dependence_graph(dataset: xr.Dataset, position: int) -> "nx.Graph":
    import networkx as nx

    has, factors = dataset.term_factors.values, dataset.factor.values.tolist()
    weights, graph = np.sqrt(has.T * dataset.term_norm.values[position] ** 2 @ has), nx.Graph()
    graph.add_nodes_from(factors)
    graph.add_weighted_edges_from(
        (factors[i], factors[j], float(weights[i, j])) for i, j in np.argwhere(np.triu(weights, 1))
    )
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
    graph = dependence_graph(dataset, default_position(dataset))
    angles = np.pi / 2 - 2 * np.pi * np.arange(len(graph)) / len(graph)
    places = dict(zip(graph, np.column_stack([1.4 * np.cos(angles), np.sin(angles)]), strict=True))
    heaviest = max((weight for *_, weight in graph.edges(data="weight")), default=1)
    for first, second, weight in graph.edges(data="weight"):
        share = weight / heaviest
        ax.plot(
            *zip(places[first], places[second], strict=True),
            color=BLUE,
            linewidth=0.3 + 7 * share,
            alpha=0.35 + 0.6 * share,
        )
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
    ax.set(xlim=(-1.8, 1.8), ylim=(-1.2, 1.2))
    ax.set_axis_off()


def draw_library_graph(library: str, dataset: xr.Dataset, ax: "Axes") -> None:
    draw_graph(library_datasets(dataset)[library], ax)
    ax.set_title(label(library), fontsize="medium")


def draw_side_by_side(dataset: xr.Dataset, ax: "Axes") -> None:
    columns = {
        library: pd.Series(
            signed(part, part.term_norm.values)[default_position(part)], term_names(part), float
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


GRAPH = Plot(
    draw_graph,
    "Factors without an edge are independent given the rest. Edges are as thick as their "
    "coefficients.",
)
SIDE_BY_SIDE = Plot(
    draw_side_by_side,
    "The largest terms in each library. A term of several contrasts shows their norm.",
)
