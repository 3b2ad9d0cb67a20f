import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import bigpen as bp
from bigpen.cli import main
from tests.oracles import simulate
from tests.savings import unpainted

BASE = "regress x.csv --samples s.tsv --n-lambdas 8 --lambda-ratio 0.1 --out out "


def run(command):
    return CliRunner().invoke(main, command.split(), catch_exceptions=False)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case, ids = simulate("cox", rho=0), [f"s{i}" for i in range(60)]
    genes = ["=SUM(A1)", *(f"G{j}" for j in range(1, 20))]
    pd.DataFrame(case.X.T, genes, ids).to_csv("x.csv")
    columns = {
        "time": case.y,
        "status": case.event + 1,
        "age": np.sin(np.arange(60)),
        "sex": ["f", "m"] * 30,
    }
    pd.DataFrame({"id": ids, **columns})[::-1].to_csv("s.tsv", sep="\t", index=False)
    (tmp_path / "g.gmt").write_text("one\t\t=SUM(A1)\tG1\tG2\ntwo\t\tG2\tG3\n")


def test_from_files_to_report_to_predictions(tmp_path):
    result = run(BASE + "--cox time status --positive 2 --groups g.gmt --covariates age sex --cv 4")
    assert result.exit_code == 0
    X = bp.read("x.csv", samples="s.tsv")
    expected = bp.regress(
        X,
        bp.Cox("time", "status", positive=2),
        groups=bp.read_groups("g.gmt"),
        covariates=["age", "sex"],
        cv=4,
        n_lambdas=8,
        lambda_ratio=0.1,
    )
    assert repr(expected) in result.stdout
    selected = pd.read_csv("out/selected.csv")
    np.testing.assert_allclose(selected.coef, expected.selected().coef)
    assert "'=SUM(A1)" in set(selected.feature)
    assert (tmp_path / "out/report.html").stat().st_size > 10_000

    printed = run("predict out x.csv --samples s.tsv --at 1se --kind response").stdout
    table = pd.read_csv(io.StringIO(printed), index_col="sample")
    np.testing.assert_allclose(table.response, expected.predict(X, at="1se", kind="response"))
    assert run("predict out/fit.zarr x.csv --samples s.tsv --out p.csv").exit_code == 0
    np.testing.assert_allclose(pd.read_csv("p.csv").link, expected.predict(X))
    assert run("predict out x.csv --samples s.tsv --out p.csv").exit_code == 2


@unpainted
def test_log_outcome_where_and_own_lambdas():
    assert (
        run(
            BASE + "--linear time --log-outcome --where sex=f --lambdas 0.1 0.2 --cv none"
        ).exit_code
        == 0
    )
    X = bp.read("x.csv", samples="s.tsv")
    X = X.sel(sample=X.sex == "f")
    expected = bp.regress(X, bp.Linear(np.log(X.time)), lambdas=[0.1, 0.2], cv=None)
    np.testing.assert_allclose(bp.load("out/fit.zarr").coef(), expected.coef())


@unpainted
def test_results_are_replaced_only_when_asked(tmp_path):
    assert run(BASE + "--poisson time --groups g.gmt").exit_code == 0
    (tmp_path / "out/mine.csv").write_text("mine")
    assert run(BASE + "--linear time").exit_code == 2
    assert run(BASE + "--linear time --overwrite").exit_code == 0
    assert {p.name for p in (tmp_path / "out").glob("*.csv")} == {
        "mine.csv",
        "path.csv",
        "selected.csv",
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "exactly one of"),
        ("--linear time --strata sex", "does not apply"),
        ("--linear tme", "Did you mean 'time'"),
        ("--cox time status", "--positive"),
        ("--linear time --groups nothing.gmt", "neither a file nor"),
        ("--linear age --log-outcome", "no log"),
    ],
)
def test_bad_input_is_one_message_and_status_2(options, message):
    result = run(BASE + options)
    assert result.exit_code == 2
    assert message in result.stderr
