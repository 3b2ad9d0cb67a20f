import pytest

import bigpen as bp


def test_gmt(write):
    path = write('5" end, mixed\t\tA\tB C\tA\t\r\n\nset\turl\tNA\nset\t\tD\nnone\turl\n', "s.gmt")
    with pytest.warns(bp.DataWarning) as caught:
        groups = bp.read_groups(path)
    assert groups == {'5" end, mixed': ["A", "B C"], "set": ["NA"], "set_2": ["D"]}
    assert "repeated name" in str(caught[0].message)
    assert "1 empty group" in str(caught[1].message)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text", ["gene_set,gene\np,NA\nq,007\np,B\n", "symbol\tpathway\nNA\tp\n007\tq\nB\tp\nB\tp\n"]
)
def test_two_columns(write, text):
    assert bp.read_groups(write(text)) == {"p": ["NA", "B"], "q": ["007"]}


def test_more_columns(write):
    path = write("a,b,c\nA,p,x\nB,p,y\n,p,z\n")
    with pytest.warns(bp.DataWarning, match="1 row without"):
        assert bp.read_groups(path, columns=("b", "a")) == {"p": ["A", "B"]}
    with pytest.raises(bp.InputError, match="'a', 'b', 'c'"):
        bp.read_groups(path)
    with pytest.raises(bp.InputError, match="no column 'z'"):
        bp.read_groups(path, columns=("z", "a"))


@pytest.mark.parametrize("line", ['"set\turl\tA\tB"\n', "set\turl\tA\tB,,\n"])
def test_gmt_that_was_opened_as_csv(write, line):
    with pytest.raises(bp.InputError, match=r"line 1 .* took it for CSV"):
        bp.read_groups(write(line, "s.gmt"))


def test_gmt_with_a_remark_after_a_comma(write):
    with pytest.warns(bp.DataWarning, match="1 member with a comma.*'B,Remarks'"):
        assert bp.read_groups(write("set\turl\tA\tB,Remarks\n", "s.gmt")) == {
            "set": ["A", "B,Remarks"]
        }


def test_no_header(write):
    with pytest.raises(bp.InputError, match="no header"):
        bp.read_groups(write("p,A\np,B\n"))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        '"","values","ind"\n1,"A","p"\n2,"B","p"\n3,"C","q"\n',
        "left,right\nA,p\nB,p\nC,q\n",
        "left\xa0right\np\xa0A\np\xa0B\nq\xa0C\n",
        "p,A\np,B\nq,C\n",
        "A\tp\nB\tp\nC\tq\n",
    ],
)
def test_the_features_tell_the_members_and_the_header(write, text):
    assert bp.read_groups(write(text), features=[*"ABCD"]) == {"p": ["A", "B"], "q": ["C"]}


def test_a_first_edge_without_a_gene_is_a_header(write):
    path = write("left,right\nA,B\nB,C\n")
    assert list(bp.read_groups(path, format="edges", features=[*"ABC"])) == ["A|B", "B|C"]
