"""What the commands share: options for reading a matrix, and plain messages."""

import functools
import json
import logging
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import click

from bigpen.data.errors import InputError, alternatives, counted, examples

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

    from bigpen.io.api import ReadOptions

Command = Callable[..., object]
logger = logging.getLogger("bigpen")


class BadInput(click.ClickException):
    exit_code = 2


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(record.getMessage(), err=True)


class PlainGroup(click.Group):
    """Prints warnings and the log as plain lines, and bad input as one message with status 2."""

    def invoke(self, ctx: click.Context) -> object:
        handler = _Echo()
        level = logger.level
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        try:
            with warnings.catch_warnings():
                warnings.showwarning = _show_warning
                return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly, as after `| head`
        except InputError as error:
            raise BadInput(str(error)) from error
        except OSError as error:
            from bigpen.io.remote import without_credentials

            place = f"{error.filename}: " if error.filename else ""
            raise BadInput(without_credentials(f"{place}{error.strerror or error}")) from error
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)


@dataclass
class MatrixInput:
    """The matrix that a command was given, and how to read it."""

    path: str
    options: "ReadOptions"
    where: tuple[str, ...]
    # The columns that options name. In a table of a whole study they stand among the features.
    sample_columns: list[str] = field(default_factory=list)

    def orient_by(self, features: Iterable[object]) -> None:
        """Let known feature IDs decide the orientation of text, where nothing else does."""
        from bigpen.data.sample_table import as_text
        from bigpen.io.folders import Location
        from bigpen.io.readers.delimited import read_delimited
        from bigpen.io.readers.registry import reader_of
        from bigpen.io.text.lines import TextFile
        from bigpen.io.text.orientation import orientation_by_features

        location = Location.of(self.path)
        is_open = self.options.orientation == "auto" and not self.options.samples
        if is_open and reader_of(location) is read_delimited:
            known = set(as_text(features))
            self.options.orientation = orientation_by_features(TextFile(location), known)

    def read(self) -> "xr.DataArray":
        from bigpen.io.api import read_with

        if self.sample_columns:
            self.orient_by(self.sample_columns)
        return self.select(read_with(self.path, self.options))

    def select(self, matrix: "xr.DataArray") -> "xr.DataArray":
        from bigpen.data.factors import with_sample_columns

        names = [*self.sample_columns, *map(column_of, self.where)]
        return select_samples(with_sample_columns(matrix, names), self.where)


def column_of(condition: str) -> str:
    return condition.partition("=")[0].removesuffix("!").strip()


def _factors(words: tuple[str, ...]) -> dict[str, list[str] | None] | None:
    factors: dict[str, list[str] | None] = {}
    for word in words:
        name, equals, levels = word.partition("=")
        factors[name] = levels.split(",") if equals else None
    return factors or None


_READ_OPTIONS = {
    "samples": click.option(
        "--samples",
        metavar="FILE",
        multiple=True,
        help="Table with a row for each sample: text or xlsx. Repeat it to join several.",
    ),
    "features": click.option(
        "--features", metavar="FILE", help="Table with a row for each feature."
    ),
    "gene": click.option("--gene", metavar="COLUMN", help="Feature column that names the gene."),
    "orientation": click.option(
        "--orientation",
        type=click.Choice(["auto", "features-in-rows", "samples-in-rows"]),
        default="auto",
        help="Of a text matrix. By default the IDs in --samples decide.",
    ),
    "join": click.option(
        "--join",
        type=click.Choice(["id", "position"]),
        default="id",
        show_default=True,
        help="How the rows of --samples are matched to the matrix.",
    ),
    "header": click.option(
        "--header/--no-header",
        default=None,
        help="Whether the first row of a text matrix holds names. Detected by default.",
    ),
    "layer": click.option("--layer", metavar="NAME", help="The layer of an AnnData, or raw."),
    "variant_classes": click.option(
        "--variant-classes",
        metavar="A,B|all",
        callback=lambda _, __, value: value and [name.strip() for name in value.split(",")],
        help="The classes of a MAF to count. By default those that change the protein.",
    ),
    "segments": click.option(
        "--segments", metavar="FILE", help="Count mutations by these protein segments, not by gene."
    ),
    "absent_samples": click.option(
        "--absent-samples",
        type=click.Choice(["drop", "zero"]),
        default="drop",
        show_default=True,
        help="What becomes of samples that --samples has and a list of mutations lacks.",
    ),
    "factors": click.option(
        "--factors",
        metavar="COLUMN[=LEVEL,LEVEL]...",
        multiple=True,
        callback=lambda _, __, words: _factors(words),
        help="Sample columns that are categories, and optionally their levels, reference first.",
    ),
    "strand": click.option(
        "--strand",
        type=click.Choice(["unstranded", "forward", "reverse"]),
        help="The column of STAR's counts to take.",
    ),
}
_WHERE = click.option(
    "--where",
    metavar="COLUMN=VALUE",
    multiple=True,
    help="Keep only these samples; != leaves them out. Repeat it to allow more values of a "
    "column, or to add conditions on other columns.",
)


