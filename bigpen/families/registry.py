"""The families of outcomes. A new one is a file in this folder, and a line here.

The table has only what the command line needs for its help, which must not wait for numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from bigpen.data.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from bigpen.families.base import Loss
    from bigpen.families.outcome import Outcome


class Entry(NamedTuple):
    home: str  # the file in this folder, and the outcome's class in it
    flag: str
    help: str
    columns: str = "COLUMN"  # what follows the flag; with "...", any number of columns
    options: tuple[str, ...] = ()  # the other flags that apply, beside --weights and --offset
    required: tuple[tuple[str, str], ...] = ()  # those that must be given, and what each means

    @property
    def class_name(self) -> str:
        return self.home.partition(".")[2]

    def outcome_class(self) -> "type[Outcome]":
        module = import_module(f"bigpen.families.{self.home.partition('.')[0]}")
        return getattr(module, self.class_name)


# By the `name` of their loss. Saved results and checkpoints depend on the keys.
FAMILIES = {
    "linear": Entry("linear.Linear", "--linear", "A continuous outcome.", options=("log_outcome",)),
    "logistic": Entry(
        "logistic.Logistic", "--logistic", "A yes/no outcome.", options=("positive",)
    ),
    "poisson": Entry("poisson.Poisson", "--poisson", "An outcome of counts."),
    "cox": Entry(
        "cox.Cox",
        "--cox",
        "A survival outcome.",
        columns="TIME EVENT",
        options=("positive", "ties", "strata", "start"),
    ),
    "finegray": Entry(
        "fine_gray.FineGray",
        "--fine-gray",
        "A time to one of several competing events.",
        columns="TIME CAUSE",
        options=("positive", "censored"),
        required=(("positive", "the cause of interest"),),
    ),
    "multinomial": Entry(
        "multinomial.Multinomial", "--multinomial", "One of several classes, for regress."
    ),
    "multilinear": Entry(
        "multilinear.MultiLinear",
        "--multi-linear",
        "Continuous responses that share their features, for regress.",
        columns="COLUMN...",
    ),
}


def outcome_class(name: str) -> "type[Outcome]":
    if name not in FAMILIES:
        raise InputError(f"This result is of a {name} outcome, which needs a newer bigpen.")
    return FAMILIES[name].outcome_class()


def family_of(dataset: "xr.Dataset") -> "type[Loss]":
    """The class of a result's loss, which holds the facts of its family."""
    return outcome_class(dataset.attrs["family"])._loss
