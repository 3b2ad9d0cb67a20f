"""What a new process waits for: compiling the solver, loading it, and the command's help."""

import os
import subprocess
import sys
import tempfile
import timeit

from benchmarks.measuring import header, row

FIRST_FIT = """
import time, numpy as np, bigpen as bp
regress, rng, start = bp.regress, np.random.default_rng(0), time.perf_counter()
regress(rng.random((30, 9)), bp.Cox(rng.random(30), np.ones(30)))
print(time.perf_counter() - start)
"""


def two_fits() -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        command, variables = (
            (sys.executable, "-c", FIRST_FIT),
            os.environ | {"NUMBA_CACHE_DIR": cache},
        )
        return [float(subprocess.check_output(command, env=variables)) for _ in range(2)]


def main() -> None:
    header("what", "seconds")
    labels = "the first fit, with an empty cache", "the first fit of a later process"
    for label, *seconds in zip(labels, *(two_fits() for _ in range(3)), strict=True):
        row(label, f"{sorted(seconds)[1]:.2g}")
    command = sys.executable, "-m", "bigpen", "--help"
    times = timeit.repeat(lambda: subprocess.check_output(command), number=1, repeat=3)
    row("`bigpen --help`", f"{sorted(times)[1]:.2g}")


if __name__ == "__main__":
    main()
