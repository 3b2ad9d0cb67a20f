"""Lists of people, several tables, and the record of who was fitted and why."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import bigpen as bp
from bigpen.cli import main
from bigpen.io.text.id_lists import listed_samples
from tests.messages import said
from tests.savings import unpainted

RNG = np.random.default_rng(0)
IDS = [str(1_000_000 + 7 * i) for i in range(60)]
CALLS = pd.DataFrame(RNG.binomial(2, 0.3, (60, 8)), pd.Index(IDS, name="id")).add_prefix("v")
A, B, C = IDS[:3]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    CALLS.to_csv("g.csv")
    columns = {
        "sleep": [-1, -3, -1, *RNG.integers(5, 10, 57)],
        "time": RNG.exponential(size=60),
        "cause": np.resize(["alive", "relapse", "died", "lost"], 60),
        "geno": np.resize(["+/+", "-/-", "--"], 60),
        "site": np.resize(["<b>", "x"], 60),
        "split": np.resize(["train", "train", "train", "train", "test"], 60),
    }
    pd.DataFrame(columns, pd.Index(IDS, name="eid"))[:-4].to_csv("p.csv")


def run(line, status=0):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def listed(content, families=None, ids=IDS):
    Path("list.txt").write_text(content)
    X = bp.read(CALLS.set_axis(ids))
    X = X.assign_coords(FID=("sample", families)) if families else X
    mask, text = said(listed_samples, X, ["list.txt"])
    return np.flatnonzero(mask).tolist(), text


@pytest.mark.parametrize("families", [None, IDS, ["f"] * 60])
@pytest.mark.parametrize(
    "content",
    [
        f'"","x"\n"1",{A}\n"2",{B}\n"3",{C}\n',
        f'"x"\n"1" {A}\n"2" {B}\n"3" {C}\n',
        f",eid\n0,{A}\n1,{B}\n2,{C}\n",
        f",0\n0,{A}\n1,{B}\n2,{C}\n",
        f"eid\n{A}\n{B}\n{C}\n",
        f"eid,reason\n{A},moved away\n{B},\n{C},died\n",
        f"date;partner;eid\n1.2.2020;{IDS[9]};{A}\n;;{B}\n;;{C}\n",
        f"{A}\twithdrawn\n{B}\twithdrawn\n{C}\tdied\n",
        f"{A},2020\n{B},2021\n{C},2021\n",
        f"{A},moved away\n{B}\n{C},died\n",
        f"{A}.0\n{B}.0\n{C}.0\n",
        f"1e+06\n{B}\n{C}\n",
        f"{A}, {B}, {C}",
        "1,000,000\n1,000,007\n1,000,014\n",
        "eid;why\n1.000.000;a\n1.000.007;b\n1.000.014;c\n",
    ],
)
def test_a_list_as_programs_write_it(content, families):
    assert listed(content, families) == ([0, 1, 2], "")


def test_a_list_in_another_spelling():
    ids = [f"TCGA-AB-{2800 + i}-01A" for i in range(60)]
    found, text = listed("tcga.ab.2801\ntcga.ab.2804\n", ids=ids)
    assert found == [1, 4]
    assert "first 12 characters" in text


def test_row_numbers_and_parents_are_not_listed():
    ids = [str(i) for i in range(1, 61)]
    assert listed('"","x"\n"1",91\n"2",92\n"3",50\n', ids, ids)[0] == [49]
    assert listed('"","x"\n"1",91\n"2",92\n"3",93\n', ids, ids)[0] == []
    assert listed(f"f 2000000 {A} {B} 1 -9\n", ["f"] * 60)[0] == []


@pytest.mark.parametrize(
    "content", ["2000000\n2000001\n", f"{A} 2000000\n", f"FID IID\n{A} child\n", "eid,why\n9,x\n"]
)
def test_a_sound_list_of_other_people(content):
    found, text = listed(content, IDS)
    assert found == []
    assert "that the matrix does not have" in text


@pytest.mark.parametrize(
    "content", ["", "#FID IID\n", f"#REF!\n{A}\n", f"eid,why\n,lost\n{A},died\n"]
)
def test_a_list_with_nobody_in_a_row(content):
    assert "list.txt lists" in listed(content)[1]


@pytest.mark.parametrize(
    ("content", "found"),
    [("1 1\n2 1\n", [0, 3]), ("1 2\n2 2\n3 9\n", [1, 4]), ("2,1,\n9,1,\n", [3, 24])],
)
def test_numbered_families_with_numbered_members(content, found):
    Path("list.txt").write_text(content)
    families, members = (1 + part for part in np.divmod(np.arange(60), 3))
    X = bp.read(CALLS).assign_coords(FID=("sample", families), IID=("sample", members))
    assert np.flatnonzero(said(listed_samples, X, ["list.txt"])[0]).tolist() == found


def test_a_suffix_is_passed_over_as_in_a_table_of_samples():
    ids = [f"P{i}" for i in range(60)]
    assert listed("P101\nP201\n", ids=ids)[0] == []
    found, text = listed("P1_blood\nP2_blood\n", ids=ids)
    assert found == [1, 2]
    assert "ignoring the suffix '.blood'" in text


def test_a_list_with_other_families():
    assert listed(f"{A} {A}\n{B} {B}\n", ["f"] * 60)[0] == [0, 1]
    with pytest.raises(bp.InputError, match="list their IIDs alone"):
        listed(f"g {A}\ng {B}\n", ["f"] * 60)


@pytest.mark.parametrize("order", [1, -1])
def test_tables_with_their_own_names_for_the_ids(order):
    pcs = pd.DataFrame({"#FID": "0", "IID": IDS, "PC1": np.arange(60) / 10})
    pcs[:9:-1].to_csv("pca.eigenvec", sep="\t", index=False)
    X, _ = said(bp.read, "g.csv", samples=["p.csv", "pca.eigenvec"][::order])
    assert X.sample.values.tolist() == IDS  # each table lacks some that the other has
    np.testing.assert_array_equal(X.PC1, pcs.PC1.where(pcs.index > 9))
    np.testing.assert_array_equal(
        X.time[:-4], pd.read_csv("p.csv", float_precision="round_trip").time
    )


FIT = "g.csv --samples p.csv --linear sleep --covariates site --na-values sleep=-1,-3"


@unpainted
def test_the_flow_from_the_files_to_the_fit():
    Path("gone.txt").write_text("\n".join(IDS[2:5]))
    options = "--remove gone.txt --validation split=test --lambdas 0.1"
    output = run(f"regress {FIT} {options} --out fit")
    assert (
        "60 in g.csv − 4 not in p.csv − 3 by --remove 'gone.txt' − 2 without 'sleep' "
        "− 10 held out to choose λ = 41"
    ) in output
    assert "41 samples × 8 features" in output
    page = Path("fit/report.html").read_text()
    assert "− 2 without &#39;sleep&#39;" in page
    assert "2 levels: &#39;&lt;b&gt;&#39;, &#39;x&#39;" in page
    dry = " ".join(run(f"regress {FIT} {options} --dry-run").split())
    assert "−2 without 'sleep' −10 held out to choose λ 41 would be fitted" in dry
    assert "sleep outcome numbers from 5 to 9 2 ('-1', '-3')" in dry


def test_the_flow_follows_a_store_and_a_selection():
    X, _ = said(bp.convert, "g.csv", "g.zarr", samples="p.csv")
    fit = bp.regress(X[6:], bp.Linear("time"), cv=None, lambdas=[0.1])
    assert "60 in g.csv − 4 not in p.csv − 6 not selected = 50" in str(fit)
    assert "− 26 not selected = 30" in str(said(fit.validate, X[:30], bootstraps=40)[0])
    X, _ = said(bp.read, CALLS[10:], samples="p.csv")
    assert (
        "60 in the data frame or p.csv − 10 not in the data frame − 4 not in p.csv = 46"
    ) in str(bp.regress(X, bp.Linear("time"), cv=None, lambdas=[1]))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"regress {FIT} --linear time --checkpoint saved", "Trait time"),
        (f"pairs {FIT} --pseudocount 1", "53 would be fitted"),
        (f"interactions {FIT}", "53 would be fitted"),
        (f"interactions {FIT} --discover", "53 would be fitted"),
        (f"stability {FIT}", "53 would be fitted"),
        ("differential g.csv --samples p.csv --test geno", "−18 without 'geno'"),
        ("loglinear p.csv --factors cause split", "56 would be fitted"),
        ("differential g.csv --samples p.csv --test site --adjust I(sleep^2)", "look like codes"),
        (
            "regress g.csv --samples p.csv --fine-gray time cause --positive relapse "
            "--censored alive --censored lost",
            "censored 'alive', 'lost'; competing 'died'",
        ),
        (f"regress {FIT} --weights sleep --weights time", "Only the last one counts"),
    ],
)
def test_a_dry_run_reads_no_values_and_writes_nothing(monkeypatch, line, words):
    monkeypatch.delattr("bigpen.engine.block_matrix.Matrix.moments")
    assert words in " ".join(run(f"{line} --dry-run --out fit").split())
    assert {path.name for path in Path().iterdir()} == {"g.csv", "p.csv"}


def test_a_dry_run_refuses_what_the_fit_would():
    assert "is negative" in run("regress g.csv --samples p.csv --poisson sleep --dry-run", 2)
    assert "Missing option '--out'" in run(f"regress {FIT}", 2)


@unpainted
@pytest.mark.parametrize("words", ["--contrast -/- +/+", "--contrast -/- --"])
def test_any_level_in_a_contrast(words):
    (100 + 10 * CALLS).to_csv("g.csv")
    options = "--factors geno=+/+,-/-,-- --test geno"
    output = run(f"differential g.csv --samples p.csv {options} {words} --out fit")
    assert " against ".join(words.split()[1:]) in output


@pytest.mark.parametrize("orient", [lambda frame: frame, lambda frame: frame.T])
def test_the_outcome_is_checked_before_the_matrix_is_parsed(monkeypatch, orient):
    monkeypatch.setattr("bigpen.io.early_samples._LARGE_BYTES", 0)
    line = "regress g.csv --samples p.csv --poisson sleep --dry-run"
    orient(CALLS[3:]).to_csv("g.csv")  # the negative values are of people that it lacks
    assert run(line).count("Warning") == 2
    orient(CALLS).to_csv("g.csv")
    Path("gone.txt").write_text("\n".join(IDS[:3]))
    run(f"{line} --remove gone.txt")
    monkeypatch.delattr("bigpen.io.text.parsing.parse")
    assert "negative for 3 of the samples" in run(line, 2)
    assert "is constant" in run(
        "differential g.csv --samples p.csv --where site=x --test site --dry-run", 2
    )


def test_the_outcome_is_checked_before_mutations_are_counted(monkeypatch):
    monkeypatch.setattr("bigpen.io.early_samples._LARGE_BYTES", 0)
    line = "regress m.maf --samples p.csv --poisson sleep --dry-run"
    rows = pd.DataFrame({"Hugo_Symbol": np.resize(["A", "B"], 60), "Tumor_Sample_Barcode": IDS})
    rows[3:].to_csv("m.maf", sep="\t", index=False)
    assert "53  would be fitted" in run(line)
    monkeypatch.delattr("bigpen.io.api.read_contents")
    assert "negative for 3" in run(f"{line} --absent-samples zero", 2)
    rows[::-1].to_csv("m.maf", sep="\t", index=False)
    assert "negative for 3" in run(line, 2)
