"""The commands on files by chromosome, with PLINK's lists, and on another platform."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import bigpen as bp
from bigpen.cli import main
from tests.genotype_files import cohort, trait
from tests.savings import unpainted

PEOPLE = cohort(30, ("1", "2", "10"), each=3, missing=0)
FILES = "chr1.bed chr10.bed chr2.bed"  # as a shell expands chr*.bed


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "1", "2", "10":
        PEOPLE.part(name).bed(Path(f"chr{name}"))
    columns = {"split": np.resize(["train", "test", "a,b"], 30), "site": np.arange(30) % 5}
    trait(PEOPLE.calls).to_frame().assign(**columns).to_csv("pheno.csv", index_label="id")


def run(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def converted(options, content=""):
    Path("list.txt").write_text(content)
    run(f"convert {FILES} out.zarr --samples pheno.csv {options}")
    X = bp.read("out.zarr")
    np.testing.assert_array_equal(X, PEOPLE.calls.loc[X.sample.values, X.feature.values])
    return " ".join(X.sample.values), " ".join(X.feature.values)


@pytest.mark.parametrize(
    "content",
    [
        "p7\np2\n",
        "fp7 p7\nfp2\tp2\nother p3\n",
        "#FID IID\n0 p7\n0 p2\n",
        "#IID SEX\np7 1\np2 2\n",
        "fp7 p7 0 0 1 -9\nfp2 p2 0 0 1 -9\n\n",
        '"FID","IID"\r\n"fp7","p7"\r\n"fp2","p2"\r\n',
    ],
)
def test_keep(content):
    assert converted("--keep list.txt", content)[0] == "p2 p7"


@pytest.mark.parametrize(
    "content", ["rs7\nrs1\nrs99\n", "rs7 rs1", "1 rs1 0 5 A G\n10 rs7 0 5 A G"]
)
def test_extract(content):
    assert converted("--extract list.txt", content)[1] == "rs1 rs7"


def test_remove_and_exclude_win():
    Path("gone.txt").write_text("p2\nrs1\n")
    options = "--keep list.txt --extract list.txt --remove gone.txt --exclude gone.txt"
    assert converted(options, "p1\np2\nrs1\nrs2\n") == ("p1", "rs2")


def test_lists_that_do_not_fit():
    Path("list.txt").write_text("someone\n")
    assert "lists 1 sample that the matrix does not" in run("info . --remove list.txt").stderr
    assert "keeps none of the 9 features" in run("info chr*.bed --extract list.txt", 2).stderr
    assert (
        "No sample has split=tets"
        in run("info . --samples pheno.csv --where split=train,tets", 2).stderr
    )


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("site=1,2 --where split!=train,test", "p2 p11 p17 p26"),
        ("split=a,b --where site!=0,1,2,3", "p14 p29"),
    ],
)
def test_where_with_several_values(where, kept):
    assert converted(f"--where {where}")[0] == kept


@unpainted
def test_fit_and_predict():
    run(f"regress {FILES} --samples pheno.csv --linear y --cv none --n-lambdas 3 --out fit")
    weights = pd.read_table("fit/score.txt", comment="#", index_col="rsID").effect_weight
    assert weights.to_dict() == pytest.approx(bp.load("fit/fit.zarr").selected().coef.to_dict())
    assert "X lacks" in run("predict fit chr1.bed chr2.bed", 2).stderr
    result = run("predict fit chr1.bed chr2.bed --absent mean")
    assert "of the score's variance" in result.stderr
    calls = PEOPLE.calls.copy()
    calls.iloc[:, 6:] = np.nan
    expected = bp.load("fit/fit.zarr").predict(calls)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(result.stdout)).link, expected)


@unpainted
def test_another_platform():
    values = PEOPLE.calls.iloc[:, :4] + np.random.default_rng(0).random((30, 4))
    for name, scale in ("a", 1), ("b", 50):
        ids = [f"{name}{j}" for j in range(4)]
        (scale * values).set_axis(ids, axis=1).to_csv(f"{name}.csv", index_label="id")
        pd.DataFrame({"probe": ids, "symbol": [*"GGHK"]}).to_csv(f"{name}_probes.csv", index=False)
    ours, theirs = (f"{name}.csv --features {name}_probes.csv --by-gene" for name in "ab")
    run(f"regress {ours} --samples pheno.csv --linear y --cv none --n-lambdas 3 --out fit")
    expected, found = (
        pd.read_csv(io.StringIO(run(f"predict fit {matrix}").stdout)).link
        for matrix in (ours, f"{theirs} --rescale")
    )
    assert expected.std() > 0
    np.testing.assert_allclose(found, expected, atol=1e-10)
