"""One small study, in every form that it may be saved in, gives one fit."""

import gzip
import tempfile
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pgenlib
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
import zarr
from bed_reader import to_bed
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import bigpen as bp
from bigpen.cli import main
from tests.savings import unpainted

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")

PATH = {"lambdas": [0.3, 0.1], "cv": None, "tol": 1e-7}


def study(seed):
    rng = np.random.default_rng(seed)
    calls = pd.DataFrame(rng.integers(0, 3, (24, 4)), [f"s{i:02}" for i in range(24)], [*"ABCD"])
    calls.iloc[:, 3] = calls.iloc[:, 3].clip(1)  # a list of mutations then has every sample
    y = (calls @ [1, -1, 0, 0.5] + rng.normal(size=24)).round(3)
    return calls, pd.DataFrame({"y": y, "arm": ["u", "v"] * 12})


def text(content, name="m.txt"):
    def write(calls, folder):
        (folder / name).write_bytes(content(calls).encode())
        return folder / name

    return write


def tabs(frame, **keywords):
    return frame.to_csv(sep="\t", **keywords)


def raw(calls):
    leading = {"FID": calls.index, "IID": calls.index, "PAT": 0, "MAT": 0, "SEX": 1, "PHENOTYPE": 9}
    return tabs(pd.DataFrame(leading, calls.index).join(calls), index=False)


def traw(calls):
    leading = {"CHR": 1, "SNP": [*calls], "(C)M": 0, "POS": 5, "COUNTED": "A", "ALT": "G"}
    return tabs(pd.DataFrame(leading, calls.columns).join(calls.T.add_prefix("0_")), index=False)


def mutations(calls):
    rows = (f"{sample},{gene}\n" * count for (sample, gene), count in calls.stack().items())
    return "sample,gene\n" + "".join(rows)


def gzipped(calls, folder):
    (folder / "m").write_bytes(gzip.compress(calls.T.to_csv(sep=";").encode("utf-16")))
    return folder / "m"


def parquet(calls, folder):
    calls.to_parquet(folder / "m")
    return folder / "m"


def anndata_file(calls, folder):
    anndata.AnnData(calls.astype("f4")).write_h5ad(folder / "m.h5ad")
    return folder / "m.h5ad"


def store(calls, folder):
    bp.convert(xr.DataArray(calls, dims=("sample", "feature")), folder / "m")
    return folder / "m"


def xarray_store(calls, folder):
    xr.DataArray(calls, dims=("sample", "feature"), name="X").to_zarr(folder / "m", zarr_format=2)
    return folder / "m"


def count_files(calls, folder):
    for sample, counts in calls.iterrows():
        (folder / f"{sample}.txt").write_text(tabs(counts, header=False))
    return folder


def matrix_market(calls, folder):
    scipy.io.mmwrite(folder / "matrix.mtx", scipy.sparse.coo_matrix(calls.T))
    (folder / "barcodes.tsv").write_text("\n".join(calls.index))
    (folder / "genes.tsv").write_text("\n".join(calls.columns))
    return folder


def hdf5(matrix, samples, features):
    def write(calls, folder):
        with h5py.File(folder / "m", "w") as file:
            for part in "data", "indices", "indptr":
                file[f"{matrix}/{part}"] = getattr(scipy.sparse.csr_matrix(calls), part)
            file[samples], file[features] = np.array(calls.index, "S"), np.array([*calls], "S")
        return folder / "m"

    return write


def bed(calls, folder):
    to_bed(
        folder / "m.bed",
        calls.to_numpy(float, copy=True),
        {"iid": calls.index, "sid": calls.columns},
    )
    return folder / "m.bed"


def pgen(calls, folder):
    with pgenlib.PgenWriter(bytes(folder / "m.pgen"), *calls.shape, False) as out:
        out.append_biallelic_batch(np.ascontiguousarray(calls.T, np.int8))
    (folder / "m.psam").write_text("\n".join(["#IID", *calls.index]))
    (folder / "m.pvar").write_text("".join(f"1 {name} 0 5 A G\n" for name in calls))
    return folder / "m.pgen"


def vcf_zarr(calls, folder):
    group = zarr.open_group(folder / "m", mode="w")
    group["call_genotype"] = np.int8([[0, 0], [0, 1], [1, 1]])[calls.T]
    group["variant_contig"], group["variant_position"] = np.zeros(4, int), np.arange(4)
    texts = {"sample_id": [*calls.index], "variant_id": [*calls], "contig_id": ["1"]}
    for name, cells in (texts | {"variant_allele": [["A", "G"]] * 4}).items():
        group.create_array(name, data=np.array(cells, "T"))
    return folder / "m"


