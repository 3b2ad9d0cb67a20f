import numpy as np
import pytest
from numba import njit

from bigpen.families.elementary import exp, log, log1p

RNG = np.random.default_rng(0)
SMALL = 10 ** RNG.uniform(-300, 0, 20_000)


@njit
def apply_all(x):
    result = np.empty((3, len(x)))
    for i in range(len(x)):
        result[0, i], result[1, i], result[2, i] = exp(x[i]), log(x[i]), log1p(x[i])
    return result


@pytest.mark.parametrize(
    ("row", "reference", "x"),
    [
        (0, np.exp, np.concatenate([RNG.uniform(-700, 700, 20_000), SMALL, -SMALL, [0, 700]])),
        (1, np.log, np.concatenate([SMALL, 1 / SMALL, RNG.uniform(0.5, 2, 20_000), [1]])),
        (2, np.log1p, np.concatenate([SMALL, RNG.uniform(0, 3, 20_000), [0, 1]])),
    ],
)
def test_they_match_numpy_to_a_few_units_in_the_last_place(row, reference, x):
    np.testing.assert_array_max_ulp(apply_all(x)[row], reference(x), 4)


def test_exp_keeps_nan_and_stays_finite():
    result = apply_all(np.array([np.nan, np.inf, 1e9, -np.inf]))[0]
    np.testing.assert_allclose(result, np.exp([np.nan, 700, 700, -700]), rtol=1e-15)
