"""The refitted model against a Poisson regression, and the graph that a report draws."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from statsmodels.genmod.families import Poisson

import bigpen as bp
from bigpen.report.style import BLUE, RED

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")


def cells_of(scale):
    cells = pd.MultiIndex.from_product([range(2)] * 3 + [range(3)], names=[*"abcd"]).to_frame(False)
    eta = 1.2 * cells.a * cells.b - 1.3 * cells.b * cells.c + 0.6 * cells.a * cells.d
    return cells.assign(n=1.0 * np.random.default_rng(0).poisson(scale * np.exp(eta)))


def fit_of(cells, **keywords):
    options = {"max_order": 2, "cv": 3, "n_lambdas": 12, "resamples": 0} | keywords
    return bp.loglinear(cells, counts="n", **options)


@pytest.mark.parametrize("structural", [[], [5]])
def test_the_refit_equals_a_poisson_regression(structural):
    cells = cells_of(40)
    cells.loc[structural, "n"] = np.nan
    fit = fit_of(cells)
    terms = ["*".join(f"C({name})" for name in term) for term in fit.generators("1se")]
    peer = smf.glm(f"n ~ {' + '.join(terms)}", cells.dropna(), family=Poisson()).fit()
    g2, df, p = fit.goodness_of_fit()
    assert (g2, df) == pytest.approx((peer.deviance, peer.df_resid))
    assert 0 < p < 1
    ratios = fit.odds_ratios()
    assert len(ratios) >= 4
    for row in ratios.itertuples():
        names = f"C({row.factor})[T.{row.level}]", f"C({row.other})[T.{row.other_level}]"
        coef = peer.params.get(":".join(names), peer.params.get(":".join(names[::-1])))
        assert [row.odds_ratio, row.lowest, row.highest] == pytest.approx([np.exp(coef)] * 3)
    expected = sorted(peer.resid_deviance, key=abs)[:-4:-1]
    assert fit.worst_cells(count=3).residual.tolist() == pytest.approx(expected, abs=1e-5)


def test_a_sparse_table_gets_no_test():
    fit = fit_of(cells_of(1))
    assert np.isnan(fit.goodness_of_fit().p)
    assert "too sparse" in str(fit)


def test_the_graph_is_that_of_the_1se_lambda_with_signs():
    fit = fit_of(cells_of(40))
    last = fit.lambda_at(fit.path.lambda_[-1])
    lines = fit.plot("graph", ax=Figure().subplots()).lines
    assert len(lines) == len(fit.edges("1se")) < len(fit.edges(last))
    assert len(fit.plot("graph", at=last, ax=Figure().subplots()).lines) == len(fit.edges(last))
    edges = fit.graph("1se").edges
    colours = {
        edge: to_hex(line.get_color()).upper() for edge, line in zip(edges, lines, strict=True)
    }
    assert (colours["a", "b"], colours["b", "c"]) == (RED, BLUE)
    assert colours["a", "d"] not in (RED, BLUE)


def test_neither_names_nor_order_change_the_folds():
    cells = cells_of(5)
    other = cells.set_axis([*"zyxwn"], axis=1)[[*"xzwyn"]]
    assert fit_of(other).path.cv_mean.values == pytest.approx(
        fit_of(cells).path.cv_mean.values, 1e-4
    )
