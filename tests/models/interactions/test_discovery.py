"""The held-out tests of `discover_interactions`."""

import numpy as np
import pandas as pd
import pytest

import bigpen as bp
from bigpen.models.interactions import discovery

QUICK = {"runs": 2, "min_runs": 2, "max_terms": 4, "max_order": 2, "held_out": 0.5}


def items(rng, n=600):
    return pd.DataFrame(rng.random((n, 5)) < 0.5, columns=[*"abcde"])


def outcome(family, rng, eta, **more):
    if family == "cox":
        return bp.Cox(rng.exponential(np.exp(-eta)), rng.random(len(eta)) < 0.8, **more)
    if family == "logistic":
        return bp.Logistic(rng.logistic(2 * eta - 2) > 0, **more)
    if family == "poisson":
        return bp.Poisson(rng.poisson(np.exp(eta)), **more)
    return bp.Linear(rng.normal(eta), **more)


@pytest.mark.parametrize("family", ["cox", "logistic", "poisson", "linear"])
def test_an_interaction_is_told_from_the_sum_of_its_items(family, monkeypatch):
    monkeypatch.setattr("bigpen.solvers.interactions.score_test.PERMUTATIONS", 2999)
    monkeypatch.setattr(discovery, "_LEVEL", 1.1)  # so that an additive pair is a candidate too
    rng = np.random.default_rng(0)
    X = items(rng)
    found = bp.discover_interactions(X, outcome(family, rng, 2.0 * (X.a & X.b)), **QUICK)
    assert found.table().loc["a * b"].filter(like="bonferroni").max() < 0.01
    X["a"] |= X.c  # the pair then enters the path early, in place of b
    found = bp.discover_interactions(X, outcome(family, rng, 0.9 * X.a + 0.9 * X.b), **QUICK)
    pair = found.table().loc["a * b"]
    assert pair.test_p < 0.001
    assert pair.test_interaction_p > 0.05
    assert "Interactions  0 beyond" in repr(found)


def test_weights_have_no_scale_and_zero_leaves_a_sample_out():
    rng = np.random.default_rng(0)
    X, weights = items(rng), rng.integers(0, 4, 600)
    cox = outcome("cox", rng, 1.5 * (X.a & X.b))
    other_times = np.where(weights == 0, 1e-3, cox.time)
    first, second = (
        bp.discover_interactions(X, bp.Cox(time, cox.event, weights=own), **QUICK).table()
        for time, own in [(cox.time, weights), (other_times, weights / 64)]
    )
    assert first.test_p_bonferroni["a * b"] < 0.01
    pd.testing.assert_frame_equal(first, second, rtol=1e-4)


def test_a_result_without_the_interaction_test_still_reports(tmp_path):
    rng = np.random.default_rng(0)
    X = items(rng)
    found = bp.discover_interactions(X, outcome("cox", rng, 1.5 * (X.a & X.b)), **QUICK)
    found.dataset = found.dataset.drop_vars("test_interaction_p")
    found.report(tmp_path / "report.html")
    assert "test_interaction_p" not in (tmp_path / "report.html").read_text(encoding="utf-8")
