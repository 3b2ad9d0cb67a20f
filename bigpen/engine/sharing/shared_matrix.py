"""What one of several fits sees: a matrix of its own samples, with a share of the budget."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks.storage import Storage
from bigpen.engine.chunking import Layout
from bigpen.engine.passes.moments import FirstPass, Moments
from bigpen.engine.reduction import Part, Reduction, Result, Tile
from bigpen.engine.sharing.together import Alone, Request

# Of the blocks that each thread can hold during a pass.
_IDLE_BLOCKS = 3


class SharedMatrix(Matrix):
    """`wait_for` returns once a pass has served a request."""

    def __init__(
        self, whole: Matrix, rows: np.ndarray | None, wait_for: Callable[[Request], Any]
    ) -> None:
        self._whole, self._own_rows, self._wait_for = whole, rows, wait_for
        self._runner, self.compacts = whole._runner, whole.compacts
        self.shape = whole.shape if rows is None else (len(rows), whole.shape[1])
        self.device, self.dtype, self.transform = whole.device, whole.dtype, whole.transform
        self.layout = Layout()  # without sources, since only the whole reads blocks
        self.layout.feature_bounds = whole.layout.feature_bounds

    def take_share(self, fits: int, computing: int) -> None:
        """Until the next pass, so many fits are unfinished, and so many of them do not wait."""
        whole, budget, self._fits = self._whole, self._whole.budget, fits
        # A sweep over hard calls waits as a few bytes for each sample, so only the fits that are
        # computing hold residuals.
        holders = min(fits, whole.tasks_at_once) if whole.compacts else fits
        self.budget = replace(
            budget,
            threads=budget.threads if whole.on_cluster else max(1, budget.threads // computing),
            residuals=budget.residuals // holders,
        )

    @property
    def passes(self) -> float:  # type: ignore[override]
        return self._whole.passes

    @property
    def storage(self) -> Storage:  # type: ignore[override]
        return self._whole.storage

    def moments(self, weights: np.ndarray, extra: Reduction | None = None) -> Moments:
        """Only the whole keeps blocks."""
        return self.reduce(FirstPass(weights, extra))

    def reduce(
        self, reduction: Reduction[Tile, Part, Result], features: np.ndarray | None = None
    ) -> Result:
        return self._wait_for(Request(reduction, self._own_rows, features))

    def reduce_on_workers(self, reduction: Reduction, features: np.ndarray) -> object:
        alone = Alone([Request(reduction, self._own_rows, None)])
        return self._whole.reduce_on_workers(alone, features)

    @property
    def is_resident(self) -> bool:
        return self._whole.is_resident

    def spare_worker_bytes(self) -> int:
        return self._whole.spare_worker_bytes() // self._fits

    def spare_device_bytes(self) -> float:
        return self._whole.spare_device_bytes() / self._fits

    def working_bytes(self) -> int:
        return self._whole.working_bytes() // self._fits

    def transient_bytes(self) -> int:
        """That of the blocks in flight, since no pass runs while a fit computes."""
        return 0 if self.on_cluster else _IDLE_BLOCKS * self.budget.block * self.budget.threads

    def release(self) -> None:
        """The kept blocks stay, since the other fits still gain from them."""
