"""What the fitting commands share: the options of the path and of its folds."""

import functools
import re
from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING

import click

from bigpen.cli.common import Command, MatrixInput, column_of, meeting, with_options
from bigpen.cli.options.gene_sets import read_group_option
from bigpen.data.errors import examples, warn
from bigpen.solvers.penalties.table import PENALTIES

if TYPE_CHECKING:
    import xarray as xr

    from bigpen.families.outcome import Outcome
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
        flags = {name for own in self.get_params(ctx) for name in own.opts + own.secondary_opts}
        spread: list[str] = []
        option = None
        for word, following in pairwise([*args, "--end"]):
            # Levels such as -/- and codes such as -1 are values. So is --, unless it ends a list.
            ends_list = word == "--" and spread[-1:] != [option] and not _is_flag(following)
            if word in flags or _is_flag(word) or ends_list:
                option = word if word in lists else None
            elif option and spread[-1] != option:
                spread.append(option)
            spread.append(word)
        self._warn_of_repeats(spread)
        return super().parse_args(ctx, spread)

    def _warn_of_repeats(self, words: list[str]) -> None:
        """click takes the last of an option that names one column or level, and says nothing."""
        given = [tuple(word.split("=", 1)) for word in words if word.startswith("--")]
        given += pairwise(words)
        for param in self.params:
            if param.metavar in ("COLUMN", "VALUE", "COLUMN=VALUE") and not param.multiple:
                values = {pair[1] for pair in given if len(pair) == 2 and pair[0] in param.opts}
                if len(values) > 1:
                    warn(
                        f"{param.opts[0]} takes one value, but has {examples(sorted(values))}. "
                        "Only the last one counts."
                    )


def _is_flag(word: str) -> bool:
    return re.match("--[a-z]", word) is not None


def path_options(command: Command) -> Command:
    """The command gets `path`, the keywords that were given. The rest keep the method's default."""

    @functools.wraps(command)
    def wrapper(**others: object) -> object:
        names = "n_lambdas", "lambda_ratio", "lambdas", "cv", "cv_groups", "metric", "tol", "seed"
        path = {
            name: value for name in names if (value := others.pop(name, None)) not in (None, ())
        }
        if others.pop("nested", False):
            path["nested"] = True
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


def fold_options(command: Command) -> Command:
    """Further keywords of `path`, for the methods that fit an outcome."""
    return with_options(
        command,
        click.option(
            "--cv-groups", metavar="COLUMN", help="Keep samples that share it in one fold."
        ),
        click.option("--nested", is_flag=True, help="Also score the choice of λ, by nested folds."),
    )


def fold_columns(path: dict[str, object]) -> list[str]:
    return [name for key in ("cv", "cv_groups") if isinstance(name := path.get(key), str)]


def selection_options(command: Command) -> Command:
    """The further options of the commands that `fit_features` serves."""
    return with_options(
        fold_options(command),
        click.option(
            "--penalty",
            type=click.Choice(list(PENALTIES)),
            default="lasso",
            show_default=True,
            help="mcp and scad shrink large coefficients less.",
        ),
        click.option("--concavity", type=float, help="[default: 3 for mcp, 3.7 for scad]"),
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
    matrix.sample_columns += fold_columns(path)
    X = matrix.read()
    if validation is not None:
        keywords["validation"] = meeting(X, (validation,), "--validation")
    if early_stop is not None:
        keywords["early_stop"] = early_stop
    groups_read = read_group_option(X, groups, group_columns)
    return method(X, outcome(X), groups=groups_read, **path, **keywords)
