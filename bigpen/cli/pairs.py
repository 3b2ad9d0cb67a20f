"""``bigpen pairs``."""

from typing import TYPE_CHECKING, Any

import click

from bigpen.cli.common import matrix_options
from bigpen.cli.options.dry_run import fit_output
from bigpen.cli.options.gene_sets import feature_options
from bigpen.cli.options.outcome import outcome_options
from bigpen.cli.options.path import ListCommand, fit_features, path_options, selection_options
from bigpen.cli.options.running import running_options

if TYPE_CHECKING:
    from bigpen.models.results.base import Result


@click.command(cls=ListCommand)
@matrix_options
@outcome_options
@click.option("--log/--no-log", default=True, show_default=True, help="--no-log if it is logged.")
@click.option("--pseudocount", type=float, default=0, help="Added before the log.")
@click.option(
    "--relax", type=float, default=1.0, help="Refit at this share of λ; 0 is unpenalized."
)
@click.option("--max-features", type=int, help="End the path before more genes are selected.")
@click.option("--min-carriers", type=int, help="Leave out genes that fewer samples have.")
@click.option("--min-mean", type=float, help="Leave out genes with a lower mean.")
@click.option(
    "--screen-fdr", type=float, help="Keep genes correlated with the outcome at this FDR."
)
@feature_options
@path_options
@selection_options
@click.option("--solver", type=click.Choice(["auto", "admm"]), default="auto", show_default=True)
@running_options
@fit_output
def pairs(**options: Any) -> "Result":
    """Find log-ratios of genes that predict an outcome. Pairs stay within any --groups."""
    from bigpen.models.pairs.fit import gene_pairs

    return fit_features(gene_pairs, **options)