def matrix_options(command: Command) -> Command:
    """Add the argument MATRIX and its options. The command gets them as `matrix`."""

    @functools.wraps(command)
    def wrapper(matrix: str, where: tuple[str, ...], **others: Any) -> object:
        from bigpen.io.api import ReadOptions

        options = ReadOptions(**{name: others.pop(name) for name in _READ_OPTIONS})
        return command(matrix=MatrixInput(matrix, options, where), **others)

    return with_options(wrapper, click.argument("matrix"), *_READ_OPTIONS.values(), _WHERE)


def storage_option(command: Command) -> Command:
    """Add ``--storage-options``, which holds while the command runs."""
    return click.option(
        "--storage-options",
        metavar="KEY=VALUE|JSON",
        multiple=True,
        expose_value=False,
        callback=_use_storage,
        help="A setting for URLs, such as profile=lab or anon=true. Repeat it to give more.",
    )(command)


def _use_storage(context: click.Context, _: click.Parameter, settings: tuple[str, ...]) -> None:
    if not settings:
        return
    from bigpen.io.remote import using_storage

    options: dict[str, object] = {}
    for setting in settings:
        try:
            if setting.lstrip().startswith("{"):
                options |= json.loads(setting)
            else:
                name, value = setting.split("=", 1)
                options[name] = {"true": True, "false": False}.get(value.lower(), value)
        except ValueError:  # the setting is not shown, since it may be a secret
            raise click.BadParameter("Give KEY=VALUE, or a JSON object.") from None
    context.find_root().with_resource(using_storage(options))


def with_options(command: Command, *options: Callable[[Command], Command]) -> Command:
    for option in reversed(options):
        command = option(command)
    return command


def select_samples(matrix: "xr.DataArray", conditions: tuple[str, ...]) -> "xr.DataArray":
    """Apply ``COLUMN=VALUE`` and ``COLUMN!=VALUE``."""
    if not conditions:
        return matrix
    from bigpen.data.factors import with_decision

    keep = meeting(matrix, conditions, "--where")
    kept = f"{keep.sum():,} of {counted(len(keep), 'sample')}"
    logger.info("--where keeps %s", kept)
    decision = f"The condition {examples(conditions)} keeps {kept}."
    return with_decision(matrix.isel(sample=keep.nonzero()[0]), decision)


def meeting(matrix: "xr.DataArray", conditions: tuple[str, ...], option: str) -> "np.ndarray":
    """The mask of the samples that meet the conditions of an option."""
    import numpy as np

    columns = [name for name, coord in matrix.coords.items() if coord.dims == ("sample",)]
    keep = np.ones(matrix.sizes["sample"], bool)
    allowed: dict[str, np.ndarray] = {}
    for condition in conditions:
        left, equals, value = condition.partition("=")
        column = column_of(condition)
        if not equals:
            raise InputError(f"{option} takes COLUMN=VALUE or COLUMN!=VALUE, not {condition!r}.")
        if column not in columns:
            raise InputError(f"No sample column is {column!r}. {alternatives(column, columns)}")
        hits = _equal(matrix[column].values, value.strip(), column)
        if left.endswith("!"):
            keep &= ~hits
        else:
            allowed[column] = allowed.get(column, False) | hits
    keep = np.logical_and.reduce([keep, *allowed.values()])
    if not keep.any():
        raise InputError(f"No sample meets all of {examples(conditions)}.")
    return keep


def _equal(values: "np.ndarray", value: str, column: str) -> "np.ndarray":
    import numpy as np

    from bigpen.data.sample_table import as_text
    from bigpen.data.text_values import is_number

    text = as_text(values)
    if values.dtype.kind in "iuf" and is_number(value):
        hits = values == float(value.replace(",", ".").replace("−", "-"))
    else:
        hits = np.array(text) == (value.capitalize() if values.dtype == bool else value)
    if not hits.any():
        raise InputError(f"No sample has {column}={value}. {alternatives(value, sorted({*text}))}")
    return hits


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    click.echo(f"Warning: {message}", err=True)
