"""Folds and bootstrap samples of a table's observations."""

import numpy as np
import xarray as xr

from bigpen.data.errors import ConvergenceWarning, InputError, warn
from bigpen.data.options import memory_budget
from bigpen.data.sample_table import as_text
from bigpen.engine.blocks.contrasts import Contrasts
from bigpen.engine.device import Device
from bigpen.engine.threads import local_threads
from bigpen.solvers.loglinear.newton import TableSolver, Terms
from bigpen.solvers.loglinear.path import draw_folds, moments_of

# A table in progress holds about this many vectors with an entry for each coefficient.
VECTORS_PER_FIT = 12


def observed_cells(table: xr.DataArray, folds: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells that are not empty, and their counts in each fold."""
    cells = np.flatnonzero(table.values > 0)
    # Sorted by their labels, so that no draw depends on the order of levels or factors.
    places = dict(zip(table.dims, np.unravel_index(cells, table.shape), strict=True))
    cells = cells[
        np.lexsort(
            [np.array(as_text(table[dim].values))[places[dim]] for dim in sorted(places, key=str)]
        )
    ]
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


def shape_of(dataset: xr.Dataset) -> tuple[int, ...]:
    return tuple(dataset.sizes[f"levels_{k}"] for k in range(dataset.sizes["factor"]))


def design_of(dataset: xr.Dataset, device: Device) -> Contrasts:
    """The design of a result's table."""
    structural = dataset.structural_position.values if "structural_position" in dataset else None
    return Contrasts(shape_of(dataset), device, structural)


def terms_of(dataset: xr.Dataset) -> Terms:
    """The terms that a result's path could choose from."""
    is_free = dataset.attrs["settings"]["main_effects"] == "free"
    return Terms.of(shape_of(dataset), dataset.attrs["order"], is_free)


def coefficients_at(dataset: xr.Dataset, position: int, terms: Terms) -> np.ndarray:
    """A result's coefficients at one λ, with a zero for each of the terms' others."""
    coef = np.zeros(np.prod(shape_of(dataset)))
    coef[dataset.active_position.values] = dataset.coef.values[position]
    return coef[terms.positions]


def can_resample(dataset: xr.Dataset) -> bool:
    """A ridge has every edge in every resample, and only whole counts are observations."""
    settings = dataset.attrs["settings"]
    is_whole = not (dataset.cell_count.values % 1).any()
    return bool(settings.get("resamples")) and settings["method"] != "ridge" and is_whole


def edge_frequency(dataset: xr.Dataset, position: int, device: Device) -> np.ndarray:
    """The (factor, factor) shares of bootstrap samples whose graph has the edge.

    Each is fitted with the result's order and φ, at the λ of `position`.
    """
    attrs, settings = dataset.attrs, dataset.attrs["settings"]
    design, factors = design_of(dataset, device), dataset.sizes["factor"]
    frequency = np.zeros((factors, factors))
    if attrs["order"] == 1:
        return frequency
    terms = terms_of(dataset)
    # Half of the budget is for a batch's vectors, and half for its tables.
    room = memory_budget() // 2
    batch = max(1, room // (8 * (VECTORS_PER_FIT * len(terms.positions) + dataset.sizes["cell"])))
    solver = TableSolver(design, terms, False, settings["tol"], local_threads(), room)
    start = coefficients_at(dataset, position, terms)
    lam, counts = float(dataset.lambda_[position]), dataset.cell_count.values
    has_factor = terms.masks[:, None] >> np.arange(factors) & 1
    rng, resamples, missed = np.random.default_rng(settings["seed"]), settings["resamples"], 0
    for done in range(0, resamples, batch):
        size = min(batch, resamples - done)
        tables = rng.multinomial(int(counts.sum()), counts / counts.sum(), size)
        targets = moments_of(design, terms, dataset.cell_position.values, tables)
        everything = np.ones((size, len(terms.masks)), bool)
        fits = solver.solve(targets, lam, np.tile(start, (size, 1)), everything)
        if attrs["relaxation"] < 1:
            support = terms.support(fits.coef)
            fits = solver.solve(targets, attrs["relaxation"] * lam, fits.coef, support)
        missed += int(np.sum(~(fits.kkt <= settings["tol"])))
        for is_nonzero in terms.norms(fits.coef) > 0:
            frequency += has_factor[is_nonzero].T @ has_factor[is_nonzero] > 0
    if missed:
        warn(
            f"{missed} of {resamples} resamples missed tol={settings['tol']:g} at λ = {lam:.4g}, "
            "so the edges' frequencies are approximate. A larger tol avoids this.",
            ConvergenceWarning,
        )
    np.fill_diagonal(frequency, 0)
    return frequency / resamples
