"""The kernels for hard calls against NumPy, on each kind of processor that has its own code."""

import os
import subprocess
import sys

import numpy as np
import pytest
from bed_reader import open_bed

from bigpen.data.arrays import MISSING_INT8
from bigpen.data.hard_calls import pack, unpack
from bigpen.data.lazy import selection_of
from bigpen.engine.blocks.choosing import Effort, load_block
from bigpen.engine.blocks.cpu import lookups, vectors
from bigpen.engine.blocks.cpu.byte_gram import quickest, rounded_gram
from bigpen.engine.blocks.cpu.float_products import row_products
from bigpen.engine.blocks.dense import DenseBlock
from bigpen.engine.blocks.digits import encode
from bigpen.engine.blocks.operands import Centres, Vectors
from bigpen.engine.blocks.packed_cpu import CpuPackedBlock
from bigpen.engine.device import HOST
from tests.oracles import genotypes, write_bed

SHAPES = [(1, 1), (31, 3), (32, 70), (1100, 131)]


def as_int8(calls):
    return np.nan_to_num(calls.T, nan=MISSING_INT8).astype(np.int8)


def made(n, p):
    """Packed codes, a table of random values for each feature, and the matrix that they mean."""
    rng, calls = np.random.default_rng(n), genotypes(n, p, missing=0.1)
    tables = rng.standard_normal((p, 4))
    Z = np.take_along_axis(tables, np.nan_to_num(calls.T, nan=3).astype(int), axis=1)
    return pack(as_int8(calls), masked=True), tables, Z, rng


def padded(values, codes):
    return np.pad(values, [(0, 0), (0, 4 * codes.shape[1] - values.shape[1])])


@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_packing_loses_nothing(n, p):
    values = as_int8(genotypes(n, p, missing=0.1))
    np.testing.assert_array_equal(unpack(pack(values, masked=True), n), values)


@pytest.mark.parametrize(("value", "masked"), [(3, True), (-1, True), (MISSING_INT8, False)])
def test_other_values_are_not_packed(value, masked):
    values = np.ones((3, 50), np.int8)
    values[2, 49] = value
    assert DenseBlock(values, HOST, masked).are_calls().tolist() == [True, True, False]


def test_floats_are_packed_only_if_they_are_hard_calls():
    calls = genotypes(50, 9, missing=0.1)
    expected = pack(as_int8(calls), masked=True)
    np.testing.assert_array_equal(pack(calls.T.astype(np.float32), masked=False), expected)
    for value in 1 + 1e-12, np.inf, MISSING_INT8:
        calls[7, 3] = value
        assert np.flatnonzero(~DenseBlock(calls.T, HOST).are_calls()).tolist() == [3]


@pytest.mark.parametrize("n", [5, 64, 203])
@pytest.mark.parametrize("choice", ["all", "some", "shuffled", "repeated"])
def test_a_bed_file_is_read_as_bed_reader_does(n, choice, tmp_path):
    rng, X = np.random.default_rng(0), write_bed(tmp_path / "x.bed", genotypes(n, 30, missing=0.1))
    samples = {
        "all": np.arange(n),
        "some": np.flatnonzero(rng.random(n) < 0.7),
        "shuffled": rng.permutation(n),
        "repeated": np.array([0, 0, 3, 4, 4]),
    }[choice]
    features = [29, 3, 4, 5, 3, 17]
    data = X.data if choice == "all" else X.data[samples]
    calls = selection_of(data[:, features]).packed()
    expected = open_bed(tmp_path / "x.bed").read()[samples][:, features]
    np.testing.assert_array_equal(calls, pack(as_int8(expected), masked=True))


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-5), (np.float64, 1e-13)])
@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_lookups(n, p, dtype, error):
    codes, tables, Z, rng = made(n, p)
    is_used = rng.random((4, p)) < np.array([0, 0.1, 0.5, 1])[:, None]
    beta, eta = rng.standard_normal((4, p)) * is_used, padded(np.ones((4, n)), codes)
    lookups.add_products(codes, lookups.CALLS, tables, beta, dtype == np.float32, eta)
    np.testing.assert_allclose(eta[:, :n], 1 + beta @ Z, 0, error)

    residuals, products = rng.standard_normal((4, n)) / n**0.5, np.full((4, p), 7.0)
    lookups.dot_products(
        codes, lookups.CALLS, tables, padded(residuals, codes).astype(dtype), is_used, products
    )
    np.testing.assert_allclose(products, np.where(is_used, residuals @ Z.T, 7), 0, error)


@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_band(n, p):
    codes, tables, Z, rng = made(n, p)
    weights, band = rng.random((1, n)) / n, np.zeros((p, 11))
    lookups.band_products(
        codes, lookups.CALLS, tables, padded(weights, codes)[0].astype(np.float32), band
    )
    gram = np.pad(Z * weights @ Z.T, [(0, 0), (0, 11)])
    np.testing.assert_allclose(band, [row[j : j + 11] for j, row in enumerate(gram)], 0, 1e-5)


@pytest.mark.skipif(not vectors.HAS_AVX2, reason="the sweep uses BLAS on this processor")
@pytest.mark.parametrize("rows", [0, 1, 7, 40])
@pytest.mark.parametrize(("n", "p"), SHAPES)
def test_byte_products_are_exact(n, p, rows):
    rng, calls = np.random.default_rng(0), genotypes(n, p, missing=0.1)
    codes, means = pack(as_int8(calls), masked=True), rng.integers(9, size=p) / 4
    digits = rng.integers(-127, 128, (rows, n), np.int8)
    products = CpuPackedBlock(codes, n, HOST).digit_products(Vectors(digits), means[:, None])
    np.testing.assert_array_equal(products, np.nan_to_num(calls - means).T @ digits.T)


