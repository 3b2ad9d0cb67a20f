"""``bigpen regress``."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bigpen.cli.common import Command, MatrixInput, matrix_options, with_options
from bigpen.cli.fitting import ListCommand, outcome_options, path_options, result_output
from bigpen.cli.running import running_options
from bigpen.data.errors import InputError, alternatives

if TYPE_CHECKING:
    import xarray as xr

    from bigpen.models.result import Result


def feature_options(command: Command) -> Command:
    """The options that ``regress`` and ``pairs`` share."""
    return with_options(
        command,
        click.option(
            "--groups", metavar="FILE|COLUMN", help="A file of groups, or a feature coordinate."
        ),
        click.option(
            "--group-columns",
            nargs=2,
            metavar="GROUP MEMBER",
            help="The columns of a long table of groups.",
        ),
        click.option(
            "--penalty-weights", metavar="COLUMN", help="Feature coordinate of penalty factors."
        ),
        click.option(
            "--missing",
            type=click.Choice(["mean", "error"]),
            default="mean",
            show_default=True,
            help="What to do about missing cells.",
        ),
        click.option(
            "--checkpoint", metavar="FOLDER", help="Save progress here, and resume from it."
        ),
    )


@click.command(cls=ListCommand)
@matrix_options
@outcome_options
@feature_options
@click.option(
    "--ungrouped",
    type=click.Choice(["single", "drop"]),
    default="single",
    show_default=True,
    help="What becomes of a feature in no group.",
)
@click.option(
    "--standardize/--no-standardize",
    default=True,
    show_default=True,
    help="Penalize coefficients per standard deviation.",
)
@path_options
@click.option(
    "--solver",
    type=click.Choice(["auto", "proximal"]),
    default="auto",
    show_default=True,
    help="proximal streams every iteration; auto does so only when it must.",
)
@running_options
@result_output
def regress(
    matrix: MatrixInput,
    outcome: Callable[..., Any],
    groups: str | None,
    group_columns: tuple[str, str] | None,
    path: dict[str, Any],
    **keywords: Any,
) -> "Result":
    """Fit a cross-validated lasso or (overlapping) group lasso to MATRIX."""
    from bigpen.models.regression import regress

    X = matrix.read()
    return regress(
        X, outcome(X), groups=read_group_option(X, groups, group_columns), **path, **keywords
    )


def read_group_option(
    X: "xr.DataArray", groups: str | None, columns: tuple[str, str] | None
) -> Any:
    from bigpen.io.groups import read_groups

    if groups is None:
        if columns:
            raise click.UsageError("--group-columns needs --groups.")
        return None
    coordinates = [name for name, coord in X.coords.items() if coord.dims == ("feature",)]
    if groups in coordinates and not columns:
        return groups
    if "://" not in groups and not Path(groups).exists():
        raise InputError(
            f"--groups {groups} is neither a file nor a feature coordinate. "
            f"{alternatives(groups, coordinates)}"
        )
    return read_groups(groups, columns=columns)
