from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bigpen as bp
from bigpen.families.linear import LinearLoss
from bigpen.models.fitting.cross_validation import draw_share
from tests.oracles import penalties, simulate


@pytest.mark.parametrize("family", ["linear", "logistic", "cox"])
def test_the_bound_holds_on_null_data(family):
    false, bounds = [], []
    for seed in range(10):
        case = replace(
            simulate(family, 80, 300, seed), X=simulate(family, 80, 300, 100 + seed, rho=0.1).X
        )
        result = bp.stability_selection(case.X, case.outcome, runs=30, n_lambdas=20, seed=seed)
        false.append(len(result.selected()))
        bounds.append(result.error_bound)
    assert bounds == pytest.approx([12**2 / (0.5 * 300)] * 10)
    assert np.mean(false) <= bounds[0]


def test_frequencies_equal_fitting_each_half(small_working_sets):
    case, rng, counts = simulate("linear", 60, 40), np.random.default_rng(0), np.zeros(40)
    options = {"standardize": False, "tol": 1e-8, "n_lambdas": 300, "lambda_ratio": 0.1}
    for _ in range(3):
        first = draw_share(rng, LinearLoss(case.y), np.ones(60, bool), 0.5)
        for half in first, ~first:
            data = case.rows(half).fit(max_features=8, **options).dataset
            counts[
                data.active_position.values[
                    np.argsort(np.argmax(data.coef.values != 0, axis=0))[:3]
                ]
            ] += 1
    result = bp.stability_selection(case.X, case.outcome, runs=6, n_selected=3, **options)
    np.testing.assert_allclose(result.dataset.frequency, counts / 6)


def test_groups_are_found_in_few_sweeps_and_saved(tmp_path):
    case = simulate("linear", 200, 24_000, rho=0)
    result = bp.stability_selection(
        case.X, case.outcome, groups=penalties(24_000)["groups"], runs=20, n_selected=10
    )
    assert result.selected_groups().index.tolist()[0] == "g0"
    assert {0, 1, 2} <= set(result.selected().index) <= set(range(6))
    assert result.sweeps <= 8
    result.save(tmp_path / "fit.zarr")
    pd.testing.assert_frame_equal(bp.load(tmp_path / "fit.zarr").table(), result.table())
    result.report(tmp_path / "report.html")
    with pytest.raises(bp.InputError, match="threshold"):
        bp.stability_selection(case.X, case.outcome, threshold=0.5)


@pytest.mark.parametrize(
    ("options", "doubt"),
    [
        ({}, None),
        ({"groups": np.arange(20) // 4, "penalty_weights": np.full(5, 2)}, None),
        ({"standardize": False}, "large spread"),
        ({"l1_ratio": 0.2}, "elastic net"),
        ({"groups": np.arange(20).clip(10)}, "from 1 to 11 features"),
        ({"groups": {k: range(3 * k, 3 * k + 5) for k in range(6)}}, "overlap"),
        ({"penalty_weights": np.arange(1, 21)}, "penalty_weights"),
    ],
)
def test_settings_that_break_the_bound_get_a_warning(options, doubt, recwarn):
    case = simulate("linear")
    X = case.X * np.arange(1, 21)
    result = bp.stability_selection(X, case.outcome, runs=2, n_selected=1, n_lambdas=8, **options)
    messages = [str(warning.message) for warning in recwarn if warning.category is bp.DataWarning]
    assert "equally likely to be selected" in repr(result)
    assert [doubt in text and doubt in repr(result) for text in messages] == [True] * bool(doubt)


def test_features_that_cannot_be_selected_do_not_lower_the_bound():
    case, options = simulate("linear"), {"runs": 4, "n_selected": 2, "n_lambdas": 10}
    padded = np.c_[case.X, np.zeros((60, 30)), np.eye(60)]
    result = bp.stability_selection(padded, case.outcome, min_carriers=2, **options)
    assert result.error_bound == pytest.approx(2**2 / (0.5 * 20))
    result = bp.stability_selection(padded[:, :50], case.outcome, **options)
    assert result.error_bound == pytest.approx(2**2 / (0.5 * 20))


@pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
def test_a_concave_penalty_passes_over_a_stand_in_that_the_lasso_selects():
    # Feature 1 is a noisy copy of feature 0 plus feature 2. The lasso shrinks the large effect of
    # feature 0, and what it leaves lets the copy in before feature 2.
    rng = np.random.default_rng(0)
    X = rng.standard_normal((600, 20))
    X[:, 1] = X[:, 0] + 0.4 * X[:, 2] + 0.25 * X[:, 1]
    y = 3 * X[:, 0] + 0.4 * X[:, 2] + 0.1 * rng.standard_normal(600)
    options = {"runs": 6, "n_selected": 2, "n_lambdas": 20}
    lasso = bp.stability_selection(X, bp.Linear(y), **options)
    mcp = bp.stability_selection(X, bp.Linear(y), penalty="mcp", concavity=1.5, **options)
    assert lasso.dataset.frequency.values[:3].tolist() == [1, 1, 0]
    assert mcp.dataset.frequency.values[:3].tolist() == [1, 0, 1]
    assert mcp.dataset.attrs["settings"]["concavity"] == 1.5
    with pytest.raises(bp.InputError, match="concavity has no use"):
        bp.stability_selection(X, bp.Linear(y), concavity=3)
