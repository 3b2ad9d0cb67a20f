"""Hazard ratios, bands and numbers at risk, and where intervals may be shown."""

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import bigpen as bp
from bigpen.report.hazard_ratio import hazard_ratio
from bigpen.report.kaplan_meier import draw_survival, numbers_at_risk, survival_band
from tests.oracles import simulate

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")


def samples_of(case, **more):
    columns = {"time": case.y, "event": case.event} | more
    attrs = {"family": "cox", "outcome": {"time": "t", "ties": case.ties}}
    return xr.Dataset({name: ("sample", own) for name, own in columns.items()}, attrs=attrs)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_hazard_ratio_equals_statsmodels(ties):
    case = simulate("cox", n=90, extras=True)
    case.ties, high = ties, case.X[:, 0] > np.median(case.X[:, 0])
    samples = samples_of(case, strata=case.strata)
    peer = PHReg(case.y, 1.0 * high[:, None], case.event, strata=case.strata, ties=ties).fit()
    expected = np.exp([*peer.params, *peer.conf_int()[0]])
    assert hazard_ratio(samples, high, ~high, is_held_out=True) == pytest.approx(expected, 1e-5)
    assert np.isnan(hazard_ratio(samples, high, ~high, is_held_out=False).low)
    spared = case.event == 0
    assert np.isnan(hazard_ratio(samples, spared, ~spared, is_held_out=True).estimate)


def test_bands_and_numbers_at_risk():
    case = simulate("cox", n=90, extras=True)
    members, peer = np.ones(90, bool), SurvfuncRight(case.y, case.event)
    band = survival_band(samples_of(case), members)[:, 1:]
    band = band[:, np.isin(np.unique(case.y), peer.surv_times)][:, :-1]
    reach = 1.959964 * peer.surv_prob_se[:-1] / peer.surv_prob[:-1]
    assert band == pytest.approx(np.minimum(peer.surv_prob[:-1] * np.exp([-reach, reach]), 1))
    times = np.array([1, 2.5, 7])
    expected = [np.sum((case.start < t) & (t <= case.y)) for t in times]
    assert list(numbers_at_risk(samples_of(case, start=case.start), members, times)) == expected


def test_two_people_get_no_curve():
    case, ax, few = simulate("cox"), Figure().subplots(), np.arange(60) < 2
    draw_survival(samples_of(case), ax, {"rest": ~few, "carriers": few}, is_held_out=True)
    assert len(ax.collections) == 1
    assert "too few" in ax.get_legend().get_texts()[1].get_text()
    at_risk = [str(np.sum(case.y[2:] >= t)) for t in ax.get_xticks()]
    assert [text.get_text() for text in ax.texts[1:]] == at_risk


def test_only_samples_that_chose_nothing_give_an_interval():
    case = simulate("cox", n=160, p=6)
    first, other = case.rows(slice(90)), case.rows(slice(90, None))
    plain, nested = (first.fit(cv=3, nested=nested, tol=1e-3) for nested in (False, True))
    validated = plain.validate(other.X, other.outcome, bootstraps=100)
    for result, is_valid in (plain, False), (nested, True), (validated, True):
        assert ("interval" in result._summary()["Hazard ratio"]) == is_valid
        assert bool(result.plot("risk", ax=Figure().subplots()).collections) == is_valid
    assert not nested.plot("risk", at=nested.path.lambda_[1], ax=Figure().subplots()).collections


def test_a_discovery_says_what_it_could_not_test():
    rng = np.random.default_rng(0)
    X, outcome = rng.random((120, 15)) < 0.12, bp.Cox(rng.exponential(size=120), np.ones(120))
    found = bp.discover_interactions(X, outcome, runs=2, min_runs=1, max_order=2, max_terms=30)
    table = found.table()
    untested = (table.test_carriers == 0).sum()
    assert untested
    assert f"{untested} could not be tested" in str(found)
    assert all(name.startswith("test_") for name in table.columns[:8])


def test_a_term_enters_where_a_fine_grid_has_it():
    rng = np.random.default_rng(0)
    X = rng.random((100, 4)) < 0.3
    outcome = bp.Linear(X @ [3, 1.5, 0.7, 0] + 0.3 * rng.standard_normal(100))
    fit = bp.interactions(X, outcome, max_terms=3, max_order=1)
    grid = fit.lambda_max * np.geomspace(1, 0.1, 60)
    fine = bp.interactions(X, outcome, max_order=1, lambdas=grid).selected().entered_at
    assert fit.selected().entered_at.to_numpy() == pytest.approx(fine.to_numpy(), rel=0.05)
