"""The examples, and every code block of the README and the getting-started page."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import bigpen as bp

ROOT = Path(__file__).parents[1]
# What each script prints when it finds what its data hold.
EXPECTED = {
    "cluster": r"passes over the matrix",
    "differential": r"Median error of the log2 fold changes: -?0\.0[0-2]",
    "pairs": r"gene1 +gene2",
    "interactions": r"Candidates",
    "loglinear": r"'adult': \[.*\('exon4', 'exon5'\)",
    "quickstart": r"Held-out C-index, 98 patients: 0\.[67]",
}


def run(folder, *command, **variables):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    variables = os.environ | {"PATH": path, "MPLBACKEND": "agg"} | variables
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def blocks_of(page):
    """The Python blocks as one program, and the shell blocks as another."""
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)
    assert {language for language, _ in blocks} == {"python", "sh"}
    return ["".join(code for kind, code in blocks if kind == each) for each in ("python", "sh")]


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("examples/*.py")))
def test_an_example_runs(name, tmp_path):
    printed = run(tmp_path, sys.executable, ROOT / f"examples/{name}.py", "out", "6")
    assert re.search(EXPECTED[name], printed), printed


def test_the_notebook_runs(tmp_path):
    cells = json.loads((ROOT / "examples/selections.ipynb").read_text())["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    run(tmp_path, sys.executable, "-c", "\n".join(code))
    assert bp.load(tmp_path / "demo-output/selections.zarr").selected_groups().index[0] == "set3"


def test_getting_started(tmp_path):
    python, shell = blocks_of("docs/getting-started.md")
    run(tmp_path, sys.executable, "-c", python)
    run(tmp_path, "sh", "-ec", shell)
    X, fit = bp.read(tmp_path / "cohort.zarr"), bp.load(tmp_path / "fit.zarr")
    expected = fit.predict(X.sel(sample=X.batch == "test")).to_series()
    predicted = pd.read_csv(tmp_path / "risk.csv", index_col=0).iloc[:, 0]
    assert predicted.to_dict() == pytest.approx(expected.to_dict())


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_the_readme(tmp_path):
    python, shell = blocks_of("README.md")
    run(tmp_path, sys.executable, "-c", python)
    assert (tmp_path / "cv.png").exists()

    # A checkout whose environment is this one, and whose suite is one test, which leaves a mark.
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copy(ROOT / "Makefile", tmp_path)
    (tmp_path / "test_mark.py").write_text("def test_mark():\n    open('mark', 'w').close()\n")
    (tmp_path / ".venv/bin").mkdir(parents=True)
    for name in "pyproject.toml", ".venv/.demo", ".venv/.test":
        (tmp_path / name).touch()
    (stand_in := tmp_path / ".venv/bin/python").write_text(
        f'#!/bin/sh\nexec "{sys.executable}" "$@"'
    )
    stand_in.chmod(0o755)
    run(tmp_path, "sh", "-ec", shell, VENV=".venv", MAKEFLAGS="", PYTEST_ADDOPTS="")
    assert (tmp_path / "demo-output/report.html").exists() and (tmp_path / "mark").exists()
