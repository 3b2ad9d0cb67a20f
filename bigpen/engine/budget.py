"""Dividing the memory budget, and a device's memory, among everything that a fit holds."""

from dataclasses import dataclass, replace

from bigpen.data.errors import InputError
from bigpen.data.options import format_bytes

# Larger blocks are no faster.
MAX_BLOCK_BYTES = 16_000_000
# A block in flight: its chunk, the samples taken from it, and slabs cast to floats.
_COPIES = 4
# Shares of what is left after the fixed costs. The rest covers the allocator's slack.
_IN_FLIGHT, _RESIDUALS, _WORKING_SET, _KEPT = 0.15, 0.15, 0.3, 0.3
# In a tight budget, the least that a sweep can carry may take this share.
_MOST_RESIDUALS = 0.35
# Dask deals kept blocks unevenly, and a worker that takes over a task gets a copy of its block. So
# several workers keep only this share of what they could hold.
_EVEN_SHARE = 0.6

# Shares of a device's free memory. The working set has what those leave.
_DEVICE_IN_FLIGHT, _DEVICE_RESIDUALS, _DEVICE_KEPT = 0.2, 0.1, 0.5
# On a small device, the least blocks and residuals may take this share.
_DEVICE_MOST_PASSING = 0.7
# A block in flight on a device: itself, some features of it, and as much again for slabs.
_DEVICE_COPIES = 4
# The temporary arrays of a slab's size that a pass may hold at once.
_SLAB_COPIES = 10


@dataclass(frozen=True)
class Needs:
    """Bytes that a method holds beside blocks of the matrix.

    A refusal says that `fixed` is "for `purpose`", and ends with "or `remedy`".
    """

    fixed: int = 0  # per-feature and per-sample state, and the path
    residuals: int = 0  # the least that a sweep can carry
    purpose: str = "what the fit holds for each feature and each sample"
    remedy: str = "use fewer features or samples"


@dataclass(frozen=True)
class Budget:
    """Bytes for each use. `kept` is the sum over all workers."""

    threads: int
    block: int
    residuals: int
    working_set: int
    kept: int
    device_reserve: int = 0  # what a pass needs on each device, beside all that stays there
    device_slab: int = 1 << 40  # a slab on a device, as float64

    @property
    def in_flight(self) -> int:
        """What the blocks that one process is reading may take."""
        return _COPIES * self.block * self.threads


def plan_budget(
    needs: Needs,
    least_block: int,
    wide_block: int,
    *,
    client: int,
    worker: int,
    workers: int,
    threads: int,
    is_local: bool,
) -> Budget:
    """Split the budget, or refuse it and name one that works.

    Blocks may grow to `wide_block` bytes, where that is more than usual.
    A local fit has one budget. On a cluster the client holds the working set and each worker its
    blocks, so both get a larger share of their own.
    """
    in_flight = _COPIES * least_block * (1 if is_local else threads)
    # Chunks that the input dictates may be large, and then take from the other shares.
    for_sweeps, for_blocks = needs.residuals / _MOST_RESIDUALS, 2 * in_flight
    least = needs.fixed + max(for_sweeps, for_blocks)
    memory = min(client, worker)
    if memory < least:
        advice = f'Set memory="{format_bytes(least)}" or more'
        if worker < client and not is_local:
            advice = f"Give each worker {format_bytes(2 * least)} and a budget of half that"
        need, remedy = _largest_need(needs, needs.fixed, for_sweeps, for_blocks)
        raise InputError(
            f"A memory budget of {format_bytes(memory)} is too small for this matrix. {need} "
            f"{advice}, or {remedy}."
        )
    spare = worker - needs.fixed
    if is_local:
        threads = max(1, min(threads, int(spare / 2 / in_flight)))
    block = max(
        least_block,
        min(max(MAX_BLOCK_BYTES, wide_block), int(_IN_FLIGHT * spare / _COPIES / threads)),
    )
    residuals = max(int(_RESIDUALS * (memory - needs.fixed)), needs.residuals)
    left = spare * (1 - 0.1) - max(_RESIDUALS * spare, residuals) - _COPIES * block * threads
    if is_local:
        share = _WORKING_SET / (_WORKING_SET + _KEPT)
        working_set, kept = int(share * left), int((1 - share) * left)
    else:
        working_set = int((_WORKING_SET + _KEPT / 2) * (client - needs.fixed))
        kept = int(left * workers * (_EVEN_SHARE if workers > 1 else 1))
    return Budget(threads, block, residuals, working_set, kept)


def within_devices(
    budget: Budget, needs: Needs, least_block: int, free_bytes: list[float], *, is_local: bool
) -> Budget:
    """The budget for blocks that are on devices, each of which has so many bytes free."""
    free, threads = min(free_bytes), budget.threads
    least_in_flight = _DEVICE_COPIES * least_block
    most_in_flight = _DEVICE_MOST_PASSING * free - needs.residuals
    if is_local:
        threads = max(1, int(min(threads, _DEVICE_IN_FLIGHT * free / least_in_flight)))
    if threads * least_in_flight > most_in_flight:
        need, remedy = _largest_need(needs, 0, needs.residuals, threads * least_in_flight)
        least = (needs.residuals + threads * least_in_flight) / _DEVICE_MOST_PASSING
        raise InputError(
            f"The GPU has {format_bytes(free)} free, which is too little for this matrix. {need} "
            f'Free {format_bytes(least)} on it, set device="cpu", or {remedy}.'
        )
    per_thread = min(_DEVICE_IN_FLIGHT * free, most_in_flight) / threads
    per_thread = max(per_thread, least_in_flight)
    residuals = max(int(min(budget.residuals, _DEVICE_RESIDUALS * free)), needs.residuals)
    reserve = threads * per_thread + max(_DEVICE_RESIDUALS * free, residuals)
    kept = min(_DEVICE_KEPT * free, free - reserve)
    if len(free_bytes) > 1:
        # A worker that takes over a task gets a copy of its block, and holds that for a while.
        kept = (free - reserve) / 2 * len(free_bytes)
    return replace(
        budget,
        threads=threads,
        block=int(min(budget.block, per_thread / _DEVICE_COPIES)),
        residuals=residuals,
        kept=int(min(budget.kept, kept)),
        device_slab=int(per_thread / 2 / _SLAB_COPIES),
        device_reserve=int(reserve),
    )


def _largest_need(
    needs: Needs, fixed: float, for_sweeps: float, for_blocks: float
) -> tuple[str, str]:
    """A sentence about it, and what would need less."""
    size, purpose, remedy = max(
        (fixed, needs.purpose, needs.remedy),
        (for_sweeps, "sweeps with the residuals of every fold", "use fewer folds or samples"),
        (for_blocks, "reading its chunks", "give the matrix smaller chunks (bigpen.convert does)"),
    )
    return f"The largest need is {format_bytes(size)}, for {purpose}.", remedy
