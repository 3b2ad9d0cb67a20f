"""``bigpen convert``."""

import click

from bigpen.cli.common import MatrixInput, matrix_options, storage_option
from bigpen.cli.options.path import ListCommand
from bigpen.cli.options.running import running_options
from bigpen.data.errors import counted


@click.command(cls=ListCommand)
@matrix_options
@click.argument("target")
@click.option("--overwrite", is_flag=True, help="Replace TARGET if it is a bigpen matrix store.")
@storage_option
@running_options
def convert(matrix: MatrixInput, target: str, overwrite: bool) -> None:
    """Write MATRIX and its tables to the Zarr store TARGET."""
    from bigpen.io.api import convert_with
    from bigpen.io.remote import without_credentials

    stored = convert_with(
        matrix.path,
        target,
        matrix.options,
        overwrite=overwrite,
        select=matrix.select,
    )
    n, p = stored.shape
    click.echo(
        f"Wrote {without_credentials(target)}: {counted(n, 'sample')} × {counted(p, 'feature')}"
    )
