"""Tiny runs of every method, whose only purpose is to compile the kernels that they use."""

import tempfile
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from bed_reader import to_bed

from bigpen.families.cox import Cox
from bigpen.families.linear import Linear
from bigpen.families.logistic import Logistic
from bigpen.families.multilinear import MultiLinear
from bigpen.families.multinomial import Multinomial
from bigpen.families.poisson import Poisson
from bigpen.io.api import read
from bigpen.models.differential.fit import differential
from bigpen.models.interactions.fit import interactions
from bigpen.models.loglinear.fit import loglinear
from bigpen.models.pairs.fit import gene_pairs
from bigpen.models.regression.fit import regress
from bigpen.solvers.gram.active_set import keep_signs
from bigpen.solvers.penalties.table import PENALTIES

_SAMPLES, _FEATURES = 80, 12
# Enough for hard calls to be packed, and for the Gram solver.
_MANY_SAMPLES, _MANY_FEATURES = 2001, 400
# Enough, at the few samples, for folds to be solved on shortlists.
_WIDE_FEATURES = 20_000


def warm_up() -> None:
    rng = np.random.default_rng(0)
    counts = rng.poisson(20, (_SAMPLES, _FEATURES))
    y = np.log(counts[:, 0] / counts[:, 1]) + rng.standard_normal(_SAMPLES) / 4
    is_high = y > 0
    frame = pd.DataFrame(counts).add_prefix("gene").rename("sample{}".format)
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        frame.T.to_csv(Path(folder) / "counts.csv")
        matrix = read(Path(folder) / "counts.csv")
        differential(matrix.assign_coords(y=("sample", y)), "y")
        for outcome in Linear(y), Poisson(counts[:, 0]), Cox(np.exp(y), is_high):
            regress(matrix, outcome, cv=2, n_lambdas=3)
        for several in Multinomial(counts[:, :3].argmax(axis=1)), MultiLinear(counts[:, :2]):
            regress(matrix, several, cv=2, n_lambdas=3)
        groups = {k: [k, k + 1] for k in range(_FEATURES - 1)}
        layouts = [np.asfortranarray(counts, dtype) for dtype in (np.float32, np.float64, np.int8)]
        for values in *layouts, sp.csc_array(1.0 * counts):
            regress(values, Logistic(is_high), groups=groups, cv=2, n_lambdas=3, metric="auc")
        regress(counts, Linear(y), groups=groups, sparsity=0.5, cv=None, n_lambdas=3)
        regress(counts, Linear(y), solver="proximal", cv=None, n_lambdas=2, lambda_ratio=0.5)
        wide = rng.random((_SAMPLES, _WIDE_FEATURES))
        for layout in np.asfortranarray(wide, np.float32), wide:
            regress(layout, Linear(y), cv=2, n_lambdas=3)
        _fit_genotypes(rng, Path(folder))
        for name in PENALTIES:
            regress(matrix, Linear(y), penalty=name, cv=None, n_lambdas=3)
        keep_signs(np.eye(1), np.ones(1), np.ones(1), 0)
        gene_pairs(counts, Linear(y), cv=2, n_lambdas=3)
        interactions(frame > 20, Linear(y), max_terms=3)
        loglinear(frame.iloc[:, :3] > 20, cv=2)
        loglinear(frame.iloc[:, :3] > 20, method="bayes", draws=20)


def _fit_genotypes(rng: np.random.Generator, folder: Path) -> None:
    """Common variants, many rare ones and dosages, in each type that a reader gives."""
    shape = _MANY_SAMPLES, _MANY_FEATURES
    common = rng.integers(3, size=shape, dtype=np.int8)
    is_kept = (np.arange(_MANY_FEATURES) % 10 == 0) | (rng.random(shape) < 0.001)
    trait = Linear(common[:, 0] + rng.standard_normal(_MANY_SAMPLES))
    short: dict[str, Any] = {"cv": 2, "n_lambdas": 3, "lambda_ratio": 0.5, "min_carriers": 1}
    for dtype in np.int8, np.float32, np.float64:
        for calls in common, common * is_kept:
            regress(calls.astype(dtype), trait, **short)
    for floats, divisor in product((np.float32, np.float64), (100, 1000)):
        dosages = np.rint(divisor * abs(common - 0.123)) / divisor
        regress(dosages.astype(floats), trait, **short)
    for tol in 1e-3, 1e-8:
        regress(common * is_kept, trait, tol=tol, **short)
    for groups in None, np.arange(_MANY_FEATURES) // 2:
        for tol in 1e-3, 1e-8:
            regress(common, trait, groups=groups, tol=tol, **short)
    regress(common, trait, cv=2, n_lambdas=3, lambda_ratio=0.02)  # with many selected
    bed = folder / "calls.bed"
    to_bed(bed, np.where(rng.random(shape) < 0.001, np.nan, common * is_kept), num_threads=1)
    regress(read(bed)[1:], Linear(common[1:, 0]), **short)
