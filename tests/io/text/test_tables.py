import numpy as np
import openpyxl
import pytest

import bigpen as bp

MATRIX = "gene,007,S2,S3\nA,1,2,3\nB,4,5,6\n"
TABLE = "id,age,stage,dose\nS3,61,[Not Available],0.5\n007,45,IV,NA\nS2,52,II,2.25\n"
FORMS = {
    "plain": TABLE,
    "semicolons": TABLE.replace(",", ";").replace(".", ","),
    "utf-16 tabs": TABLE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "short header": TABLE.removeprefix("id,"),
    "trailing separators": TABLE.replace("\n", ",,\n"),
    "SampleID": TABLE.replace("id", "#SampleID"),
    "FID": TABLE.replace("id", "#FID").replace(",", " ").replace("[Not Available]", "NA"),
    "cBioPortal": "#Id,Age,Stage,Dose\n#STRING,NUMBER,STRING,NUMBER\n#1,1,1,1\n" + TABLE,
}


def assert_joined(X):
    assert (X.age.dtype, list(X.age.values)) == (np.int64, [45, 52, 61])
    np.testing.assert_array_equal(X.dose, [np.nan, 2.25, 0.5])
    assert list(X.stage.isnull().values) == [False, False, True]
    assert X.sel(sample=X.stage != "IV").values.tolist() == [[2, 5], [3, 6]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_table(write, form):
    assert_joined(bp.read(write(MATRIX), samples=write(FORMS[form], "samples.txt")))


def test_workbook(write, tmp_path):
    book = openpyxl.Workbook()
    rows = [["S3", 61, None, 0.5], ["007", 45.0, "IV", "#N/A"], ["S2", 52, "II", 2.25]]
    for row in [["Cohort"], [], ["id", "age", "stage", "dose"], *rows]:
        book.active.append(row)
    book.save(tmp_path / "samples.xlsx")
    with pytest.warns(bp.DataWarning, match="'Cohort'"):
        assert_joined(bp.read(write(MATRIX), samples=tmp_path / "samples.xlsx"))


def test_types_of_columns(write):
    table = 'id,code,ok,note,size\n007,01,TRUE,"a,\nb","1,200"\nS2,12,FALSE,None,3\nS3,5,TRUE,c,4\n'
    with pytest.warns(bp.DataWarning, match="'1,200' may be"):
        X = bp.read(write(MATRIX), samples=write(table, "samples.csv"))
    assert list(X.code.values) == ["01", "12", "5"]
    assert X.ok.values.tolist() == [True, False, True]
    assert list(X.note.values) == ["a,\nb", "None", "c"]
    assert list(X["size"].values) == ["1,200", "3", "4"]


@pytest.mark.parametrize(
    ("extra", "message"), [("S4,1\n", "line 5 has 2 fields"), ('"S4,1,2,3\n', "line 5 .* quote")]
)
def test_bad_lines(write, extra, message):
    with pytest.raises(bp.InputError, match=message):
        bp.read(write(MATRIX), samples=write(TABLE + extra, "samples.csv"))
