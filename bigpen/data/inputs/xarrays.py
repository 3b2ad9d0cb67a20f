"""What xarray's users pass as X: a Dataset, other names for the dims, or one selected sample."""

from collections.abc import Hashable

import xarray as xr

from bigpen.data.errors import InputError, examples


def matrix_of(dataset: xr.Dataset) -> xr.DataArray:
    """The variable X, or else the only matrix, with the other variables as its coordinates."""
    variables = dataset.data_vars
    most = max((own.ndim for own in variables.values()), default=0)
    names = ["X"] if "X" in variables else [k for k in variables if variables[k].ndim == most]
    # Once a sample is selected, the matrix has no more dims than the features' annotations.
    names = [name for name in names if variables[name].dtype.kind in "biuf"] or names
    if len(names) != 1:
        advice = ", or select one sample with a list, as in ds.isel(sample=[0])"
        raise InputError(
            "It is not clear which variable of the Dataset is the matrix of samples × features: "
            f"{examples(names) or 'it has none'}. Name it X, as in ds.rename(beta='X')"
            f"{advice if most == 1 and 'sample' not in dataset.dims else ''}."
        )
    (name,) = names
    return dataset.set_coords([k for k in variables if k != name and variables[k].ndim < 2])[name]


def with_samples(matrix: xr.DataArray) -> xr.DataArray:
    """One selected sample gets its dim back, and so do its coordinates."""
    if matrix.ndim != 1 or "sample" in matrix.dims:
        return matrix
    scalars = [name for name, own in matrix.coords.items() if not own.ndim and name != "sample"]
    columns = {name: matrix[name].variable.set_dims("sample") for name in scalars}
    return matrix.expand_dims("sample").assign_coords(columns)


def matrix_dims(matrix: xr.DataArray) -> tuple[Hashable, Hashable]:
    """Those of the samples and of the features. The name of one is enough."""
    if matrix.ndim != 2:
        raise InputError(
            f"X must have a dim for the samples and one for the features, but has {matrix.dims}. "
            "To keep a dim when selecting, give a list, as in X.isel(feature=[0])."
        )
    first, second = matrix.dims
    if first == "sample" or matrix.dims == ("dim_0", "dim_1"):  # as xarray calls a bare array's
        return first, second
    if second == "sample" or first == "feature":
        return second, first
    if second == "feature":
        return first, second
    raise InputError(
        f"X has the dims {matrix.dims}, and neither is 'sample'. Say which holds the samples, as "
        f"in X.rename({{{first!r}: 'sample'}})."
    )
