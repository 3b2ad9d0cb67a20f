"""An estimate of the time of the default call on a polygenic trait from hard calls.

The rates are those of one core of the machine in docs/benchmarks.md, as the profile of
`benchmarks.biobank` gave them. Disk and network are assumptions, and count only where the calls do
not fit in the workers' memory.
"""

import argparse

from benchmarks.measuring import header, row

# Processor seconds: per call, to read and sweep; per person and selected variant, to solve; and per
# person, for the losses. Then the client's own, per person and per variant.
PER_CALL, PER_SELECTED_CALL, PER_PERSON = 7e-9, 3.5e-7, 4e-4
CLIENT_PER_PERSON, CLIENT_PER_VARIANT = 6e-5, 2e-5
# Eleven fits, each split four ways along its stretch.
MOST_SOLVING_TASKS = 44
PASSES, DISK_BYTES_PER_SECOND, KEPT_BYTES_PER_WORKER = 11, 0.6e9, 16e9
# Over a path, each worker gets about this many times the selected columns from the others.
COPIES, NETWORK_BYTES_PER_SECOND = 15, 1e9
# On a cluster each pass is a round, which waits for the scheduler. Its gather and its sweep each
# have a task for every block.
PER_ROUND, PER_TASK, CALLS_PER_BLOCK = 0.15, 1e-3, 26e6
# The runs of `height` in `benchmarks.biobank` and `benchmarks.workers`: people, variants, selected.
MEASURED = (
    (4000, 1000, 122),
    (12_000, 24_000, 1526),
    (20_000, 40_000, 2447),
    (50_000, 100_000, 5971),
)
FITTED_SHARE = 0.85


def seconds(people: int, variants: int, selected: int, workers: int, on_cluster: bool) -> float:
    """`people` are the fitted ones, and `selected` is at the best λ. A worker has one core."""
    calls = people * variants
    sweeping = PER_CALL * calls / workers
    solving = (
        (PER_SELECTED_CALL * selected + PER_PERSON) * people / min(workers, MOST_SOLVING_TASKS)
    )
    client = CLIENT_PER_PERSON * people + CLIENT_PER_VARIANT * variants
    unkept = max(calls / 4 / workers - KEPT_BYTES_PER_WORKER, 0)
    reading = PASSES * unkept / DISK_BYTES_PER_SECOND
    copying = COPIES * selected * people / 4 * (1 - 1 / workers) / NETWORK_BYTES_PER_SECOND
    scheduling = PASSES * (PER_ROUND + 2 * PER_TASK * calls / CALLS_PER_BLOCK)
    here = sweeping + solving + client + reading
    return here + copying + scheduling if on_cluster else here


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=500_000)
    parser.add_argument("--variants", type=int, default=800_000)
    parser.add_argument("--selected", type=int, default=20_000)
    parser.add_argument("--workers", type=int, nargs="*", default=[1, 8, 64])
    options = parser.parse_args()
    header("people × variants", "two threads, s", "two workers, s")
    for people, variants, selected in MEASURED:
        shape = round(FITTED_SHARE * people), variants, selected
        times = (f"{seconds(*shape, 2, on_cluster):.3g}" for on_cluster in (False, True))
        row(f"{people:,} × {variants:,}", *times)
    print()
    header("workers", "estimated minutes")
    shape = options.people, options.variants, options.selected
    for workers in options.workers:
        row(workers, f"{seconds(*shape, workers, on_cluster=True) / 60:.3g}")


if __name__ == "__main__":
    main()
