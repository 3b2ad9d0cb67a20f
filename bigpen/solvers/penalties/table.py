"""The penalties by name. The command line reads the names, so the classes are imported late."""

from importlib import import_module
from typing import TYPE_CHECKING

from bigpen.data.errors import check_choice

if TYPE_CHECKING:
    from bigpen.solvers.penalties.base import Penalty

# The value of `penalty=`, and where its class lives in this folder.
PENALTIES = {
    "lasso": "base.Penalty",
    "mcp": "mcp.Mcp",
    "scad": "scad.Scad",
}


def penalty_named(name: str, concavity: float | None) -> "Penalty":
    """The penalty of the keywords `penalty` and `concavity`, which are checked."""
    check_choice("penalty", name, tuple(PENALTIES))
    module, kind = PENALTIES[name].split(".")
    return getattr(import_module(f"{__package__}.{module}"), kind).checked(name, concavity)
