"""``validate``, ``enrichment``, ``co-mutation`` and ``stability``, against their functions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import bigpen as bp
from bigpen.cli import main
from tests.savings import unpainted

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.poisson(1.0, (160, 12)), [f"s{i}" for i in range(160)]).add_prefix("g")
CLINICAL = pd.DataFrame(
    {"time": RNG.exponential(np.exp(-X.g0)), "event": RNG.random(160) < 0.8}, X.index
)
CLINICAL = CLINICAL.assign(months=CLINICAL.time, split=np.resize(["train", "test"], 160))
DATA = "x.csv --samples clinical.csv"


def run(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.T.to_csv("x.csv", index_label="gene")
    CLINICAL.to_csv("clinical.csv", index_label="id")
    train = X.join(CLINICAL[["time", "event"]])[::2]
    result = bp.regress(train, bp.Cox("time", "event"), cv=None, n_lambdas=4, lambda_ratio=0.2)
    result.save("model/fit.zarr")
    return result


@unpainted
def test_validate(fit):
    test = X.join(CLINICAL[["time", "event"]])[1::2]
    expected = fit.validate(test, times=[0.2, 0.5], bootstraps=40).table()
    line = f"validate model {DATA} --where split=test --times 0.2 0.5 --bootstraps 40"
    for more in "--out a", "--cox months event --out b":
        assert "C-index" in run(f"{line} {more}").stdout
        table = pd.read_csv(f"{more[-1]}/validation_measures.csv", index_col=0)
        np.testing.assert_allclose(table, expected)
    assert "holds the fit" in run(f"{line} --out ./model/ --overwrite", 2).stderr
    assert "does not predict" in run(f"validate a {DATA} --out c", 2).stderr


def test_enrichment(fit):
    Path("sets.gmt").write_text("=<b>\t\tg0\tg1\nother\t\tg5\tg6\n")
    Path("genes.txt").write_text("\n".join(X.columns[:8]))
    run("enrichment model --groups sets.gmt --background genes.txt --out a")
    expected = fit.enrichment(bp.read_groups("sets.gmt"), background=X.columns[:8]).table()
    table = pd.read_csv("a/enriched_sets.csv")
    np.testing.assert_allclose(table.p, expected.p)
    assert "'=<b>" in table.group.values and "<b>" not in Path("a/report.html").read_text("utf-8")


@unpainted
def test_co_mutation(fit):
    Path("edges.txt").write_text("g0\tg1\ng2\tg3\n")
    run(f"co-mutation {DATA} --pairs edges.txt --out a")
    both = pd.read_csv("a/co_mutated_pairs.csv", index_col="gene_a").both
    assert both.to_dict() == {"g0": np.sum(X.g0 * X.g1 > 0), "g2": np.sum(X.g2 * X.g3 > 0)}


@unpainted
def test_stability(fit):
    printed = run(f"stability {DATA} --cox time event --runs 6 --seed 3 --min-carriers 2 --out a")
    assert "equally likely" in printed.stdout
    expected = bp.stability_selection(X, bp.Cox(CLINICAL.time, CLINICAL.event), runs=6, seed=3)
    np.testing.assert_allclose(pd.read_csv("a/selected.csv").frequency, expected.table().frequency)
