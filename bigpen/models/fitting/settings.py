"""The keywords that every path method shares."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bigpen.data.errors import (
    ConvergenceWarning,
    InputError,
    check_integer,
    check_number,
    counted,
    warn,
)


@dataclass
class PathSettings:
    n_lambdas: int
    lambda_ratio: float | None
    lambdas: Any
    tol: float
    seed: int

    def __post_init__(self) -> None:
        self.n_lambdas = check_integer("n_lambdas", self.n_lambdas, 1)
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
        return self.n_lambdas if self.lambdas is None else len(self.lambdas)

    def grid(self, lambda_max: float, is_wide: bool) -> np.ndarray:
        """Decreasing λ values. `is_wide` says that features outnumber samples."""
        if self.lambdas is not None:
            return np.array(self.lambdas)
        ratio = self.lambda_ratio or (0.05 if is_wide else 0.001)
        return lambda_max * np.geomspace(1, ratio, self.n_lambdas)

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
