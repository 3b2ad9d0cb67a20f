"""Powers of the scaling, adaptive weights, choosing among settings, and refitting."""

import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from click.testing import CliRunner
from sklearn.linear_model import Lasso

import bigpen as bp
from bigpen.cli import main
from bigpen.models.regression import tuning
from tests.oracles import polygenic, simulate, write_bed

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")

SHORT = {"cv": 3, "n_lambdas": 6, "tol": 1e-6}
KEYWORDS = ["l1_ratio", "scale_power", "adaptive"]


def weighted_lasso(X, y, lam, weights):
    model = Lasso(lam, tol=1e-12, max_iter=100_000).fit(X / weights, y)
    return model.coef_ / weights, model.intercept_


def test_a_power_of_the_spread_is_a_weight_on_the_penalty():
    case = simulate("linear")
    fit = case.fit(scale_power=0.4, lambdas=[0.1])
    expected = weighted_lasso(case.X, case.y, 0.1, case.X.std(axis=0) ** 0.4)[0]
    np.testing.assert_allclose(fit.coef(), expected, atol=1e-7)
    assert "to the power 0.4" in repr(fit)
    np.testing.assert_array_equal(
        case.fit(scale_power=0).coef(), case.fit(standardize=False).coef()
    )


def test_each_fold_finds_its_adaptive_weights_in_its_own_samples():
    case, folds = simulate("linear"), np.arange(60) % 3
    fit, sd = case.fit(adaptive=1.5, lambdas=[0.1], cv=folds), case.X.std(axis=0)
    for held_out in [folds < 0, *(folds == fold for fold in range(3))]:
        X, y = case.X[~held_out], case.y[~held_out]
        association = abs((y - y.mean()) @ X) / sd
        weights = sd * (association / np.sqrt(np.mean(association**2))) ** -1.5
        coef, intercept = weighted_lasso(X, y, 0.1, weights)
        if held_out.any():
            link = case.X[held_out] @ coef + intercept
            np.testing.assert_allclose(fit.out_of_fold()[held_out], link, atol=1e-6)
        else:
            np.testing.assert_allclose(fit.coef(), coef, atol=1e-7)


@pytest.mark.parametrize("l1_ratio", [1, 0])
def test_adaptive_weights_find_nothing_in_noise(l1_ratio):
    """Weights from all samples would give an AUC near 1."""
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((120, 1000)), np.arange(120) % 2
    fit = bp.regress(
        X, bp.Logistic(y), adaptive=2, l1_ratio=l1_ratio, metric="auc", cv=4, n_lambdas=8
    )
    assert abs(fit.path.cv_mean[-1] - 0.5) < 0.12


@pytest.mark.parametrize(("family", "metric"), [("linear", "deviance"), ("cox", "cindex")])
def test_lists_give_the_best_of_the_single_fits(family, metric):
    case = simulate(family, extras=True)
    lists = {"l1_ratio": [1, 0], "scale_power": np.array([1, 0]), "adaptive": (0, 1)}
    fit = case.fit(**lists, **SHORT, metric=metric)
    settings = list(product(*lists.values()))
    singles = [
        case.fit(**dict(zip(KEYWORDS, own, strict=True)), **SHORT, metric=metric)
        for own in settings
    ]
    table, at_best = fit.tuning, [one.path.sel(lambda_=one.lambda_at()) for one in singles]
    assert list(table[KEYWORDS].itertuples(index=False, name=None)) == settings
    names = {"lambda": "lambda_", "score": "cv_mean", "se": "cv_se", "n_features": "n_features"}
    for column, name in names.items():
        np.testing.assert_allclose(table[column], [own[name] for own in at_best], rtol=1e-5)
    best = table.score.idxmax() if metric == "cindex" else table.score.idxmin()
    assert table.index[table.chosen].tolist() == [best]
    np.testing.assert_allclose(table.behind, abs(table.score - table.score[best]), atol=1e-12)
    np.testing.assert_allclose(fit.coef(), singles[best].coef(), atol=1e-5)
    assert fit._title() == singles[best]._title()


def test_settings_share_their_reads(small_working_sets):
    case = simulate("linear", n=80, p=200)
    tuned = case.fit(l1_ratio=[1, 0.5], scale_power=[1, 0.5, 0], **SHORT)
    assert tuned.passes <= 2 * case.fit(**SHORT).passes


