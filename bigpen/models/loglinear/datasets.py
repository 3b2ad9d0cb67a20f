"""A table and its models as a result's dataset, and back as the solvers' arrays."""

import numpy as np
import xarray as xr

from bigpen.engine.blocks.contrasts import Contrasts
from bigpen.engine.device import Device
from bigpen.models.loglinear.checks import estimable_cells
from bigpen.solvers.loglinear.newton import Terms


def table_dataset(
    table: xr.DataArray,
    cells: np.ndarray,
    terms: Terms,
    is_listed: np.ndarray,
    coef: xr.Variable,
) -> xr.Dataset:
    """`cells` are those that are not empty. `coef` is (model, active), for the listed terms."""
    sizes, models = np.diff(terms.starts)[is_listed], coef.dims[0]
    norms = np.sqrt(np.add.reduceat(coef.values**2, np.cumsum(sizes) - sizes, axis=1))
    has_factor = terms.masks[is_listed, None] >> np.arange(table.ndim) & 1 == 1
    variables = {
        "n_features": (models, np.count_nonzero(norms, axis=1)),
        "coef": coef,
        "active_position": ("active", terms.positions[terms.spread(is_listed)]),
        "term_norm": ((models, "term"), norms),
        "term_size": ("term", sizes),
        "term_factors": (("term", "factor"), has_factor),
        "cell_position": ("cell", cells),
        "cell_count": ("cell", table.values.ravel()[cells]),
    }
    if len(structural := np.flatnonzero(np.isnan(table.values))):
        variables["structural_position"] = "structural", structural
        variables["is_estimable"] = "structural", estimable_cells(table, structural, terms.free > 0)
    coords = {"factor": np.array(table.dims, object)}
    coords |= {f"levels_{k}": table[dim].values for k, dim in enumerate(table.dims)}
    return xr.Dataset(variables, coords)


def highest_order(table: xr.DataArray, max_order: int | None, chooses_order: bool) -> int:
    """The most factors in a term."""
    highest = min(max_order or table.ndim, table.ndim)
    is_saturated = max(table.shape) == 2 and highest == table.ndim > 1
    if chooses_order and is_saturated and np.isnan(table.values).any():
        # Beside a structural zero, the lower terms already fit the other cells exactly. So this one
        # could only stand in for them, and would spoil the estimates.
        return highest - 1
    return highest


def shape_of(dataset: xr.Dataset) -> tuple[int, ...]:
    return tuple(dataset.sizes[f"levels_{k}"] for k in range(dataset.sizes["factor"]))


def design_of(dataset: xr.Dataset, device: Device) -> Contrasts:
    """The design of a result's table."""
    structural = dataset.structural_position.values if "structural_position" in dataset else None
    return Contrasts(shape_of(dataset), device, structural)


def terms_of(dataset: xr.Dataset) -> Terms:
    """The terms that a result's path could choose from."""
    is_free = dataset.attrs["settings"]["main_effects"] == "free"
    left_out = [(first, second) for first, second, _ in dataset.attrs.get("shortcuts", [])]
    return Terms.of(shape_of(dataset), dataset.attrs["order"], is_free).without(left_out)


def coefficients_at(dataset: xr.Dataset, position: int, terms: Terms) -> np.ndarray:
    """A result's coefficients at one λ, with a zero for each of the terms' others."""
    coef = np.zeros(np.prod(shape_of(dataset)))
    coef[dataset.active_position.values] = dataset.coef.values[position]
    return coef[terms.positions]
