"""`validation=`, against a fit on the other samples that is then scored on these."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import bigpen as bp
from bigpen.cli import main
from tests.oracles import FAMILIES, assert_agree, polygenic, simulate, write_bed
from tests.savings import unpainted

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
MARKED = np.arange(150) % 3 == 0


@pytest.mark.parametrize(
    ("family", "metric"),
    [*((family, "deviance") for family in FAMILIES), ("logistic", "auc"), ("cox", "cindex")],
)
@unpainted
def test_it_is_the_fit_of_the_others_scored_on_these(family, metric, tmp_path):
    case = simulate(family, n=150, extras=True)
    fit = case.fit(validation=MARKED, metric=metric)
    alone, marked = case.rows(~MARKED).fit(), case.rows(MARKED)
    scores = [
        alone.score(marked.X, marked.outcome, metric=metric, at=lam, covariates=marked.C)
        for lam in alone.path.lambda_.values
    ]
    np.testing.assert_allclose(fit.path.cv_mean, scores, rtol=1e-6)
    fit.save(tmp_path / "fit.zarr")
    fit = bp.load(tmp_path / "fit.zarr")
    assert_agree(alone, fit, case.X)
    assert fit.dataset.sizes["sample"] == 100
    assert fit.out_of_fold().sample.values.tolist() == np.flatnonzero(MARKED).tolist()
    np.testing.assert_allclose(fit.out_of_fold(), marked.link(fit), atol=1e-8)
    if family == "cox":
        at = alone.path.lambda_.values[3]
        pd.testing.assert_frame_equal(fit.baseline_hazard(at), alone.baseline_hazard(at), rtol=1e-5)
    assert "50 other samples chose λ" in repr(fit)
    assert "fold" not in repr(fit)
    fit.report(tmp_path / "report.html")


def test_its_standard_error_is_that_of_a_mean():
    case = simulate("linear", n=6000, p=5)
    marked = np.arange(6000) % 2 == 0
    ratios = []
    for seed in range(10):
        fit = case.fit(validation=marked, seed=seed, n_lambdas=3)
        errors = (case.y[marked] - fit.out_of_fold().values) ** 2
        ratios.append(fit.path.cv_se.sel(lambda_=fit.lambda_at()) / (errors.std() / 3000**0.5))
    assert 0.8 < np.mean(ratios) < 1.2


def test_the_marked_samples_do_not_reach_the_fit(as_if_large, tmp_path):
    (case, calls), marked = polygenic("logistic", 450, 100), np.arange(450) % 3 == 0
    with as_if_large():
        fit = case.fit(write_bed(tmp_path / "x.bed", calls), validation=marked)
    assert_agree(case.rows(~marked).fit(calls[~marked]), fit, case.X)


def test_gene_pairs():
    case, options = simulate("linear", n=150), {"method": bp.gene_pairs, "log": False}
    fit = case.fit(validation=MARKED, **options)
    assert_agree(case.rows(~MARKED).fit(**options), fit, case.X)
    assert fit.dataset.pair_ratio.sizes["sample"] == 100


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"validation": "split"}, r"True or False.*X\['split'\] =="),
        ({"validation": np.where(MARKED, np.nan, 0)}, "missing for 50"),
        ({"validation": np.zeros(150, bool)}, "marks 0 samples"),
        ({"validation": np.ones(150, bool)}, "every sample"),
        ({"validation": np.arange(50)}, "Give one value for each"),
        ({"validation": MARKED, "cv": 5}, "takes the place of cv"),
        ({"validation": "is_control"}, "outside the validation set|too few events"),
    ],
)
def test_bad_marks_are_refused(keywords, message):
    case = simulate("logistic", n=150)
    coords = {"split": np.where(MARKED, "tune", "train"), "is_control": MARKED & (case.y == 0)}
    X = xr.DataArray(case.X, {k: ("sample", v) for k, v in coords.items()}, ("sample", "feature"))
    with pytest.raises(bp.InputError, match=message):
        case.fit(X, **keywords)


def test_the_command_line(tmp_path):
    case, ids = simulate("linear", n=150), pd.Index([f"s{k}" for k in range(150)], name="id")
    pd.DataFrame(case.X, ids).add_prefix("g").to_csv(tmp_path / "x.csv")
    table = pd.DataFrame({"y": case.y, "split": np.where(MARKED, "tune", "train")}, ids)
    table.to_csv(tmp_path / "s.csv")
    command = f"regress {tmp_path}/x.csv --samples {tmp_path}/s.csv --linear y --out {tmp_path}/out"
    result = CliRunner().invoke(main, [*command.split(), "--validation", "split=tune"])
    assert result.exit_code == 0, result.output
    expected = bp.regress(case.X, case.outcome, validation=MARKED)
    fit = bp.load(tmp_path / "out/fit.zarr")
    np.testing.assert_allclose(fit.path.cv_mean, expected.path.cv_mean, rtol=1e-3)
