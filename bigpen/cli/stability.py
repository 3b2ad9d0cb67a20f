"""``bigpen stability``."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from bigpen.cli.common import MatrixInput, matrix_options
from bigpen.cli.options.dry_run import fit_output
from bigpen.cli.options.gene_sets import penalty_options, read_group_option
from bigpen.cli.options.outcome import outcome_options
from bigpen.cli.options.path import ListCommand
from bigpen.cli.options.running import running_options
from bigpen.cli.regression import regress

if TYPE_CHECKING:
    import xarray as xr

    from bigpen.families.outcome import Outcome
    from bigpen.models.results.base import Result

_AS_FOR_REGRESS = (
    *("ungrouped", "standardize", "penalty", "concavity", "sparsity"),
    *("min_maf", "max_missing", "min_carriers", "min_info", "min_hwe", "tol", "seed"),
)


@click.command(
    cls=ListCommand, params=[own for own in regress.params if own.name in _AS_FOR_REGRESS]
)
@matrix_options
@outcome_options
@penalty_options
@click.option("--l1-ratio", type=float, help="Below 1, the elastic net.  [default: 1]")
@click.option("--zero-sum", is_flag=True, help="Count the genes of gene pairs.")
@click.option("--log/--no-log", default=None, help="With --zero-sum: --no-log if it is logged.")
@click.option("--pseudocount", type=float, help="With --zero-sum: added before the log.")
@click.option("--runs", type=int, help="Halves of the samples.  [default: 100]")
@click.option("--n-selected", type=int, help="In each run. By default the most for a bound of 1.")
@click.option("--threshold", type=float, help="The least stable frequency.  [default: 0.75]")
@click.option("--n-lambdas", type=int, help="Length of the path.  [default: 50]")
@click.option("--lambda-ratio", type=float, help="The last λ over the first.  [default: 0.05]")
@running_options
@fit_output
def stability(
    matrix: MatrixInput,
    outcome: Callable[["xr.DataArray"], "Outcome"],
    groups: str | None,
    group_columns: tuple[str, str] | None,
    **options: Any,
) -> "Result":
    """Find the features of MATRIX that most halves of the samples select."""
    from bigpen.models.regression.stability import stability_selection

    X = matrix.read()
    given = {name: value for name, value in options.items() if value is not None}
    return stability_selection(
        X, outcome(X), groups=read_group_option(X, groups, group_columns), **given
    )
