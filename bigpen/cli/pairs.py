"""``bigpen pairs``."""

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
@click.option("--log/--no-log", default=True, show_default=True, help="--no-log if it is logged.")
@click.option("--pseudocount", type=float, default=0, help="Added before the log.")
@click.option("--min-mean", type=float, help="Leave out genes with a lower mean.")
@click.option(
    "--screen-fdr", type=float, help="Keep genes correlated with the outcome at this FDR."
)
@feature_options
@path_options
@click.option("--solver", type=click.Choice(["auto", "admm"]), default="auto", show_default=True)
@running_options
@result_output
def pairs(
    matrix: MatrixInput,
    outcome: Callable[..., Any],
    groups: str | None,
    group_columns: tuple[str, str] | None,
    path: dict[str, Any],
    **keywords: Any,
) -> "Result":
    """Find log-ratios of genes that predict an outcome. Pairs stay within any --groups."""
    from bigpen.models.pairs.fit import gene_pairs

    X = matrix.read()
    return gene_pairs(
        X, outcome(X), groups=read_group_option(X, groups, group_columns), **path, **keywords
    )
