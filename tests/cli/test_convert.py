import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import bigpen as bp
from bigpen.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.csv").write_text("gene,S1,S2,S3\nA,1,2,3\nB,4,5,6\n")
    Path("s.csv").write_text("id,age,stage\nS1,40,I\nS2,50,II\nS3,60,IV\nS4,70,I\n")
    return lambda line: CliRunner().invoke(main, line.split())


def test_convert_and_info(run):
    result = run("convert m.csv m.zarr --samples s.csv --memory 100MB")
    assert (result.exit_code, result.stdout) == (0, "Wrote m.zarr: 3 samples × 2 features\n")
    warning, understood = result.stderr.splitlines()
    assert warning.startswith("Warning: Left out 1 of the 4 rows")
    assert "features in rows" in understood
    assert "40 to 60" in run("info m.zarr").stdout
    assert run("convert m.csv m.zarr").exit_code == 2
    assert run("convert m.csv m.zarr --overwrite").exit_code == 0


@pytest.mark.parametrize(
    ("where", "kept"),
    [("stage!=IV", [1, 2]), ("stage=I --where stage=IV", [1, 3]), ("age=50.0", [2])],
)
def test_where(run, where, kept):
    assert run(f"convert m.csv m.zarr --samples s.csv --where {where}").exit_code == 0
    assert bp.read("m.zarr").values[:, 0].tolist() == kept


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("info none.csv", "none.csv does not exist"),
        ("info m.csv --memory lots", "positive size"),
        ("info m.csv --samples s.csv --where stag=I", "Did you mean 'stage'"),
        ("info m.csv --samples s.csv --where stage=V", "No sample has stage=V"),
        ("convert m.csv s.csv/m.zarr", "Cannot write"),
    ],
)
def test_bad_input(run, line, message):
    result = run(line)
    assert result.exit_code == 2
    assert message in result.stderr.splitlines()[-1]


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "bigpen", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "convert" in result.stdout
    assert "numpy" not in result.stderr
