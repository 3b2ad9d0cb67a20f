"""Choosing where a working set's columns are held, and what memory that leaves the solver."""

import logging
from typing import cast

import numpy as np

from bigpen.engine.columns.held import HeldColumns
from bigpen.engine.columns.loading import (
    InProcess,
    Loader,
    OnWorkers,
    Placement,
    WorkerLoader,
    borrow,
    hold_here,
)
from bigpen.engine.device import HOST
from bigpen.engine.heap import return_freed_memory
from bigpen.solvers.problem import Problem

logger = logging.getLogger("bigpen")

# The columns may take this share of the memory. The jobs and the Gram matrix need the rest.
COLUMN_SHARE = 0.7
# A smaller working set frees too little memory to be worth returning.
_TRIMMED_CELLS = 1_000_000
# Hard calls in a smaller scratch file stay in the page cache, and a product with them is too short
# to share. So each thread reads the file for fits of its own.
_SHARED_SCRATCH_BYTES = 1_000_000_000
_SLAB_BYTES = _TASK_BYTES = 64_000_000


class WorkingColumns:
    """On the workers or the device if they fit there, else here, else in a scratch file."""

    placement: Placement
    solver_bytes: int  # bytes for the Gram matrix and the jobs
    tasks: int  # how many can run at once where the columns are

    def __init__(self, problem: Problem) -> None:
        self._matrix, self._scaling = problem.matrix, problem.scaling
        self._kind = problem.matrix.storage.working_class(problem.matrix.device)
        self.spills = False
        self._count = self._bytes = 0
        self._bytes_here = 0  # those in this process's memory
        self._device_spare = np.inf  # what the columns leave of a device's memory
        self._held: HeldColumns | None = None

    @property
    def spare_bytes(self) -> int:
        """Bytes that a sweep's residuals may take: half of what the columns leave."""
        left = min(self._matrix.working_bytes() - self._bytes_here, self._device_spare)
        return int(max(left, 0)) // 2

    @property
    def is_selective(self) -> bool:
        """Whether each fit multiplies only the columns that it uses."""
        return self._kind.is_selective and not self.spills

    @property
    def shares_products(self) -> bool:
        """Whether there is one task, whose threads share each product."""
        if not isinstance(self.placement, InProcess):
            return False
        if self._kind.is_selective and self.spills:
            return self._bytes > _SHARED_SCRATCH_BYTES
        return not self.is_selective

    @property
    def task_threads(self) -> int:
        """The threads within one task."""
        if isinstance(self.placement, OnWorkers):
            return self._matrix.task_threads
        return self.tasks if self.shares_products else 1

    @property
    def product_tasks(self) -> int:
        """How many tasks gain from taking a part of one product each."""
        if isinstance(self.placement, OnWorkers):
            return self.tasks
        return self._matrix.device.product_threads(self.tasks)

    @property
    def task_cells(self) -> int:
        """The cells that one task takes for the Gram matrix. It may copy them a few times."""
        n, threads = self._matrix.shape[0], self._matrix.budget.threads
        size = min(_TASK_BYTES, self.solver_bytes // (4 * threads))
        return max(n, size * n // self._kind.row_bytes(n, np.dtype(np.float32)))

    def can_hold(self, count: int, beside: int, on_device: int) -> bool:
        """Whether so many columns need no scratch file, beside bytes on the host and any device."""
        matrix = self._matrix
        size = count * self._kind.row_bytes(matrix.shape[0], np.dtype(np.float64))
        if size + on_device > matrix.spare_device_bytes():
            return False
        there, here = matrix.spare_worker_bytes(), matrix.working_bytes()
        if matrix.on_cluster:
            return 2 * size + beside <= there or size + beside <= COLUMN_SHARE * here
        on_host = matrix.device.host_bytes(size) + max(beside - matrix.transient_bytes(), 0)
        return size <= COLUMN_SHARE * there and on_host <= COLUMN_SHARE * here

    def hold(self, features: np.ndarray, dtype: np.dtype, may_borrow: bool) -> None:
        """With `may_borrow`, the matrix's own blocks serve if they can, and nothing is copied."""
        matrix = self._matrix
        self._count = len(features)
        self._bytes = self._count * self._kind.row_bytes(matrix.shape[0], dtype)
        self.trim()
        if may_borrow and (views := borrow(matrix, self._scaling, features)):
            self.solver_bytes, self.tasks = matrix.working_bytes(), matrix.budget.threads
            self.placement = InProcess(views, self.tasks)
            return
        available = matrix.spare_worker_bytes()
        # On a worker the pieces and the slabs that are made of them may both be there.
        if matrix.on_cluster and 2 * self._bytes <= available:
            self._hold_on_workers(features, dtype, available)
        else:
            self._hold_here(features, dtype, available)

    def release(self) -> None:
        self._held = None
        vars(self).pop("placement", None)
        self.trim()
        self._count = 0

    def trim(self) -> None:
        """In a tight budget, what one phase has freed must not stay beside the next one's."""
        is_tight = self.spills or not self._matrix.is_resident
        if is_tight and self._matrix.shape[0] * self._count > _TRIMMED_CELLS:
            return_freed_memory()

    def _hold_on_workers(self, features: np.ndarray, dtype: np.dtype, available: int) -> None:
        matrix = self._matrix
        self._device_spare = matrix.spare_device_bytes() - self._bytes
        loader = WorkerLoader(matrix, self._scaling, features, dtype, matrix.device, self._bytes)
        future = matrix.reduce_on_workers(loader, features)
        self.placement = OnWorkers(matrix, cast(HeldColumns, future))
        self.solver_bytes = (available - self._bytes) // matrix.budget.threads
        self.tasks = matrix.tasks_at_once
        self._held, self._bytes_here = None, 0

    def _hold_here(self, features: np.ndarray, dtype: np.dtype, available: int) -> None:
        """In this process or on its device, or in its scratch file."""
        matrix, size, threads = self._matrix, self._bytes, self._matrix.budget.threads
        if matrix.on_cluster:
            available = matrix.working_bytes()
        elif size > COLUMN_SHARE * available and (
            not matrix.is_resident or matrix.spare_device_bytes() < np.inf
        ):
            matrix.release()  # the blocks that are kept save less than these columns would
            self.trim()
            available = matrix.spare_worker_bytes()
        spills = size > COLUMN_SHARE * available
        if spills and not self.spills:
            logger.info(
                "The working set has outgrown the memory budget, and goes to a scratch file."
            )
        self.spills = spills

        device = HOST if matrix.on_cluster else matrix.device
        memory = matrix.working_bytes() + matrix.transient_bytes()
        # Threads share a product slab by slab, and a spilled slab is in memory while it is used.
        on_device = np.inf if matrix.on_cluster else matrix.spare_device_bytes()
        slab_bytes = int(min(_SLAB_BYTES, min(memory, on_device) / (8 * threads)))
        if not self.is_selective and device.product_threads(threads) == threads:
            slab_bytes = min(slab_bytes, size // (4 * threads))
        loader = Loader(matrix, self._scaling, features, dtype, device, slab_bytes)
        self._held = hold_here(matrix, loader, self._held, spills)
        self.tasks = threads
        self.placement = InProcess(self._held, self.tasks)
        self._bytes_here = 0 if spills else device.host_bytes(size)
        self._device_spare = matrix.spare_device_bytes()
        # While the fits are solved, each residual is held only once.
        self.solver_bytes = memory - self._bytes_here - self.spare_bytes // 2
        if not matrix.on_cluster:
            self.solver_bytes = int(min(self.solver_bytes, self._device_spare))
        if spills:
            self.solver_bytes -= threads * slab_bytes
