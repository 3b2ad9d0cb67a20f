"""``bigpen info``."""

from typing import TYPE_CHECKING

import click

from bigpen.cli.common import MatrixInput, matrix_options, storage_option
from bigpen.cli.options.path import ListCommand
from bigpen.cli.options.running import running_options
from bigpen.data.errors import counted, examples
from bigpen.data.options import format_bytes

if TYPE_CHECKING:
    from bigpen.data.sample_table import Column


@click.command(cls=ListCommand)
@matrix_options
@storage_option
@running_options
def info(matrix: MatrixInput) -> None:
    """Show the shape, IDs and columns of MATRIX as bigpen reads it."""
    from bigpen.data.inputs.levels import coordinate_values

    matrix.keeps_all_columns = True
    labelled = matrix.read()
    n, p = labelled.shape
    click.echo(
        f"{counted(n, 'sample')} × {counted(p, 'feature')}, {labelled.dtype}, "
        f"{format_bytes(labelled.nbytes)} uncompressed"
    )
    for dim in ("sample", "feature"):
        click.echo(f"\n{dim.capitalize()}s: {examples(labelled.indexes[dim], 3)}")
        names = [str(k) for k, v in labelled.coords.items() if v.dims == (dim,) and k != dim]
        for name in names:
            click.echo(
                f"  {name:<{max(map(len, names))}}  {_summary(coordinate_values(labelled[name]))}"
            )


def _summary(values: "Column") -> str:
    import pandas as pd

    present = values[~pd.isna(values)]
    if not len(present):
        return "all missing"
    if isinstance(values, pd.Categorical):
        text = f"{counted(len(values.categories), 'level')}: {examples(values.categories, 4)}"
    elif values.dtype.kind in "iuf":
        text = f"{present.min():g} to {present.max():g}"
    else:
        distinct = pd.unique(present)
        text = f"{counted(len(distinct), 'value')}: {examples(distinct, 4)}"
    missing = len(values) - len(present)
    return f"{text} ({missing:,} missing)" if missing else text
