"""Small panels of genes: refits, scores by size, Ct values and stability."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

import bigpen as bp
from tests.messages import said
from tests.oracles import simulate


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    X = rng.lognormal(np.linspace(5, 8, 12), 1, (120, 12))
    y = np.log(X[:, 0] / X[:, 9]) + 2.5 + rng.standard_normal(120) > 0
    return X, y, bp.gene_pairs(X, bp.Logistic(y), max_features=4, relax=0, cv=3)


def test_a_refit_is_the_unpenalized_model_of_the_ratios(counts):
    X, y, fit = counts
    assert fit.path.n_features.max() <= 4
    for lam in fit.by_size()["lambda"]:
        genes = fit.selected(lam).index
        ratios = sm.add_constant(np.log(X[:, genes[1:]] / X[:, genes[:1]]))
        expected = sm.Logit(y, ratios).fit(disp=0).predict()
        assert expit(fit.predict(X, at=lam).values) == pytest.approx(expected, abs=2e-3)
        assert abs(fit.coef(lam).sum()) < 1e-10


def _error_of_size(method, case, train, test, size, lambdas, **options):
    own = case.rows(train).fit(method=method, lambdas=lambdas, relax=0, **options)
    sizes = own.path.n_features.values
    lam = lambdas[np.flatnonzero(sizes == sizes[sizes <= size].max())[0]]
    return np.mean((case.y[test] - own.predict(case.X[test], at=lam).values) ** 2)


@pytest.mark.parametrize(
    ("method", "options", "limit"),
    [
        (bp.gene_pairs, {"log": False}, 4),
        (bp.gene_pairs, {"log": False}, None),
        (bp.regress, {}, None),
    ],
)
def test_each_fold_is_scored_at_the_size_of_the_row(method, options, limit):
    case, folds, lambdas = (
        simulate("linear", n=90, p=10),
        np.arange(90) % 3,
        np.geomspace(3, 0.1, 30),
    )
    fit = case.fit(method=method, lambdas=lambdas, relax=0, cv=folds, max_features=limit, **options)
    row = fit.by_size().loc[3]
    errors = [
        _error_of_size(method, case, folds != k, folds == k, 3, lambdas, **options)
        for k in range(3)
    ]
    assert row.score == pytest.approx(np.mean(errors), rel=1e-5)
    assert row.se == pytest.approx(np.std(errors, ddof=1) / np.sqrt(3), rel=1e-4)
    assert set(row.features.split(";")) == set(fit.selected(row["lambda"]).index.astype(str))


def test_the_inner_folds_choose_a_size(tmp_path):
    case, folds, lambdas = (
        simulate("linear", n=90, p=10),
        np.arange(90) % 3,
        np.geomspace(3, 0.1, 30),
    )
    options = {"lambdas": lambdas, "relax": 0, "cv": folds, "max_features": 3, "nested": True}
    options |= {"method": bp.gene_pairs, "log": False, "checkpoint": tmp_path}
    fit, outer = case.fit(**options), []

    def error(train, test, size):
        return _error_of_size(bp.gene_pairs, case, train, test, size, lambdas, log=False)

    for j in range(3):
        a, b = (folds == k for k in range(3) if k != j)
        size = min((0, 2, 3), key=lambda size: error(a, b, size) + error(b, a, size))
        outer.append(error(a | b, folds == j, size))
    assert fit.nested_score.mean == pytest.approx(np.mean(outer), rel=1e-5)
    assert case.fit(**options).nested_score == fit.nested_score


def test_ct_values_give_the_link_up_to_a_constant(counts):
    X, y, fit = counts
    ct = 35 - np.log2(X) + np.linspace(-1, 1, 12) + np.linspace(0, 2, 120)[:, None]
    link, warnings = said(fit.predict, ct, ct=True)
    assert np.ptp(link.values - fit.predict(X).values) < 1e-6
    assert not warnings
    auc = fit.score(X, bp.Logistic(y))
    assert fit.score(ct, bp.Logistic(y), ct=True) == pytest.approx(auc)
    assert fit.validate(ct, bp.Logistic(y), ct=True).table().estimate["auc"] == pytest.approx(auc)
    assert fit.predict(ct, ct=True, rescale=True).mean() == pytest.approx(fit.predict(X).mean())
    assert "ct=True" in said(fit.predict, ct)[1]
    assert "ct=True" in said(fit.predict, ct[:6])[1]
    assert "not calibrated" in said(fit.predict, ct, ct=True, kind="class")[1]
    ct[3, 0] = np.nan
    with pytest.raises(bp.InputError, match="last cycle"):
        fit.predict(ct, ct=True)


def test_a_report_at_another_lambda_has_its_pairs(counts):
    X, _, fit = counts
    for lam in fit.by_size()["lambda"]:
        last = fit.pairs(lam).iloc[-1]
        ax = fit.plot(f"pair{len(fit.pairs(lam))}", at=lam)
        expected = np.log(X[:, int(last.numerator)] / X[:, int(last.denominator)])
        assert np.asarray(ax.collections[0].get_offsets()[:, 0]) == pytest.approx(expected)
    assert list(fit.plot("size").lines[0].get_ydata()) == fit.by_size().score.tolist()


def test_min_carriers_counts_the_samples_that_are_not_zero(counts):
    X, y, _ = counts
    X = X / X.sum(axis=1, keepdims=True)  # which could pass for counts of alleles
    X[4:, 1] = X[5:, 2] = 0
    fit = bp.gene_pairs(X, bp.Logistic(y), pseudocount=1e-6, min_carriers=5, cv=None, n_lambdas=3)
    assert np.flatnonzero(~fit.dataset.is_candidate.values).tolist() == [1]


def test_stability_under_the_zero_sum_ignores_the_depths(counts):
    X, y, _ = counts
    options = {"zero_sum": True, "runs": 6, "n_selected": 2, "n_lambdas": 15}
    first = bp.stability_selection(X, bp.Logistic(y), **options)
    deeper = bp.stability_selection(X * np.where(y, 30, 1)[:, None], bp.Logistic(y), **options)
    assert set(first.selected().index) == {0, 9}
    assert first.table().equals(deeper.table())


def test_refusals(counts):
    X, y, _ = counts
    fit = bp.regress(X, bp.Linear(1.0 * y), cv=None, n_lambdas=2)
    calls = {
        "ct=True is for": lambda: fit.predict(X, ct=True),
        "held-out scores": fit.by_size,
        "max_features": lambda: bp.gene_pairs(X, bp.Logistic(y), max_features=1),
        "does not refit": lambda: bp.gene_pairs(X, bp.Linear(1.0 * y), relax=0, solver="admm"),
        "min_hwe": lambda: bp.stability_selection(X, bp.Logistic(y), zero_sum=True, min_hwe=0.1),
        "need zero_sum": lambda: bp.stability_selection(X, bp.Logistic(y), pseudocount=1),
    }
    for words, call in calls.items():
        with pytest.raises(bp.InputError, match=words):
            call()
