"""`read` and `convert`: from a user's files to a labelled matrix."""

import logging
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, cast

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.arithmetic import SafeArray
from bigpen.data.errors import InputError, check_choice, counted, recorded_warnings
from bigpen.data.factors import FactorsLike
from bigpen.data.inputs.data_frames import as_frame
from bigpen.data.inputs.history import History
from bigpen.data.inputs.input_types import FrameLike
from bigpen.data.joining import join_features, join_samples
from bigpen.data.labels import Axis, check_sample_ids, coordinates, labelled_array, name_features
from bigpen.data.lazy import selection_of
from bigpen.data.lineages import at_one_rank
from bigpen.data.na_values import NaValues, NaValuesLike
from bigpen.data.options import memory_budget
from bigpen.data.sample_table import Table
from bigpen.data.text_values import also_missing
from bigpen.io.atomic import naming_errors
from bigpen.io.contents import Contents, Request, contents_of, contents_of_frame
from bigpen.io.early_samples import EarlySamples
from bigpen.io.folders import Location, PathLike, check_target
from bigpen.io.genotype_sets.finding import PathsLike, find_files
from bigpen.io.genotype_sets.reading import read_sets
from bigpen.io.genotype_sets.source import sources_of
from bigpen.io.readers.anndata import contents_of_anndata
from bigpen.io.readers.registry import read_contents
from bigpen.io.readers.star import STRANDS
from bigpen.io.readers.vcf.reading import FIELDS
from bigpen.io.remote import StorageOptions, using_storage
from bigpen.io.sample_tables import SampleTables
from bigpen.io.sparse_chunks import with_sparse_chunks
from bigpen.io.store import matrix_store
from bigpen.io.text.tables import read_table
from bigpen.io.tiles import Tiles

if TYPE_CHECKING:
    from anndata import AnnData

logger = logging.getLogger("bigpen")

TableLike: TypeAlias = PathLike | pd.DataFrame | None
SourceLike: TypeAlias = "PathsLike | xr.DataArray | FrameLike | AnnData"


@dataclass(kw_only=True)
class ReadOptions:
    """The keywords that `read` and `convert` share. `read` describes them."""

    samples: TableLike | Sequence[TableLike]
    features: TableLike
    gene: str | None
    orientation: str
    join: str
    header: bool | None
    layer: str | None
    variant_classes: str | Sequence[str] | None
    segments: TableLike
    absent_samples: str
    factors: FactorsLike
    strand: str | None
    na_values: NaValuesLike = None
    rank: str | None = None
    field: str | None = None
    # Not keywords: all that the caller will ask of the sample tables, and what to check of the
    # samples before a slow format is read.
    named_columns: Collection[str] | None = None
    check: Callable[[xr.DataArray], None] | None = None


