"""What the fitting commands share: options for the outcome and the path, and their output."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bigpen.cli.common import Command, MatrixInput, column_of, meeting, storage_option, with_options
from bigpen.cli.gene_sets import read_group_option
from bigpen.data.errors import InputError, recorded_warnings

if TYPE_CHECKING:
    import xarray as xr

    from bigpen.io.folders import Location
    from bigpen.models.inputs.outcomes import Outcome
    from bigpen.models.results.base import Result


class ListCommand(click.Command):
    """Lets an option whose metavar ends in ``...`` take several words: ``--covariates a b``."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        lists = {
            name
            for param in self.params
            if (param.metavar or "").endswith("...")
            for name in param.opts
        }
        spread: list[str] = []
        option = None
        for word in args:
            if word.startswith("-"):
                option = word if word in lists else None
            elif option and spread[-1] != option:
                spread.append(option)
            spread.append(word)
        return super().parse_args(ctx, spread)


def outcome_options(command: Command) -> Command:
    """The command gets `outcome`, a function of the matrix, and `covariates`."""

    @functools.wraps(command)
    def wrapper(matrix: MatrixInput, log_outcome: bool, **others: object) -> object:
        families = {name: others.pop(name) for name in ("linear", "logistic", "poisson", "cox")}
        chosen = [name for name, columns in families.items() if columns]
        if len(chosen) != 1:
            raise click.UsageError("Give exactly one of --linear, --logistic, --poisson and --cox.")
        (family,) = chosen
        keywords = {name: value for name in _APPLIES if (value := others.pop(name)) is not None}
        for name in keywords:
            if family not in _APPLIES[name]:
                raise click.UsageError(f"--{name} does not apply to --{family}.")
        if log_outcome and family != "linear":
            raise click.UsageError(f"--log-outcome does not apply to --{family}.")
        outcome = functools.partial(_outcome, family, families[family], keywords, log_outcome)
        named = [families[family], *map(keywords.get, ("strata", "start", "weights", "offset"))]
        for names in *named, others.get("covariates"), others.get("items"):
            if names is not None:
                matrix.sample_columns += names if isinstance(names, tuple) else [str(names)]
        return command(matrix=matrix, outcome=outcome, **others)

    return with_options(
        wrapper,
        click.option("--linear", metavar="COLUMN", help="A continuous outcome."),
        click.option("--logistic", metavar="COLUMN", help="A yes/no outcome."),
        click.option("--poisson", metavar="COLUMN", help="An outcome of counts."),
        click.option("--cox", nargs=2, metavar="TIME EVENT", help="A survival outcome."),
        click.option("--log-outcome", is_flag=True, help="Take the natural log of --linear."),
        click.option("--positive", metavar="VALUE", help="The value that is the event or case."),
        click.option("--ties", type=click.Choice(["efron", "breslow"]), help="[default: efron]"),
        click.option("--strata", metavar="COLUMN", help="Groups with their own baseline hazard."),
        click.option("--start", metavar="COLUMN", help="Entry times, for --cox."),
        click.option("--weights", metavar="COLUMN", help="Sample weights."),
        click.option("--offset", metavar="COLUMN", help="Added to the linear predictor."),
        click.option(
            "--covariates", metavar="COLUMN...", multiple=True, help="Unpenalized columns."
        ),
    )


_ALL = "linear", "logistic", "poisson", "cox"
_APPLIES = {
    "positive": ("logistic", "cox"),
    **dict.fromkeys(["ties", "strata", "start"], ("cox",)),
    **dict.fromkeys(["weights", "offset"], _ALL),
}


def _outcome(
    family: str, columns: object, keywords: dict[str, object], log: bool, matrix: "xr.DataArray"
) -> "Outcome":
    import numpy as np
    import pandas as pd

    from bigpen.data.labelled import as_labelled
    from bigpen.models.inputs import outcomes
    from bigpen.models.inputs.sample_columns import numbers, refuse

    if log:
        labelled = as_labelled(matrix)
        column = labelled.sample_values(str(columns), "--linear")
        values = numbers(column)
        refuse(values <= 0, column, labelled.sample_ids, "not positive", "It has no log.")
        columns = pd.Series(np.log(values), labelled.sample_ids, name=f"log({columns})")
    arguments = columns if isinstance(columns, tuple) else [columns]
    return getattr(outcomes, family.capitalize())(*arguments, **keywords)


