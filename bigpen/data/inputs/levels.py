"""Categories as coordinates: plain values, with their levels in an attribute.

xarray can hold a pandas Categorical, but can neither write one to a file nor use ``.str`` on it.
"""

import json

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.sample_table import Column

# JSON text, since that is the one kind of attribute that every file format keeps.
_LEVELS = "bigpen_levels"


def plain_factor(dim: str, factor: pd.Categorical) -> xr.Variable:
    """A coordinate from which `coordinate_values` gets the categorical back."""
    if not all(isinstance(level, str | int | float) for level in factor.categories.tolist()):
        factor = factor.rename_categories(str)  # intervals and dates
    values = np.asarray(factor)
    facts = {
        "levels": factor.categories.tolist(),
        "ordered": bool(factor.ordered),
        "kind": _kind(values),
    }
    return xr.Variable(dim, values, {_LEVELS: json.dumps(facts)})


def coordinate_values(coordinate: xr.DataArray) -> Column:
    """The values, as a pandas Categorical if they have levels."""
    values = coordinate.values
    if isinstance(coordinate.dtype, pd.CategoricalDtype):
        return pd.Categorical(values, dtype=coordinate.dtype)
    if _LEVELS not in coordinate.attrs:
        return values
    facts = json.loads(coordinate.attrs[_LEVELS])
    # xarray passes attributes on to what is computed, such as X.dose.astype(float) or X.arm == "a".
    if facts["kind"] != _kind(values):
        return values
    dtype = pd.CategoricalDtype(facts["levels"], facts["ordered"])
    cells = values.astype(object)
    codes = dtype.categories.astype(object).get_indexer(pd.Index(cells, dtype=object))
    others = cells[(codes < 0) & ~pd.isna(cells)]
    if any(cell != "" for cell in others):  # xarray writes missing text as empty
        return values
    return pd.Categorical.from_codes(codes, dtype=dtype)


def _kind(values: np.ndarray) -> str:
    return values.dtype.kind if values.dtype.kind in "biuf" else "text"