def read(
    source: SourceLike,
    *,
    samples: TableLike | Sequence[TableLike] = None,
    features: TableLike = None,
    gene: str | None = None,
    orientation: str = "auto",
    join: str = "id",
    header: bool | None = None,
    layer: str | None = None,
    variant_classes: str | Sequence[str] | None = None,
    segments: TableLike = None,
    absent_samples: str = "drop",
    factors: FactorsLike = None,
    strand: str | None = None,
    na_values: NaValuesLike = None,
    rank: str | None = None,
    field: str | None = None,
    storage_options: StorageOptions | None = None,
) -> xr.DataArray:
    r"""Open a matrix, with its tables of samples and features as coordinates.

    Most binary formats are read lazily. Text is parsed now and must fit the memory budget;
    `convert` takes text of any size.

    Parameters
    ----------
    source : path, URL, list of them, data frame or AnnData
        A bigpen or xarray store, delimited text, GCT, a GEO series matrix, a folder of counts,
        Parquet, a MAF or list of mutations, AnnData, 10x, BIOM, PLINK 1 or 2, BGEN, VCF, BCF,
        VCF Zarr or HapMap. A list, a pattern such as ``"chr*.bed"`` or a folder of genotype files
        with the same people is one matrix, in the order of the chromosomes.
    samples : path or DataFrame, or a list of them, optional
        A row for each sample, with the IDs in any column. Samples that it lacks are left out.
        Several tables are joined on the IDs that they share.
    features : path or DataFrame, optional
        A row for each feature, with the IDs in any column. Features that it lacks are kept.
    gene : str, optional
        The feature column that becomes the coordinate ``gene``, where its name does not say so.
    orientation : {"auto", "features-in-rows", "samples-in-rows"}
        For text and Parquet, ``"auto"`` goes by the IDs in `samples`, and else takes features in
        rows. For a data frame it takes samples in rows, as a fit does.
    join : {"id", "position"}
        ``"position"`` takes the rows of `samples` in the order of the matrix, and those of
        `features` too if the features have no IDs.
    header : bool, optional
        Whether the first row of a text matrix holds names. Needed only if they are numbers.
    layer : str, optional
        The layer of an AnnData to take in place of ``X``, or ``"raw"``.
    variant_classes : list of str or "all", optional
        The classes of a MAF that are counted. By default, those that change the protein.
    segments : path or DataFrame, optional
        Count mutations by these segments of proteins (``gene``, ``start``, ``end``), not by gene.
    absent_samples : {"drop", "zero"}
        What becomes of samples that `samples` has and a list of mutations lacks.
    factors : list of str, or dict, optional
        Sample columns that are categories, such as donors numbered 1 to 6. A dict gives the
        levels of each, with the reference first.
    strand : {"unstranded", "forward", "reverse"}, optional
        The column of STAR's counts to take.
    na_values : number, str, list or dict, optional
        Further values that mean missing in the matrix, such as 9 among genotypes. A dict gives
        them by sample column, as in ``{"sleep": [-1, -3]}``, with ``"X"`` for the matrix. No
        other code is guessed in such a column, so an empty list takes it as written.
    rank : str, optional
        Of a table of taxa at several ranks, the one to take, such as ``"species"``.
    field : {"GT", "DS", "GP"}, optional
        The field of a VCF or BCF file to take. By default the first of DS, GP and GT that it has.
    storage_options : dict, optional
        Credentials and settings for the URLs of this call, as in pandas. They are never saved.

    Returns
    -------
    xarray.DataArray
        Backed by Dask, with dims ``(sample, feature)``. ``attrs["description"]`` says what was
        understood, as does the logger ``"bigpen"``. ``attrs["bigpen_decisions"]`` lists what was
        decided on the way.

    Warns
    -----
    DataWarning
        For anything that was left out, renamed or guessed.

    Examples
    --------
    >>> import pathlib, tempfile, bigpen as bp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "counts.csv")
    ...     _ = file.write_text("gene,S1,S2,S3\nTP53,5,0,2\nMYC,7,9,4\n")
    ...     X = bp.read(file, orientation="features-in-rows")
    >>> X.shape, X.feature.values.tolist()
    ((3, 2), ['TP53', 'MYC'])
    """
    options = ReadOptions(
        samples=samples,
        features=features,
        gene=gene,
        orientation=orientation,
        join=join,
        header=header,
        layer=layer,
        variant_classes=variant_classes,
        segments=segments,
        absent_samples=absent_samples,
        factors=factors,
        strand=strand,
        na_values=na_values,
        rank=rank,
        field=field,
    )
    with using_storage(storage_options):
        return read_with(source, options)


def convert(
    source: SourceLike,
    target: PathLike,
    *,
    samples: TableLike | Sequence[TableLike] = None,
    features: TableLike = None,
    gene: str | None = None,
    orientation: str = "auto",
    join: str = "id",
    header: bool | None = None,
    layer: str | None = None,
    variant_classes: str | Sequence[str] | None = None,
    segments: TableLike = None,
    absent_samples: str = "drop",
    factors: FactorsLike = None,
    strand: str | None = None,
    na_values: NaValuesLike = None,
    rank: str | None = None,
    field: str | None = None,
    overwrite: bool = False,
    storage_options: StorageOptions | None = None,
) -> xr.DataArray:
    r"""Write a matrix to a Zarr store within the memory budget, and open the store.

    The store appears whole or not at all. It has the smallest type that holds every value.

    Parameters
    ----------
    source : path, URL or DataArray
        Whatever `read` takes, or an array with the dims ``sample`` and ``feature``, backed by
        NumPy, Dask or sparse.
    target : path or URL
        The store to write, such as ``"cohort.zarr"``.
    samples, features, gene, orientation, join, header, layer, variant_classes, segments, absent_samples, factors, strand, na_values, rank, field
        As for `read`.
    overwrite : bool
        Replace a matrix store at `target`. Nothing else is ever replaced.
    storage_options : dict, optional
        Credentials and settings for the URLs of this call, as in pandas. They are never saved.

    Returns
    -------
    xarray.DataArray
        The store, opened lazily.

    Examples
    --------
    >>> import pathlib, tempfile, bigpen as bp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "counts.csv")
    ...     _ = file.write_text("gene,S1,S2,S3\nTP53,5,0,2\nMYC,7,9,4\n")
    ...     X = bp.convert(file, f"{folder}/cohort.zarr", orientation="features-in-rows")
    ...     X.sel(feature="MYC").values.tolist()
    [7, 9, 4]
    """  # noqa: E501
    options = ReadOptions(
        samples=samples,
        features=features,
        gene=gene,
        orientation=orientation,
        join=join,
        header=header,
        layer=layer,
        variant_classes=variant_classes,
        segments=segments,
        absent_samples=absent_samples,
        factors=factors,
        strand=strand,
        na_values=na_values,
        rank=rank,
        field=field,
    )
    with using_storage(storage_options):
        return convert_with(source, target, options, overwrite=overwrite)