def path_options(command: Command) -> Command:
    """The command gets `path`, the keywords that were given. The rest keep the method's default."""

    @functools.wraps(command)
    def wrapper(**others: object) -> object:
        names = "n_lambdas", "lambda_ratio", "lambdas", "cv", "metric", "tol", "seed"
        path = {name: value for name in names if (value := others.pop(name)) not in (None, ())}
        cv = str(path.get("cv", ""))
        if cv.lower() in ("none", "0"):
            path["cv"] = None
        elif cv.isdecimal():
            path["cv"] = int(cv)
        return command(path=path, **others)

    return with_options(
        wrapper,
        click.option("--n-lambdas", type=int, help="Length of the path.  [default: 100]"),
        click.option("--lambda-ratio", type=float, help="The last λ over the first."),
        click.option(
            "--lambdas", type=float, metavar="FLOAT...", multiple=True, help="Own λ values."
        ),
        click.option("--cv", metavar="N|COLUMN|none", help="Folds of the cross-validation."),
        click.option(
            "--metric", metavar="NAME", help="deviance (default), cindex, auc, error or mse."
        ),
        click.option("--tol", type=float, help="Bound on the certificate.  [default: 0.001]"),
        click.option("--seed", type=int, help="Seed of all random draws.  [default: 0]"),
    )


def selection_options(command: Command) -> Command:
    """The further options of the commands that `fit_features` serves."""
    return with_options(
        command,
        click.option(
            "--validation",
            metavar="COLUMN=VALUE",
            help="These samples choose λ and are not fitted. It takes the place of --cv.",
        ),
        click.option(
            "--early-stop/--no-early-stop",
            default=None,
            help="End the path once the held-out score has clearly turned.  [default: from 2,000 "
            "samples up, unless the λ values are set]",
        ),
    )


def fit_features(
    method: Callable[..., "Result"],
    matrix: MatrixInput,
    outcome: Callable[["xr.DataArray"], "Outcome"],
    groups: str | None,
    group_columns: tuple[str, str] | None,
    validation: str | None,
    early_stop: bool | None,
    path: dict[str, object],
    **keywords: object,
) -> "Result":
    """Read the files, and call `regress` or `gene_pairs` with a command's options."""
    if validation is not None and path.get("cv") is not None:
        raise click.UsageError("Give --validation or --cv, not both.")
    if validation is not None:
        matrix.sample_columns.append(column_of(validation))
    if isinstance(folds := path.get("cv"), str):
        matrix.sample_columns.append(folds)
    X = matrix.read()
    if validation is not None:
        keywords["validation"] = meeting(X, (validation,), "--validation")
    if early_stop is not None:
        keywords["early_stop"] = early_stop
    groups_read = read_group_option(X, groups, group_columns)
    return method(X, outcome(X), groups=groups_read, **path, **keywords)


def result_output(command: Callable[..., "Result"]) -> Command:
    """Add ``--out``, which gets the result that the command returns."""

    @functools.wraps(command)
    def wrapper(out: str, overwrite: bool, **others: object) -> None:
        from bigpen.io.folders import Location
        from bigpen.io.text.csv_output import write_csv

        out = out.rstrip("/") or out or "."
        folder = Location.of(out)
        stale = _earlier_output(folder, f"{out}/fit.zarr", overwrite)  # before the long work
        with recorded_warnings():  # so that the report also has those about the files
            result = command(**others)
        result.save(f"{out}/fit.zarr", overwrite=overwrite)
        tables = {f"{name}.csv": table.frame for name, table in result._tables().items()}
        for name, frame in tables.items():
            write_csv(frame, folder / name)
        for name in stale - set(tables):
            (folder / name).remove()
        result.report(f"{out}/report.html")
        click.echo(result)
        click.echo(f"Wrote fit.zarr, {', '.join(tables)} and report.html to {folder}")

    kind = click.Path(file_okay=False)
    return with_options(
        wrapper,
        click.option("--out", required=True, type=kind, help="For the fit, tables and report."),
        click.option("--overwrite", is_flag=True, help="Replace earlier results in --out."),
        storage_option,
    )


def _earlier_output(out: "Location", fit: str, overwrite: bool) -> set[str]:
    """Refuse to replace files unasked. Returns the tables of the result that is being replaced."""
    from bigpen.io.folders import check_target
    from bigpen.models.results.base import KIND, TABLE_NAMES, load

    has_fit = check_target(out / "fit.zarr", KIND, overwrite)
    for name in "report.html", *(f"{table}.csv" for table in TABLE_NAMES):
        if not overwrite and (out / name).exists():
            raise InputError(f"{out / name} exists already. Choose another --out, or --overwrite.")
    if out.is_local:
        Path(out.path).mkdir(parents=True, exist_ok=True)
    try:
        return {f"{name}.csv" for name in load(fit)._tables()} if has_fit else set()
    except InputError:  # a damaged result may be replaced too
        return set()