def test_nested_folds_choose_the_setting_without_their_own_samples():
    case, folds = simulate("linear", n=80, seed=3), np.arange(80) % 4
    for fold in range(4):  # the folds share the spreads of all samples, and a double loop does not
        case.X[folds == fold] = case.rows(folds == fold).scaled()
    options = {"l1_ratio": [1, 0], "adaptive": [0, 1], "lambdas": [1, 0.3, 0.1]}
    fit, link, chosen = case.fit(cv=folds, nested=True, **options), np.empty(80), []
    for fold in range(4):
        inner = case.rows(folds != fold).fit(cv=folds[folds != fold], **options)
        link[folds == fold] = case.link(inner)[folds == fold]
        chosen.append(inner.tuning.chosen.idxmax())
    assert fit.dataset.nested_setting.values.tolist() == chosen
    assert len(set(chosen)) > 1
    assert fit.nested_score.mean == pytest.approx(np.mean((case.y - link) ** 2))


@pytest.fixture
def trials(monkeypatch):
    monkeypatch.setattr(tuning, "_TRIAL_SAMPLES", 0)


@pytest.mark.parametrize("n_causal", [3, 150])
def test_tune_follows_the_number_of_effects_and_drops_the_hopeless(n_causal, trials):
    rng = np.random.default_rng(0)
    X = rng.binomial(2, rng.uniform(0.05, 0.5, 150), (300, 150))
    effects = np.append(rng.choice([-1, 1], n_causal), np.zeros(150 - n_causal))
    y = X @ effects + np.sqrt(n_causal / 5) * rng.standard_normal(300)
    fit = bp.regress(X, bp.Linear(y), tune=True, cv=3)
    table = fit.tuning
    best = table[table.chosen].iloc[0]
    assert (best.l1_ratio == 0) == (n_causal == 150)
    assert table.dropped.sum() >= 4
    assert not best.dropped
    assert best.name == table.score.idxmin()
    again = bp.regress(X, bp.Linear(y), cv=3, **best[KEYWORDS])
    np.testing.assert_allclose(fit.path.cv_mean, again.path.cv_mean, rtol=1e-3)


def test_the_grid_follows_the_units_of_the_outcome_and_keeps_what_is_given():
    case = simulate("linear")
    grams, kilograms = (
        bp.regress(case.X, bp.Linear(unit * case.y), tune=True, scale_power=1, **SHORT).tuning
        for unit in (1000, 1)
    )
    assert set(grams.scale_power) == {1}
    odds = [1 / table.l1_ratio[1] - 1 for table in (grams, kilograms)]
    assert odds[1] / odds[0] == pytest.approx(1000, rel=0.1)
    assert 0 not in set(case.fit(tune=True, relax=0.5, **SHORT).tuning.l1_ratio)


def test_traits_are_tuned_as_alone_and_resume(tmp_path, trials, cluster):
    case, calls = polygenic("linear", 120, 60)
    X, other = write_bed(tmp_path / "x.bed", calls), np.where(np.arange(120) < 9, np.nan, -case.y)
    traits = {"a": case.outcome, "b": bp.Linear(other)}
    options = SHORT | {"tune": True, "scale_power": 1, "n_lambdas": 3}
    fits = bp.regress(X, traits, checkpoint=tmp_path / "saved", **options)
    with cluster():
        alone = bp.regress(X, traits["b"], **options)
    pd.testing.assert_frame_equal(
        fits["b"].tuning.drop(columns="kkt"), alone.tuning.drop(columns="kkt"), rtol=0.02, atol=1e-3
    )
    resumed = bp.regress(X, traits, checkpoint=tmp_path / "saved", **options)
    pd.testing.assert_frame_equal(resumed["a"].tuning, fits["a"].tuning)


def test_only_the_chosen_setting_warns():
    case = simulate("linear")
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = case.fit(scale_power=[1, 0], **SHORT | {"lambda_ratio": 0.9})
    assert [str(own.message) for own in caught] == fit.dataset.attrs["warnings"]
    assert len(caught) == 1
    assert f"{fit.lambda_at():.4g}, is the last" in str(caught[0].message)


@pytest.mark.parametrize("family", ["logistic", "cox"])
def test_a_refit_has_all_samples_and_the_validation_set_s_choice(family, tmp_path):
    case, held = simulate(family, n=150), np.arange(150) % 3 == 0
    options = {"validation": held, "scale_power": [1, 0]}
    chosen, refitted = case.fit(**options), case.fit(**options, refit=True)
    power = chosen.dataset.attrs["settings"]["scale_power"]
    whole = case.fit(scale_power=power, lambdas=chosen.path.lambda_)
    assert refitted.lambda_at() == chosen.lambda_at()
    np.testing.assert_array_equal(refitted.path.cv_mean, chosen.path.cv_mean)
    np.testing.assert_allclose(case.link(refitted), case.link(whole, chosen.lambda_at()), atol=1e-7)
    np.testing.assert_array_equal(refitted.out_of_fold(), chosen.out_of_fold())
    refitted.save(tmp_path / "fit.zarr")
    loaded = bp.load(tmp_path / "fit.zarr")
    assert "were then fitted too" in repr(loaded)
    pd.testing.assert_frame_equal(loaded.tuning, chosen.tuning)


