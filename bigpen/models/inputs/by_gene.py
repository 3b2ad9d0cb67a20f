"""`by_gene`: probes averaged by gene, which is what two platforms have in common."""

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.arrays import Array, SparseArray
from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.group_index import offsets
from bigpen.data.inputs.input_types import MatrixLike
from bigpen.data.inputs.spellings import genes_of
from bigpen.data.labelled import as_labelled
from bigpen.data.labels import Axis, coordinates, labelled_array
from bigpen.data.options import memory_budget
from bigpen.data.sample_table import as_text
from bigpen.engine.blocks.choosing import from_pydata, load_block

GENES = "genes"  # the `bigpen_kind` of the result
_BLOCK_BYTES = 32_000_000
# Several threads each hold a few copies of a block, beside what the fit keeps.
_BLOCKS_IN_BUDGET = 64


def by_gene(X: MatrixLike) -> xr.DataArray:
    """Average the probes of each gene, lazily.

    A probe of several genes, such as ``A /// B``, counts in each. A probe without a gene is left
    out, with a warning. A missing cell is left out of its gene's mean.

    Parameters
    ----------
    X : DataArray or AnnData
        Samples × probes, with the feature coordinate ``gene``, which `read` makes of `features=`
        and `gene=`.

    Returns
    -------
    xarray.DataArray
        Samples × genes, backed by Dask, with the sample coordinates of `X`. The coordinate
        ``n_probes`` counts each gene's probes.

    Examples
    --------
    >>> import xarray as xr, bigpen as bp
    >>> genes = {"gene": ("feature", ["TP53", "ESR1", "TP53"])}
    >>> X = xr.DataArray([[1, 5, 2]], genes, ("sample", "feature"))
    >>> bp.by_gene(X)[0].to_series().to_dict()
    {'TP53': 1.5, 'ESR1': 5.0}
    """
    matrix = as_labelled(X)
    probes: dict[str, list[int]] = {}
    unnamed = []
    for probe, cell in enumerate(as_text(matrix.features.columns.get("gene", ()))):
        if not (named := genes_of(cell)):
            unnamed.append(probe)
        for gene in named:
            probes.setdefault(gene, []).append(probe)
    if not probes:
        raise InputError(
            "by_gene needs the gene of each feature, but X names none. Read it with features= "
            "(--features), a table of the probes, and gene= (--gene), its column of genes."
        )
    used = counted(matrix.features.size - len(unnamed), "feature")
    decisions = [*matrix.decisions, f"Averaged {used} into {counted(len(probes), 'gene')}."]
    if unnamed:
        left_out = f"Left out {counted(len(unnamed), 'feature')} without a gene"
        decisions.append(f"{left_out}.")
        warn(f"{left_out}: {examples(matrix.feature_ids[unnamed])}.")
    sizes = np.array([len(own) for own in probes.values()])
    ids = pd.Index(list(probes), dtype=object)
    genes = Axis(len(ids), ids, {"gene": ids.to_numpy(), "n_probes": sizes})
    attrs = {"bigpen_kind": GENES, "bigpen_decisions": decisions, **matrix.history.attrs()}
    if matrix.case_control:
        attrs["bigpen_case_control"] = list(matrix.case_control)
    values = _lazy_means(matrix.values, np.concatenate(list(probes.values())), sizes)
    return labelled_array(values, coordinates(matrix.samples, genes), attrs)


def _lazy_means(values: SparseArray, probes: np.ndarray, sizes: np.ndarray) -> da.Array:
    """`probes` lists those of one gene after another, and `sizes` says how many each has.

    `values` may be any kind of array.
    """
    is_lazy = isinstance(values, da.Array)
    if not is_lazy:
        held: SparseArray = from_pydata(values)  # or dense
        held = held.tocsc() if hasattr(held, "tocsc") else held
        values = da.from_array(held, chunks=-1, asarray=False, name=False)
    dtype = np.dtype(np.float32 if values.dtype == np.float32 else np.float64)
    block_bytes = min(_BLOCK_BYTES, memory_budget() // _BLOCKS_IN_BUDGET)
    width, starts = max(1, block_bytes // (8 * values.shape[0])), offsets(sizes)
    blocks = []
    for genes in np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(starts[:-1] // width)) + 1):
        part, columns = values, probes[starts[genes[0]] : starts[genes[-1] + 1]]
        if is_lazy:
            distinct, columns = np.unique(columns, return_inverse=True)
            part = values[:, distinct].rechunk({1: -1})
        blocks.append(
            part.map_blocks(
                _means,
                columns=columns,
                starts=starts[genes] - starts[genes[0]],
                result_type=dtype,
                chunks=(part.chunks[0], (len(genes),)),
                meta=np.empty((0, 0), dtype),
            )
        )
    return da.concatenate(blocks, axis=1)


def _means(
    block: Array | SparseArray, columns: np.ndarray, starts: np.ndarray, result_type: np.dtype
) -> np.ndarray:
    cells = np.array(load_block(block, columns).on_host())
    is_known = ~np.isnan(cells)
    cells[~is_known] = 0
    counts = np.add.reduceat(is_known, starts, dtype=np.int32)
    with np.errstate(invalid="ignore"):  # a gene whose probes are all missing
        return (np.add.reduceat(cells, starts) / counts).astype(result_type).T
