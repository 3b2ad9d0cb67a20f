"""Edges that only make up for the shrinkage of others.

If a is linked to b, and b to c, the penalty shrinks both links, and an edge from a to c then
predicts a little better. More observations make that edge weaker, but no less likely. It always
closes a cycle, so each edge on a cycle is tested: the selected terms are refitted with next to no
penalty, with and without those that hold both of its factors. If the edge is false,

    2n (loss without − loss with)

is about χ², with a degree of freedom for each coefficient that was taken out.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from bigpen.data.errors import examples
from bigpen.data.progress import Progress
from bigpen.models.loglinear.resampling import (
    VECTORS_PER_FIT,
    coefficients_at,
    design_of,
    shape_of,
    terms_of,
)
from bigpen.report.loglinear import edge_weights
from bigpen.solvers.loglinear.newton import TableSolver
from bigpen.solvers.loglinear.path import moments_of
from bigpen.solvers.loglinear.workers import Workers

# An edge was selected for looking real, so it has to pass a stricter level than 5%.
_LEVEL = 0.01
# The refits' λ, in units of a gradient's noise 1 / √n. Empty cells need some penalty.
_SLIGHT_PENALTY = 0.05
_TOL = 0.01


def doubtful_edges(dataset: xr.Dataset) -> list[str]:
    """Those that fail the test at the 1se λ, whose graph is the one to claim edges from."""
    settings = dataset.attrs["settings"]
    is_sparse = settings["method"] != "ridge"
    if "index_1se" not in dataset.attrs or not is_sparse or settings["main_effects"] != "free":
        return []
    p_values = cycle_p_values(dataset, dataset.attrs["index_1se"])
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


def cycle_p_values(dataset: xr.Dataset, position: int) -> dict[tuple[int, int], float]:
    """The likelihood-ratio test of each edge that lies on a cycle, by its factors' positions."""
    import networkx as nx

    graph = nx.from_numpy_array(edge_weights(dataset, position))
    graph.remove_edges_from(list(nx.bridges(graph)))
    if not graph.number_of_edges():
        return {}
    terms, counts = terms_of(dataset), dataset.cell_count.values
    workers = Workers(math.prod(shape_of(dataset)), 8 * VECTORS_PER_FIT * len(terms.positions))
    design = design_of(dataset, workers.device)
    refit = _Unshrunken(
        solver=TableSolver(design, terms, False, _TOL, workers.task_bytes),
        cells=dataset.cell_position.values,
        counts=counts,
        start=coefficients_at(dataset, position, terms),
        lam=min(float(dataset.lambda_[position]), _SLIGHT_PENALTY / np.sqrt(counts.sum())),
    )
    selected, edges = terms.support(refit.start), list(graph.edges)
    ((coef, loss),) = workers.map(_Unshrunken.fit, refit, [selected])
    pairs = [1 << a | 1 << b for a, b in edges]
    others = [selected & (terms.masks & pair != pair) for pair in pairs]
    fits, p_values = workers.map(_Unshrunken.fit, replace(refit, start=coef), others), {}
    with Progress("Testing edges", len(edges), 0, "edge") as progress:
        for edge, allowed, (_, without) in zip(edges, others, fits, strict=True):
            freedom = np.diff(terms.starts)[selected & ~allowed].sum()
            p_values[edge] = float(chdtrc(freedom, max(2 * counts.sum() * (without - loss), 0)))
            progress.advance(1)
            progress.show(len(edges), partial("{} of {} edges".format, len(p_values), len(edges)))
    return p_values


@dataclass(frozen=True)
class _Unshrunken:
    solver: TableSolver
    cells: np.ndarray
    counts: np.ndarray
    start: np.ndarray
    lam: float

    def fit(self, allowed: np.ndarray) -> tuple[np.ndarray, float]:
        """The coefficients and the loss, with these terms alone."""
        solver = self.solver
        targets = moments_of(solver.design, solver.terms, self.cells, self.counts[None])
        fits = solver.solve(targets, self.lam, self.start[None], allowed[None])
        return fits.coef[0], float(fits.log_sum[0] - targets[0] @ fits.coef[0])
