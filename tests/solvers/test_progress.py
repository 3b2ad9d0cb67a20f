"""Progress moves within a stretch of λ values, and also while one of them takes long."""

import logging
import threading

import numpy as np
import pytest

from bigpen.data import progress
from tests.oracles import polygenic

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")


@pytest.mark.parametrize("solver", ["active set", "gram", "working set"])
def test_each_solution_ticks_once(solver, as_if_large, monkeypatch):
    ticks = []
    monkeypatch.setattr(progress.Progress, "advance", lambda self, steps: ticks.append(steps))
    case, _ = polygenic("logistic", 300, 60)
    case.X = np.rint(case.X)
    options = {"cv": 2, "n_lambdas": 12, "lambda_ratio": 0.3, "tol": 1e-3}
    if solver == "working set":
        fit = case.fit(**options)
    else:
        with as_if_large():
            fit = case.fit(groups=np.arange(60) // 2 if solver == "gram" else None, **options)
    assert fit.dataset.attrs["solver"] == solver
    assert list(filter(None, ticks)) == [1] * (3 * 12)


def test_a_long_step_still_logs_the_count(caplog, monkeypatch):
    monkeypatch.setattr(progress, "_CLOCK_SECONDS", 0.001)
    is_logged, threads = threading.Event(), threading.active_count()
    caplog.handler.addFilter(lambda record: is_logged.set() or True)
    with caplog.at_level(logging.INFO, "bigpen"), progress.Progress("Fitting", 30, 7, "λ"):
        assert is_logged.wait(60)
    caplog.handler.filters.clear()
    assert caplog.messages[0].startswith("Fitting: 7 of 30 λ in ")
    assert threading.active_count() <= threads
