"""The storage follows from the values, whatever holds them."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import bigpen as bp
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.blocks.base import FLOAT32, FLOAT64, new_link
from bigpen.engine.blocks.choosing import Effort, load_block
from bigpen.engine.blocks.operands import Centres, Vectors
from bigpen.engine.blocks.packed_cpu import CpuPackedBlock
from bigpen.engine.blocks.standardized import Standardized
from bigpen.engine.budget import Needs
from bigpen.engine.device import HOST
from tests.genotype_files import Cohort
from tests.lint_blocks import questions_in

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
N, P = 2000, 256
OPTIONS = {"cv": 2, "n_lambdas": 5, "lambda_ratio": 0.2, "tol": 1e-8}
RARE = {
    "in the middle": slice(128, 192),
    "the first half": slice(0, 128),
    "nine in ten": np.arange(P) % 10 > 0,
    "all": slice(None),
}


@pytest.mark.parametrize("rare", RARE)
def test_the_same_calls_take_the_same_solver_and_few_bytes(rare, tmp_path, monkeypatch):
    rng, frequencies = np.random.default_rng(0), np.full(P, 0.3)
    frequencies[RARE[rare]] = 0.01 if rare == "in the middle" else 0.001
    calls = np.where(rng.random((N, P)) < 0.001, np.nan, rng.binomial(2, frequencies, (N, P)))
    frame = pd.DataFrame(calls).add_prefix("v").add_prefix("p", axis=0)
    variants = {"chromosome": "1", "position": 1 + np.arange(P), "counted_allele": "A"}
    cohort = Cohort(frame, pd.DataFrame(variants | {"other_allele": "G"}, frame.columns))
    outcome = bp.Linear(np.nan_to_num(calls[:, ::17]).sum(axis=1) + rng.standard_normal(N) / 4)
    holders = [
        *(bp.read(write(tmp_path / "x")).data for write in (cohort.bed, cohort.pgen)),
        bp.read(cohort.vcz(tmp_path / "x", width=64)).data,
        bp.convert(cohort.array(), tmp_path / "x.zarr").data,
        da.from_array(calls, (-1, 64)),
        da.from_array(calls, (750, -1)),
        calls,
    ]
    monkeypatch.setattr("bigpen.engine.chunking.MAX_WIDTH", 64)
    fits = [bp.regress(X, outcome, **OPTIONS) for X in holders]
    assert {fit.dataset.attrs["solver"] for fit in fits} == {
        "working set" if rare == "all" else "active set"
    }
    for X, fit in zip(holders, fits, strict=True):
        matrix = Matrix(X, None, Needs(), compacts=True)
        matrix.moments(np.ones(N))
        held = [block for column in matrix._kept.values() for block in column]
        assert sum(np.prod(block.shape) for block in held) == N * P
        assert sum(array.nbytes for block in held for array in block.arrays) <= 0.3 * N * P
        np.testing.assert_allclose(fit.path.cv_mean, fits[0].path.cv_mean, rtol=1e-6)
    monkeypatch.setattr("bigpen.models.regression.group_problem.is_many", lambda n, p: False)
    plain = bp.regress(calls + 0.5, outcome, **OPTIONS)
    assert plain.dataset.attrs["storage"] == "a number for each cell"
    # Rare variants can be identical within a fold, so two solvers' held-out scores need not agree.
    np.testing.assert_allclose(fits[0].path.objective, plain.path.objective, rtol=1e-10)


def test_a_few_common_variants_among_rare_ones_stay_packed():
    frequencies = np.where(np.arange(100) % 20, 0.0005, 0.3)
    values = np.random.default_rng(0).binomial(2, frequencies, (N, 100)).astype(np.int8)
    block = load_block(values, effort=Effort.ALL)
    rare = np.count_nonzero(values[:, frequencies < 0.3])
    assert block.nbytes <= 5 * (N / 4 + 8) + 8 * rare + 4 * 100
    np.testing.assert_array_equal(block.on_host(), values.T)


@pytest.mark.parametrize(("dtype", "error"), [(FLOAT32, 1e-3), (FLOAT64, 1e-11)])
def test_rare_variants_of_a_working_set_are_multiplied_as_lists(dtype, error):
    rng, frequencies = np.random.default_rng(0), np.tile([0.3, 0.001, 0.001], 10)
    x = np.where(rng.random((N, 30)) < 0.001, np.nan, rng.binomial(2, frequencies, (N, 30))).T
    centres, factor = Centres(np.nanmean(x, axis=1), has_gaps=True), 1 + rng.random(30)
    z = np.nan_to_num(x - centres.means[:, None]) * factor[:, None]
    packed = CpuPackedBlock.of(load_block(x.T), HOST)
    slab = Standardized(packed, centres, factor).for_many_products()
    packed.values[frequencies < 0.3] = 0  # so that only the lists know them
    residuals, coef = rng.standard_normal((2, N)).astype(dtype), rng.standard_normal((2, 30))
    is_wanted = rng.random((2, 30)) < 0.7
    products = slab.rmatmat(Vectors(residuals), dtype, is_wanted)
    np.testing.assert_allclose(products[is_wanted], (residuals @ z.T)[is_wanted], 0, error)
    slab.add_matmat(coef, dtype, eta := new_link(2, N, HOST))
    np.testing.assert_allclose(eta[:, :N], coef @ z, 0, error)


def test_each_feature_gets_the_storage_of_its_own_values():
    rng = np.random.default_rng(0)
    values = rng.binomial(2, np.tile([0.3, 0.001], 20), (N, 40)).astype(float)
    values[:, 6] += rng.random(N)
    block = load_block(values, effort=Effort.ALL)
    parts = {part.description: rows.tolist() for rows, part in block.parts()}
    assert parts["a number for each cell"] == [6]
    assert parts["lists of the nonzero cells"] == list(range(1, 40, 2))
    assert len(parts["hard calls at two bits"]) == 19
    np.testing.assert_array_equal(block.on_host(), values.T)


@pytest.mark.parametrize(
    "code",
    [
        'x = matrix.device.name == "cpu"',
        "x = moments.is_packed.any()",
        "x = isinstance(block, PackedBlock)",
        "x = sp.issparse(block.values)",
        "x = self.device == HOST",
        "x = is_cuda(values)",
    ],
)
def test_the_lint_check_notices_a_question_about_storage(code):
    assert questions_in(code)
    assert not questions_in("x = block.device.put(block.rmatmat(residuals))")
