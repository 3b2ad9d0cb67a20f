"""A quick version of the calibration table, on its simulated stand-ins for the real matrices."""

import pytest
from scipy.stats import binom

from benchmarks.calibration import experiments as run
from benchmarks.calibration.figures import Design, measure
from benchmarks.calibration.matrices import StandIns

DATA = StandIns()
QUICK = [
    (run.nested, 30, {"family": "logistic", "metric": "auc", "n": 100, "signal": 0}),
    (run.validate, 12, {"family": "linear", "n": 150}),
    (run.bars, 4, {"family": "logistic"}),
    (run.enrichment, 15, {"l1_ratio": 0.1, "sets": "pathways", "share": 0}),
    (run.enrichment, 8, {"l1_ratio": 1, "sets": "pathways", "share": 0.5}),
    (run.differential, 6, {"n": 5}),
    (run.co_mutation, 6, {"alternative": "two-sided", "genes": 20}),
    (run.discovery, 3, {"family": "logistic"}),
    (run.loglinear, 3, {}),
    (run.stability, 2, {}),
]


@pytest.mark.parametrize(
    ("experiment", "runs", "options"), QUICK, ids=[q[0].__name__ for q in QUICK]
)
def test_no_figure_is_wrong_more_often_than_it_claims(experiment, runs, options):
    table = measure(Design(experiment, "stand-in", runs, options), DATA).dropna(subset="nominal")
    assert len(table)
    for row in table.itertuples():
        # Of shares within a run, the runs' own spread tells the error.
        by_spread = row.nominal + 4 * row.error
        assert row.observed <= min(by_spread, binom.isf(0.002, runs, row.nominal) / runs), row
    assert not (table.width > 2).any()