@pytest.mark.skipif(not vectors.HAS_AVX2, reason="the sweep uses BLAS on this processor")
@pytest.mark.parametrize("divisor", [127.5, 16384])
def test_byte_products_of_dosages_do_not_overflow(divisor):
    rng, n = np.random.default_rng(0), 4200
    dosages = rng.integers(2 * divisor - 3, 2 * divisor + 1, (70, n)) / divisor
    dosages[:35] = np.where(rng.random((35, n)) < 0.01, np.nan, 2 - dosages[:35])
    digits = np.vstack([rng.integers(-127, 128, (5, n)), np.full((2, n), [[127], [-127]])])
    block, means = load_block(dosages.T, effort=Effort.ALL), rng.random((70, 1))
    assert block.description.startswith("dosages")
    products = block.digit_products(Vectors(digits.astype(np.int8)), means)
    np.testing.assert_allclose(products, np.nan_to_num(dosages - means) @ digits.T, atol=1e-7)


@pytest.mark.parametrize("count", [4, 11, 48])
@pytest.mark.parametrize(("p", "n"), [(4001, 16), (203, 377), (51, 1024), (50, 1025), (3, 20011)])
def test_products_with_a_few_vectors_are_exact_on_whole_numbers(p, n, count):
    rng = np.random.default_rng(0)
    rows, vectors = rng.integers(-9, 10, (p, n)), rng.integers(-9, 10, (count, n))
    products = row_products(vectors.astype(np.float32), rows.astype(np.float32))
    np.testing.assert_array_equal(products, vectors @ rows.T)


@pytest.mark.parametrize("allowed", [1e-2, 1e-6, 1e-13])
def test_digits_are_within_their_bound_and_few_along_a_smooth_path(allowed):
    rng, n = np.random.default_rng(0), 500
    weights = rng.random(n) * (rng.random(n) < 0.9)
    weights /= weights.sum()
    powers = np.linspace(0, 1, 12)[:, None] ** np.arange(3)
    residuals = np.vstack([powers @ rng.standard_normal((3, n)) * weights for _ in range(2)])
    coded = encode(residuals, np.repeat([4, 0], 12), weights, np.full(24, allowed), threads=2)
    rest = residuals - coded.mixing @ coded.digits[:, :n]
    norms = np.sqrt((rest[:, weights > 0] ** 2 / weights[weights > 0]).sum(axis=1))
    np.testing.assert_allclose(norms, coded.errors, 0, 1e-11)
    assert coded.errors.max() <= allowed
    assert not rest[:, weights == 0].any()
    assert allowed < 1e-2 or len(coded.digits) < len(residuals)


@pytest.mark.parametrize("features", ["+avx,+avx2,+fma,+sse4.2", ""], ids=["avx2", "none"])
def test_processors_with_fewer_instructions(features):
    if not set(features.replace("+", "").split(",")) - {""} <= vectors.FEATURES:
        pytest.skip("this processor lacks them")
    variables = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    chosen = "lookups or band or byte_products or gram_matrix or few_vectors"
    command = sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__, "-k", chosen
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    assert ("skipped" in done.stdout) == (not features)


@pytest.mark.parametrize("spread", [0, 0.2, 3], ids=["equal", "alike", "skewed"])
@pytest.mark.parametrize(("n", "p"), [*SHAPES, (4500, 20)])
def test_a_gram_matrix_of_known_calls_is_exact(n, p, spread):
    rng, calls = np.random.default_rng(0), genotypes(n, p, missing=0)
    calls[:, 0], means = 2, calls.mean(axis=0)
    means[0] = 0  # so that the short sums are as large as they can be
    wanted = np.exp(spread * rng.standard_normal(n))
    weights = quickest(wanted / wanted.sum())
    assert abs(weights - wanted / wanted.sum()).sum() < 0.12
    block = CpuPackedBlock(pack(as_int8(calls), masked=True), n, HOST)
    gram = block.gram(weights, Centres(means, has_gaps=False), np.ones(p))
    np.testing.assert_allclose(gram, (calls - means).T * weights @ (calls - means), atol=1e-5)


@pytest.mark.skipif(not vectors.HAS_AVX2, reason="other processors do not round a Gram matrix")
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(("count", "n"), [(1, 5), (7, 2049), (131, 4500)])
def test_a_gram_matrix_of_bytes_is_close_to_the_exact_one(count, n, order):
    rng = np.random.default_rng(count)
    rows = np.asarray(50 + rng.standard_normal((count, n)) + rng.standard_normal(n), order=order)
    rows *= 10.0 ** rng.integers(-6, 6, (count, 1))
    weights = rng.random(n) * (rng.random(n) < 0.9) / n
    means, factors = rows.mean(axis=1), 1 / rows.std(axis=1)
    parts = rows[: count // 2], rows[count // 2 :]
    z = ((rows - means[:, None]) * factors[:, None])[:, 1:]
    gram = rounded_gram(parts, means, factors, weights, slice(1, n))
    np.testing.assert_allclose(gram, (z * weights[1:]) @ z.T, atol=0.05 / np.sqrt(n))
    np.testing.assert_array_equal(gram, gram.T)
