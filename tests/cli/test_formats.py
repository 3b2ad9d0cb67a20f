from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import bigpen as bp
from bigpen.cli import main
from tests.savings import unpainted


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        result = CliRunner().invoke(main, line.split())
        assert result.exit_code == 0, result.output
        return result

    return run


def test_mutation_options(run):
    Path("m.maf").write_text("sample,gene,effect,protein_change\nS1,A,Silent,p.A5A\nS2,A,RNA,\n")
    Path("s.csv").write_text("sample_id,patient_id\nS1,P1\nS2,P1\nS3,P2\n")
    Path("p.csv").write_text("patient_id,age\nP2,50\nP1,40\n")
    Path("d.csv").write_text("gene,start,end\nA,1,9\n")
    run(
        "convert m.maf m.zarr --samples p.csv --samples s.csv --variant-classes Silent,RNA "
        "--segments d.csv --absent-samples zero"
    )
    X = bp.read("m.zarr")
    assert (X.values.tolist(), X.age.values.tolist()) == ([[1, 0], [0, 1], [0, 0]], [40, 40, 50])


@unpainted
def test_group_sizes_and_predicting_in_either_orientation(run):
    values = np.random.default_rng(0).normal(size=(20, 3)).round(3)
    frame = pd.DataFrame(values, [f"S{i}" for i in range(20)], [*"ABC"])
    frame.to_csv("rows.csv")
    frame.T.to_csv("columns.csv")
    frame.sum(axis=1).rename("y").to_csv("y.csv")
    Path("g.txt").write_text("two\tx\tA\tB\none\tx\tC\n")
    run(
        "regress rows.csv --samples y.csv --linear y --cv none --n-lambdas 3 --groups g.txt "
        "--group-format gmt --min-group-size 2 --ungrouped drop --out out"
    )
    assert list(np.flatnonzero(bp.load("out/fit.zarr").coef())) == [0, 1]
    by_rows, by_columns = run("predict out rows.csv"), run("predict out columns.csv")
    assert by_rows.stdout == by_columns.stdout
    assert "Warning" not in by_rows.stderr + by_columns.stderr