def read_with(source: SourceLike, options: ReadOptions) -> xr.DataArray:
    with ExitStack() as cleanup:
        matrix = _labelled(source, options, scratch=None, cleanup=cleanup)
        return matrix.copy(deep=False, data=_detached(matrix.data))


def convert_with(
    source: SourceLike,
    target: PathLike,
    options: ReadOptions,
    *,
    overwrite: bool,
    select: Callable[[xr.DataArray], xr.DataArray] = lambda matrix: matrix,
) -> xr.DataArray:
    """`convert` the part that `select` takes, of a matrix that may be too large for `read`."""
    location = Location.of(target)
    check_target(location, matrix_store.KIND, overwrite)  # before the long work
    with ExitStack() as cleanup:
        with naming_errors(location, only_full_disk=True):
            matrix = _labelled(source, options, matrix_store.scratch_folder(location), cleanup)
        matrix_store.write_store(select(matrix), location, overwrite)
    return matrix_store.open_store(location)


def _request(
    options: ReadOptions, samples: Table | None, scratch: Path | None, cleanup: ExitStack
) -> Request:
    """Check the keywords, and read the other tables that they name."""
    check_choice("absent_samples", options.absent_samples, ("drop", "zero"))
    orientations = "auto", "features-in-rows", "samples-in-rows"
    check_choice("orientation", options.orientation, orientations)
    if options.header is not None and not isinstance(options.header, bool):
        raise InputError(f"header must be True, False or None, not {options.header!r}.")
    if options.strand is not None:
        check_choice("strand", options.strand, STRANDS)
    if options.field is not None:
        check_choice("field", options.field, FIELDS)
    return Request(
        samples=samples,
        orientation=options.orientation,
        join=options.join,
        header=options.header,
        scratch=scratch,
        cleanup=cleanup,
        layer=options.layer,
        variant_classes=options.variant_classes,
        segments=None if options.segments is None else read_table(options.segments, "segment"),
        absent_samples=options.absent_samples,
        features=None if options.features is None else read_table(options.features, "feature"),
        strand=options.strand,
        field=options.field,
    )


def _labelled(
    source: SourceLike, options: ReadOptions, scratch: Path | None, cleanup: ExitStack
) -> xr.DataArray:
    check_choice("join", options.join, ("id", "position"))
    na_values = NaValues.of(options.na_values)
    with recorded_warnings() as warned:
        earlier = len(warned)
        given = options.samples if isinstance(options.samples, list | tuple) else [options.samples]
        tables = SampleTables.read(
            given, options.join, na_values, options.factors, options.named_columns
        )
        request = _request(options, tables.table, scratch, cleanup)
        if options.check is not None:
            _check_early(source, request, tables, options.check)
        with also_missing(na_values.matrix):
            name, contents = _contents(source, request)
        if (kept := at_one_rank(contents.features, options.rank, name)) is not None:
            contents = contents.of_features(kept)
        matrix = _joined(name, contents, request, tables, options.gene)
    # A warning's first sentence says what was done, and the others what to do about it.
    decided = [re.split(r"(?<=\.) (?=[A-Z]|\w+=)", text)[0] for text in warned[earlier:]]
    matrix.attrs["bigpen_decisions"] = [*dict.fromkeys(matrix.attrs["bigpen_decisions"] + decided)]
    return tables.declare(matrix)


