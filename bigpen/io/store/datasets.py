"""xarray Datasets as versioned Zarr groups: saved results, and the labels of a matrix."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import xarray as xr

from bigpen.data.errors import InputError, examples, warn
from bigpen.io.folders import Location, PathLike, new_store, read_root
from bigpen.io.store.variables import read_variable, to_json, write_variable


def write_dataset(
    dataset: xr.Dataset, path: PathLike | Location, *, kind: str, version: int, overwrite: bool
) -> None:
    """Write a dataset atomically. `overwrite` replaces only a store of the same `kind`."""
    with new_store(Location.of(path), kind, overwrite) as folder:
        write_group(folder, dataset, kind, version, {})


def read_dataset(path: PathLike | Location, *, kind: str, version: int) -> xr.Dataset:
    """Read into memory what `write_dataset` wrote, refusing another kind or a newer version."""
    return read_group(*read_root(Location.of(path), kind, version))


def write_group(
    folder: Location, dataset: xr.Dataset, kind: str, version: int, written: dict[str, dict]
) -> None:
    """Write the variables and all metadata, with that of arrays whose chunks are `written`."""
    arrays, recipes = dict(written), {}
    taken = {key.lower() for key in ("zarr.json", *written)}
    # Dimensions come first, so that nothing else takes their keys.
    keys = {
        name: _key(str(name), taken)
        for name in sorted(dataset.variables, key=lambda name: name not in dataset.dims)
    }
    for name, variable in dataset.variables.items():
        key = keys[name]
        arrays[key], recipe = write_variable(folder / key, variable)
        recipes[key] = {**recipe, "name": str(name), "coordinate": name in dataset.coords}
    for key, metadata in arrays.items():
        (folder / key / "zarr.json").write(to_json(metadata))
    attributes = {**dataset.attrs, "bigpen_kind": kind, "bigpen_version": version}
    attributes["bigpen_variables"] = recipes
    if labels := [keys[name] for name in dataset.coords if name not in dataset.dims]:
        attributes["coordinates"] = " ".join(labels)
    root = {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": attributes,
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }
    (folder / "zarr.json").write(to_json(root))


def read_group(folder: Location, root: dict[str, Any], skip: tuple[str, ...] = ()) -> xr.Dataset:
    attributes = dict(root["attributes"])
    with metadata_errors(folder):
        arrays, recipes = root["consolidated_metadata"]["metadata"], attributes["bigpen_variables"]
        if foreign := [key for key in arrays if key not in recipes and key not in skip]:
            warn(f"{folder}: left out {examples(foreign)}, which another program added.")
        coords, data = {}, {}
        for key, recipe in recipes.items():
            is_index = arrays[key].get("dimension_names") == [recipe["name"]]
            variable = read_variable(folder / key, arrays[key], recipe, is_index)
            if recipe["coordinate"]:
                coords[recipe["name"]] = variable
            else:
                data[recipe["name"]] = variable
        for name in ("bigpen_kind", "bigpen_version", "bigpen_variables", "coordinates"):
            attributes.pop(name, None)
        return xr.Dataset(data, coords, attributes)


@contextmanager
def metadata_errors(folder: Location) -> Iterator[None]:
    """Metadata that does not have the form that bigpen writes is bad input, not a bug."""
    try:
        yield
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise (folder / "zarr.json").damaged("corrupt, or changed by another program") from error


def _key(name: str, taken: set[str]) -> str:
    """A folder name that is valid, and distinct from the others, on every file system."""
    key = re.sub(r"^\.|^__|\.$|[^\w.\-]", "_", name, flags=re.ASCII)[:100]
    key = f"v{key}" if not key or key.startswith("__") else key
    while key.lower() in taken:
        key += "_"
    taken.add(key.lower())
    return key
