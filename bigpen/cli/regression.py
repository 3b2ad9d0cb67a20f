"""``bigpen regress``."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from bigpen.cli.common import Command, matrix_options
from bigpen.cli.options.dry_run import fit_output
from bigpen.cli.options.gene_sets import feature_options
from bigpen.cli.options.outcome import outcome_options
from bigpen.cli.options.path import ListCommand, fit_features, path_options, selection_options
from bigpen.cli.options.running import running_options

if TYPE_CHECKING:
    from bigpen.models.results.base import Result


def _settings_option(flag: str, help: str) -> Callable[[Command], Command]:
    """Each value is a word of its own after the flag, so that MATRIX may follow it."""
    return click.option(
        flag, type=float, multiple=True, help=help, callback=lambda _, __, values: values or None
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
    default=None,
    help="Penalize coefficients per standard deviation.  [default: standardize]",
)
@_settings_option("--l1-ratio", "Below 1, the elastic net; 0 is ridge regression.  [default: 1]")
@_settings_option("--scale-power", "Scale features by their s.d. to this power.  [default: 1]")
@_settings_option("--adaptive", "Favour features by their marginal association to this power.")
@click.option(
    "--tune", is_flag=True, help="Choose the last three by held-out scores, as repeating one does."
)
@click.option("--refit", is_flag=True, help="With --validation: then fit those samples too.")
@click.option("--sparsity", type=float, default=0.0, help="Above 0, the sparse group lasso.")
@click.option(
    "--relax", type=float, default=1.0, help="Refit at this share of λ; 0 is unpenalized."
)
@click.option("--max-features", type=int, help="End the path before more are selected.")
@click.option("--min-maf", type=float, help="Leave out variants with a rarer minor allele.")
@click.option("--max-missing", type=float, help="Leave out features missing in a larger share.")
@click.option("--min-carriers", type=int, help="Leave out features with fewer carriers.")
@click.option("--min-info", type=float, help="Leave out variants of a lower imputation quality.")
@click.option("--min-hwe", type=float, help="Leave out variants with a lower Hardy–Weinberg p.")
@path_options
@selection_options
@click.option(
    "--solver",
    type=click.Choice(["auto", "proximal"]),
    default="auto",
    show_default=True,
    help="proximal is the paper's algorithm, which reads the matrix in every iteration.",
)
@click.option("--build", help="The genome build for the score file, such as GRCh38.")
@click.option("--score-name", help="The name of the score in its file.  [default: the outcome]")
@running_options
@fit_output
def regress(build: str | None, score_name: str | None, **options: Any) -> "Result":
    """Fit a cross-validated lasso or (overlapping) group lasso to MATRIX.

    Repeat or mix the outcome options to fit several traits in the reads of one.
    """
    from bigpen.models.regression.fit import regress

    del build, score_name  # they are for the folder of results
    return fit_features(regress, **options)
