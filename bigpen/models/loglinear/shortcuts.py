"""Edges that only make up for the shrinkage of others.

If a is linked to b, and b to c, the penalty shrinks both links, and an edge from a to c then
predicts a little better. More observations make that edge weaker, but no less likely. It always
closes a cycle, so each edge on a cycle is tested: the selected terms are refitted with next to no
penalty, with and without those that hold both of its factors. If the edge is false,

    2n (loss without − loss with)

is about χ², with a degree of freedom for each coefficient that was taken out.
"""

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from bigpen.data.errors import examples
from bigpen.data.options import memory_budget
from bigpen.engine.device import Device
from bigpen.engine.threads import local_threads
from bigpen.models.loglinear.resampling import coefficients_at, design_of, terms_of
from bigpen.report.loglinear import edge_weights
from bigpen.solvers.loglinear.newton import TableSolver
from bigpen.solvers.loglinear.path import moments_of

# An edge was selected for looking real, so it has to pass a stricter level than 5%.
_LEVEL = 0.01
# The refits' λ, in units of a gradient's noise 1 / √n. Empty cells need some penalty.
_SLIGHT_PENALTY = 0.05
_TOL = 0.01


def doubtful_edges(dataset: xr.Dataset, device: Device) -> list[str]:
    """Those that fail the test at the 1se λ, whose graph is the one to claim edges from."""
    settings = dataset.attrs["settings"]
    is_sparse = settings["method"] != "ridge"
    if "index_1se" not in dataset.attrs or not is_sparse or settings["main_effects"] != "free":
        return []
    p_values = cycle_p_values(dataset, dataset.attrs["index_1se"], device)
    names = dataset.factor.values
    return [f"{names[a]}:{names[b]}" for (a, b), p in p_values.items() if p > _LEVEL]


def doubt(dataset: xr.Dataset) -> str | None:
    """What there is to say about a result's doubtful edges, if it has any."""
    if not (edges := dataset.attrs.get("doubtful_edges")):
        return None
    return (
        f"Do not claim {examples(edges, len(edges))} from the graph at the 1se λ: once the other "
        f"edges are fitted without shrinkage, p > {_LEVEL}."
    )


def cycle_p_values(
    dataset: xr.Dataset, position: int, device: Device
) -> dict[tuple[int, int], float]:
    """The likelihood-ratio test of each edge that lies on a cycle, by its factors' positions."""
    import networkx as nx

    graph = nx.from_numpy_array(edge_weights(dataset, position))
    graph.remove_edges_from(list(nx.bridges(graph)))
    if not graph.number_of_edges():
        return {}
    design, terms = design_of(dataset, device), terms_of(dataset)
    solver = TableSolver(design, terms, False, _TOL, local_threads(), memory_budget() // 2)
    counts = dataset.cell_count.values
    targets = moments_of(design, terms, dataset.cell_position.values, counts[None])
    lam = min(float(dataset.lambda_[position]), _SLIGHT_PENALTY / np.sqrt(counts.sum()))

    def refit(start: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, float]:
        fits = solver.solve(targets, lam, start[None], allowed[None])
        return fits.coef[0], float(fits.log_sum[0] - targets[0] @ fits.coef[0])

    shrunken = coefficients_at(dataset, position, terms)
    selected = terms.support(shrunken)
    coef, loss = refit(shrunken, selected)
    p_values = {}
    for a, b in graph.edges:
        pair = 1 << a | 1 << b
        has_edge = selected & (terms.masks & pair == pair)
        statistic = 2 * counts.sum() * (refit(coef, selected & ~has_edge)[1] - loss)
        freedom = np.diff(terms.starts)[has_edge].sum()
        p_values[a, b] = float(chdtrc(freedom, max(statistic, 0)))
    return p_values
