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


def main() -> None:
    header("what", "seconds")
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"NUMBA_CACHE_DIR": cache}
        for label in "the first fit, with an empty cache", "the first fit of a later process":
            seconds = subprocess.check_output([sys.executable, "-c", FIRST_FIT], env=variables)
            row(label, f"{float(seconds):.2g}")
    command = sys.executable, "-m", "bigpen", "--help"
    times = timeit.repeat(lambda: subprocess.check_output(command), number=1, repeat=3)
    row("`bigpen --help`", f"{sorted(times)[1]:.2g}")


if __name__ == "__main__":
    main()
