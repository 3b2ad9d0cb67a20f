"""``bigpen interactions``."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import click

from bigpen.cli.common import MatrixInput, matrix_options
from bigpen.cli.options.dry_run import fit_output
from bigpen.cli.options.outcome import outcome_options
from bigpen.cli.options.path import ListCommand, fold_columns, fold_options, path_options
from bigpen.cli.options.running import running_options

if TYPE_CHECKING:
    import xarray as xr

    from bigpen.families.outcome import Outcome
    from bigpen.models.results.base import Result


def _or_none(kind: type) -> Callable[[str], float | None]:
    return lambda text: None if str(text).lower() == "none" else kind(text)


def _threshold(text: str) -> float | str | None:
    word = str(text).lower()
    return word if word in ("auto", "genotypes") else _or_none(float)(text)


@click.command(cls=ListCommand, context_settings={"show_default": True})
@matrix_options
@outcome_options
@click.option(
    "--max-order", type=_or_none(int), default="3", metavar="N|none", help="Most items in a term."
)
@click.option(
    "--threshold",
    type=_threshold,
    default="auto",
    metavar="SD|none|genotypes|auto",
    help="Where up and dn begin; none for presence; genotypes for carriers and homozygotes of "
    "the minor allele. auto is none for mutations and genotypes, and else 1.5.",
)
@click.option("--max-terms", type=int, default=50, help="The path ends here.")
@click.option("--items", metavar="COLUMN...", multiple=True, help="Clinical items.")
@click.option("--min-support", type=int, default=1, help="Fewest samples of a term.")
@click.option("--max-nodes", type=int, default=2_000_000_000, help="Limit of one search.")
@path_options
@fold_options
@click.option("--discover", is_flag=True, help="Run the discovery protocol instead of one path.")
@click.option("--runs", type=int, help="Of the protocol.  [default: 100]")
@click.option("--min-runs", type=int, help="That have to keep a candidate.  [default: 4]")
@click.option("--held-out", type=float, help="Share of samples for the test.  [default: 0.25]")
@click.option("--shuffle", is_flag=True, default=None, help="The protocol on a shuffled outcome.")
@running_options
@fit_output
def interactions(
    matrix: MatrixInput,
    outcome: Callable[["xr.DataArray"], "Outcome"],
    path: dict[str, object],
    discover: bool,
    **keywords: object,
) -> "Result":
    """Find combinations of genes or mutations that predict an outcome."""
    from bigpen.models.interactions.discovery import discover_interactions
    from bigpen.models.interactions.fit import interactions

    names = "runs", "min_runs", "held_out", "shuffle"
    protocol = {name: value for name in names if (value := keywords.pop(name)) is not None}
    if (discover or protocol) and (unused := sorted(set(path) - {"tol", "seed"})):
        raise click.UsageError(
            f"--{unused[0].replace('_', '-')} does not apply to the discovery protocol."
        )
    matrix.sample_columns += fold_columns(path)
    X = matrix.read()
    method: Callable[..., Result] = discover_interactions if discover or protocol else interactions
    return method(X, outcome(X), **path, **protocol, **keywords)
