"""A table with a row for each sample, which a command prints or writes as CSV."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from bigpen.cli.common import Command, with_options
from bigpen.data.errors import InputError, counted

if TYPE_CHECKING:
    import pandas as pd

    from bigpen.io.folders import Location


def table_options(command: Command) -> Command:
    return with_options(
        command,
        click.option(
            "--out",
            type=click.Path(dir_okay=False),
            help="The CSV file to write. By default the table is printed.",
        ),
        click.option("--overwrite", is_flag=True, help="Replace --out if it exists."),
    )


def table_file(out: str | None, overwrite: bool) -> "Location | None":
    """Call it before the work, so that a file that cannot be written costs no time."""
    from bigpen.io.atomic import check_can_write
    from bigpen.io.folders import Location

    if out is None:
        return None
    file = Location.of(out)
    if file.exists() and not overwrite:
        raise InputError(f"{file} exists already. Choose another --out, or --overwrite.")
    if file.is_local:
        check_can_write(Path(file.path).parent, file)
    return file


def write_table(table: "pd.DataFrame", file: "Location | None") -> None:
    from bigpen.io.text.csv_output import csv_text, write_csv

    if file is None:
        click.echo(csv_text(table), nl=False)
    else:
        write_csv(table, file)
        click.echo(f"Wrote {file}: {counted(len(table), 'sample')}")
