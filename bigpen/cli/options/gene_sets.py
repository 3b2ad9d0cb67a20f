"""Options for reading a file of groups."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bigpen.cli.common import Command, with_options
from bigpen.data.errors import InputError, alternatives

if TYPE_CHECKING:
    import xarray as xr

_KEYWORDS = "bigpen.group_keywords"
GROUP_COLUMNS = click.option(
    "--group-columns",
    nargs=2,
    metavar="GROUP MEMBER",
    help="The columns of a long table of groups.",
)


def group_file_options(command: Command) -> Command:
    """Add the options that `read_group_option` applies. The command does not get them."""
    formats = click.Choice(["gmt", "table", "edges", "manifest"])
    size = click.IntRange(min=1)
    return with_options(
        command,
        _option("--group-format", "format", formats, "Of --groups. Detected by default."),
        _option("--min-group-size", "min_size", size, "Leave out groups that list fewer members."),
        _option("--max-group-size", "max_size", size, "Leave out groups that list more members."),
    )


def read_group_option(
    X: "xr.DataArray", groups: str | None, columns: tuple[str, str] | None
) -> str | dict[str, list[str]] | None:
    from bigpen.io.gene_sets.reading import read_groups

    keywords = click.get_current_context().meta.get(_KEYWORDS, {})
    if groups is None:
        if columns:
            raise click.UsageError("--group-columns needs --groups.")
        if keywords:
            raise click.UsageError("--group-format and the group sizes need --groups.")
        return None
    coordinates = [name for name, coord in X.coords.items() if coord.dims == ("feature",)]
    if groups in coordinates and not columns:
        if keywords:
            raise click.UsageError("--group-format and the group sizes need a file as --groups.")
        return groups
    if "://" not in groups and not Path(groups).exists():
        raise InputError(
            f"--groups {groups} is neither a file nor a feature coordinate. "
            f"{alternatives(groups, coordinates)}"
        )
    known = [value for name in ("feature", "gene") if name in X.coords for value in X[name].values]
    return read_groups(groups, columns=columns, features=known, **keywords)


def _option(
    flag: str, keyword: str, kind: click.ParamType, text: str
) -> Callable[[Command], Command]:
    def keep(context: click.Context, _: click.Parameter, value: object) -> None:
        if value is not None:
            context.meta.setdefault(_KEYWORDS, {})[keyword] = value

    return click.option(flag, type=kind, help=text, expose_value=False, callback=keep)


def penalty_options(command: Command) -> Command:
    """The groups and weights of a penalty, and the missing cells of its features."""
    return with_options(
        group_file_options(command),
        click.option(
            "--groups", metavar="FILE|COLUMN", help="A file of groups, or a feature coordinate."
        ),
        GROUP_COLUMNS,
        click.option(
            "--penalty-weights",
            metavar="COLUMN",
            help="Feature coordinate of penalty factors; or balanced, for groups of unequal size.",
        ),
        click.option(
            "--missing",
            type=click.Choice(["mean", "error"]),
            default="mean",
            show_default=True,
            help="What to do about missing cells.",
        ),
    )


def feature_options(command: Command) -> Command:
    """The options that ``regress`` and ``pairs`` share."""
    checkpoint = click.option(
        "--checkpoint", metavar="FOLDER", help="Save progress here, and resume from it."
    )
    return penalty_options(checkpoint(command))
