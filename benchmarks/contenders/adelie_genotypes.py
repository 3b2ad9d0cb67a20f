"""adelie's lasso on its own SNP matrix. Prints the seconds to convert and to fit, and the selected.

The arguments are a folder with ``problem.npz``, and the threads. Variants arrive on standard input,
as int8 with negative values for missing calls.
"""

import sys
import time
from pathlib import Path

import adelie
import numpy as np

folder, threads = Path(sys.argv[1]), int(sys.argv[2])
problem = np.load(folder / "problem.npz")
y, covariates = problem["y"].astype(float), np.asfortranarray(problem["covariates"], float)

start, parts = time.perf_counter(), [adelie.matrix.dense(covariates)]
while block := sys.stdin.buffer.read(10_000 * len(y)):
    file = adelie.io.snp_unphased(str(folder / f"{len(parts)}.snpdat"), read_mode="mmap")
    file.write(np.frombuffer(block, np.int8).reshape(-1, len(y)).T, n_threads=threads)
    parts.append(adelie.matrix.snp_unphased(file, n_threads=threads))
converted = time.perf_counter()

# A penalty of each variant's standard deviation is the same as standardizing it.
state = adelie.grpnet(
    adelie.matrix.concatenate(parts, axis=1, n_threads=threads),
    adelie.glm.binomial(y),
    penalty=np.append(np.zeros(covariates.shape[1]), problem["sd"]),
    lmda_path=problem["lambdas"],
    n_threads=threads,
    early_exit=False,
    progress_bar=False,
)
selected = state.betas[-1][:, covariates.shape[1] :].count_nonzero()
print(converted - start, time.perf_counter() - converted, selected)
