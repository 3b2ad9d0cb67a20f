"""Fits with their own penalty weights and scales, solved together and apart."""

from contextlib import nullcontext
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import bigpen as bp
from bigpen.models.regression import one_trait as regression
from bigpen.solvers.choose import Facts
from bigpen.solvers.gram import solver as gram
from bigpen.solvers.penalties.base import Penalty
from bigpen.solvers.penalties.mcp import Mcp
from bigpen.solvers.problem import Slots, Weighting
from bigpen.solvers.state import PathState
from tests.oracles import polygenic, write_bed

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")

P = 300
WINDOWS = {k: range(k, k + 3) for k in range(0, P - 2, 2)}  # they overlap


class Posed(Exception):
    pass


def posed(monkeypatch, fit):
    """The path solver that a call of `regress` makes, before it has solved anything."""

    def stop(solver, *_):
        raise Posed(solver)

    with monkeypatch.context() as patch, pytest.raises(Posed) as caught:
        patch.setattr(regression, "fit_path", stop)
        fit()
    return caught.value.args[0]


class Links:
    """Takes the place of the folds, and keeps every fit's η."""

    def __init__(self):
        self.eta = {}

    def score(self, fit, solved):
        return solved.eta.copy()

    def record(self, state, fit, position, candidate):
        self.eta[fit, position] = candidate.scored


def solved(like, lambdas, **changes):
    """η by fit and λ, and the number of sweeps."""
    solver, links = type(like)(replace(like.problem, **changes), like._facts.requested), Links()
    null = solver.null_models()
    state = PathState.begin(lambdas, null.solutions, solver.problem.matrix.shape[0], null.priority)
    solver.follow(state, links, lambda _: len(lambdas))
    assert state.kkt.max() <= solver.problem.tol
    eta = [[links.eta[fit, k] for k in range(len(lambdas))] for fit in range(len(state.kkt))]
    return np.array(eta), solver.sweeps, [use["solver"] for use in state.solvers]


def weightings(problem):
    rng, shape = np.random.default_rng(0), problem.weightings[0].penalty
    weights, scales = rng.uniform(0.6, 1.6, len(problem.groups)), rng.uniform(0.5, 1.5, P)
    weights[0], scales[25] = np.inf, 0  # both have features that predict the outcome
    return [
        Weighting(shape, weights, scales),
        Weighting(replace(shape, ridge=0.5), None, scales[::-1]),
        Weighting(shape, weights[::-1], None),
        Weighting(shape),
    ]


def assert_together_as_apart(like, name, own=None, last=0.45):
    problem = like.problem
    own = own or weightings(problem)
    lambdas = like.null_models().lambda_max * np.geomspace(1, last, 12)
    together, sweeps, solvers = solved(like, lambdas, weightings=own)
    assert solvers == [name]
    apart = []
    for fit, weighting in enumerate(own):
        # Apart, the weights and scales go where those of `penalty_weights` do.
        factor = problem.scaling.factor * (1 if weighting.scales is None else weighting.scales)
        eta, count, _ = solved(
            like,
            lambdas,
            losses=[problem.losses[fit]],
            scaling=replace(problem.scaling, factor=factor),
            penalties=problem.penalties * (1 if weighting.weights is None else weighting.weights),
            weightings=[Weighting(weighting.penalty)],
        )
        np.testing.assert_allclose(together[fit], eta[0], atol=1e-5)
        apart.append(count)
    assert abs(together[0] - solved(like, lambdas)[0][0]).max() > 0.01  # they do matter
    assert 1 < sweeps <= max(apart), (sweeps, apart)


PENALTIES = {
    "lasso": {},
    "refit": {"relax": 0.5},
    "overlap": {"groups": WINDOWS},
    "sparse-refit": {"groups": WINDOWS, "sparsity": 0.5, "relax": 0.5},
}


@pytest.mark.parametrize(
    ("name", "penalty"),
    [
        *product(["working set", "gram", "proximal"], PENALTIES),
        *product(["active set"], ["lasso", "refit"]),
    ],
)
def test_together_as_apart(name, penalty, monkeypatch, as_if_large, small_working_sets, tmp_path):
    monkeypatch.setattr("bigpen.engine.chunking.MAX_WIDTH", 70)  # some groups span blocks
    case, calls = polygenic("logistic", 400, P, extras=True)
    is_packed = name in ("gram", "active set")
    X = write_bed(tmp_path / "x.bed", calls).data if is_packed else case.X
    options = PENALTIES[penalty] | {"cv": 3, "solver": "proximal" if name == "proximal" else "auto"}
    if name == "gram":  # on hard calls it gets the lasso only in a tight budget
        monkeypatch.setattr(
            "bigpen.solvers.path.Facts", lambda **facts: replace(Facts(**facts), is_lasso=False)
        )
    # Or else all features would be in its working set, and no sweep would follow.
    monkeypatch.setattr("bigpen.solvers.active_set.solver._LARGEST_BLOCK", P // 2)
    with as_if_large() if is_packed else nullcontext():
        like = posed(monkeypatch, lambda: case.fit(X, **options))
        # Each step of the proximal solver is a pass, and the last λ values take the most steps.
        assert_together_as_apart(like, name, last=0.75 if name == "proximal" else 0.45)


def test_with_each_fits_own_hessian(monkeypatch, as_if_large):
    monkeypatch.setattr(gram, "steps_to_measure", lambda n, count: 0.5)
    case, _ = polygenic("logistic", 400, P)
    with as_if_large():
        assert_together_as_apart(posed(monkeypatch, lambda: case.fit(cv=3)), "gram")


def test_with_several_responses_and_a_penalty_for_each_fit(monkeypatch, small_working_sets):
    case, _ = polygenic("linear", 400, P)
    outcome = bp.MultiLinear(np.column_stack([case.y, case.y + case.X[:, 7]]))
    like = posed(monkeypatch, lambda: bp.regress(case.X, outcome, cv=3, tol=1e-8))
    own = weightings(like.problem)
    own[2] = replace(own[2], penalty=Mcp(concavity=20.0))
    assert_together_as_apart(like, "working set", own)


def test_on_the_device(gpu, monkeypatch, small_working_sets):
    case, _ = polygenic("linear", 400, P)
    options = {"cv": 3, "groups": WINDOWS, "sparsity": 0.5}
    with gpu():
        assert_together_as_apart(posed(monkeypatch, lambda: case.fit(**options)), "working set")


def test_fits_that_share_a_weighting_share_its_arrays(monkeypatch):
    case, _ = polygenic("linear", 100, P)
    problem = posed(monkeypatch, lambda: case.fit(cv=3)).problem
    assert len(set(problem.weightings)) == 1
    problem = replace(problem, weightings=weightings(problem)[:2] * 2)
    first, second, third, fourth = Slots(problem, np.arange(10)).weightings(problem)
    assert first is third
    assert second is fourth is not first


def test_what_a_sweep_cannot_score_is_refused(monkeypatch):
    case, _ = polygenic("linear", 100, P)
    problem = posed(monkeypatch, lambda: case.fit(cv=3)).problem
    with pytest.raises(ValueError, match="same sparsity"):
        replace(problem, weightings=[Weighting(), Weighting(Penalty(sparsity=0.5))] * 2)
    with pytest.raises(ValueError, match="zero sums"):
        replace(problem, weightings=weightings(problem), pools=np.zeros(P, int))
