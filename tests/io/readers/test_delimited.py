import contextlib
import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bigpen as bp

PLAIN = "gene,S1,S2,S3\nTP53,1.5,2,-3.25\nNA,0,NA,4\n007,1e3,0.125,7\n"
VALUES = [[1.5, 0, 1000], [2, np.nan, 0.125], [-3.25, 4, 7]]
quick = settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


def read(path, **keywords):
    return bp.read(path, orientation="features-in-rows", **keywords)


def zipped(*texts):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for i, text in enumerate(texts):
            archive.writestr(f"{i}.csv", text)
    return buffer.getvalue()


def assert_plain(X):
    assert X.dims == ("sample", "feature")
    assert list(X["sample"].values) == ["S1", "S2", "S3"]
    assert list(X.feature.values) == ["TP53", "NA", "007"]
    np.testing.assert_array_equal(X.values, VALUES)


FORMS = {
    "plain": PLAIN,
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", "   "),
    "padded": PLAIN.replace(",", " , "),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": PLAIN.replace(",", "\t").replace(".", ","),
    "gzip": gzip.compress(PLAIN.encode()),
    "zstd": pa.compress(PLAIN.encode(), "zstd", asbytes=True),
    "zip": zipped(PLAIN),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-le"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last newline": PLAIN[:-1],
    "quotes": '"' + PLAIN[:-1].replace(",", '","').replace("\n", '"\n"') + '"\n',
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "empty rows": "\n" + PLAIN.replace("\n", "\n,,,\n\n"),
    "a no-break space above": "\xa0\n" + PLAIN.replace(",", " "),
    "comments": "# made, with, care\n!series\n" + PLAIN,
    "hashed header": "# a comment\n#" + PLAIN,
    "short header": PLAIN.removeprefix("gene,"),
    "empty corner": PLAIN.removeprefix("gene"),
    "separator line": "sep=,\n" + PLAIN,
    **{
        f"missing as {mark!r}": PLAIN.replace(",NA,", f",{mark},")
        for mark in ("", "#N/A", "[Not Available]", "[Not Applicable]", "nan")
    },
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_matrix(write, form):
    assert_plain(read(write(FORMS[form])))


@pytest.mark.parametrize("title", ["Counts", "Counts,,,", "Counts, by gene, normalized"])
def test_title(write, title):
    with pytest.warns(bp.DataWarning, match="skipped 1 line above"):
        assert_plain(read(write(f"{title}\n{PLAIN}")))


def test_windows_1252(write):
    with pytest.warns(bp.DataWarning, match="Windows-1252"):
        X = read(write("gene,Zoë,B\nCafé,1,2\n".encode("cp1252")))
    assert (X["sample"].values[0], X.feature.values[0]) == ("Zoë", "Café")


def test_orientation(write, caplog):
    path, table = write(PLAIN), pd.DataFrame({"id": ["007", "TP53", "NA"], "y": [3, 1, 2]})
    with pytest.warns(bp.DataWarning, match="features in rows"):
        assert_plain(bp.read(path))
    with caplog.at_level("INFO", "bigpen"):
        X = bp.read(path, samples=table)
    np.testing.assert_array_equal(X.values.T, VALUES)
    assert list(X.y.values) == [1, 2, 3]
    assert caplog.messages == [X.attrs["description"]]
    assert "samples in rows" in caplog.text
    assert list(bp.read(path, orientation="samples-in-rows").feature.values) == ["S1", "S2", "S3"]
    with pytest.raises(bp.InputError, match="orientation="):
        bp.read(write("id,a,b\na,1,2\nb,3,4\n"), samples=pd.DataFrame({"id": ["a", "b"]}))


def test_known_samples_far_down(write):
    path = write("id,A,B\n" + "".join(f"P{i},{i},0\n" for i in range(500)))
    with pytest.warns(bp.DataWarning, match="Left out 498 of"):
        X = bp.read(path, samples=pd.DataFrame({"id": ["P499", "P400"]}))
    assert X.values.tolist() == [[400, 0], [499, 0]]


def test_annotations_and_tallies(write):
    text = (
        "Geneid,Chr,Length,Entrez_Gene_Id,Hugo_Symbol,sum,S1,S2\n"
        "E1,1,900,7157,TP53,3,1,2\nE2,X,450,NA,NA,7,3,4\n__no_feature,,,,,11,5,6\n"
    )
    with pytest.warns(bp.DataWarning, match="1 row of unassigned reads"):
        X = read(write(text))
    assert X.values.tolist() == [[1, 3], [2, 4]]
    assert list(X.gene.values) == ["TP53", "NA"]
    assert list(X.Length.values) == [900, 450]
    with pytest.warns(bp.DataWarning):
        assert list(read(write(text), gene="Chr").gene.values) == ["1", "X"]
    with pytest.raises(bp.InputError, match="Did you mean 'Hugo_Symbol'"):
        read(write(text.rpartition("__no")[0]), gene="hugo_symbl")


def test_unknown_numeric_annotation(write):
    table = pd.DataFrame({"id": ["S1", "S2"]})
    with pytest.warns(bp.DataWarning, match="'baseMean' were read as annotations"):
        X = bp.read(write("gene,baseMean,S1,S2\nA,1.5,1,2\n"), samples=table)
    assert (X.values.tolist(), X.baseMean.item()) == ([[1], [2]], 1.5)


def test_numbers_as_ids(write):
    X = read(write("Entrez_Gene_Id,1,2\n7157,5,6\n672,7,8\n"))
    assert (list(X["sample"].values), list(X.feature.values)) == (["1", "2"], ["7157", "672"])
    assert read(write("x,1,2\nA,5,6\n"), header=True).shape == (2, 1)
    assert read(write("x,1,2\nA,5,6\n"), header=False).shape == (2, 2)
    with pytest.warns(bp.DataWarning, match="header=True"):
        read(write("x,1,2\nA,5,6\n"))


def test_repeated_features(write):
    with pytest.warns(bp.DataWarning, match="1 feature with a repeated ID"):
        X = read(write("gene,S1,S2\nA,1,2\nA,3,4\nA_2,5,6\n"))
    assert list(X.feature.values) == ["A", "A_3", "A_2"]
    assert list(X.gene.values) == ["A", "A", "A_2"]


def test_dates(write):
    with pytest.warns(bp.DataWarning, match="'1-Mar'"):
        assert read(write("gene,S1,S2\n1-Mar,1,2\nB,3,4\n")).feature.values[0] == "1-Mar"


BAD = {
    "line 5 has 3 fields": PLAIN + "X,1,2\n",
    "line 5 has 5 fields": PLAIN + "X,1,2,3,4\n",
    "line 2, column 3 .'S2'.: 'two'": PLAIN.replace(",2,", ",two,"),
    "'1,234' is not a number": "gene\tS1\tS2\nA\t1,234\t5\nB\t12\t3,500\n",
    "'1.234' is not a number": "gene;S1;S2\nA;1.234;5,5\nB;12;3\n",
    "line 5 opens a quote": PLAIN + '"X,1,2,3\n',
    "repeats 1 sample ID: 'S1'": PLAIN.replace("S2", "S1"),
    "truncated or damaged": gzip.compress(PLAIN.encode())[:-12],
    "is truncated": pa.compress(PLAIN.encode(), "zstd", asbytes=True)[:-6],
    "several files": zipped(PLAIN, PLAIN),
    "no rows of values": "gene,S1,S2\n",
    "it is empty": "",
    "not text": b"\x89PNG\r\n\x1a\n\0\0",
    "ID of 2,000 characters": PLAIN.replace("TP53", "T" * 2000),
    "line 1 is longer": gzip.compress(b"x" * 3_000_000),
}


@pytest.mark.parametrize("message", BAD)
def test_refusals(write, message):
    with bp.set_options(memory="16MB"), pytest.raises(bp.InputError, match=message) as error:
        read(write(BAD[message]))
    assert "matrix.txt" in str(error.value)


def test_line_number_across_batches(write):
    text = "gene,S1,S2\r\n" + "".join(f"g{i},1,2\r\n" for i in range(20_000)) + "bad,1,x\r\n"
    with bp.set_options(memory="1MB"), pytest.raises(bp.InputError, match="line 20,002, column 3"):
        read(write(text))


@pytest.mark.parametrize("orientation", ["features-in-rows", "samples-in-rows"])
def test_conversion_streams(write, tmp_path, orientation):
    values = np.random.default_rng(0).normal(size=(1000, 1000)).round(2)
    values[:300] = values[:300].round()  # the first batches are narrower than the whole
    values[5, 7] = np.nan
    frame = pd.DataFrame(values).add_prefix("c").add_prefix("r", axis=0)
    path = write(frame.to_csv())
    bp.convert(write(PLAIN, "warm.csv"), tmp_path / "warm.zarr", orientation=orientation)
    with bp.set_options(memory="7MB"):
        with pytest.raises(bp.InputError, match=r"bigpen\.convert"):
            bp.read(path, orientation=orientation)
        tracemalloc.start()
        X = bp.convert(path, tmp_path / "m.zarr", orientation=orientation)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 7e6 < values.nbytes
    np.testing.assert_array_equal(X, values if orientation == "samples-in-rows" else values.T)


@quick
@given(
    st.lists(st.floats(-1e300, 1e300) | st.floats(-1e3, 1e3), min_size=1, max_size=20),
    st.sampled_from(["{!r}", "{:.3f}", "{:.15f}", "{:.16g}", "{:+E}", "{:.0f}"]),
)
def test_rounding_is_that_of_python(write, numbers, form):
    cells = [form.format(number) for number in numbers]
    X = read(write("gene,S\n" + "".join(f"g{i},{cell}\n" for i, cell in enumerate(cells))))
    assert X.values[0].tolist() == [float(cell) for cell in cells]


PIECES = [*',,,;\t\n\n\n\r "#!.-e120é', "NA", "S1", "S2", "gene", "1.5", "\n1,2,3", "\nA,1,2"]


@pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
@quick
@given(
    st.tuples(
        st.sampled_from([b"", PLAIN.encode(), b"\x1f\x8b", b"PK\x03\x04", b"\xff\xfe"]),
        st.binary(max_size=40) | st.lists(st.sampled_from(PIECES)).map("".join).map(str.encode),
    ).map(b"".join)
)
def test_any_bytes_give_a_result_or_an_input_error(write, content):
    path, plain = write(content), write(PLAIN, "plain.csv")
    table = pd.DataFrame({"id": ["S1", "S2"]})
    for source, samples in (path, None), (path, table), (plain, path):
        with contextlib.suppress(bp.InputError):
            assert bp.read(source, samples=samples).values.size
    for source in path, write(content, "sets.gmt"):
        with contextlib.suppress(bp.InputError):
            assert all(bp.read_groups(source).values())


@pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
def test_breast_cohort(real_data):
    folder = real_data / "breast_pcr"
    X = bp.read(folder / "exprdata_set2_cut.txt.gz", samples=folder / "sample_set2.txt.gz")
    matrix = pd.read_csv(folder / "exprdata_set2_cut.txt.gz", index_col=0)
    table = pd.read_csv(folder / "sample_set2.txt.gz", sep="\t", index_col="GEO_accession")
    # bigpen's IDs are objects under any pandas, while read_csv's are `str` from pandas 3 on.
    matrix.index, matrix.columns = matrix.index.astype(object), matrix.columns.astype(object)
    pd.testing.assert_frame_equal(X.to_pandas().T, matrix, check_names=False, check_exact=True)
    np.testing.assert_array_equal(X.PCR_outcome, table.PCR_outcome[matrix.columns])


@pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
def test_glioblastoma_cohort(real_data):
    path = real_data / "glioblastoma" / "somatic_sum_table_GBM.tsv.gz"
    X = bp.read(path, samples=path.with_name("primary_TCGA_CDR_GBM.tsv"))
    matrix = pd.read_csv(path, sep="\t")
    assert (X.shape, X.dtype, X["OS.time"].dtype.kind) == ((390, 25_307), np.int8, "i")
    np.testing.assert_array_equal(X.values.T, matrix.iloc[:, 9:])
    assert list(X.gene.values) == list(X.gene_name.values) == list(matrix.gene_name)
