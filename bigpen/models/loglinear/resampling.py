"""Folds and bootstrap samples of a table's observations."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import ConvergenceWarning, InputError, warn
from bigpen.data.options import memory_budget
from bigpen.data.progress import Progress
from bigpen.data.sample_table import as_text
from bigpen.models.loglinear.datasets import coefficients_at, design_of, shape_of, terms_of
from bigpen.solvers.loglinear.newton import TableSolver
from bigpen.solvers.loglinear.path import draw_folds, moments_of
from bigpen.solvers.loglinear.workers import Workers

# A table in progress holds about this many vectors with an entry for each coefficient.
VECTORS_PER_TABLE = 12


def observed_cells(table: xr.DataArray, folds: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells that are not empty, and their counts in each fold."""
    cells = np.flatnonzero(table.values > 0)
    # Sorted by their labels, so that no draw depends on the order of the levels, nor on the order
    # or the names of the factors.
    places = np.unravel_index(cells, table.shape)
    labels = [
        np.array(as_text(table[dim].values))[own]
        for dim, own in zip(table.dims, places, strict=True)
    ]
    labels.sort(key=partial(_profile, table.values.ravel()[cells]), reverse=True)
    cells = cells[np.lexsort(labels)]
    if not folds:
        return cells, np.empty((0, len(cells)))
    counts = table.values.ravel()[cells]
    if (counts % 1).any():
        raise InputError('Cross-validation needs whole counts. Pass cv=None and method="l1".')
    if counts.sum() < folds:
        raise InputError(
            f"cv={folds} needs at least {folds} observations, but there are {counts.sum():g}."
        )
    return cells, draw_folds(counts, folds, seed)


def _profile(counts: np.ndarray, labels: np.ndarray) -> list[tuple[float, float]]:
    """What tells factors apart, whatever they are called: two sums for each of their levels."""
    codes = pd.factorize(labels)[0]
    return sorted(zip(np.bincount(codes, counts), np.bincount(codes, counts**2), strict=True))


def without_unseen_levels(
    tests: np.ndarray, training: np.ndarray, cells: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """The held-out counts, less those at a level that the fold's training counts lack.

    Free main effects give such a level no probability, so it would make every score infinite.
    """
    tests = tests.copy()
    for places in np.unravel_index(cells, shape):
        for test, counts in zip(tests, training, strict=True):
            test[np.bincount(places, counts)[places] == 0] = 0
    if len(tests) and not tests.any():
        raise InputError(
            "Every held-out observation has a level that the others lack. Leave out any factor "
            "that is an ID with factors=, or merge levels."
        )
    return tests


def can_resample(dataset: xr.Dataset) -> bool:
    """A ridge has every edge in every resample, and only whole counts are observations."""
    settings = dataset.attrs["settings"]
    is_whole = not (dataset.cell_count.values % 1).any()
    return bool(settings.get("resamples")) and settings["method"] != "ridge" and is_whole


@dataclass(frozen=True)
class _Refit:
    """A result's model at one λ, for other counts in the same cells."""

    solver: TableSolver
    cells: np.ndarray
    start: np.ndarray
    lam: float
    relaxation: float

    def edges(self, tables: np.ndarray) -> tuple[np.ndarray, int, int]:
        """How many of the tables have each edge, how many missed the tolerance, and all of them."""
        solver, terms, count = self.solver, self.solver.terms, len(tables)
        targets = moments_of(solver.design, terms, self.cells, tables)
        everything = np.ones((count, len(terms.masks)), bool)
        solutions = solver.solve(targets, self.lam, np.tile(self.start, (count, 1)), everything)
        if self.relaxation < 1:
            support = terms.support(solutions.coef)
            solutions = solver.solve(targets, self.relaxation * self.lam, solutions.coef, support)
        factors = np.arange(len(solver.design.levels))
        edges = np.zeros((len(factors), len(factors)))
        for is_nonzero in terms.norms(solutions.coef) > 0:
            has_factor = terms.masks[is_nonzero, None] >> factors & 1
            edges += has_factor.T @ has_factor > 0
        return edges, int(np.sum(~(solutions.kkt <= solver.tol))), count


def edge_frequency(dataset: xr.Dataset, position: int) -> np.ndarray:
    """The (factor, factor) shares of bootstrap samples whose graph has the edge.

    Each is fitted with the result's order and φ, at the λ of `position`. They are drawn here, so
    they do not depend on the workers.
    """
    attrs, settings = dataset.attrs, dataset.attrs["settings"]
    frequency = np.zeros((dataset.sizes["factor"],) * 2)
    if attrs["order"] == 1:
        return frequency
    terms, resamples = terms_of(dataset), settings["resamples"]
    # At most half of the budget is for a batch's vectors, and the rest for its tables.
    each = 8 * (VECTORS_PER_TABLE * len(terms.positions) + dataset.sizes["cell"])
    batch = min(resamples, max(1, memory_budget() // 2 // each))
    workers = Workers(math.prod(shape_of(dataset)), batch * each)
    design = design_of(dataset, workers.device)
    lam, counts = float(dataset.lambda_[position]), dataset.cell_count.values
    refit = _Refit(
        solver=TableSolver(design, terms, False, settings["tol"], workers.task_bytes),
        cells=dataset.cell_position.values,
        start=coefficients_at(dataset, position, terms),
        lam=lam,
        relaxation=attrs["relaxation"],
    )
    rng, done, missed = np.random.default_rng(settings["seed"]), 0, 0
    with Progress("Resampling", resamples, 0, "table") as progress:
        while size := min(batch, resamples - done):
            tables = rng.multinomial(int(counts.sum()), counts / counts.sum(), size)
            parts = [tables[rows] for rows in workers.groups(size)]
            for edges, own_missed, count in workers.map(_Refit.edges, refit, parts):
                frequency += edges
                missed += own_missed
                done += count
                progress.advance(count)
                progress.show(resamples, partial("{} of {} resamples".format, done, resamples))
    if missed:
        warn(
            f"{missed} of {resamples} resamples missed tol={settings['tol']:g} at λ = {lam:.4g}, "
            "so the edges' frequencies are approximate. A larger tol avoids this.",
            ConvergenceWarning,
        )
    np.fill_diagonal(frequency, 0)
    return frequency / resamples
