"""The keywords that every path method shares."""

import copy
from dataclasses import dataclass

import numpy as np

from bigpen.data.errors import (
    ConvergenceWarning,
    InputError,
    check_integer,
    check_number,
    counted,
    warn,
)
from bigpen.data.inputs.input_types import NumbersLike

FURTHER = "To go further, lower lambda_ratio, or give smaller lambdas."
_DEFAULT_LENGTH = 100
# With fewer samples than this, a whole path is quick, and its scores are too noisy to stop by.
_EARLY_STOP_SAMPLES = 2000


@dataclass
class PathSettings:
    """Checkpoints hold a digest of each field."""

    n_lambdas: int | None
    lambda_ratio: float | None
    lambdas: NumbersLike | None
    tol: float
    seed: int

    def __post_init__(self) -> None:
        # Whether the user has set no part of the grid.
        self.is_automatic = all(
            given is None for given in (self.n_lambdas, self.lambda_ratio, self.lambdas)
        )
        length = _DEFAULT_LENGTH if self.n_lambdas is None else self.n_lambdas
        self.n_lambdas = self._length = check_integer("n_lambdas", length, 1)
        self.seed = check_integer("seed", self.seed, 0)
        self.tol = check_number("tol", self.tol, 0, 1)
        if self.lambda_ratio is not None:
            self.lambda_ratio = check_number("lambda_ratio", self.lambda_ratio, 0, 1)
        if self.lambdas is not None:
            try:
                values = np.unique(np.asarray(self.lambdas, float))[::-1]
            except (TypeError, ValueError):
                values = np.empty(0)
            if not len(values) or not np.all((values > 0) & np.isfinite(values)):
                raise InputError(f"lambdas must be positive, finite numbers, not {self.lambdas!r}.")
            self.lambdas = values.tolist()

    def __len__(self) -> int:
        return self._length if self.lambdas is None else len(np.asarray(self.lambdas))

    def at_most(self, length: int) -> "PathSettings":
        """A copy with wider steps between its λ values, unless the user has set those."""
        other = copy.copy(self)
        if self.is_automatic:
            other.n_lambdas = other._length = min(length, self._length)
        return other

    def at_least(self, length: int) -> "PathSettings":
        """A copy with finer steps between its λ values, unless the user has set those."""
        other = copy.copy(self)
        if self.is_automatic:
            other.n_lambdas = other._length = max(length, self._length)
        return other

    def grid(self, lambda_max: float, is_wide: bool, ratio: float | None = None) -> np.ndarray:
        """Decreasing λ values. `is_wide` says that features outnumber samples.

        `ratio` is a solver's own default for the last λ over the first.
        """
        if self.lambdas is not None:
            return np.array(self.lambdas)
        ratio = self.lambda_ratio or ratio or (0.05 if is_wide else 0.001)
        return lambda_max * np.geomspace(1, ratio, self._length)

    def stops_early(self, early_stop: object, n: int, has_scores: bool) -> bool:
        """What the keyword means for a fit on n samples, with or without held-out scores."""
        if isinstance(early_stop, str) and early_stop == "auto":
            return has_scores and self.is_automatic and n >= _EARLY_STOP_SAMPLES
        if not isinstance(early_stop, bool | np.bool_):
            raise InputError(f'early_stop must be "auto", True or False, not {early_stop!r}.')
        if early_stop and not has_scores:
            raise InputError("early_stop=True needs held-out scores. Give cv= or validation=.")
        return bool(early_stop)

    def check_certificates(self, kkt: np.ndarray, lambdas: np.ndarray) -> None:
        """Warn of the λ values that missed the tolerance. `kkt` is (fit, λ), the folds last."""
        missed = ~(kkt <= self.tol)
        if missed.any():
            where = "" if missed[0].any() else " in cross-validation folds"
            warn(
                f"{counted(missed.any(axis=0).sum(), 'λ value')} missed tol={self.tol:g}{where}, "
                f"the first at λ = {lambdas[missed.any(axis=0)][0]:.4g}. The worst kkt is "
                f"{kkt.max():.2g}. A larger tol or lambda_ratio avoids this.",
                ConvergenceWarning,
            )
