"""The options that name a command's outcome, or its several traits."""

import functools
from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from bigpen.cli.common import Command, MatrixInput, with_options
from bigpen.data.errors import warn

if TYPE_CHECKING:
    import xarray as xr

    from bigpen.models.inputs.outcomes import Outcome

# Each flag, with its class of outcome.
_FAMILIES = {
    "linear": "Linear",
    "logistic": "Logistic",
    "poisson": "Poisson",
    "cox": "Cox",
    "fine_gray": "FineGray",
    "multinomial": "Multinomial",
    "multi_linear": "MultiLinear",
}
_APPLIES = {
    "positive": ("logistic", "cox", "fine_gray"),
    "censored": ("fine_gray",),
    **dict.fromkeys(["ties", "strata", "start"], ("cox",)),
    **dict.fromkeys(["weights", "offset"], tuple(_FAMILIES)),
}


class Trait(NamedTuple):
    family: str
    columns: tuple[str, ...]


def traits_in(options: Mapping[str, Any]) -> dict[str, Trait]:
    """By their first column, and by the others and the family too where that is not enough."""
    traits = dict.fromkeys(
        Trait(family, given if isinstance(given, tuple) else (given,))
        for family in _FAMILIES
        for given in _given(options, family)
    )
    counts = Counter(trait.columns[0] for trait in traits)
    return {
        own.columns[0] if counts[own.columns[0]] == 1 else " ".join([*own.columns, own.family]): own
        for own in traits
    }


def _given(options: Mapping[str, Any], family: str) -> list[str | tuple[str, ...]]:
    """The columns of each trait of a family. All those of --multi-linear are one trait."""
    values = options.get(family, ())
    return [values] if values and family == "multi_linear" else list(values)


def outcome_options(command: Command) -> Command:
    """The command gets `outcome`, a function of the matrix, and `covariates`."""

    @functools.wraps(command)
    def wrapper(matrix: MatrixInput, log_outcome: bool, **others: Any) -> object:
        traits = _checked(traits_in({name: others.pop(name) for name in _FAMILIES}))
        families = {trait.family for trait in traits.values()}
        keywords = {name: value for name in _APPLIES if (value := others.pop(name)) is not None}
        flags = " or ".join(map(_flag, sorted(families)))
        for name in keywords:
            if families.isdisjoint(_APPLIES[name]):
                raise click.UsageError(f"--{name} does not apply to {flags}.")
        if log_outcome and "linear" not in families:
            raise click.UsageError(f"--log-outcome does not apply to {flags}.")
        if "fine_gray" in families and "positive" not in keywords:
            raise click.UsageError("--fine-gray needs --positive, the cause of interest.")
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

        return command(matrix=matrix, outcome=outcome, **others)

    column = functools.partial(click.option, metavar="COLUMN", multiple=True)
    pair = functools.partial(click.option, nargs=2, multiple=True)
    return with_options(
        wrapper,
        column("--linear", help="A continuous outcome."),
        column("--logistic", help="A yes/no outcome."),
        column("--poisson", help="An outcome of counts."),
        pair("--cox", metavar="TIME EVENT", help="A survival outcome."),
        pair(
            "--fine-gray", metavar="TIME CAUSE", help="A time to one of several competing events."
        ),
        column("--multinomial", help="One of several classes, for regress."),
        column(
            "--multi-linear",
            metavar="COLUMN...",
            help="Continuous responses that share their features, for regress.",
        ),
        click.option("--log-outcome", is_flag=True, help="Take the natural log of --linear."),
        click.option("--positive", metavar="VALUE", help="The value that is the event or case."),
        click.option("--censored", metavar="VALUE", help="The cause that is none.  [default: 0]"),
        click.option("--ties", type=click.Choice(["efron", "breslow"]), help="[default: efron]"),
        click.option("--strata", metavar="COLUMN", help="Groups with their own baseline hazard."),
        click.option("--start", metavar="COLUMN", help="Entry times, for --cox."),
        click.option("--weights", metavar="COLUMN", help="Sample weights."),
        click.option("--offset", metavar="COLUMN", help="Added to the linear predictor."),
        click.option(
            "--covariates", metavar="COLUMN...", multiple=True, help="Unpenalized columns."
        ),
    )


def _flag(family: str) -> str:
    return f"--{family.replace('_', '-')}"


def _checked(traits: dict[str, Trait]) -> dict[str, Trait]:
    """Only ``regress`` takes several."""
    command = click.get_current_context().command.name
    if traits and command == "regress":
        return traits
    if len({trait.family for trait in traits.values()}) != 1:
        raise click.UsageError(f"Give exactly one of {', '.join(map(_flag, _FAMILIES))}.")
    if len(traits) > 1:
        warn(f"{command} fits one outcome, so it takes only the last, {[*traits][-1]!r}.")
    return dict([traits.popitem()])


def _outcome(trait: Trait, keywords: dict[str, object], log: bool, X: "xr.DataArray") -> "Outcome":
    import numpy as np
    import pandas as pd

    import bigpen
    from bigpen.data.labelled import as_labelled
    from bigpen.models.inputs.sample_columns import numbers, refuse

    arguments: tuple[object, ...] = trait.columns
    if trait.family == "multi_linear":
        arguments = (trait.columns,)
    if log and trait.family == "linear":
        labelled = as_labelled(X)
        column = labelled.sample_values(trait.columns[0], "--linear")
        values = numbers(column)
        refuse(values <= 0, column, labelled.sample_ids, "not positive", "It has no log.")
        arguments = (pd.Series(np.log(values), labelled.sample_ids, name=f"log({column.name})"),)
    own = {name: value for name, value in keywords.items() if trait.family in _APPLIES[name]}
    return getattr(bigpen, _FAMILIES[trait.family])(*arguments, **own)
