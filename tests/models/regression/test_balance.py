"""Groups of unequal size: balanced weights, the warning, and the plots that name groups."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import bigpen as bp
from tests.messages import said

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
SIZES = np.resize([20, 1, 20, 20, 20], 300)
GROUPS = np.repeat([f"g{k}" for k in range(300)], SIZES)
PATH = {"groups": GROUPS, "cv": None, "n_lambdas": 4, "lambda_ratio": 0.55}


@pytest.fixture(scope="module")
def noise():
    rng = np.random.default_rng(0)
    return rng.standard_normal((100, len(GROUPS))), bp.Linear(rng.standard_normal(100))


def test_balanced_weights_are_those_of_the_formula(noise):
    extreme = np.sqrt(2 * np.log(300))
    weights = (np.sqrt(SIZES) + extreme) / (1 + extreme) / np.sqrt(SIZES)
    by_hand = bp.regress(
        *noise, penalty_weights={f"g{k}": w for k, w in enumerate(weights)}, **PATH
    )
    fit, warnings = said(bp.regress, *noise, penalty_weights="balanced", **PATH)
    assert fit.coef().values == pytest.approx(by_hand.coef().values)
    assert not warnings


def test_noise_in_single_features_gets_a_warning_and_plots_name_groups(noise):
    fit, warnings = said(bp.regress, *noise, **PATH)
    assert 'penalty_weights="balanced"' in warnings
    ticks = {
        kind: [own.get_text() for own in fit.plot(kind, ax=Figure().subplots()).get_yticklabels()]
        for kind in ("groups", "coef")
    }
    assert ticks["groups"] == list(fit.selected_groups().index[:20])
    assert ticks["coef"] == [f"{GROUPS[j]}: {j}" for j in fit.selected().index[:20]]


def test_tuning_tries_them_unless_there_are_weights(noise):
    X, outcome = noise[0][:, :62], noise[1]
    options = PATH | {"groups": GROUPS[:62], "cv": 3, "l1_ratio": 1, "adaptive": 0}
    tuning = bp.regress(X, outcome, tune=True, **options).tuning
    alone = bp.regress(X, outcome, penalty_weights="balanced", **options)
    assert tuning[tuning.balanced].score.item() == pytest.approx(float(alone.path.cv_mean.min()))
    weighted = bp.regress(X, outcome, tune=True, penalty_weights={"g0": 2}, **options)
    assert "balanced" not in weighted.tuning
