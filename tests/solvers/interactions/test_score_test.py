from itertools import combinations

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit, logit
from statsmodels.duration.survfunc import survdiff

from bigpen.families.cox import CoxLoss
from bigpen.families.linear import LinearLoss
from bigpen.families.logistic import LogisticLoss
from bigpen.families.poisson import PoissonLoss
from bigpen.solvers.interactions.saddlepoint import BernoulliCounts, PoissonCounts, upper_tail
from bigpen.solvers.interactions.score_test import NullModel


def p_value(loss, x, columns=()):
    columns = np.array(columns, float).reshape(-1, len(x))
    return NullModel(loss, columns).p_value(x, np.random.default_rng(0))


@pytest.mark.parametrize(("mean", "count"), [(0.01, 1), (0.3, 4), (5, 9), (40, 90)])
def test_tails_match_the_poisson_and_the_binomial(mean, count):
    ones, q = np.ones(100), count - 0.5 - mean
    tail = upper_tail(PoissonCounts(ones * mean / 100), ones, q, 1.0)
    assert tail == pytest.approx(stats.poisson.sf(count - 1, mean), rel=0.05)
    tail = upper_tail(BernoulliCounts(ones * logit(mean / 100)), ones, q, 1.0)
    assert tail == pytest.approx(stats.binom.sf(count - 1, 100, mean / 100), rel=0.05)


@pytest.mark.parametrize(("carriers", "cases"), [(3, 3), (8, 6), (20, 0), (40, 18)])
def test_a_logistic_outcome_is_near_fisher_s_test(carriers, cases):
    x, y = np.arange(200) < carriers, np.zeros(200)
    y[:cases] = y[200 - 40 + cases :] = 1
    exact = stats.hypergeom(200, 40, carriers)
    expected = 2 * min(exact.sf(cases - 1), exact.cdf(cases))
    assert p_value(LogisticLoss(y), x) == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize("ranks", [(0,), (4,), (96,), (1, 6), (85, 97), (2, 9, 20)])
def test_a_few_carriers_are_near_the_exact_log_rank_test(ranks):
    scores = np.cumsum(1 / np.arange(100, 0, -1))
    sums = scores[np.array(list(combinations(range(100), len(ranks))))].sum(axis=1)
    observed = scores[list(ranks)].sum()
    exact = 2 * min(np.mean(sums <= observed + 1e-9), np.mean(sums >= observed - 1e-9))
    p = p_value(CoxLoss(np.arange(100.0), np.ones(100)), np.isin(np.arange(100), ranks))
    assert 0.75 * exact < p < 2 * exact


def test_a_carrier_s_event_after_all_others_have_left_says_nothing():
    is_last, others = np.arange(40) == 39, np.isin(np.arange(40), [3, 10, 20])
    assert p_value(CoxLoss(np.arange(40.0), others | is_last), is_last) > 0.5


def test_large_samples_give_the_usual_tests(monkeypatch):
    monkeypatch.setattr("bigpen.solvers.interactions.score_test._ENOUGH", 30)
    rng = np.random.default_rng(0)
    z = rng.standard_normal(3000)
    a, b = rng.random((2, 3000)) < expit(z)
    x, eta = a & b, 0.3 * z + 0.4 * a - 0.3 * b
    time, event = rng.exponential(np.exp(-0.1 * x - (z > 0))), rng.random(3000) < 0.7
    expected = survdiff(time, event, x, strata=z > 0)[1]
    assert p_value(CoxLoss(time, event, strata=z > 0), x) == pytest.approx(expected, rel=0.1)
    design = np.column_stack([np.ones(3000), z, a, b])
    for loss, family in [
        (LogisticLoss(rng.random(3000) < expit(eta + 0.3 * x)), sm.families.Binomial()),
        (PoissonLoss(rng.poisson(np.exp(eta + 0.1 * x))), sm.families.Poisson()),
        (LinearLoss(rng.normal(eta + 0.1 * x)), sm.families.Gaussian()),
    ]:
        expected = sm.GLM(loss.y, design, family).fit().score_test(exog_extra=1.0 * x[:, None])[1]
        found = p_value(loss, x, [z, a, b])
        assert stats.norm.isf(found / 2) == pytest.approx(stats.norm.isf(expected / 2), abs=0.25)


def test_a_large_effect_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    a, b = np.arange(80) < 20, np.arange(80) % 5 == 0
    for noise in 0, 0.2:
        loss = LinearLoss(3 * (a & b) + noise * rng.standard_normal(80))
        assert p_value(loss, a & b, [a, b]) < 0.001


def censored(rng, eta, limit, **more):
    time = rng.exponential(np.exp(-eta))
    return CoxLoss(np.minimum(time, limit), time < limit, **more)


NULLS = {
    "offset": lambda rng, z, x: PoissonLoss(rng.poisson(np.exp(1 + z)), offset=z),
    "overdispersed": lambda rng, z, x: PoissonLoss(rng.geometric(expit(-1 - z)) - 1, offset=z),
    "weights": lambda rng, z, x: LinearLoss(rng.standard_normal(len(z)), np.exp(z)),
    "weighted cases": lambda rng, z, x: LogisticLoss(rng.random(len(z)) < 0.3, np.exp(z)),
    "censoring": lambda rng, z, x: censored(rng, 0 * z, rng.exponential(np.where(x, 5, 0.3))),
    "strata": lambda rng, z, x: censored(rng, 2.0 * (z > 0), 1.0, strata=z > 0),
}


@pytest.mark.parametrize("design", NULLS)
def test_carriers_unlike_the_rest_are_not_liberal(design):
    rng, p = np.random.default_rng(0), []
    for _ in range(200):
        z = rng.standard_normal(60)
        x = rng.random(60) < expit(1.5 * z - 2)
        p.append(p_value(NULLS[design](rng, z, x), x))
    assert np.mean(np.less(p, 0.05)) <= 0.05 + 2 * np.sqrt(0.05 * 0.95 / 200)
    assert np.mean(np.less(p, 0.5)) > 0.2


@pytest.mark.parametrize("family", [LinearLoss, LogisticLoss, PoissonLoss, CoxLoss])
def test_a_column_that_adds_nothing_has_p_1(family):
    y, a = np.arange(40) % 3 == 0, np.arange(40) < 10
    loss = family(np.arange(40.0), y) if family is CoxLoss else family(y)
    for x in np.zeros(40, bool), np.ones(40, bool), a:
        assert p_value(loss, x, [a]) == 1
    if family is not CoxLoss:  # the null model leaves no residual
        assert p_value(loss, a, [y]) == 1
