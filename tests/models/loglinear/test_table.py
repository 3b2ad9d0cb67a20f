"""Files of cells, as spreadsheets save them."""

import pandas as pd
import pytest

import bigpen as bp
from bigpen.models.loglinear.table import as_table

pytestmark = pytest.mark.filterwarnings("error::bigpen.DataWarning")
CELLS = "smokes;site;count\nno;a;12\nno;b;{}\nyes;a;30\nyes;b;41\n"


@pytest.fixture
def table_of(tmp_path):
    def read(text, counts="count"):
        (tmp_path / "cells.csv").write_text(text)
        return as_table(tmp_path / "cells.csv", None, counts, None)[0]

    return read


@pytest.mark.parametrize("cell", ["#DIV/0!", "1 500", "about 9"])
def test_a_bad_count_does_not_make_the_counts_a_factor(cell, table_of):
    message = f"'count' must hold numbers, but has '{cell}'"
    with pytest.warns(bp.DataWarning), pytest.raises(bp.InputError, match=message):
        table_of(CELLS.format(cell), counts=None)


def test_a_factor_may_be_called_count():
    frame = pd.DataFrame({"count": ["0", "1", "2+"] * 4, "sex": ["f", "m"] * 6})
    assert as_table(frame, None, None, None)[0].values.tolist() == [[2, 2]] * 3


def test_a_point_that_may_group_thousands_gets_a_warning(table_of):
    with pytest.warns(bp.DataWarning, match="the point in '1.500' was read as a decimal point"):
        table_of(CELLS.format("1.500"))
    assert table_of(CELLS.format("1.5")).values.tolist() == [[12, 1.5], [30, 41]]


def test_a_row_that_is_left_out_leaves_no_level(table_of):
    with pytest.warns(bp.DataWarning, match="Left out 1 of 5 rows"):
        table = table_of(CELLS.format(7) + "Total;;90\n")
    assert table.to_pandas().to_dict("index") == {
        "no": {"a": 12, "b": 7},
        "yes": {"a": 30, "b": 41},
    }


def test_totals_get_a_warning_but_a_level_of_their_name_does_not(table_of):
    with pytest.warns(bp.DataWarning, match="'Sum' of 'site' is the sum of the others"):
        table_of(CELLS.format(7) + "no;Sum;19\nyes;Sum;71\n")
    assert table_of(CELLS.format(7) + "no;ALL;19\nyes;ALL;5\n").shape == (2, 3)
