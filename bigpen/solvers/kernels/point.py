"""What the kernels pass to each other."""

from typing import NamedTuple

import numpy as np

from bigpen.families.base import LossData
from bigpen.solvers.kernels.columns import Design


class Subproblem(NamedTuple):
    """One fit at one λ."""

    data: LossData
    design: Design
    lam: float
    tol: float


class Point(NamedTuple):
    """Coefficients, their η, and there minus the loss's gradient and its Hessian's diagonal."""

    coef: np.ndarray
    eta: np.ndarray
    residual: np.ndarray
    curvature: np.ndarray