GEO = "!series_matrix_table_begin\n{}!series_matrix_table_end\n"
MATRICES = {
    "samples in rows": text(pd.DataFrame.to_csv),
    "features in rows": text(lambda calls: tabs(calls.T, index_label=False)),
    "gct": text(lambda c: "#1.3\n4\t24\t0\t0\n" + tabs(c.T, index_label="id")),
    "geo": text(lambda calls: GEO.format(tabs(calls.T, index_label="ID_REF"))),
    "raw": text(raw),
    "traw": text(traw),
    "mutations": text(mutations),
    "10x hdf5": hdf5("matrix", "matrix/barcodes", "matrix/features/id"),
    "biom": hdf5("sample/matrix", "sample/ids", "observation/ids"),
} | {
    write.__name__: write
    for write in (
        gzipped,
        parquet,
        anndata_file,
        store,
        xarray_store,
        count_files,
        matrix_market,
        bed,
        pgen,
        vcf_zarr,
    )
}
TABLES = {
    "csv": pd.DataFrame.to_csv,
    "decimal commas": lambda table: table.to_csv(sep=";", decimal=",", index_label="id"),
    "row numbers beside IDs": lambda table: table.reset_index(names="patient").to_csv(),
    "plink": lambda table: tabs(table.set_index([table.index] * 2), index_label=["FID", "IID"]),
    "without IDs": lambda table: table.reset_index(drop=True).to_csv(),
}


def assert_same_fit(fit, calls, table):
    expected = bp.regress(
        calls.to_numpy(float),
        bp.Linear(table.y.to_numpy()),
        covariates={"arm": table.arm.to_numpy()},
        **PATH,
    )
    assert list(fit.dataset.feature.values) == list(calls)
    assert np.count_nonzero(expected.coef())
    np.testing.assert_allclose(fit.coef(), expected.coef(), atol=1e-5)


@pytest.mark.parametrize("form", MATRICES)
@settings(derandomize=True, database=None, deadline=None, max_examples=4)
@given(st.integers(0, 99), st.sampled_from([*TABLES]), st.permutations(range(24)))
def test_every_form_gives_one_fit_or_names_the_cause(form, seed, table_form, order):
    calls, table = study(seed)
    with tempfile.TemporaryDirectory() as name:
        samples, folder = Path(name) / "samples.txt", Path(name) / "matrix"
        samples.write_text(TABLES[table_form](table.iloc[order]))
        folder.mkdir()
        path = MATRICES[form](calls, folder)
        if table_form == "without IDs":
            with pytest.raises(bp.InputError, match=r"No column of .*samples\.txt has the .*IDs"):
                bp.read(path, samples=samples)
        else:
            X = bp.read(path, samples=samples)
            assert_same_fit(bp.regress(X, bp.Linear("y"), covariates=["arm"], **PATH), calls, table)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ("id y arm A B C D", ""),
        ("id y arm A B C D", "--samples all.csv"),
        ("arm A B id C D y", "--orientation samples-in-rows"),
        ("y A B arm C D", ""),
        ("A B C D y arm id", ""),
        ("id A B C D y arm site", "--samples all.csv --where site=1"),
        ("id A B C D y arm site", "--where site=1"),
    ],
)
@unpainted
def test_one_table_of_outcome_and_genes(tmp_path, monkeypatch, columns, options):
    monkeypatch.chdir(tmp_path)
    calls, table = study(0)
    whole = calls.join(table).assign(id=calls.index, site=1)
    whole[columns.split()].to_csv("all.csv", index=False)
    line = f"regress all.csv {options} --linear y --covariates arm --lambdas 0.3 0.1 --cv none"
    result = CliRunner().invoke(main, f"{line} --tol 1e-7 --out out".split())
    assert result.exit_code == 0, result.output
    assert_same_fit(bp.load("out/fit.zarr"), calls, table)


def test_a_first_gene_of_distinct_counts_is_no_id(write):
    X = bp.read(write("G1,id,height\n7,a,0.5\n3,b,1\n"), orientation="samples-in-rows")
    assert X.to_pandas().G1.to_dict() == {"a": 7, "b": 3}


def test_clinical_columns_tell_the_orientation(write):
    with pytest.warns(bp.DataWarning, match="samples in rows, since it has the columns 'time'"):
        X = bp.read(write("status,time,G1\nDead,5,0.5\nAlive,7,1\nDead,6,2\nDead,8,2\n"))
    assert (list(X.feature.values), X.status.values[1]) == (["time", "G1"], "Alive")


@unpainted
def test_plink_cases_need_no_positive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calls, table = study(0)
    is_case = table.y > table.y.median()
    calls.to_csv("m.csv")
    (is_case + 1).rename("ill").to_csv("y.txt", index_label="IID")
    line = "regress m.csv --samples y.txt --logistic ill --lambdas 0.05 --cv none --out out"
    assert CliRunner().invoke(main, line.split(), catch_exceptions=False).exit_code == 0
    expected = bp.regress(calls, bp.Logistic(is_case), lambdas=[0.05], cv=None)
    np.testing.assert_allclose(bp.load("out/fit.zarr").coef(), expected.coef(), atol=1e-6)
