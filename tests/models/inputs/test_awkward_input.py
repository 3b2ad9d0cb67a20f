"""Input that has tripped up similar libraries, and its right result."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr

import bigpen as bp
from tests.oracles import (
    FAMILIES,
    Case,
    assert_agree,
    assert_optimal,
    assert_same_link,
    penalties,
    simulate,
)

QUICK = {"cv": None, "n_lambdas": 8, "lambda_ratio": 0.1, "tol": 1e-8}


def labelled(X, **coords):
    n, p = X.shape
    ids = {"sample": [f"s{i}" for i in range(n)], "feature": [f"f{j}" for j in range(p)]}
    return xr.DataArray(
        X, ids | {k: ("sample", v) for k, v in coords.items()}, ("sample", "feature")
    )


def assert_finite(fit):
    assert all(np.isfinite(values).all() for values in fit.path.data_vars.values())
    assert np.isfinite(fit.dataset.coef).all()


@pytest.mark.parametrize("holder", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("family", FAMILIES)
def test_constant_features(family, standardize, holder):
    case = simulate(family, extras=True)
    case.X[:, 5] = 0.1  # in a group with others
    case.X[:, 6:9] = [0, 1e9, 1]  # a whole group
    case.X[:, 8] += 1e-14 * case.y  # all but constant, and the best predictor if it were scaled
    case.X[:, 9] = np.arange(60) % 3 == 0  # constant without fold 0
    fit = case.fit(
        holder(case.X),
        groups=penalties(20)["groups"],
        cv=np.arange(60) % 3,
        standardize=standardize,
    )
    assert_finite(fit)
    assert fit.coef(fit.path.lambda_[-1])[3] != 0
    assert all((fit.coef(lam)[5:9] == 0).all() for lam in fit.path.lambda_)


def test_a_feature_or_covariate_that_is_constant_in_a_fold_gets_no_coefficient_there():
    case, folds = simulate("linear"), np.arange(60) % 3
    only_held_out = (folds == 0) * case.y
    expected = case.fit(cv=folds, lambdas=[0.1]).out_of_fold()[folds == 0]
    for variant in (
        replace(case, X=np.c_[case.X, only_held_out]),
        replace(case, C=only_held_out[:, None]),
    ):
        np.testing.assert_allclose(
            variant.fit(cv=folds, lambdas=[0.1]).out_of_fold()[folds == 0], expected, atol=1e-4
        )


CASTS = {
    "float16": lambda X: X.astype(np.float16),
    "float32": lambda X: X.astype(np.float32),
    "int8": lambda X: np.clip(X * 40, -128, 127).astype(np.int8),
    "uint8": lambda X: np.clip(X * 20 + 128, 0, 255).astype(np.uint8),
    "int64": lambda X: (X * 1e9).astype(np.int64),
    "bool": lambda X: np.median(X, axis=0) < X,
    "float32-shifted": lambda X: (X + 1e6).astype(np.float32),
    "float32-tiny": lambda X: (X * 1e-8).astype(np.float32),
    "float32-huge": lambda X: (X * 1e8).astype(np.float32),
}


@pytest.mark.parametrize("cast", CASTS)
def test_types_agree_with_float64(cast, small_working_sets):
    case, groups = simulate("logistic", p=60), penalties(60)["overlap"]
    X = CASTS[cast](case.X)
    exact = replace(case, X=X.astype(float))
    assert_agree(case.fit(X, groups=groups), exact.fit(groups=groups), exact.X)
    assert_optimal(exact, case.fit(X, groups=groups, tol=1e-3), groups, 1e-3)


@pytest.mark.parametrize("holder", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("family", FAMILIES)
def test_scale_and_shift_change_no_prediction(family, holder, small_working_sets):
    case = simulate(family)
    moved = case.X * np.resize([1e-8, 1, 1e8, 1], 20) + np.resize([0, 1e6, 0, 0], 20)
    fit = case.fit(holder(moved))
    assert fit.coef()[1] != 0
    np.testing.assert_allclose(case.link(fit, X=holder(moved)), case.link(case.fit()), atol=1e-5)


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e6)])
def test_the_units_of_a_linear_outcome_do_not_matter(scale, shift):
    case = simulate("linear")
    fit = replace(case, y=case.y * scale + shift).fit(tol=1e-7)
    np.testing.assert_allclose(fit.coef() / scale, case.fit().coef(), atol=1e-5)


def test_missing_cells():
    case = simulate("linear")
    X = case.X.copy()
    X[[1, 2, 3], [0, 0, 4]] = np.nan
    X[:, 7] = np.nan
    with pytest.warns(bp.DataWarning, match="63 missing cells in 3 features"):
        fit = case.fit(X)
    filled = pd.DataFrame(X).fillna(pd.DataFrame(X).mean()).fillna(0).to_numpy()
    assert_agree(fit, case.fit(filled), filled)
    with pytest.warns(bp.DataWarning, match="training mean"):
        np.testing.assert_allclose(fit.predict(X[:3]), fit.predict(filled[:3]))
    with pytest.raises(bp.InputError, match="63 missing cells"):
        case.fit(X, missing="error")


@pytest.mark.parametrize("chunks", [None, {"sample": 7, "feature": 6}])
@pytest.mark.parametrize("density", [1, 0.01])
def test_an_infinite_cell_is_named(chunks, density):
    case = simulate("linear", n=300)
    case.X *= np.random.default_rng(0).random(case.X.shape) < density
    case.X[41, 13], case.X[2, 13], case.y[0] = -np.inf, np.nan, np.nan
    X = labelled(case.X)
    with pytest.warns(bp.DataWarning), pytest.raises(bp.InputError, match="'s41', feature 'f13'"):
        case.fit(X.chunk(chunks) if chunks else X)


def test_samples_with_missing_values_are_dropped_and_counted():
    case = simulate("cox")
    time, event, sex = case.y.copy(), case.event.copy(), np.array(["f", "m"] * 30, object)
    time[[0, 1]], event[2], sex[[3, 4]] = [np.inf, -np.inf], np.nan, [None, "[Not Available]"]
    X = labelled(case.X, time=time, event=event, sex=sex)
    with pytest.warns(bp.DataWarning, match="5 of 60 samples .*'time': 2, 'event': 1, 'sex': 2"):
        fit = bp.regress(X, bp.Cox("time", "event"), covariates=["sex"], **QUICK)
    assert_agree(fit, bp.regress(X[5:], bp.Cox("time", "event"), covariates="sex", **QUICK), case.X)


def test_text_covariates_become_indicators():
    case, stage = simulate("logistic"), np.array(["II", "I", "III"] * 20)
    fit = bp.regress(labelled(case.X, stage=stage), case.outcome, covariates=["stage"], **QUICK)
    by_hand = replace(case, C=1.0 * np.c_[stage == "II", stage == "III"]).fit()
    assert fit.covariate_coef().index.tolist() == ["stage[II]", "stage[III]"]
    np.testing.assert_allclose(fit.covariate_coef(), by_hand.covariate_coef(), atol=1e-6)
    with pytest.raises(bp.InputError, match="'IV', which the fit did not see"):
        fit.predict(labelled(case.X, stage=["IV"] * 60))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["age", "noise", "months"], "'months' is determined by 'age'\\."),
        (["batch", "site"], r"'site\[y\]' is determined by 'batch\[b\]'"),
        (["age", "one"], "'one' is constant"),
        (["age", "age"], "more than once"),
        (["agee"], "Did you mean 'age'"),
    ],
)
def test_bad_covariates_are_named(names, message):
    case, age = simulate("linear"), np.arange(60.0)
    X = labelled(case.X, age=age, months=12 * age + 6, noise=np.sin(age), one=np.full(60, 0.1))
    X = X.assign_coords(batch=("sample", ["a", "b"] * 30), site=("sample", ["x", "y"] * 30))
    with pytest.raises(bp.InputError, match=message):
        bp.regress(X, case.outcome, covariates=names)


def test_a_covariate_that_is_a_stratum_is_refused():
    case = simulate("cox", extras=True)
    with pytest.raises(bp.InputError, match="constant within each stratum"):
        replace(case, C=case.strata[:, None]).fit()


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
@pytest.mark.parametrize("penalty", ["lasso", "overlap"])
@pytest.mark.parametrize("family", FAMILIES)
def test_lambda_max_is_where_the_first_coefficient_enters(family, penalty, tol):
    case = simulate(family, extras=True)
    options = {"groups": penalties(20)[penalty], "tol": tol, "penalty_weights": {0: 0, 1: 2.5}}
    top = case.fit(**options).lambda_max
    fit = case.fit(lambdas=[top, top * 0.9999], **options)
    assert fit.selected(top).index.tolist() == [0]
    assert len(fit.selected(top * 0.9999)) > 1


def test_penalty_weights_of_zero_and_infinity():
    case = simulate("logistic")
    fit = case.fit(penalty_weights=[np.inf, 1, 1, 1, 0] + [1] * 15)
    rest = np.delete(case.X, [0, 4], axis=1)
    by_hand = replace(case, X=rest, C=case.X[:, [4]])
    assert not fit.dataset.active_position.isin(0).any()
    assert_same_link(case, case.link(fit), by_hand.link(by_hand.fit()))

    groups = {"a": [0, 1], "free": [2, 3], "b": [3, 4, 5]}
    fit = case.fit(groups=groups, penalty_weights={"a": np.inf, "free": 0})
    assert fit.selected_groups(fit.lambda_max).index.tolist() == ["free"]
    assert (fit.coef()[:2] == 0).all()


def test_a_penalty_weight_is_a_change_of_scale():
    case, weights = simulate("poisson"), np.linspace(0.5, 2, 20)
    fit = case.fit(penalty_weights=weights, standardize=False)
    np.testing.assert_allclose(
        fit.coef() * weights, case.fit(case.X / weights, standardize=False).coef(), atol=1e-6
    )
    groups = penalties(20)["groups"]
    doubled = case.fit(groups=groups, penalty_weights=dict.fromkeys(groups, 2))
    np.testing.assert_allclose(doubled.coef(), case.fit(groups=groups).coef(), atol=1e-6)
    assert doubled.lambda_max == pytest.approx(case.fit(groups=groups).lambda_max / 2)


@pytest.mark.parametrize("family", FAMILIES)
def test_own_lambdas_give_the_grid_s_solutions(family, small_working_sets):
    case = simulate(family, p=200)
    grid = case.fit(n_lambdas=40, lambda_ratio=0.05)
    first, last = grid.path.lambda_.values[[1, -1]]
    fit = case.fit(lambdas=[last, 50 * first, first, last])
    assert fit.path.lambda_.values.tolist() == [50 * first, first, last]
    assert fit.selected(50 * first).empty
    for lam in first, last:
        assert_same_link(case, case.link(fit, lam), case.link(grid, lam))


def test_untidy_groups_equal_duplicating_the_columns():
    case = simulate("logistic", p=8)
    groups = {
        "a": [2, 0, 1, 0],
        "twin": [1, 2, 0],
        "nested": [1, 0],
        "one": [3],
        "b": [7, 1, 4, 5, 6],
    }
    fit = case.fit(groups=groups)
    assert_agree(fit, case.fit(groups={k: v[::-1] for k, v in reversed(groups.items())}), case.X)
    columns = [sorted(set(members)) for members in groups.values()]
    wide = replace(case, X=case.X[:, np.concatenate(columns)])
    by_hand = wide.fit(groups=np.repeat(list(groups), list(map(len, columns))))
    np.testing.assert_allclose(fit.path.objective, by_hand.path.objective, atol=1e-10)
    assert_same_link(case, case.link(fit), wide.link(by_hand))


def test_identical_groups_share_their_coefficients():
    case = simulate("linear")
    alone = case.fit(groups={"a": [0, 1]}).selected_groups()
    shared = case.fit(groups={"a": [0, 1], "b": [1, 0]}).selected_groups()
    np.testing.assert_allclose(shared.norm[["a", "b"]], alone.norm["a"] / 2)


def test_groups_that_match_few_or_no_features():
    case = simulate("linear")
    X = labelled(case.X)
    with pytest.warns(bp.DataWarning, match=r"1 of the groups' 4 distinct members \(25.0%\)"):
        case.fit(X, groups={"a": ["f0", "TP53"], "b": ["EGFR", "MYC"]})
    with pytest.raises(bp.InputError, match=r"Members look like 'TP53'.* features like 'f0'"):
        case.fit(X, groups={"a": ["TP53"]})


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (bp.Linear(np.full(60, 2.5)), "constant"),
        (bp.Poisson(np.zeros(60)), "constant"),
        (bp.Poisson(np.arange(60) - 1), "negative"),
        (bp.Logistic(np.ones(60)), "only one class"),
        (bp.Logistic(np.arange(60) % 2, weights=np.arange(60) % 2), "only one class"),
        (bp.Cox(np.arange(60), np.zeros(60)), "no events"),
        (bp.Cox(np.arange(60) - 1, np.ones(60)), "'time' is negative for 1 of the samples: '0'"),
        (bp.Cox(np.arange(60), np.ones(60), start=np.ones(60)), "not before 'time' for 2"),
        (bp.Linear(np.arange(60), weights=-np.ones(60)), "negative"),
        (bp.Linear(np.arange(60), weights=np.zeros(60)), "are zero"),
        (bp.Linear([np.inf] * 60), "infinite"),
        (bp.Linear([np.nan] * 60), "Every sample"),
        (bp.Linear(["1.5", "high"] * 30), "'high'"),
        (bp.Linear(np.arange(59)), "60 samples"),
        (np.arange(60), "bigpen.Linear"),
    ],
)
def test_outcomes_that_cannot_be_fitted(outcome, message):
    with pytest.raises(bp.InputError, match=message):
        bp.regress(simulate("linear").X, outcome)


@pytest.mark.parametrize(("family", "metric"), [("logistic", "auc"), ("cox", "cindex")])
def test_a_rare_class_or_few_events(family, metric):
    def with_rare(count):
        rare = 1.0 * (np.arange(60) < count)
        X = simulate(family).X
        return (
            Case(family, X, rare) if family == "logistic" else Case(family, X, np.arange(60), rare)
        )

    fit = with_rare(5).fit(cv=5, metric=metric, tol=1e-3)
    assert sorted(fit.out_of_fold().fold.values[:5]) == [0, 1, 2, 3, 4]
    assert_finite(fit)
    assert_finite(with_rare(2).fit(cv=10, tol=1e-3))
    with pytest.raises(bp.InputError, match="Use fewer folds"):
        with_rare(3).fit(cv=5, metric=metric)
    with pytest.raises(bp.InputError, match="Cannot cross-validate"):
        with_rare(1).fit(cv=5)


@pytest.mark.parametrize("family", ["linear", "logistic", "cox"])
def test_a_saturated_path_ends_early(family):
    case = simulate(family, n=40, p=100 if family == "cox" else 20)
    if family != "cox":
        case.X[:, 0] = case.y
    fit = case.fit(cv=4, n_lambdas=60, lambda_ratio=1e-5, tol=1e-3)
    length = fit.path.sizes["lambda_"]
    assert length < 60
    assert "saturated" in fit.path.stop_reason
    assert fit.dataset.held_out_link.shape == (length, 40)
    assert fit.path.deviance_explained[-1] >= 0.99
    assert_finite(fit)


def test_covariates_that_separate_the_classes():
    case = simulate("logistic")
    with pytest.raises(bp.InputError, match="fit the outcome perfectly"):
        replace(case, C=case.y[:, None]).fit()
    rare_level = (case.y == 1) & (np.arange(60) < 10)
    assert_finite(replace(case, C=rare_level[:, None]).fit(cv=4, tol=1e-3))


def test_the_tie_rule_is_used_and_time_zero_is_accepted():
    case = simulate("cox")
    case.y -= 1
    assert (case.y[case.event == 1] == 0).sum() > 1
    objectives = []
    for case.ties in "efron", "breslow":
        fit = case.fit(lambdas=[0.05])
        assert_optimal(case, fit, None, 1e-8)
        objectives.append(fit.path.objective.item())
    assert objectives[1] > objectives[0] + 0.01


@pytest.mark.parametrize(
    "pair",
    [
        (0, 1),
        (False, True),
        ("FALSE", "true"),
        ("alive", "DEAD"),
        ("0:LIVING", "1:Deceased"),
        ("0", "1"),
    ],
)
def test_usual_status_labels_are_understood(pair):
    case = simulate("cox")
    status = np.array(pair)[case.event.astype(int)]
    assert_agree(replace(case, event=status).fit(), case.fit(), case.X)
    fit = bp.regress(case.X, bp.Logistic(status), **QUICK)
    assert f"the positive class is {pair[1]}" in repr(fit)
    np.testing.assert_array_equal(
        fit.predict(case.X, kind="class") == pair[1], fit.predict(case.X) > 0
    )


@pytest.mark.parametrize("pair", [(1, 2), (2.0, 1.0), ("pCR", "RD")])
def test_other_status_labels_must_be_named(pair):
    case = simulate("cox")
    status = np.array(pair)[case.event.astype(int)]
    for outcome in bp.Cox(case.y, status), bp.Logistic(status):
        with pytest.raises(bp.InputError, match="positive="):
            bp.regress(case.X, outcome)
    named = bp.regress(case.X, bp.Cox(case.y, status, positive=pair[1]), **QUICK)
    assert_agree(named, case.fit(), case.X)
    with pytest.raises(bp.InputError, match="not a value"):
        bp.regress(case.X, bp.Logistic(status, positive="yes"))


def test_predict_matches_features_by_name():
    case = simulate("logistic")
    X = labelled(case.X)
    fit = case.fit(X, lambda_ratio=0.5)
    selected, expected = list(fit.selected().index), case.X @ fit.coef().values + fit.intercept()
    assert 0 < len(selected) < 10
    for new in X[:, ::-1], X.sel(feature=selected), X.to_pandas().assign(extra=np.inf):
        np.testing.assert_allclose(fit.predict(new), expected)
    with pytest.raises(bp.InputError, match=f"lacks 1 of .*'{selected[0]}'"):
        fit.predict(X.drop_sel(feature=selected[0]))
    with pytest.warns(bp.DataWarning, match="in order"):
        np.testing.assert_allclose(fit.predict(case.X), expected)
    with pytest.raises(bp.InputError, match="cannot be matched"):
        fit.predict(case.X[:, 1:])


def test_labelled_values_are_matched_by_id():
    case = simulate("linear")
    X = labelled(case.X)
    y = pd.Series(case.y, X.sample.values)
    assert_agree(bp.regress(X, bp.Linear(y[::-1]), **QUICK), case.fit(), case.X)
    with pytest.warns(bp.DataWarning, match="2 of 60 samples"):
        bp.regress(X, bp.Linear(xr.DataArray(y[2:])), **QUICK)
    with pytest.raises(bp.InputError, match="to_numpy"):
        bp.regress(X, bp.Linear(pd.Series(case.y)))
    with pytest.warns(bp.DataWarning, match="taken in order"):
        bp.regress(case.X, bp.Linear(y), **QUICK)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lambdas": [0.1, 0]}, "positive"),
        ({"lambda_ratio": 2}, "between 0 and 1"),
        ({"n_lambdas": 0}, "at least 1"),
        ({"tol": np.nan}, "tol"),
        ({"missing": "drop"}, "'mean', 'error'"),
        ({"groups": "reactome.gmt"}, "read_groups"),
        ({"penalty_weights": {"nobody": 1}}, "'nobody'"),
        ({"penalty_weights": [-1] * 20}, "negative"),
        ({"penalty_weights": [np.inf] * 20}, "No feature is left"),
        ({"X": np.ones((60, 3))}, "No feature is left"),
        ({"X": np.ones(60)}, "shape"),
        ({"X": pd.DataFrame({"id": ["a"] * 60})}, "'id'"),
        ({"X": xr.DataArray(np.ones((60, 3)), dims=("a", "b"))}, "dims"),
    ],
)
def test_bad_keywords(options, message):
    with pytest.raises(bp.InputError, match=message):
        simulate("linear").fit(**options)
