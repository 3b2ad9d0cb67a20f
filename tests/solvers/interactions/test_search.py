from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import CoxPHFitter
from lifelines.statistics import logrank_test
from scipy import stats
from statsmodels.duration.survfunc import survdiff

from bigpen.engine.blocks.bits import pack_bits, unpack_bits
from bigpen.engine.device import Device
from bigpen.engine.item_matrix import ItemMatrix, Tasks
from bigpen.families.cox import CoxLoss
from bigpen.families.registry import outcome_class
from bigpen.solvers.interactions.counters import Counter
from bigpen.solvers.interactions.search import Searcher, take_census
from bigpen.solvers.interactions.significance import likelihood_ratio_p, log_rank_p
from tests.oracles import simulate


def searcher_for(items, order, support=1, max_nodes=10**9, counter=None, **options):
    """In two tiles."""
    counter = counter or Counter(Device(), 2.0**62)
    tiles = ItemMatrix.of_bits(pack_bits(items[:4]), items.shape[1], Tasks())
    tiles = tiles.extended(pack_bits(items[4:]))
    census = take_census(tiles, counter, support)
    return Searcher(tiles, census, counter, order, support, max_nodes, **options)


def all_terms(items, order):
    sets = (term for size in range(1, order + 1) for term in combinations(range(len(items)), size))
    return {term: items[list(term)].all(axis=0) for term in sets}


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(5, 150),
    density=st.floats(0.01, 0.9),
    order=st.sampled_from([1, 2, 3, 4, None]),
    support=st.integers(1, 6),
    level=st.floats(0.2, 1.1),
)
def test_the_search_equals_brute_force(seed, n, density, order, support, level):
    rng = np.random.default_rng(seed)
    items = rng.random((9, n)) < density
    items[7], items[8] = items[0], items[1] & items[2]
    terms, residuals = all_terms(items, order or 9), rng.standard_normal((n, 3))
    residuals /= level * 1.0001 * max(abs(np.array(list(terms.values())) @ residuals).max(), 0.1)
    expected = {
        x.tobytes() for x in terms.values() if x.sum() >= support and abs(x @ residuals).max() > 1
    }
    searcher = searcher_for(items, order, support)
    found = searcher.search(residuals, 2)
    assert sorted(x.tobytes() for x in unpack_bits(found.covers, n)) == sorted(expected)
    for row in found.terms[:3]:
        term = tuple(sorted(row[row >= 0]))
        same = [other for other, x in terms.items() if (x == terms[term]).all()]
        assert searcher.names_of(term)[0] == same[0]
        assert set(searcher.names_of(term)) <= set(same)


def test_a_crowded_search_keeps_the_best(monkeypatch):
    monkeypatch.setattr("bigpen.solvers.interactions.search.KEEP", 20)
    monkeypatch.setattr("bigpen.solvers.interactions.tree._ROOTS_PER_TASK", 4)
    rng = np.random.default_rng(0)
    items, residual = rng.random((16, 100)) < 0.6, rng.standard_normal((100, 1))
    found = searcher_for(items, 3).search(residual, 1)
    best = np.sort(abs(np.array(list(all_terms(items, 3).values())) @ residual[:, 0]))[::-1]
    np.testing.assert_allclose(abs(unpack_bits(found.covers, 100) @ residual[:, 0]), best[:20])
    assert not found.is_complete


def test_log_rank_matches_lifelines_and_statsmodels():
    case = simulate("cox", n=120, extras=True)
    has = case.X[:, 0] > np.quantile(case.X[:, 0], 0.8)
    peer = logrank_test(case.y[has], case.y[~has], case.event[has], case.event[~has])
    assert log_rank_p(CoxLoss(case.y, case.event), has) == pytest.approx(peer.p_value, rel=1e-9)
    loss = CoxLoss(case.y, case.event, strata=case.strata)
    assert log_rank_p(loss, has) == pytest.approx(
        survdiff(case.y, case.event, has, strata=case.strata)[1]
    )


@pytest.mark.parametrize("family", ["cox", "linear", "logistic"])
def test_likelihood_ratio_matches_other_libraries(family):
    case = simulate(family, n=150)
    a, b = (case.X[:, :2] > np.median(case.X[:, :2], axis=0)).T
    table = pd.DataFrame({"a": a, "b": b, "ab": a & b}, dtype=float)

    def log_likelihood(columns):
        if family == "cox":
            peer = CoxPHFitter().fit(
                table[columns].assign(t=case.y, e=case.event),
                "t",
                "e",
                fit_options={"precision": 1e-12},
            )
            return peer.log_likelihood_
        model = sm.OLS if family == "linear" else sm.Logit
        return model(case.y, sm.add_constant(table[columns])).fit().llf

    loss = CoxLoss(case.y, case.event) if family == "cox" else outcome_class(family)._loss(case.y)
    expected = stats.chi2.sf(2 * (log_likelihood(["a", "b", "ab"]) - log_likelihood(["a", "b"])), 1)
    assert likelihood_ratio_p(loss, np.array([a, b]), a & b) == pytest.approx(expected, rel=1e-5)
