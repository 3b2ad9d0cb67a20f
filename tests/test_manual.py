"""The examples, and the code of the manual that its build does not run."""

import os
import re
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

import bigpen as bp
from bigpen.cli import main
from docs.site.blocks import BLOCK, ROOT, TESTED, PageError, blocks_of, new_session

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
# What each script prints when it finds what its data hold.
EXPECTED = {
    "cluster": r"passes over the matrix",
    "quickstart": r"Held-out C-index, 98 patients: 0\.[67]",
}
# The pages with blocks that the build leaves to these tests, and the program that those need.
LEFT_TO_TESTS = {
    "README.md": "make",
    "docs/biobank.md": "plink2",
    "docs/coming-from/limma.md": "Rscript",
    "docs/glmnet.md": "Rscript",
    "docs/how-to.md": "Rscript",
}


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}")


def run(folder, *command, **variables):
    variables = os.environ | {"MPLBACKEND": "agg"} | variables
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def blocks(page, *languages):
    return [b for b in blocks_of((ROOT / page).read_text()) if b["language"] in languages]


def test_every_block_is_run_or_marked():
    marks = [(page, block["mark"]) for page in PAGES for block in blocks_of(page.read_text())]
    left = {p.relative_to(ROOT).as_posix(): TESTED[mark] for p, mark in marks if mark in TESTED}
    assert left == LEFT_TO_TESTS
    assert {page.name for page, _ in marks if page.parent == ROOT} == {"README.md"}


@pytest.mark.parametrize(
    "page",
    [
        "```\nbigpen info\n```",
        "```r\n1\n```",
        "- In a list:\n  ```python\n  1\n  ```",
        "Indented:\n\n    bigpen info\n",
        "<!-- needs time -->\n```python\n1\n```",
        "```python\n1 / 0\n```",
        "```sh\nfalse\ntrue\n```",
        "```sh\nbigpen info absent.csv\n```",
        "```python\nx = 1\n```\n<!-- check: x == 2 -->",
    ],
)
def test_the_build_refuses(page):
    with new_session() as session, pytest.raises(PageError):
        for block in blocks_of(page):
            session.run(block)


def test_every_page_is_in_the_menu():
    listed = re.findall(r"[\w/-]+\.md", (ROOT / "mkdocs.yml").read_text())
    pages = {page for page in PAGES if page.parent != ROOT}
    assert {ROOT / "docs" / name for name in listed} == pages


@cache
def text_of(*patterns):
    return "\n".join(file.read_text() for pattern in patterns for file in ROOT.glob(pattern))


def flags_of(*commands):
    options = [option for command in commands for option in command.params]
    return {"--help", *(flag for own in options for flag in [*own.opts, *own.secondary_opts])}


def names_what_exists(code):
    """Whether the command, flags, function, keyword or file in a sentence's code are there."""
    flags = set(re.findall(r"(?<!\S)--\w[\w-]*", code))
    match code.split():
        case ["bigpen", "COMMAND" | "--help", *_]:
            return True
        case ["bigpen", name, *_]:
            return name in main.commands and flags <= flags_of(main.commands[name])
        case ["python", "-m", module, *_]:
            path = module.replace(".", "/")
            source = text_of(f"{path}.py", f"{path}/__main__.py")
            return bool(source) and all(f'"{flag}"' in source for flag in flags)
        case ["make", target, *_]:
            return f"\n{target}:" in text_of("Makefile")
    if code.startswith("--"):
        others = {flag for flag in flags if f'"{flag}"' in text_of("benchmarks/**/*.py")}
        return flags <= flags_of(*main.commands.values()) | others
    if function := re.match(r"bp\.(\w+)", code):
        return function[1] in bp.__all__
    if keyword := re.match(r"([a-z_]{3,})=(?![a-z]+$)", code):  # but not a selection, split=test
        return f"{keyword[1]}: " in text_of("bigpen/**/*.py")
    if re.fullmatch(r"(benchmarks|deploy|examples|tests)/[\w/.]+", code):
        return (ROOT / code).exists()
    return True


def test_the_code_in_sentences_names_what_exists():
    texts = [BLOCK.sub("", page.read_text()) for page in PAGES]
    codes = {code for text in texts for code in re.findall(r"`([^`]+)`", text)}
    assert len(codes) > 100
    assert not [code for code in codes if not names_what_exists(code)]


