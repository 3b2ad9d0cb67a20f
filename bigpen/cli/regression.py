"""``bigpen regress``."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from bigpen.cli.common import MatrixInput, matrix_options
from bigpen.cli.gene_sets import feature_options, read_group_option
from bigpen.cli.path_options import ListCommand, outcome_options, path_options, result_output
from bigpen.cli.run_options import running_options

if TYPE_CHECKING:
    from bigpen.models.results.base import Result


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
@click.option("--l1-ratio", type=float, default=1.0, help="Below 1, the elastic net.")
@click.option("--sparsity", type=float, default=0.0, help="Above 0, the sparse group lasso.")
@click.option(
    "--relax", type=float, default=1.0, help="Refit at this share of λ; 0 is unpenalized."
)
@click.option("--max-features", type=int, help="End the path before more are selected.")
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
    from bigpen.models.regression.fit import regress

    X = matrix.read()
    return regress(
        X, outcome(X), groups=read_group_option(X, groups, group_columns), **path, **keywords
    )
