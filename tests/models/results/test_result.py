import json
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from lifelines.utils import concordance_index
from scipy.special import expit

import bigpen as bp
from tests.oracles import FAMILIES, simulate

matplotlib.use("Agg")
HOSTILE = '<script>alert("$\\x$")</script>'


def cohort(family):
    case = simulate(family, extras=True)
    coords = {
        "sample": [f"pätient {i}" for i in range(60)],
        "feature": [HOSTILE, *(f"probe{j}" for j in range(1, 20))],
        "gene": ("feature", [f"G{j // 2}" for j in range(20)]),
        "group": ("feature", ["a;b", "a", "b", None] + [""] * 16),
        "age": ("sample", case.C[:, 0]),
        "sex/m": ("sample", ["f", HOSTILE] * 30),
        "shift": ("sample", case.offset),
    }
    outcome = type(case.outcome)(**vars(case.outcome) | {"offset": "shift"})
    return xr.DataArray(case.X, coords, ("sample", "feature")), outcome


def fitted(family, **options):
    X, outcome = cohort(family)
    options = {"groups": {HOSTILE: ["G0"], "second": ["G1", "probe1"]}, "cv": 3} | options
    return X, bp.regress(
        X, outcome, covariates=["age", "sex/m"], n_lambdas=12, lambda_ratio=0.1, **options
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_predictions_follow_from_the_coefficients(family):
    X, fit = fitted(family)
    design = np.c_[X.age, X["sex/m"] == "f"]
    link = (
        X.values @ fit.coef().values + design @ fit.covariate_coef() + fit.intercept() + X["shift"]
    )
    np.testing.assert_allclose(fit.predict(X), link)
    response = {"linear": link, "logistic": expit(link)}.get(family, np.exp(link))
    np.testing.assert_allclose(fit.predict(X, kind="response"), response)
    if family == "cox":
        assert (link - X["shift"]).values @ fit.dataset.weights.values == pytest.approx(
            0, abs=1e-10
        )


def test_predict_needs_the_covariates_and_offset():
    X, fit = fitted("poisson")
    bare = X.drop_vars(["age", "shift"])
    with pytest.raises(bp.InputError, match="'age'"):
        fit.predict(bare)
    with pytest.raises(bp.InputError, match="offset="):
        fit.predict(bare, covariates={"age": X.age})
    given = fit.predict(bare, covariates=X.age.to_series().to_frame()[::-1], offset=0)
    np.testing.assert_allclose(given + X["shift"], fit.predict(X))
    with pytest.warns(bp.DataWarning, match="missing for 60 samples"):
        assert fit.predict(X.assign_coords(age=X.age * np.nan)).isnull().all()
    with pytest.raises(bp.InputError, match="logistic"):
        fit.predict(X, kind="class")


def test_score_on_a_test_cohort():
    case = simulate("cox", n=120)
    coords = {"t": ("sample", case.y), "dead": ("sample", np.where(case.event, "yes", "no"))}
    X = xr.DataArray(case.X, coords, ("sample", "feature"))
    fit, test = bp.regress(X[:70], bp.Cox("t", "dead", positive="yes"), cv=3), X[70:]
    expected = concordance_index(test.t, -fit.predict(test), case.event[70:])
    assert fit.score(test) == pytest.approx(expected, abs=1e-12)
    with pytest.raises(bp.InputError, match="this outcome is linear"):
        fit.score(test, bp.Linear("t"))

    fit = bp.regress(X[:70], bp.Linear(np.log(X.t[:70])), cv=3)
    errors = np.log(test.t).values - fit.predict(test).values
    assert fit.score(test, bp.Linear(np.log(test.t))) == pytest.approx(np.mean(errors**2))
    with pytest.raises(bp.InputError, match="given as values"):
        fit.score(test)


def test_genes_resolve_to_all_their_features():
    _, fit = fitted("linear", ungrouped="drop", cv=None)
    table = fit.selected_groups()
    assert table.members.to_dict() == {
        HOSTILE: f"{HOSTILE};probe1",
        "second": "probe1;probe2;probe3",
    }
    assert set(fit.selected().gene) == {"G0", "G1"}
    assert fit.coef().gene.values[5] == "G2"


def test_a_coordinate_may_list_several_groups():
    by_name = fitted("linear", groups="group")[1]
    by_hand = fitted("linear", groups={"a": ["G0"], "b": [HOSTILE, "probe2"]})[1]
    pd.testing.assert_frame_equal(by_name.selected_groups(), by_hand.selected_groups())


def test_at_is_a_rule_or_a_lambda_of_the_path():
    fit, plain = fitted("linear")[1], fitted("linear", cv=None)[1]
    lambdas = fit.path.lambda_.values
    assert plain.lambda_at() == plain.path.lambda_[-1]
    assert [len(fit.selected(lam)) for lam in lambdas] == fit.path.n_features.values.tolist()
    for result, at, message in [
        (fit, lambdas[3] * 1.01, "not on the path"),
        (fit, np.nan, "not on the path"),
        (fit, "min", '"1se"'),
        (plain, "best", "needs cross-validation"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            result.coef(at)


@pytest.mark.parametrize("options", [{}, {"groups": None, "cv": None}, {"lambdas": [100.0]}])
@pytest.mark.parametrize("family", ["logistic", "cox"])
def test_a_saved_result_comes_back_whole(family, options, tmp_path):
    X, fit = fitted(family, **options)
    fit.save(tmp_path / "fit.zarr")
    loaded = bp.load(tmp_path / "fit.zarr")
    assert repr(loaded) == repr(fit)
    xr.testing.assert_identical(loaded.path, fit.path)
    xr.testing.assert_identical(loaded.predict(X), fit.predict(X))
    pd.testing.assert_frame_equal(loaded.selected_groups(), fit.selected_groups())
    assert json.loads(json.dumps(fit.dataset.attrs)) == loaded.dataset.attrs
    loaded.report(tmp_path / "report.html")
    with pytest.raises(bp.InputError, match="exists"):
        fit.save(tmp_path / "fit.zarr")


def test_a_matrix_is_not_a_result(tmp_path):
    bp.convert(cohort("linear")[0], tmp_path / "x.zarr")
    with pytest.raises(bp.InputError, match="matrix"):
        bp.load(tmp_path / "x.zarr")


class Contents(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def test_the_report_stands_alone_and_names_stay_text(tmp_path):
    _, fit = fitted("cox", cv=None)
    fit.report(tmp_path / "report.html")
    report = Contents((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert len(report.links) == 5  # the icon and four plots
    assert all(link.startswith("data:") for link in report.links)
    for page in report, Contents(fit._repr_html_()):
        assert HOSTILE in page.text
        assert "script" not in page.tags


def test_plots_show_the_path():
    import matplotlib.pyplot as plt

    _, fit = fitted("logistic")
    np.testing.assert_array_equal(fit.plot().lines[0].get_ydata(), fit.path.cv_mean)
    ax = plt.subplots()[1]
    assert fit.plot("coef", ax=ax) is ax
    assert [bar.get_width() for bar in ax.patches] == fit.selected().coef_per_sd.tolist()
    with pytest.raises(bp.InputError, match="'cv', 'path'"):
        fit.plot("pie")
    plt.close("all")
