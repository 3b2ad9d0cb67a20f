"""Edges that only make up for the shrinkage of others.

If a is linked to b, and b to c, the penalty shrinks both links, and an edge from a to c then
predicts a little better. More observations make that edge weaker, but no less likely. It always
closes a cycle, so each edge on a cycle is tested: the selected terms are refitted with next to no
penalty, with and without those that hold both of its factors. If the edge is false,

    2n (loss without − loss with)

is about χ², with a degree of freedom for each coefficient that was taken out. With free main
effects, "level" fits its path again without the edges that fail, the shortcuts. The other methods
keep them, and call them doubtful.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from bigpen.data.errors import examples
from bigpen.data.progress import Progress
from bigpen.models.loglinear.datasets import coefficients_at, design_of, shape_of, terms_of
from bigpen.models.loglinear.resampling import VECTORS_PER_TABLE
from bigpen.solvers.loglinear.newton import TableSolver, Terms
from bigpen.solvers.loglinear.path import moments_of
from bigpen.solvers.loglinear.workers import Workers

Edge = tuple[int, int]  # the positions of two factors

# An edge was selected for looking real, so it has to pass a stricter level than 5%.
_LEVEL = 0.01
# A long chain has many shortcuts. So that the chance of keeping any stays near this, the k-th
# weakest edge has to pass it divided by k (Hochberg's procedure).
_FAMILY_LEVEL = 0.05
# The refits' λ, in units of a gradient's noise 1 / √n. Empty cells need some penalty.
_SLIGHT_PENALTY = 0.05
_TOL = 0.01


def doubtful_edges(dataset: xr.Dataset) -> list[str]:
    """Those that fail the test at the 1se λ, whose graph is the one to claim edges from."""
    settings = dataset.attrs["settings"]
    keeps_shortcuts = settings["method"] in ("l1", "relaxed") and settings["main_effects"] == "free"
    if "index_1se" not in dataset.attrs or not keeps_shortcuts:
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


def cycle_p_values(dataset: xr.Dataset, position: int) -> dict[Edge, float]:
    """The likelihood-ratio test of each edge of a result that lies on a cycle."""
    terms = terms_of(dataset)
    workers = Workers(math.prod(shape_of(dataset)), 8 * VECTORS_PER_TABLE * len(terms.positions))
    design = design_of(dataset, workers.device)
    solver = TableSolver(design, terms, is_ridge=False, tol=_TOL, spare_bytes=workers.task_bytes)
    tests = EdgeTests(solver, workers, dataset.cell_position.values, dataset.cell_count.values)
    coef, lam = coefficients_at(dataset, position, terms), float(dataset.lambda_[position])
    return tests.p_values(terms, coef, lam, _on_cycles(terms, coef))


@dataclass
class EdgeTests:
    """For one table, with these counts in the cells that are not empty."""

    solver: TableSolver
    workers: Workers
    cells: np.ndarray
    counts: np.ndarray
    needed: set[Edge] = field(default_factory=set)  # those that have passed
    failures: int = 0

    def shortcuts(self, terms: Terms, coef: np.ndarray, lam: float) -> dict[Edge, float]:
        """Those of the lasso's solution at λ, and those that then take their place."""
        found: dict[Edge, float] = {}
        while further := self._eliminate(terms, coef, lam):
            found |= further
            refit = self._refit(terms, coef, lam)
            ((coef, _),) = self.workers.map(_Refit.solve, refit, [~terms.holding(found)])
        return found

    def p_values(
        self, terms: Terms, coef: np.ndarray, lam: float, edges: list[Edge]
    ) -> dict[Edge, float]:
        """Of each edge, given the other terms that are nonzero in `coef`."""
        if not edges:
            return {}
        n, selected, p_values = self.counts.sum(), terms.support(coef), dict[Edge, float]()
        refit = self._refit(terms, coef, min(lam, _SLIGHT_PENALTY / np.sqrt(n)))
        ((unshrunken, loss),) = self.workers.map(_Refit.solve, refit, [selected])
        others = [selected & ~terms.holding([edge]) for edge in edges]
        solutions = self.workers.map(_Refit.solve, replace(refit, start=unshrunken), others)
        with Progress("Testing edges", len(edges), 0, "edge") as progress:
            for edge, allowed, (_, without) in zip(edges, others, solutions, strict=True):
                freedom = np.diff(terms.starts)[selected & ~allowed].sum()
                p_values[edge] = float(chdtrc(freedom, max(2 * n * (without - loss), 0)))
                progress.advance(1)
                line = partial("{} of {} edges".format, len(p_values), len(edges))
                progress.show(len(edges), line)
        return p_values

    def _eliminate(self, terms: Terms, coef: np.ndarray, lam: float) -> dict[Edge, float]:
        """Take out the edges that fail, the weakest first.

        Two edges may each fail beside the other, so each is tested again once another has gone.
        """
        found: dict[Edge, float] = {}
        edges = [edge for edge in _on_cycles(terms, coef) if edge not in self.needed]
        p_values = self.p_values(terms, coef, lam, edges)
        for edge in sorted(edges, key=lambda edge: -p_values[edge]):
            if edge not in _on_cycles(terms, coef):
                continue
            level = min(_LEVEL, _FAMILY_LEVEL / (self.failures + 1))
            if found and p_values[edge] > level:
                p_values |= self.p_values(terms, coef, lam, [edge])
            if p_values[edge] > level:
                found[edge] = p_values[edge]
                self.failures += 1
                coef = np.where(terms.spread(terms.holding([edge])), 0.0, coef)
            else:
                self.needed.add(edge)
        return found

    def _refit(self, terms: Terms, start: np.ndarray, lam: float) -> "_Refit":
        solver = replace(self.solver, terms=terms, tol=_TOL)
        return _Refit(solver, self.cells, self.counts, start=start, lam=lam)


def _on_cycles(terms: Terms, coef: np.ndarray) -> list[Edge]:
    import networkx as nx

    graph = nx.Graph()
    for mask in terms.masks[terms.norms(coef) > 0].tolist():
        graph.add_edges_from(
            combinations([k for k in range(mask.bit_length()) if mask >> k & 1], 2)
        )
    graph.remove_edges_from(list(nx.bridges(graph)))
    return sorted((min(edge), max(edge)) for edge in graph.edges)


@dataclass(frozen=True)
class _Refit:
    solver: TableSolver
    cells: np.ndarray
    counts: np.ndarray
    start: np.ndarray
    lam: float

    def solve(self, allowed: np.ndarray) -> tuple[np.ndarray, float]:
        """The coefficients and the loss, with these terms alone."""
        solver = self.solver
        targets = moments_of(solver.design, solver.terms, self.cells, self.counts[None])
        solutions = solver.solve(targets, self.lam, self.start[None], allowed[None])
        return solutions.coef[0], float(solutions.log_sum[0] - targets[0] @ solutions.coef[0])
