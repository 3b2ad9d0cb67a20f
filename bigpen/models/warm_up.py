"""Tiny runs of every method, whose only purpose is to compile the kernels that they use."""

import struct
import tempfile
import warnings
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from bed_reader import to_bed

from bigpen.data.options import set_options
from bigpen.engine.blocks.cpu.float_products import row_products
from bigpen.families.cox import Cox
from bigpen.families.linear import Linear
from bigpen.families.logistic import Logistic
from bigpen.families.multilinear import MultiLinear
from bigpen.families.multinomial import Multinomial
from bigpen.families.poisson import Poisson
from bigpen.io.api import read
from bigpen.io.readers.bgen.layout import PLAIN, Header
from bigpen.io.readers.bgen.probabilities import decode
from bigpen.models.co_mutation.fit import co_mutation
from bigpen.models.differential.fit import differential
from bigpen.models.interactions.fit import interactions
from bigpen.models.loglinear.fit import loglinear
from bigpen.models.pairs.fit import gene_pairs
from bigpen.models.regression.fit import regress
from bigpen.models.relatives.fit import relatives
from bigpen.solvers.gram.active_set import keep_signs
from bigpen.solvers.penalties.table import PENALTIES

_SAMPLES, _FEATURES = 80, 12
# Enough for hard calls to be packed, and for the Gram solver.
_MANY_SAMPLES, _MANY_FEATURES = 2001, 400
# Enough, at the few samples, for folds to be solved on shortlists.
_WIDE_FEATURES = 20_000
# It cuts those features into blocks, so that groups span several.
_SMALL_BUDGET = "30MB"
_VCF = """\
##fileformat=VCFv4.2
##contig=<ID=1>
##FORMAT=<ID=GT,Number=1,Type=String,Description="">
##FORMAT=<ID=DS,Number=1,Type=Float,Description="">
#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\tperson
1\t1\tvariant\tA\tG\t.\t.\t.\tGT:DS\t0/1:0.9
"""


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
        _fit_wide_and_tall(rng)
        _fit_genotypes(rng, Path(folder))
        _read_genotypes(Path(folder))
        for name in PENALTIES:
            regress(matrix, Linear(y), penalty=name, cv=None, n_lambdas=3)
        keep_signs(np.eye(1), np.ones(1), np.ones(1), 0)
        for solver in "auto", "admm":
            gene_pairs(counts, Linear(y), cv=2, n_lambdas=3, lambda_ratio=0.5, solver=solver)
        for outcome in Linear(y), Cox(np.exp(y), is_high):
            interactions(frame > 20, outcome, max_terms=3)
        co_mutation(frame > 20, [("gene0", "gene1")])
        loglinear(frame.iloc[:, :3] > 20, cv=2)
        loglinear(frame.iloc[:, :3] > 20, method="bayes", draws=20)


def _fit_wide_and_tall(rng: np.random.Generator) -> None:
    wide, y = rng.random((_SAMPLES, _WIDE_FEATURES)), rng.standard_normal(_SAMPLES)
    spanning = {k: [k, _WIDE_FEATURES - 1 - k] for k in range(_WIDE_FEATURES // 2)}
    for layout in np.asfortranarray(wide, np.float32), wide:
        regress(layout, Linear(y), cv=2, n_lambdas=3)
        with set_options(memory=_SMALL_BUDGET):
            regress(layout, Linear(y), groups=spanning, cv=4, n_lambdas=3, lambda_ratio=0.8)
    tall = 1 + rng.random((_MANY_SAMPLES, _MANY_FEATURES))
    row_products(np.ones((8, _MANY_SAMPLES), np.float32), tall.T.astype(np.float32, order="C"))
    gene_pairs(tall, Linear(np.log(tall[:, 0] / tall[:, 1])), cv=2, n_lambdas=3)


def _read_genotypes(folder: Path) -> None:
    """One person with one variant, in each layout that has a kernel of its own."""
    dosage = np.empty(1, np.float32)
    pair = struct.pack("<IH3B2B2B", 1, 2, 2, 2, 2, 0, 8, 0, 0)  # diploid and unphased, at 8 bits
    for layout, block in (1, struct.pack("<3H", 1, 0, 0)), (2, pair):
        decode(block, Header(0, 1, 1, PLAIN, layout, None), dosage)
    if find_spec("cyvcf2"):
        (folder / "one.vcf").write_text(_VCF)
        for field in "GT", None:
            read(folder / "one.vcf", field=field).compute()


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
    regress(read(bed)[1:], Linear(common[1:, 0]), min_hwe=1e-300, **short)
    relatives(common[:_SAMPLES])
