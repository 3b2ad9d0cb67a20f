import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from lifelines import KaplanMeierFitter
from sksurv.nonparametric import cumulative_incidence_competing_risks

import bigpen as bp
from bigpen.cli import main
from bigpen.families.fine_gray import FineGrayLoss
from bigpen.report.kaplan_meier import cumulative_incidence
from tests.oracles import assert_agree
from tests.savings import unpainted

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")


def competing(n, p, seed=0):
    """Whole times, so with ties between events, competing events and censoring."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    times = rng.exponential([np.full(n, 12.0), 9 * np.exp(-X[:, 0]), 9 * np.exp(X[:, 1] / 2)])
    return X, np.ceil(times.min(axis=0)), times.argmin(axis=0)


def by_definition(time, cause, weights, eta):
    used = weights > 0
    censoring = KaplanMeierFitter().fit(time[used], cause[used] == 0, weights=weights[used])
    before = censoring.survival_function_at_times(time - 0.5).to_numpy()
    value, residual = 0.0, weights * (cause == 1.0)
    for i in np.flatnonzero(used & (cause == 1)):
        stays = np.where(time >= time[i], 1, (cause == 2) * before[i] / np.maximum(before, 1e-99))
        risk = weights * stays * np.exp(eta)
        value += weights[i] * (np.log(risk.sum()) - eta[i])
        residual = residual - weights[i] * risk / risk.sum()
    return value / weights.sum(), residual / weights.sum()


@pytest.mark.parametrize("seed", range(4))
def test_the_loss_of_a_fold_is_the_definition_on_its_own_samples(seed):
    X, time, cause = competing(60, 3, seed)
    rng = np.random.default_rng(seed)
    weights, train, eta = rng.integers(1, 4, 60) * 1.0, rng.random(60) < 0.7, 2 * X[:, 2]
    loss = FineGrayLoss(time, cause == 1, cause == 2, weights).restricted(train)
    value, residual, curvature = loss.evaluate(eta)
    expected = by_definition(time, cause, weights * train, eta)
    assert value == pytest.approx(expected[0], rel=1e-10)
    np.testing.assert_allclose(residual, expected[1], atol=1e-12)
    slopes = [(residual - loss.evaluate(eta + 1e-6 * own)[1]) @ own / 1e-6 for own in np.eye(60)]
    np.testing.assert_allclose(curvature, slopes, atol=1e-6)


def test_matches_cmprsk():
    """From cmprsk 2.2: ``fit = crr(time, cause, X, gtol=1e-12); predict(fit, X[1:2, ])``."""
    X, time, cause = competing(150, 3)
    outcome = bp.FineGray(time, cause, positive=1)
    fit = bp.regress(X, outcome, lambdas=[1e-4], relax=0, cv=None, tol=1e-6)
    np.testing.assert_allclose(fit.coef(), [0.8097270581, 0.0698739261, -0.0802140007], atol=1e-7)
    expected = [[0.0837238338, 0.0819239442], [0.3387914734, 0.3326237812]]
    np.testing.assert_allclose(fit.predict_incidence(X[:2], [1, 4]).T, expected, atol=1e-7)


def test_without_a_competing_event_it_is_cox():
    X, time, cause = competing(80, 30)
    options = {"n_lambdas": 6, "lambda_ratio": 0.2, "tol": 1e-9, "cv": 4}
    fit = bp.regress(X, bp.FineGray(time, cause % 2, positive=1), **options)
    cox = bp.regress(X, bp.Cox(time, cause % 2, ties="breslow"), **options)
    assert_agree(fit, cox, X)
    np.testing.assert_allclose(fit.predict_incidence(X), 1 - cox.predict_survival(X), atol=1e-6)


def test_both_solvers_and_a_device_agree(as_if_large, gpu):
    X, time, cause = competing(200, 40)
    options = {"n_lambdas": 5, "lambda_ratio": 0.2, "tol": 1e-9, "cv": 3, "metric": "cindex"}
    outcome = bp.FineGray(time, cause, positive=1)
    with as_if_large(), gpu():
        large = bp.regress(X, outcome, **options)
    assert large.dataset.attrs["solver"] == "gram"
    assert_agree(large, bp.regress(X, outcome, **options), X)


def test_the_plotted_incidence_is_aalen_and_johansens():
    X, time, cause = competing(100, 3)
    data = bp.regress(X, bp.FineGray(time, cause, positive=1), cv=None, n_lambdas=2).dataset
    expected = cumulative_incidence_competing_risks(cause, time)[1][1]
    np.testing.assert_allclose(cumulative_incidence(data, np.ones(100, bool))[1][1:], expected)


@pytest.mark.parametrize("command", ["regress", "pairs --no-log", "interactions --threshold 0.5"])
@unpainted
def test_from_a_file_to_a_score(command, tmp_path):
    X, time, cause = competing(120, 5)
    names = np.array(["alive", "relapse", "death"])[cause]
    table = pd.DataFrame(X).add_prefix("g").assign(time=time, cause=names).rename("s{}".format)
    table.rename_axis("id").to_csv(file := tmp_path / "study.csv")
    words = f"{command} --fine-gray time cause --positive relapse --censored alive --cv 3 --nested"
    ran = CliRunner().invoke(
        main,
        [
            *words.split(),
            str(file),
            "--n-lambdas",
            "4",
            "--lambda-ratio",
            "0.4",
            "--out",
            str(tmp_path),
        ],
    )
    assert ran.exit_code == 0, ran.output
    fit = bp.load(tmp_path / "fit.zarr")
    link, events = fit.predict(table).values, np.flatnonzero(cause == 1)
    later = (
        (time > time[events, None]) | (cause == 2) | ((time == time[events, None]) & (cause == 0))
    )
    wins = (np.sign(link[events, None] - link) + 1) / 2
    assert fit.score(table) == pytest.approx(wins[later].mean())
    with pytest.raises(bp.InputError, match="predict_incidence"):
        fit.predict_survival(table)


@pytest.mark.parametrize(
    ("cause", "keywords", "message"),
    [
        ([0, 1, 2], {"positive": 3}, "never occurs"),
        (["no", "a", "b"], {"positive": "a"}, "censored=0 is not a value"),
        ([0, 1, 2], {"positive": 0}, "must differ"),
    ],
)
def test_unclear_causes_are_refused(cause, keywords, message):
    with pytest.raises(bp.InputError, match=message):
        bp.regress(np.eye(12), bp.FineGray(np.arange(12), cause * 4, **keywords))
