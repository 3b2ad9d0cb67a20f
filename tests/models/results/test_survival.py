from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from sklearn.metrics import auc, roc_auc_score
from sksurv.linear_model.coxph import BreslowEstimator

import bigpen as bp
from tests.oracles import simulate

matplotlib.use("Agg")


def test_curves_match_scikit_survival_and_ignore_a_shift():
    case, new = simulate("cox", n=100), simulate("cox", n=5, seed=1).X
    fit = case.fit()
    peer = BreslowEstimator().fit(case.X @ fit.coef().values, case.event == 1, case.y)
    curves = fit.predict_survival(new)
    np.testing.assert_allclose(
        curves,
        [curve(curves.time) for curve in peer.get_survival_function(new @ fit.coef().values)],
    )
    np.testing.assert_allclose(
        case.fit(case.X + 1e6).predict_survival(new + 1e6), curves, atol=1e-6
    )
    np.testing.assert_array_equal(
        fit.predict_survival(new, [0, 1e9]), np.column_stack([np.ones(5), curves[:, -1]])
    )


@pytest.mark.filterwarnings("ignore:.*weights.*")
def test_stratified_weighted_curves_match_lifelines(tmp_path):
    case = replace(simulate("cox", n=150, extras=True), offset=None, start=None)
    table = pd.DataFrame(case.C, columns=["a", "b"]).assign(
        t=case.y, e=case.event, w=case.weights, s=case.strata
    )
    peer = CoxPHFitter().fit(
        table,
        "t",
        "e",
        weights_col="w",
        strata=["s"],
        fit_options={"precision": 1e-12, "r_precision": 1e-15},
    )
    case.fit(lambdas=[10]).save(tmp_path / "fit.zarr")
    fit, times = bp.load(tmp_path / "fit.zarr"), [1.0, 2.0, 5.0]
    curves = fit.predict_survival(case.X, times, covariates=case.C, strata=case.strata)
    np.testing.assert_allclose(
        curves, peer.predict_survival_function(table, times).T.sort_index(), atol=1e-6
    )
    assert set(fit.baseline_hazard().stratum) == {"0", "1"}
    with pytest.raises(bp.InputError, match="strata="):
        fit.predict_survival(case.X, covariates=case.C)
    with pytest.raises(bp.InputError, match="needs a Cox outcome"):
        simulate("linear").fit().baseline_hazard()


def test_plots_of_out_of_fold_predictions():
    import matplotlib.pyplot as plt

    case = simulate("logistic", n=200, extras=True)
    fit = case.fit(cv=4, tol=1e-3)
    curve = fit.plot("roc").lines[0].get_xydata()
    link = fit.out_of_fold()
    folds = [link.fold.values == fold for fold in np.unique(link.fold)]
    areas = [roc_auc_score(case.y[own], link[own], sample_weight=case.w[own]) for own in folds]
    assert auc(*curve.T) == pytest.approx(np.average(areas, weights=np.array(folds) @ case.w))
    predicted, observed = fit.plot("calibration").lines[0].get_xydata().T
    assert len(predicted) == 10
    assert np.corrcoef(predicted, observed)[0, 1] > 0.8
    low, high = (
        simulate("cox", n=300).fit(cv=4, tol=1e-3).plot("risk").get_legend_handles_labels()[0][:2]
    )
    assert np.interp(3, *low.get_data()) > np.interp(3, *high.get_data()) + 0.2
    plt.close("all")


def test_the_baseline_hazard_keeps_its_digits_under_delayed_entry():
    # Late entrants have e^50 times the risk of the early ones, who have all left by then.
    start, offset = np.repeat([0.0, 10.0], 5), np.repeat([0.0, 50.0], 5)
    time, x = start + np.tile(np.arange(1.0, 6), 2), np.random.default_rng(0).random((10, 2))
    outcome = bp.Cox(time, np.ones(10), start=start, offset=offset)
    fit = bp.regress(x, outcome, cv=None, n_lambdas=1)
    early = fit.baseline_hazard().cumulative_hazard[:5]
    np.testing.assert_allclose(early, np.cumsum(1 / np.arange(5, 0, -1)))


@pytest.mark.parametrize("shift", [-1000, 1000])
@pytest.mark.parametrize("kind", ["survival", "incidence"])
def test_an_offset_that_all_samples_share_changes_no_curve(kind, shift):
    case = simulate("cox", n=60, p=4)
    cause = np.where(np.arange(60) % 5, case.event, 2).astype(int)
    curves = []
    for offset in np.zeros(60), np.full(60, shift):
        outcome = bp.Cox(case.y, case.event, offset=offset)
        if kind == "incidence":
            outcome = bp.FineGray(case.y, cause, positive=1, offset=offset)
        fit = bp.regress(case.X, outcome, cv=None, n_lambdas=3, tol=1e-8)
        curves.append(getattr(fit, f"predict_{kind}")(case.X, offset=offset))
    assert np.ptp(curves[0].values) > 0.5
    np.testing.assert_allclose(curves[1], curves[0], atol=1e-8)
