"""Large tables of samples, which are read in batches, and headers with their own separator."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import bigpen as bp
from bigpen.cli import main
from bigpen.io.text import long_tables, tables
from bigpen.io.text.tables import read_table
from tests.messages import said

RNG = np.random.default_rng(0)
WIDE = pd.DataFrame(RNG.normal(size=(400, 20)).round(2)).add_suffix("-0.0").mask(lambda x: x > 1)
WIDE.insert(7, "person", [f"P{i}" for i in range(400)])
WIDE["note"] = "x"
CSV = WIDE.to_csv(index=False)
LINES = CSV.splitlines(keepends=True)
FORMS = {
    "plain": CSV,
    "quoted": WIDE.to_csv(index=False, quoting=1),
    "spaces": WIDE.to_csv(index=False, sep=" ", na_rep="NA"),
    "row names": WIDE.to_csv(sep="\t", index_label=False),
    "decimal commas": WIDE.to_csv(index=False, sep=";", decimal=","),
    "padded": CSV.replace(",", ", ").replace(" x", ' "x"'),
    "line breaks": WIDE.assign(note=["x"] * 250 + ['a\n"b"\nc'] * 150).to_csv(index=False),
    "inches": CSV.replace("P300,", 'P300",'),
    "gaps": "".join([*LINES[:300], "\n", "," * 21 + "\n", "# why\n", *LINES[300:]]),
    "trailing": CSV.replace("\n", ",\n"),
    "spaced header": LINES[0].replace(",", " ") + "".join(LINES[1:]).replace(",", "\t"),
}


@pytest.fixture
def in_batches(monkeypatch):
    def start():
        monkeypatch.setattr(tables, "_LARGE_BYTES", 0)
        monkeypatch.setattr("bigpen.io.text.lines.memory_budget", lambda: 1)  # small batches

    return start


@pytest.mark.parametrize("form", FORMS)
def test_batches_give_the_same_cells(write, in_batches, form):
    path = write(FORMS[form])
    whole, warned = said(read_table, path, "sample")
    assert len(whole) == 400
    in_batches()
    for named in None, {"3-0.0", "note"}:
        table, text = said(read_table, path, "sample", named)
        assert text == warned
        assert {"person", "3-0.0", "note"} <= table.columns.keys()
        assert len(table.columns) <= 4 if named else len(table.columns) == len(whole.columns)
        assert all(table.text(name) == whole.text(name) for name in table.columns)


def test_a_ragged_row_is_found_in_columns_that_are_not_read(write, in_batches):
    in_batches()
    with pytest.raises(bp.InputError, match="line 351 has 23 fields"):
        read_table(write("".join([*LINES[:350], "1," + LINES[350], *LINES[351:]])), "sample", ())


def test_commands_read_the_columns_that_they_name(write, in_batches, monkeypatch, tmp_path):
    in_batches()
    monkeypatch.setattr(long_tables, "_SMALL_TABLE", 0)
    monkeypatch.setattr(long_tables, "memory_budget", lambda: 200_000)
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(RNG.normal(size=(400, 3)), WIDE.person).add_prefix("g").to_csv("x.csv")
    write(CSV, "p.csv")
    with pytest.raises(bp.InputError, match=r"22 columns of p\.csv outgrow the memory budget"):
        bp.read("x.csv", samples="p.csv")

    def run(line):
        return CliRunner().invoke(main, f"{line} x.csv --samples p.csv".split()).output

    count = len(WIDE[["3-0.0", "15-0.0"]].dropna())
    fit = "--where note=x --covariates 15-0.0 --linear 3-0.0"
    assert f"{count}  would be fitted" in run(f"regress --dry-run {fit}")
    assert "Did you mean '13-0.0'" in run("regress --dry-run --linear 13-0.00")
    X, _ = said(bp.read, "x.csv", samples=WIDE)
    result, _ = said(bp.regress, X, bp.Linear("3-0.0"), covariates="15-0.0", cv=None, lambdas=[1])
    result.save("fit")
    assert "\nP399," in run("predict fit")


@pytest.mark.parametrize("header", ["FID IID y", "#FID IID y", "FID\tIID y", "FID  IID   y "])
@pytest.mark.parametrize("last", [["1.5", "2", "3"], ["case", "control", "case"]])
def test_a_header_with_spaces_above_rows_with_tabs(write, header, last):
    rows = "".join(f"f\tp{i}\t{cell}\n" for i, cell in enumerate(last))
    table, text = said(read_table, write(f"{header}\n{rows}"), "sample")
    assert (list(table.columns), table.text("y"), text) == (["FID", "IID", "y"], last, "")


@pytest.mark.parametrize("header", ["gene S1 S2", "S1 S2"])
def test_such_a_matrix(write, header):
    X = bp.read(write(f"{header}\nA\t1\t2\nB c\t3\t4\n"), orientation="features-in-rows")
    assert X.to_pandas().to_dict() == {"A": {"S1": 1, "S2": 2}, "B c": {"S1": 3, "S2": 4}}


@pytest.mark.parametrize("rows", ["p1\t3\ta\np2\t4\tb\n", "p1\tx\ta\np2\ty\tb\n"])
def test_a_title_of_as_many_words_is_no_header(write, rows):
    table, text = said(read_table, write(f"My patient table\nwho\ty\tarm\n{rows}"), "sample")
    assert list(table.columns) == ["who", "y", "arm"]
    assert "skipped 1 line" in text