def test_a_refit_of_traits_warns_once():
    case, held = simulate("linear", n=90), np.arange(90) % 3 == 0
    case.X[0, 0] = np.nan
    traits = {"a": case.outcome, "b": bp.Linear(case.y**2)}
    with warnings.catch_warnings(record=True, action="always") as caught:
        fits = bp.regress(case.X, traits, validation=held, refit=True)
    assert sum("missing cell" in str(own.message) for own in caught) == 1
    alone = bp.regress(case.X, traits["b"], validation=held, refit=True)
    np.testing.assert_allclose(fits["b"].coef(), alone.coef(), atol=1e-2)
    assert fits["b"].dataset.sizes["sample"] == 90


def test_a_small_l1_ratio_reaches_its_best_lambda_on_the_same_grid():
    case = simulate("linear", n=40, p=50)
    with warnings.catch_warnings(action="error"):
        fit = bp.regress(case.X, case.outcome, l1_ratio=1e-6, cv=3)
    ridge = bp.regress(case.X, case.outcome, l1_ratio=0, cv=3)
    assert fit.path.cv_mean.values.min() == pytest.approx(
        ridge.path.cv_mean.values.min(), rel=0.005
    )
    np.testing.assert_allclose(fit.path.lambda_[:100], fit.lambda_max * np.geomspace(1, 0.05, 100))


def test_a_model_that_rests_on_few_carriers_warns_and_its_remedy_works():
    rng = np.random.default_rng(0)
    X = rng.random((600, 900)) < np.append(np.full(10, 0.3), np.full(890, 0.004))
    y = X[:, :10].sum(axis=1) + rng.standard_normal(600)
    with pytest.warns(bp.DataWarning, match="at most 3 carriers.*standardize=False"):
        table = bp.regress(sp.csr_array(1.0 * X), bp.Linear(y), cv=5).selected()
    np.testing.assert_array_equal(table.carriers, X.sum(axis=0)[table.index])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*carriers")
        table = bp.regress(sp.csr_array(1.0 * X), bp.Linear(y), cv=5, standardize=False).selected()
    assert np.mean(table.carriers <= 3) < 0.1


def test_carriers_are_of_the_minor_allele_and_only_for_counts():
    calls = np.random.default_rng(0).binomial(2, [0.1, 0.9], (100, 2))
    table = bp.regress(calls, bp.Linear(calls @ [2, 1]), cv=None, n_lambdas=3).selected()
    assert table.carriers.to_dict() == {0: np.sum(calls[:, 0] > 0), 1: np.sum(calls[:, 1] < 2)}
    assert "carriers" not in simulate("linear").fit().selected()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"scale_power": 1, "standardize": True}, "not both"),
        ({"l1_ratio": []}, "empty list"),
        ({"l1_ratio": [0.5, 2]}, "l1_ratio must be a number from 0 to 1, not 2"),
        ({"adaptive": -1}, "adaptive must be"),
        ({"adaptive": True}, "adaptive must be"),
        ({"tune": "yes"}, "True or False"),
        ({"tune": True}, "needs held-out scores"),
        ({"scale_power": [0, 1]}, "needs held-out scores"),
        ({"refit": True, "cv": 3}, "needs validation"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(bp.InputError, match=message):
        simulate("linear").fit(**keywords)


def test_the_command_takes_repeated_settings_and_reports_them(tmp_path):
    case, ids = simulate("linear"), pd.Index([f"s{k}" for k in range(60)], name="id")
    pd.DataFrame(case.X, ids).add_prefix("g").to_csv(tmp_path / "x.csv")
    samples = pd.DataFrame({"y": case.y, "part": np.resize(["a", "a", "b"], 60)}, ids)
    samples.to_csv(tmp_path / "s.csv")
    command = (
        f"regress --l1-ratio 0 {tmp_path}/x.csv --samples {tmp_path}/s.csv --linear y --adaptive 0 "
        f"--adaptive 1 --validation part=b --refit --out {tmp_path}/out"
    )
    result = CliRunner().invoke(main, command.split())
    assert result.exit_code == 0, result.output
    table = pd.read_csv(tmp_path / "out" / "tuning.csv")
    assert table[KEYWORDS].values.tolist() == [[0, 1, 0], [0, 1, 1]]
    page = (tmp_path / "out" / "report.html").read_text()
    assert "ridge regression" in page
    assert "How far each setting is behind" in page
