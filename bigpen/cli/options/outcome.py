"""The options that name a command's outcome, or its several traits."""

import functools
from collections import Counter
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from bigpen.cli.common import Command, MatrixInput, with_options
from bigpen.data.errors import InputError, warn
from bigpen.families.registry import FAMILIES, Entry

if TYPE_CHECKING:
    import xarray as xr

    from bigpen.families.outcome import Outcome

# The keywords of outcomes that have a flag.
_KEYWORDS = "positive", "censored", "ties", "strata", "start", "weights", "offset"


class Trait(NamedTuple):
    family: Entry
    columns: tuple[str, ...]


def traits_in(options: Mapping[str, Any]) -> dict[str, Trait]:
    """By their first column, and by the others and the family too where that is not enough."""
    traits = dict.fromkeys(
        Trait(family, given if isinstance(given, tuple) else (given,))
        for family in FAMILIES.values()
        for given in _given(options, family)
    )
    counts = Counter(trait.columns[0] for trait in traits)
    return {
        own.columns[0] if counts[own.columns[0]] == 1 else _long_name(own): own for own in traits
    }


def _long_name(trait: Trait) -> str:
    return " ".join([*trait.columns, _parameter(trait.family)])


def _parameter(family: Entry) -> str:
    """The name under which click passes the flag's values."""
    return family.flag.removeprefix("--").replace("-", "_")


def _takes_list(family: Entry) -> bool:
    return family.columns.endswith("...")


def _applies(option: str, family: Entry) -> bool:
    return option in ("weights", "offset", *family.options)


def _given(options: Mapping[str, Any], family: Entry) -> list[str | tuple[str, ...]]:
    """The columns of each trait of a family. All those of --multi-linear are one trait."""
    values = options.get(_parameter(family), ())
    return [values] if values and _takes_list(family) else list(values)


def outcome_options(command: Command) -> Command:
    """The command gets `outcome`, a function of the matrix, and `covariates`."""

    @functools.wraps(command)
    def wrapper(matrix: MatrixInput, log_outcome: bool, **others: Any) -> object:
        given = {name: others.pop(name) for name in map(_parameter, FAMILIES.values())}
        traits = _checked(traits_in(given))
        keywords = {name: value for name in _KEYWORDS if (value := others.pop(name)) is not None}
        used = [*keywords, "log_outcome"] if log_outcome else list(keywords)
        _check_options(used, {trait.family for trait in traits.values()})
        named = [keywords.get(name) for name in ("strata", "start", "weights", "offset")]
        matrix.sample_columns += [
            *(column for trait in traits.values() for column in trait.columns),
            *(name for name in named if name is not None),
            *others.get("covariates", ()),
            *others.get("items", ()),
        ]

        def outcome(X: "xr.DataArray") -> "Outcome | dict[str, Outcome]":
            made = {name: _outcome(own, keywords, log_outcome, X) for name, own in traits.items()}
            return made if len(made) > 1 else made.popitem()[1]

        if click.get_current_context().command.name != "validate":  # which may lack a class
            matrix.check = lambda X: _check_cohort(X, outcome(X), others.get("covariates", ()))
        return command(matrix=matrix, outcome=outcome, **others)

    return with_options(
        wrapper,
        *(
            click.option(
                family.flag,
                metavar=family.columns,
                nargs=len(family.columns.split()),
                multiple=True,
                help=family.help,
            )
            for family in FAMILIES.values()
        ),
        click.option("--log-outcome", is_flag=True, help="Take the natural log of --linear."),
        click.option("--positive", metavar="VALUE", help="The value that is the event or case."),
        click.option(
            "--censored",
            metavar="VALUE",
            multiple=True,
            callback=lambda _, __, values: list(values) if values[1:] else next(iter(values), None),
            help="The cause that is none. Repeat it for several.  [default: 0]",
        ),
        click.option("--ties", type=click.Choice(["efron", "breslow"]), help="[default: efron]"),
        click.option("--strata", metavar="COLUMN", help="Groups with their own baseline hazard."),
        click.option("--start", metavar="COLUMN", help="Entry times, for --cox."),
        click.option("--weights", metavar="COLUMN", help="Sample weights."),
        click.option("--offset", metavar="COLUMN", help="Added to the linear predictor."),
        click.option(
            "--covariates", metavar="COLUMN...", multiple=True, help="Unpenalized columns."
        ),
    )


def _check_cohort(
    X: "xr.DataArray", outcome: "Outcome | dict[str, Outcome]", covariates: tuple[str, ...]
) -> None:
    """Of several traits, one that can be fitted is enough."""
    from bigpen.data.labelled import as_labelled
    from bigpen.models.inputs.cohort import assemble

    errors = []
    for own in outcome.values() if isinstance(outcome, dict) else [outcome]:
        try:
            assemble(as_labelled(X), own, covariates, takes_responses=True)
            return
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _check_options(used: list[str], families: set[Entry]) -> None:
    flags = " or ".join(sorted(family.flag for family in families))
    for name in used:
        if not any(_applies(name, family) for family in families):
            raise click.UsageError(f"--{name.replace('_', '-')} does not apply to {flags}.")
    for family in families:
        for name, meaning in family.required:
            if name not in used:
                raise click.UsageError(f"{family.flag} needs --{name}, {meaning}.")


def _checked(traits: dict[str, Trait]) -> dict[str, Trait]:
    """Only ``regress`` takes several."""
    command = click.get_current_context().command.name
    if traits and command == "regress":
        return traits
    if len({trait.family for trait in traits.values()}) != 1:
        flags = ", ".join(family.flag for family in FAMILIES.values())
        raise click.UsageError(f"Give exactly one of {flags}.")
    if len(traits) > 1:
        warn(f"{command} fits one outcome, so it takes only the last, {[*traits][-1]!r}.")
    return dict([traits.popitem()])


def _outcome(trait: Trait, keywords: dict[str, object], log: bool, X: "xr.DataArray") -> "Outcome":
    import numpy as np
    import pandas as pd

    from bigpen.data.inputs.codes import likely_codes
    from bigpen.data.inputs.roles import quantity
    from bigpen.data.inputs.sample_columns import how_to_declare, numbers, refuse
    from bigpen.data.labelled import as_labelled

    arguments: tuple[object, ...] = trait.columns
    if _takes_list(trait.family):
        arguments = (trait.columns,)
    if log and _applies("log_outcome", trait.family):
        labelled = as_labelled(X)
        column = labelled.sample_values(trait.columns[0], "--linear")
        values = numbers(column)
        codes = likely_codes(str(column.name), values)
        advice = f"It has no log. {how_to_declare(column.name, codes) if codes else ''}"
        refuse(values <= 0, column, labelled.sample_ids, "not positive", advice)
        quantity(column)  # a code of 999 no longer shows in its log
        arguments = (pd.Series(np.log(values), labelled.sample_ids, name=f"log({column.name})"),)
    own = {name: value for name, value in keywords.items() if _applies(name, trait.family)}
    make: Callable[..., Outcome] = trait.family.outcome_class()
    return make(*arguments, **own)
