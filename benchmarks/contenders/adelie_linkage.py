"""adelie for benchmarks/linkage.py. The arguments are a folder, the family and the repeats."""

import json
import sys
import time
from pathlib import Path

import adelie
import numpy as np

folder, family, repeats = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
y = np.fromfile(folder / "y")
X = np.fromfile(folder / "X").reshape(len(y), -1, order="F")
test = np.fromfile(folder / "test").reshape(-1, X.shape[1], order="F")
mean, sd = X.mean(axis=0), X.std(axis=0)
Z, glm = np.asfortranarray((X - mean) / sd), getattr(adelie.glm, family)(y)
options, seconds = {"n_threads": 1, "progress_bar": False}, []
for seed in range(repeats):
    start = time.perf_counter()
    folds = adelie.cv_grpnet(Z, glm, n_folds=10, min_ratio=0.01, seed=seed, **options)
    fit = adelie.grpnet(Z, glm, lmda_path=folds.lmdas[: folds.best_idx + 1], **options)
    seconds.append(time.perf_counter() - start)
((test - mean) / sd @ fit.betas[-1].toarray()[0]).tofile(folder / "link")
print(json.dumps(seconds))
