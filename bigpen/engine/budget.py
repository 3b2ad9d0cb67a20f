"""Dividing the memory budget among everything that a fit holds."""

from dataclasses import dataclass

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


@dataclass(frozen=True)
class Needs:
    """Bytes that a method holds beside blocks of the matrix."""

    fixed: int = 0  # per-feature and per-sample state, and the path
    residuals: int = 0  # the least that a sweep can carry


@dataclass(frozen=True)
class Budget:
    """Bytes for each use. `kept` is the sum over all workers."""

    threads: int
    block: int
    residuals: int
    working_set: int
    kept: int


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
    least = needs.fixed + max(needs.residuals / _MOST_RESIDUALS, 2 * in_flight)
    memory = min(client, worker)
    if memory < least:
        advice = f'Set memory="{format_bytes(least)}" or more'
        if worker < client and not is_local:
            advice = f"Give each worker {format_bytes(2 * least)} and a budget of half that"
        if 2 * in_flight > least / 2:
            advice += ", or give the matrix smaller chunks (bigpen.convert does)"
        raise InputError(
            f"A memory budget of {format_bytes(memory)} is too small for this matrix. {advice}."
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
        return Budget(threads, block, residuals, int(share * left), int((1 - share) * left))
    working_set = int((_WORKING_SET + _KEPT / 2) * (client - needs.fixed))
    return Budget(threads, block, residuals, working_set, int(left * workers))
