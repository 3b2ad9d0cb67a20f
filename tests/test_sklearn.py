import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv

from bigpen.sklearn import Classifier, Cox, Regressor
from tests.oracles import simulate


@estimator_checks.parametrize_with_checks(
    [Regressor(n_lambdas=10), Classifier(n_lambdas=10), Regressor(0.01), Classifier(0.01)]
)
def test_scikit_learn_s_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "check",
    [
        "estimator_cloneable",
        "estimator_repr",
        "no_attributes_set_in_init",
        "get_params_invariance",
        "set_params",
        "estimators_unfitted",
        "parameters_default_constructible",
        "valid_tag_types",
    ],
)
def test_the_checks_that_need_no_outcome_hold_for_cox(check):
    getattr(estimator_checks, f"check_{check}")("Cox", Cox())


def test_the_regressor_is_scikit_learn_s_lasso():
    case = simulate("linear")
    ours, peer = Regressor(0.1, standardize=False), Lasso(0.1, tol=1e-12)
    np.testing.assert_allclose(
        ours.fit(case.X, case.y).coef_, peer.fit(case.X, case.y).coef_, atol=1e-7
    )


def test_groups_by_column_name_and_a_splitter():
    case = simulate("logistic", n=150)
    X, y = pd.DataFrame(case.X).add_prefix("g"), np.where(case.y, "ill", "well")
    model = Classifier(groups={"both": ["g0", "g1"]}, cv=KFold(3), n_lambdas=10).fit(X, y)
    assert "both" in model.result_.selected_groups().index
    assert model.result_.out_of_fold().fold.values.tolist() == np.repeat([0, 1, 2], 50).tolist()
    assert model.score(X, y) > 0.6


def test_cox_in_a_pipeline_and_a_grid_search():
    case = simulate("cox", n=150)
    y = Surv.from_arrays(case.event == 1, case.y)
    search = GridSearchCV(
        make_pipeline(StandardScaler(), Cox()), {"cox__alpha": [0.05, 10]}, cv=3
    ).fit(case.X, y)
    assert search.best_params_ == {"cox__alpha": 0.05}
    expected = concordance_index_censored(y["event"], y["time"], search.predict(case.X))[0]
    assert search.score(case.X, y) == pytest.approx(expected)
    model = Cox(0.05).fit(case.X, np.column_stack([case.y, case.event]))
    np.testing.assert_allclose(model.predict(case.X), search.predict(case.X), atol=1e-6)
    assert model.predict_survival(case.X[:4], [1, 2]).shape == (4, 2)
