"""The choice of the solver, and a result's record of it."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import bigpen as bp
from bigpen.models.fitting.checkpoint import Checkpoint
from bigpen.solvers.choose import Facts, choose_solver
from bigpen.solvers.screening import best_groups
from bigpen.solvers.state import PathState
from tests.oracles import assert_agree, simulate

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")

LARGE = Facts(n_samples=5000, n_features=4000)


@pytest.mark.parametrize(
    ("changes", "solver", "reason"),
    [
        ({}, "gram", "dense, with 5,000 samples"),
        ({"n_samples": 1999}, "working set", "too few"),
        ({"n_features": 10}, "working set", "too few"),
        ({"are_genotypes": True, "is_lasso": True}, "active set", "genotypes"),
        ({"are_genotypes": True, "is_lasso": True, "columns_fit": False}, "gram", "memory"),
        ({"is_sparse": True}, "working set", "sparse"),
        ({"has_zero_sums": True}, "gram", "dense"),
        ({"gram_is_slow": True}, "working set", "too many steps"),
        ({"gram_missed_refit": True}, "working set", "refit"),
        ({"n_samples": 100, "columns_fit": False}, "gram", "memory"),
        ({"gram_is_slow": True, "columns_fit": False}, "gram", "memory"),
        ({"is_sparse": True, "columns_fit": False}, "proximal", "memory"),
        ({"has_zero_sums": True, "columns_fit": False}, "gram", "memory"),
        ({"requested": "proximal"}, "proximal", "asked for"),
        ({"requested": "admm", "has_zero_sums": True}, "admm", "asked for"),
        ({"requested": "admm", "columns_fit": False}, "gram", "factorization"),
    ],
)
def test_the_facts_decide(changes, solver, reason):
    choice = choose_solver(replace(LARGE, **changes))
    assert choice.solver == solver
    assert reason in choice.reason


def test_no_solver_gets_a_problem_that_it_cannot_take():
    for n, share, *flags in product([50, 5000], [0.01, 1], *[[False, True]] * 4):
        facts = Facts(n, 4000, share, flags[0], "auto", *flags[1:])
        solver = choose_solver(facts).solver
        assert solver != "working set" or facts.columns_fit


def test_the_record_is_saved_and_shown(tmp_path):
    fit = simulate("linear").fit(cv=2)
    reason = "60 samples × 20 features are too few for a Gram matrix to pay"
    record = [{"solver": "working set", "reason": reason, "fits": [0, 1, 2]}]
    fit.dataset.attrs["storage"] = "hard calls at two bits"
    fit.save(tmp_path / "fit.zarr")
    loaded = bp.load(tmp_path / "fit.zarr")
    assert loaded.dataset.attrs["solvers"] == record
    loaded.report(tmp_path / "fit.html")
    for text in repr(loaded), (tmp_path / "fit.html").read_text():
        assert f"working set, because {reason}" in text
        assert "hard calls at two bits" in text
    del loaded.dataset.attrs["solvers"]
    assert "Solver" not in repr(loaded)


def test_a_resumed_fit_keeps_its_record_and_its_violators(
    tmp_path, monkeypatch, as_if_large, small_working_sets
):
    case, options = simulate("logistic", p=400), {"cv": 2, "n_lambdas": 30, "lambda_ratio": 0.3}
    save, read, states = Checkpoint.save, Checkpoint._read, []

    def stop(self, state):
        state.has_violated[[3, 5]] = state.violates[5] = True
        states.append(state)
        save(self, state)
        raise KeyboardInterrupt

    def compare(self, saved):
        state = read(self, saved)
        for name in "priority", "violates", "has_violated":
            np.testing.assert_allclose(getattr(state, name), getattr(states[0], name), atol=1e-3)
        return state

    with as_if_large(), monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Checkpoint, "save", stop)
        case.fit(checkpoint=tmp_path, **options)
    saved = dict(np.load(tmp_path / "checkpoint.npz"))
    monkeypatch.setattr(Checkpoint, "_read", compare)
    fit = case.fit(checkpoint=tmp_path, **options)
    assert [use["solver"] for use in fit.dataset.attrs["solvers"]] == ["gram", "working set"]
    assert_agree(fit, case.fit(**options), case.X)

    # The first release added 1000 to the priority for each flag.
    saved["priority"] += 1000.0 * saved.pop("violates") + 1000.0 * saved.pop("has_violated")
    np.savez(tmp_path / "checkpoint.npz", **saved)
    assert_agree(case.fit(checkpoint=tmp_path, **options), fit, case.X)


def test_violators_come_first_however_high_other_scores_are():
    state = PathState.begin(np.ones(1), [], 1, np.zeros(5, np.float32))
    state.note_scores(np.array([[0, 1.2, 0, 0, 0]]), is_repair=False)
    scores = np.array([[0.5, 0.1, 1.1, 0.2, 0.9], [5000, 0, 0, 0, 0]])
    state.note_scores(scores, is_repair=True)
    usable = np.array([True, True, True, True, False])
    assert best_groups(state, usable, 9).tolist() == [2, 1, 0, 3]
    assert best_groups(state, usable, 3).tolist() == [2, 1, 0]
    state.note_scores(scores, is_repair=False)
    assert best_groups(state, usable, 9).tolist() == [2, 0, 3, 1]