@pytest.mark.parametrize(
    "code",
    [
        "bigpen fit",
        "bigpen info --cox",
        "python -m benchmarks.absent",
        "python -m benchmarks.speed --absent",
        "make absent",
        "--absent-flag",
        "bp.absent(X)",
        "absent_keyword=1",
        "examples/absent.py",
    ],
)
def test_a_wrong_name_is_noticed(code):
    assert not names_what_exists(code)


@needs("Rscript")
def test_a_matrix_from_r():
    with new_session() as session:
        session.run(*blocks("docs/how-to.md", "r"))
        X = bp.read("counts.csv", samples="samples.csv")
        assert X.shape == (4, 6) and list(X.condition.values) == [*"aabb"]


@needs("Rscript")
@pytest.mark.parametrize(
    ("page", "package"), [("docs/glmnet.md", "glmnet"), ("docs/coming-from/limma.md", "edgeR")]
)
def test_the_same_job_in_r_finds_the_same_genes(page, package):
    found = subprocess.run(["Rscript", "-e", f"find.package('{package}')"], capture_output=True)
    if found.returncode:
        pytest.skip(f"needs {package}")
    with new_session() as session:
        _, theirs, ours = map(session.run, blocks(page, "sh", "r", "python"))
    assert len(ours.table) >= 3
    assert set(re.findall(r"G\d+", theirs.text)) == set(ours.table.index)


@needs("plink2")
def test_plink_applies_the_score_file():
    with new_session() as session:
        data, scoring, _ = blocks("docs/biobank.md", "sh")
        session.run(data)
        X = bp.read("chr1.bgen", samples="pheno.tsv")
        fit = bp.regress(X, bp.Linear("height"), cv=None, lambdas=[0.5])
        fit.write_score("height.txt")
        session.run(scoring)
        expected = X.values @ fit.coef().values
        scores = pd.read_csv("chr1.sscore", sep="\t").SCORE1_SUM
    # plink2 rounds a dosage to a multiple of 2⁻¹⁴, and prints six digits.
    rounding = 2**-15 * float(abs(fit.coef()).sum()) + 5e-6 * abs(expected).max()
    assert expected.any() and scores.values == pytest.approx(expected, abs=rounding)


@pytest.mark.parametrize("name", EXPECTED)
def test_an_example_runs(name, tmp_path):
    printed = run(tmp_path, sys.executable, ROOT / f"examples/{name}.py")
    assert re.search(EXPECTED[name], printed), printed
    assert name != "quickstart" or (tmp_path / "demo-output/report.html").exists()


def test_the_notebook_runs_in_a_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "examples/regions.ipynb", as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert "The strongest region is R0" in "".join(own.get("text", "") for own in outputs)
    assert any("image/png" in own.get("data", {}) for own in outputs)
    assert "Hazard ratio" in (tmp_path / "regions.html").read_text()


def test_the_readme_example():
    with new_session() as session:
        assert "coef" in session.run(*blocks("README.md", "python")).text
        assert Path("cv.png").exists()


@needs("make")
def test_the_readme_commands(tmp_path):
    # A checkout whose environment is this one, and whose demo and one test each leave a mark.
    (tmp_path / "examples").mkdir()
    (tmp_path / "examples/quickstart.py").write_text("open('demo', 'w').close()")
    shutil.copy(ROOT / "Makefile", tmp_path)
    (tmp_path / "test_mark.py").write_text("def test_mark():\n    open('mark', 'w').close()\n")
    (tmp_path / ".venv/bin").mkdir(parents=True)
    for name in "pyproject.toml", ".venv/.demo", ".venv/.test":
        (tmp_path / name).touch()
    (stand_in := tmp_path / ".venv/bin/python").write_text(
        f'#!/bin/sh\nexec "{sys.executable}" "$@"'
    )
    stand_in.chmod(0o755)
    (block,) = blocks("README.md", "sh")
    run(tmp_path, "sh", "-ec", block["code"], VENV=".venv", MAKEFLAGS="", PYTEST_ADDOPTS="")
    assert (tmp_path / "demo").exists() and (tmp_path / "mark").exists()
