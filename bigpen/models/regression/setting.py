"""The keywords that held-out scores can choose, beside λ."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, check_number
from bigpen.data.inputs.input_types import NumbersLike

# Higher powers of an association only overflow.
_MOST_ADAPTIVE = 10


class Setting(NamedTuple):
    l1_ratio: float = 1.0
    scale_power: float = 1.0
    adaptive: float = 0.0
    balanced: bool = False  # as under penalty_weights="balanced"

    @property
    def is_ridge(self) -> bool:
        return self.l1_ratio == 0

    def recorded(self) -> dict[str, object]:
        """For a result's settings."""
        return self._asdict() | {"standardize": self.scale_power == 1}

    def __str__(self) -> str:
        numbers = [f"{name}={getattr(self, name):g}" for name in self._fields[:-1]]
        return ", ".join([*numbers, 'penalty_weights="balanced"'] if self.balanced else numbers)


@dataclass(frozen=True)
class Given:
    """The values that the caller gave for each keyword. None leaves it to bigpen."""

    l1_ratio: list[float] | None = None
    scale_power: list[float] | None = None
    adaptive: list[float] | None = None
    balanced: list[bool] | None = None

    @classmethod
    def of(
        cls,
        l1_ratio: float | NumbersLike | None,
        scale_power: float | NumbersLike | None,
        adaptive: float | NumbersLike | None,
        standardize: bool | None,
    ) -> Self:
        if standardize is not None:
            if scale_power is not None:
                raise InputError(
                    "Give standardize or scale_power, not both. scale_power=1 is standardize=True, "
                    "and 0 is False."
                )
            scale_power = float(bool(standardize))
        return cls(
            l1_ratio=_numbers("l1_ratio", l1_ratio, 0, 1),
            scale_power=_numbers("scale_power", scale_power, -2, 2),
            adaptive=_numbers("adaptive", adaptive, 0, _MOST_ADAPTIVE),
        )

    def settings(self, tried: list[Setting] | None = None) -> list[Setting]:
        """All combinations. The keywords that were not given take their values from `tried`."""
        lists = self.l1_ratio, self.scale_power, self.adaptive, self.balanced
        combinations = (
            Setting._make(values)
            for other in tried or [Setting()]
            for values in product(
                *(own or [value] for own, value in zip(lists, other, strict=True))
            )
        )
        return list(dict.fromkeys(combinations))


def _numbers(name: str, given: object, low: float, high: float) -> list[float] | None:
    if given is None:
        return None
    is_list = pd.api.types.is_list_like(given)
    values = list(np.asarray(given, object).ravel()) if is_list else [given]
    if not values:
        raise InputError(f"{name} is an empty list. Give at least one value.")
    return [check_number(name, value, low, high, closed=True) for value in values]
