"""What the commands share: options for reading a matrix, writing a result, and plain messages."""

import functools
import json
import logging
import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import click

from bigpen.cli.options.selecting import SELECTING_OPTIONS, Chosen
from bigpen.cli.options.selecting import column_of as column_of
from bigpen.cli.options.selecting import meeting as meeting
from bigpen.cli.signals import cleanup_on_sigterm
from bigpen.data.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from bigpen.io.api import ReadOptions
    from bigpen.io.folders import Location, PathLike
    from bigpen.models.results.base import Result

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
            with cleanup_on_sigterm(), warnings.catch_warnings():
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

    path: str | tuple[str, ...]  # several are sets of genotypes
    options: "ReadOptions"
    chosen: Chosen
    by_gene: bool
    # The columns that options name. In a table of a whole study they stand among the features.
    sample_columns: list[str] = field(default_factory=list)

    # Whether all columns of the sample tables are kept, and not only those that the command names.
    keeps_all_columns: bool = False
    # Columns that a saved fit names. They are read, but may also be features.
    fitted_columns: list[str] = field(default_factory=list)
    # Raises what the command would raise about the samples, given their labels alone.
    check: Callable[["xr.DataArray"], object] | None = None

    def orient_by(self, features: Iterable[object]) -> None:
        """Let known feature IDs decide the orientation of text, where nothing else does."""
        from bigpen.data.sample_table import as_text
        from bigpen.io.folders import Location
        from bigpen.io.readers.delimited import read_delimited
        from bigpen.io.readers.registry import format_of
        from bigpen.io.text.lines import TextFile
        from bigpen.io.text.orientation import orientation_by_features

        is_open = self.options.orientation == "auto" and not self.options.samples
        if not is_open or not isinstance(self.path, str):
            return
        location = Location.of(self.path)
        if location.fs.isfile(location.path) and format_of(location).read is read_delimited:
            known = set(as_text(features))
            self.options.orientation = orientation_by_features(TextFile(location), known)

    def read(self) -> "xr.DataArray":
        from bigpen.io.api import read_with

        if self.sample_columns:
            self.orient_by(self.sample_columns)
        options = replace(self.options, check=self.check and self._check_labels)
        if not self.keeps_all_columns:
            words = click.get_current_context().params.values()
            options.named_columns = _names_among([*words, self.fitted_columns])
        return self.select(read_with(self.path, options))

    def _check_labels(self, labels: "xr.DataArray") -> None:
        """A column that the tables lack may be in the matrix, so nothing can be said yet."""
        assert self.check is not None
        if {*self.sample_columns, *map(column_of, self.chosen.where)} <= set(labels.coords):
            self.check(replace(self.chosen, extract=(), exclude=()).of(labels))

    def select(self, matrix: "xr.DataArray") -> "xr.DataArray":
        from bigpen.data.factors import with_sample_columns

        names = [*self.sample_columns, *map(column_of, self.chosen.where)]
        matrix = self.chosen.of(with_sample_columns(matrix, names))
        if not self.by_gene:
            return matrix
        from bigpen.models.inputs.by_gene import by_gene

        return by_gene(matrix)


def _names_among(values: Iterable[object]) -> set[str]:
    """All that may name a column in the options' values: alone, in a condition or in a formula."""
    names: set[str] = set()
    for value in values:
        if isinstance(value, str):
            for marks in "`", ",", "!?=", r"[~+*:()]", r"[^\w.]":
                names.update(part.strip() for part in [value, *re.split(marks, value)])
        elif isinstance(value, tuple | list | dict):
            names |= _names_among(value)
    return names


def _na_values(words: tuple[str, ...]) -> dict[str, list[str]] | None:
    values: dict[str, list[str]] = {}
    for word in words:
        name, equals, listed = word.rpartition("=")
        values.setdefault(name if equals else "X", []).extend(listed.split(","))
    return values or None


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
    "rank": click.option(
        "--rank", metavar="RANK", help="Of taxa at several ranks, the one to take, such as genus."
    ),
    "strand": click.option(
        "--strand",
        type=click.Choice(["unstranded", "forward", "reverse"]),
        help="The column of STAR's counts to take.",
    ),
    "field": click.option(
        "--field",
        type=click.Choice(["GT", "DS", "GP"]),
        help="The field of a VCF or BCF file. By default the first of DS, GP and GT that it has.",
    ),
    "na_values": click.option(
        "--na-values",
        metavar="[COLUMN=]VALUE,VALUE...",
        multiple=True,
        callback=lambda _, __, words: _na_values(words),
        help="Further values that mean missing, in the matrix or in a sample column. COLUMN= alone "
        "takes that column as written.",
    ),
}
_BY_GENE = click.option("--by-gene", is_flag=True, help="Average the probes of each gene.")


def matrix_options(command: Command) -> Command:
    """Add the argument MATRIX and its options. The command gets them as `matrix`."""

    @functools.wraps(command)
    def wrapper(matrix: tuple[str, ...], by_gene: bool, **others: Any) -> object:
        from bigpen.io.api import ReadOptions

        options = ReadOptions(**{name: others.pop(name) for name in _READ_OPTIONS})
        chosen = Chosen(**{name: others.pop(name) for name in SELECTING_OPTIONS})
        path = matrix[0] if len(matrix) == 1 else matrix
        return command(matrix=MatrixInput(path, options, chosen, by_gene), **others)

    argument = click.argument("matrix", nargs=-1, required=True)
    options = *_READ_OPTIONS.values(), *SELECTING_OPTIONS.values(), _BY_GENE
    return with_options(wrapper, argument, *options)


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


def write_result(result: "Result", folder: "PathLike | Location", overwrite: bool = False) -> None:
    """Write the fit, its tables, its score file if it has one, and its report."""
    from bigpen.cli.results_folder import ResultsFolder
    from bigpen.io.folders import Location

    ResultsFolder(Location.of(folder), overwrite).write(result)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    click.echo(f"Warning: {message}", err=True)
