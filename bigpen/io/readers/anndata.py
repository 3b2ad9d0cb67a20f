"""AnnData: in memory, in ``.h5ad`` files and in Zarr stores. Sparse stays sparse."""

from typing import TYPE_CHECKING

import dask.array as da
import pandas as pd
import scipy.sparse

from bigpen.data.errors import InputError, alternatives
from bigpen.data.labels import Axis
from bigpen.data.matching import counts_rows
from bigpen.data.sample_table import Table, as_text
from bigpen.io.contents import Contents, Format, Request, Values
from bigpen.io.folders import Location
from bigpen.io.libraries import check_local, library, library_errors, starts_with
from bigpen.io.readers.zarr_groups import has_member, open_group
from bigpen.io.sparse_chunks import stripe

if TYPE_CHECKING:
    from anndata import AnnData

HDF5 = b"\x89HDF\r\n\x1a\n"


def recognizes(location: Location) -> bool:
    return starts_with(location, HDF5) or (
        has_member(location, "obs") and has_member(location, "var")
    )


def read(location: Location, request: Request) -> Contents:
    anndata = library("anndata", "anndata", location)
    with library_errors(location, "AnnData"):
        if starts_with(location, HDF5):
            check_local(location, "an HDF5 file")
            h5py = library("h5py", "anndata", location)
            root = request.cleanup.enter_context(h5py.File(location.path, "r"))
        else:
            root = open_group(location)
        if "obs" not in root or "var" not in root:
            raise InputError(f"{location} is HDF5, but not AnnData, 10x or BIOM. Save it as .h5ad.")
        layers = {name: f"layers/{name}" for name in root.get("layers", ())}
        if "raw/X" in root:
            layers.setdefault("raw", "raw/X")
        _check_layer(request.layer, [*layers], "X" in root, location.name)
        key = "X" if request.layer is None else layers[request.layer]
        element = root[key]
        n, p = map(int, element.attrs.get("shape", getattr(element, "shape", ())))
        kind = element.attrs.get("encoding-type")
        if kind == "csc_matrix":
            chunks = n, stripe(p, element["data"].shape[0])
        else:
            chunks = stripe(n, element["data"].shape[0] if kind == "csr_matrix" else n * p), p
        values = anndata.experimental.read_elem_lazy(element, chunks=chunks)
        obs = anndata.io.read_elem(root["obs"])
        var = anndata.io.read_elem(root["raw/var" if key == "raw/X" else "var"])
        return _contents(values, obs, var, request.layer, location.name)


def contents_of_anndata(data: "AnnData", layer: str | None) -> Contents:
    layers = [name for name in data.layers if name is not None]
    raw = ["raw"] if data.raw is not None and "raw" not in layers else []
    _check_layer(layer, layers + raw, data.X is not None, "The AnnData")
    holder = data.raw if layer in raw else data
    values = data.layers[layer] if layer in layers else holder.X
    values = values.to_memory() if hasattr(values, "to_memory") else values
    if not scipy.sparse.issparse(values):
        values = da.asarray(values)
    return _contents(values, data.obs, holder.var, layer, "The AnnData")


def _check_layer(layer: str | None, layers: list[str], has_x: bool, source: str) -> None:
    if layer is None and not has_x:
        raise InputError(f"{source} has no X. Name a layer=. {alternatives('', layers)}")
    if layer is not None and layer not in layers:
        raise InputError(f"{source} has no layer {layer!r}. {alternatives(str(layer), layers)}")


def _contents(
    values: Values, obs: pd.DataFrame, var: pd.DataFrame, layer: str | None, source: str
) -> Contents:
    samples, features = (
        Axis(
            len(frame),
            pd.Index(frame.index.to_numpy(object), dtype=object),
            Table.from_frame(frame.reset_index(drop=True), source).columns,
        )
        for frame in (obs, var)
    )
    samples.is_numbered = counts_rows(str(obs.index.name or ""), as_text(obs.index))
    if values.shape != (samples.size, features.size):
        raise InputError(
            f"{source}: obs and var do not fit the shape {values.shape}. Save it anew."
        )
    if isinstance(values, scipy.sparse.spmatrix | scipy.sparse.sparray):
        values = values.tocsr()
    return Contents(values, samples, features, f"AnnData, {f'layer {layer!r}' if layer else 'X'}")


FORMAT = Format(recognizes, read, keywords=("layer",))