def _check_early(
    source: SourceLike,
    request: Request,
    tables: SampleTables,
    check: Callable[[xr.DataArray], None],
) -> None:
    """Raise now what `check` would raise after a long text has been parsed."""
    if request.samples is None or request.join != "id" or not isinstance(source, str):
        return
    if not {*tables.na_values.columns, *request.samples.levels} <= request.samples.columns.keys():
        return  # they name columns of the matrix
    files = find_files(source)
    if len(files) > 1 or (early := EarlySamples.of(files[0], request)) is None:
        return

    def labels_of(ids: list[str]) -> xr.DataArray:
        samples, features = Axis(len(ids), pd.Index(ids, dtype=object)), Axis(1)
        contents = Contents(np.zeros((len(ids), 1)), samples, features, "its labels")
        return _joined(files[0].name, contents, request, tables, None)

    early.check(labels_of, lambda labels: check(tables.declare(labels)))


def _contents(source: SourceLike, request: Request) -> tuple[str, Contents]:
    if isinstance(source, xr.DataArray):
        name, contents = "The array", contents_of(source)
        request.check_used("an array")
    elif (frame := as_frame(source)) is not None:
        name, contents = "The data frame", contents_of_frame(frame, request.orientation)
        request.check_used("a data frame")
    elif hasattr(source, "obs") and hasattr(source, "var_names"):
        name, contents = "The AnnData", contents_of_anndata(source, request.layer)
        request.check_used("an AnnData", ["layer"])
    elif getattr(source, "ndim", None) == 2:
        raise InputError(
            f"A bare {type(source).__name__} does not say which axis has the samples. Wrap it, as "
            "in xarray.DataArray(values, dims=('sample', 'feature')). A SciPy matrix first needs "
            "sparse.COO(values)."
        )
    elif len(files := find_files(cast(PathsLike, source))) > 1:
        name, contents = read_sets(files, request)
    else:
        name, contents = files[0].name, read_contents(files[0], request)
    return name, contents


def _joined(
    name: str, contents: Contents, request: Request, tables: SampleTables, gene: str | None
) -> xr.DataArray:
    values, samples = contents.values, contents.samples
    notes = [contents.format]
    earlier = contents.attrs.get("bigpen_decisions")
    is_evident = name.removeprefix("The ") == contents.format.partition(" ")[2]
    decisions = [] if is_evident else [f"{name} was read as {notes[0]}."]
    if isinstance(earlier, list):
        decisions = [*earlier]
    if 0 in values.shape:
        raise InputError(f"{name} has no {'features' if values.shape[0] else 'samples'}.")
    check_sample_ids(samples, name)
    history = History.of(contents.attrs).reaching(samples.size, name.replace("The ", "the ", 1))
    is_genotyped = contents.attrs.get("bigpen_kind") == "genotypes"
    in_own_file = list(samples.columns) if is_genotyped or "PAT" in samples.columns else []
    if earlier is not None:  # a store knows which of its columns came from PLINK's files
        in_own_file = list(cast(list[str], contents.attrs.get("bigpen_case_control", [])))
    if request.samples is not None:
        kept, samples, how, n_unused = join_samples(samples, request.samples, request.join)
        values = values if len(kept) == values.shape[0] else values[kept]
        history = history.joining(request.samples.name, len(kept), n_unused)
        notes.append(how)
        decisions.append(f"Joined to {request.samples.name}: {how}.")
    if request.features is not None:
        join_features(contents.features, request.features, request.join)
    name_features(contents.features, gene, name)
    shape = f"{counted(samples.size, 'sample')} × {counted(contents.features.size, 'feature')}"
    description = f"{name}: {shape} ({'; '.join(notes)})"
    logger.info("%s", description)
    attrs = {**contents.attrs, "description": description, "bigpen_decisions": decisions}
    attrs |= history.noting(tables.missing_words, tables.declared).attrs()
    if coded := tables.case_control_columns(samples, in_own_file):
        attrs["bigpen_case_control"] = coded
    coords = coordinates(samples, contents.features)
    return labelled_array(with_sparse_chunks(values), coords, attrs)


def _detached(values: da.Array) -> da.Array:
    """Put parsed values in the graph, so that a worker is sent only the blocks it needs."""
    selection = selection_of(values)
    if selection is None:
        return values
    parsed = [source for source in sources_of(selection.source) if isinstance(source, Tiles)]
    if not parsed:
        return values
    if values.nbytes > memory_budget() // 2:
        raise parsed[0].too_large()
    name, start, graph = f"bigpen-text-{selection.source.token}", 0, {}
    for i, width in enumerate(values.chunks[1]):
        graph[name, 0, i] = selection.take(1, slice(start, start + width)).decoded()
        start += width
    return SafeArray(graph, name, values.chunks, meta=values._meta)
