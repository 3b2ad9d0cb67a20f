"""``bigpen loglinear``."""

from typing import TYPE_CHECKING, Any

import click

from bigpen.cli.options.dry_run import fit_output
from bigpen.cli.options.path import ListCommand, path_options
from bigpen.cli.options.running import running_options

if TYPE_CHECKING:
    from bigpen.models.results.base import Result


@click.command(cls=ListCommand, context_settings={"show_default": True})
@click.argument("data")
@click.option("--factors", metavar="COLUMN...", multiple=True, help="By default all columns.")
@click.option(
    "--counts", metavar="COLUMN", help="The counts, if each row is a cell. NA is a structural zero."
)
@click.option(
    "--method", type=click.Choice(["level", "l1", "relaxed", "ridge", "bayes"]), default="level"
)
@click.option("--max-order", type=int, help="Most factors in a term. By default all.")
@click.option(
    "--main-effects",
    type=click.Choice(["free", "penalized"]),
    help="By default free for --method level and bayes, and else penalized.",
)
@click.option("--by", metavar="COLUMN", help="Fit each of its levels, and compare them.")
@click.option("--resamples", type=int, default=100, help="Behind each edge's frequency.")
@click.option("--draws", type=int, help="Of each chain of --method bayes.  [default: 2000]")
@click.option(
    "--prior-sd", type=float, help="Of a coefficient under --method bayes. By default estimated."
)
@path_options
@running_options
@fit_output
def loglinear(
    data: str, factors: tuple[str, ...], path: dict[str, Any], **keywords: Any
) -> "Result":
    """Find which factors depend on each other. DATA is a table of cases or cells, or a store."""
    from bigpen.models.loglinear.fit import loglinear

    return loglinear(data, factors=factors or None, **path, **keywords)
