"""``bigpen validate``."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from bigpen.cli.common import Command, MatrixInput, matrix_options
from bigpen.cli.options.outcome import outcome_options
from bigpen.cli.options.output import result_output
from bigpen.cli.options.path import ListCommand
from bigpen.cli.options.running import running_options
from bigpen.cli.predict import AT, load_fit, place_on_path, transfer_options

if TYPE_CHECKING:
    import xarray as xr

    from bigpen.families.outcome import Outcome
    from bigpen.models.results.base import Result


def _optional_outcome(command: Command) -> Command:
    """`outcome_options`, of which none need be given. `outcome` is then None."""
    bare = click.command()(outcome_options(lambda: None))
    names = {str(option.name) for option in bare.params} - {"covariates"}
    with_outcome = outcome_options(command)

    @functools.wraps(with_outcome)
    def wrapper(**options: Any) -> object:
        if any(options[name] for name in names):
            return with_outcome(**options)
        return command(outcome=None, **{k: v for k, v in options.items() if k not in names})

    return wrapper


@click.command(cls=ListCommand)
@click.argument("fit")
@matrix_options
@_optional_outcome
@AT
@transfer_options(absent="mean")
@click.option(
    "--times",
    type=float,
    metavar="FLOAT...",
    multiple=True,
    help="When to take the AUC and the Brier score.  [default: the events' quartiles]",
)
@click.option("--by", metavar="COLUMN", help="Also measure within each level, such as ancestry.")
@click.option("--prevalence", type=float, help="In the population, for R² on the liability scale.")
@click.option("--bootstraps", type=int, default=1000, show_default=True, help="For the intervals.")
@click.option("--seed", type=int, default=0, show_default=True, help="Of the resampling.")
@running_options
@result_output
def validate(
    fit: str,
    matrix: MatrixInput,
    outcome: Callable[["xr.DataArray"], "Outcome"] | None,
    covariates: tuple[str, ...],
    at: str | None,
    times: tuple[float, ...],
    **keywords: Any,
) -> "Result":
    """Judge FIT, a saved result or its folder, on the cohort in MATRIX.

    Name the outcome only if its columns have other names than in FIT.
    """
    result = load_fit(fit, matrix)
    matrix.sample_columns += [keywords["by"]] if keywords["by"] else []
    X = matrix.read()
    return result.validate(
        X,
        outcome(X) if outcome else None,
        at=place_on_path(at),
        covariates=list(covariates) or None,
        times=list(times) or None,
        **keywords,
    )
