"""Settings that hold for every call: the memory budget, the device and progress bars."""

import math
import sys
from dataclasses import dataclass
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

from bigpen.data.errors import InputError, alternatives, check_choice


@dataclass
class Options:
    memory: int | None = None
    device: str = "auto"
    progress: bool = True


OPTIONS = Options()


class set_options:
    """Set options for good, or inside a ``with`` block.

    Other Parameters
    ----------------
    memory : str, int or None
        The most that a call may hold beyond its input, such as ``"4GB"`` or a number of bytes.
        On a cluster it holds for each worker and for the client. ``None`` takes half of the
        limit of the machine, its cgroup or the worker, or of what ``ulimit -v`` leaves.
    device : {"auto", "cpu", "gpu"}
        Where blocks of the matrix are multiplied. ``"auto"`` takes a GPU if every worker has one.
    progress : bool
        Whether long work shows a bar in a terminal or notebook.

    Examples
    --------
    >>> import bigpen as bp
    >>> with bp.set_options(memory="2GB", progress=False):
    ...     pass
    """

    def __init__(self, **options: Any) -> None:
        checked = {name: _checked(name, value) for name, value in options.items()}
        self._before = {name: getattr(OPTIONS, name) for name in checked}
        vars(OPTIONS).update(checked)

    def __enter__(self) -> None:
        return None

    def __exit__(self, *_: object) -> None:
        vars(OPTIONS).update(self._before)


def memory_budget() -> int:
    """Bytes that a call may hold in this process."""
    if OPTIONS.memory is not None:
        return OPTIONS.memory
    return int(min(_machine_limit(), spare_address_space())) // 2


def spare_address_space() -> float:
    """The bytes that ``ulimit -v`` and ``ulimit -d`` leave. Libraries and stacks count too."""
    if sys.platform != "linux":  # no other system enforces them
        return math.inf
    import resource

    spare = math.inf
    for kind, field in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[field])
            spare = min(spare, limit - pages * resource.getpagesize())
    return max(spare, 0)


@cache
def _machine_limit() -> int:
    from distributed.system import memory_limit  # knows cgroups v1 and v2, and ulimit -m

    return memory_limit()


def format_bytes(size: float) -> str:
    """A size that ``memory=`` accepts, rounded up."""
    if size >= 1e9:
        return f"{math.ceil(size / 1e8) / 10:g}GB"
    return f"{math.ceil(size / 1e6)}MB" if size >= 1e6 else f"{math.ceil(size / 1e3)}kB"


def _checked(name: str, value: Any) -> Any:
    if name == "memory":
        return None if value is None else _bytes(value)
    if name == "device":
        check_choice("device", value, ("auto", "cpu", "gpu"))
    elif name != "progress":
        raise InputError(f"There is no option {name!r}. {alternatives(name, vars(OPTIONS))}")
    elif not isinstance(value, bool):
        raise InputError(f"progress must be True or False, not {value!r}.")
    return value


def _bytes(value: Any) -> int:
    from dask.utils import parse_bytes

    size = 0
    try:
        if isinstance(value, str) and any(character.isdigit() for character in value):
            size = parse_bytes(value)
        elif isinstance(value, Real) and not isinstance(value, bool):
            size = int(float(value))
    except (ValueError, OverflowError):
        pass
    if size <= 0:
        raise InputError(f"memory must be a positive size such as '4GB', not {value!r}.")
    return size
