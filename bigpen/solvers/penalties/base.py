"""What every penalty provides. The base class is the lasso.

With the threshold t = λw, a group of k members pays

    (1 − sparsity) t² p(‖γ‖₂ / t) + t sparsity ‖γ‖₁ / √k + t ridge ‖γ‖₂² / 2 .

For the lasso p(u) = u, and this is the sparse group lasso (Simon, Friedman, Hastie and Tibshirani
2013) with a ridge. Any other p is concave, does not fall, and has the lasso's slope 1 at zero.

A concave penalty lies below its tangent. A step that lowers the objective of the lasso with the
tangent's slope therefore lowers the true objective too (Zou and Li 2008). Every solver takes such
steps, each with the slope at the group's present norm, until no group moves. That point is
stationary, but need not be the optimum. At zero the slope is the lasso's, so sweeps do not change.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, Self

from numba.core.ccallback import CFunc

from bigpen.data.errors import InputError, check_number
from bigpen.data.jit import function_pointer
from bigpen.solvers.kernels.penalty import CONVEX, KERNEL_SIGNATURE, PenaltyData

# Two threads must not both compile a kernel: one copy would be freed while its address is in use.
_compiling = threading.Lock()


@dataclass(frozen=True)
class Penalty:
    """A subclass supplies `kernel`, in the subset of Python that numba compiles.

    Solvers receive it as a function pointer, so they are compiled once for all penalties.
    """

    default_concavity: ClassVar[float]
    # The concavity must be above this. As a rule, least squares on even one standardized feature is
    # not strictly convex up to there.
    least_concavity: ClassVar[float]

    concavity: float | None = None  # the larger, the closer to the lasso, which has none
    sparsity: float = 0.0
    ridge: float = 0.0

    @staticmethod
    def kernel(u: float, concavity: float) -> tuple[float, float, float]:
        """p(u), and its first and second derivative, for u > 0."""
        return u, 1.0, 0.0

    @classmethod
    def checked(cls, name: str, concavity: float | None) -> Self:
        """With the concavity that a user gave, or the default."""
        if cls.kernel is Penalty.kernel:
            if concavity is not None:
                raise InputError(
                    'concavity has no use with the lasso. Add penalty="mcp" or "scad".'
                )
            return cls()
        if concavity is None:
            return cls(cls.default_concavity)
        return cls(check_number(f"The concavity of {name.upper()}", concavity, cls.least_concavity))

    @property
    def is_convex(self) -> bool:
        return self.concavity is None

    @property
    def data(self) -> PenaltyData:
        """For compiled code. It holds an address, so it must not be sent to another process."""
        address = CONVEX
        if not self.is_convex:
            with _compiling:
                address = _compile(type(self).kernel).address or CONVEX
        return PenaltyData(
            kernel=address,
            concavity=float(self.concavity or 0),
            sparsity=float(self.sparsity),
            ridge=float(self.ridge),
        )

    def milder(self, factor: float) -> Self:
        """The concave penalty whose slope falls this many times more slowly."""
        assert self.concavity is not None
        return replace(self, concavity=factor * self.concavity)


@cache
def _compile(kernel: Callable[..., object]) -> CFunc:
    return function_pointer(kernel, KERNEL_SIGNATURE)
