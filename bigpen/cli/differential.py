"""``bigpen differential``."""

from typing import TYPE_CHECKING, Any

import click

from bigpen.cli.common import MatrixInput, matrix_options
from bigpen.cli.output import result_output
from bigpen.cli.path_options import ListCommand
from bigpen.cli.run_options import running_options

if TYPE_CHECKING:
    from bigpen.models.results.base import Result


@click.command(cls=ListCommand, context_settings={"show_default": True})
@matrix_options
@click.option("--test", metavar="COLUMN...", multiple=True, required=True, help="What to test.")
@click.option("--adjust", metavar="COLUMN...", multiple=True, help="Confounders.")
@click.option(
    "--reference", metavar="[COLUMN=]LEVEL", multiple=True, help="The level to compare with."
)
@click.option("--log/--no-log", default=True, help="--no-log if the values are log₂ already.")
@click.option("--pseudocount", type=float, default=1.0, help="Added before the log.")
@click.option("--normalization", type=click.Choice(["robust", "l1"]), default="robust")
@click.option(
    "--alpha-ratio", type=float, default=0.01, help="The penalty over its largest useful value."
)
@click.option(
    "--min-count",
    type=float,
    default=10.0,
    help="Needed in the smallest group's number of samples.",
)
@click.option("--trend/--no-trend", default=True, help="Weigh counts by their typical variance.")
@running_options
@result_output
def differential(
    matrix: MatrixInput, test: tuple[str, ...], reference: tuple[str, ...], **keywords: Any
) -> "Result":
    """Normalize MATRIX and test each gene for differential expression."""
    from bigpen.models.differential.fit import differential

    named = {
        name: level
        for name, _, level in (text.partition("=") for text in reference)
        if name in test
    }
    if len(named) < len(reference) > 1:
        raise click.UsageError("With several factors, give each --reference as COLUMN=LEVEL.")
    levels = named or (reference[0] if reference else None)
    return differential(matrix.read(), list(test), reference=levels, **keywords)
