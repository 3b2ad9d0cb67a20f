"""Carriers and homozygotes of the minor allele as items."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from bed_reader import to_bed
from click.testing import CliRunner

import bigpen as bp
from bigpen.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*missing cell")
OPTIONS = {"threshold": "genotypes", "max_order": 2, "max_terms": 6}
TERM = "carrier.rs0(T) * hom.rs1(T)"


def cohort(seed, n=500):
    """Copies of the minor allele T, with missing calls, and an outcome."""
    rng = np.random.default_rng(seed)
    copies = rng.binomial(2, 0.38, (n, 6)).astype(float)
    copies[rng.random(copies.shape) < 0.05] = np.nan
    y = 3.0 * ((copies[:, 0] > 0) & (copies[:, 1] == 2)) + (copies[:, 2] > 0) + (copies[:, 2] > 1)
    return copies, y + 0.1 * rng.standard_normal(n)


def plink(path, copies, counts_major):
    """Write and read a set in which some variants count their major allele C."""
    swapped = np.isin(np.arange(6), counts_major)
    properties = {
        "iid": [f"s{k}" for k in range(len(copies))],
        "sid": [f"rs{k}" for k in range(6)],
        "chromosome": ["1"] * 6,
        "bp_position": np.arange(1, 7),
        "allele_1": np.where(swapped, "C", "T"),
        "allele_2": np.where(swapped, "T", "C"),
    }
    to_bed(path, np.where(swapped, 2 - copies, copies), properties)
    return bp.read(path)


def by_hand(copies):
    return pd.DataFrame(
        {
            f"{kind}.rs{k}(T)": copies[:, k] >= least
            for k in range(6)
            for kind, least in [("carrier", 1), ("hom", 2)]
        }
    )


def test_fit_and_predict_equal_those_of_items_made_by_hand(tmp_path):
    (copies, y), new = cohort(0), cohort(1, n=101)[0]
    expected = bp.interactions(by_hand(copies), bp.Linear(y), max_order=2, max_terms=6)
    fit = bp.interactions(plink(tmp_path / "a.bed", copies, [1, 2]), bp.Linear(y), **OPTIONS)
    assert set(fit.coef().index[:3]) == {TERM, "carrier.rs2(T)", "hom.rs2(T)"}
    pd.testing.assert_series_equal(fit.coef(), expected.coef())
    assert "not the counted one in 2 of 6" in repr(fit)

    fit.save(tmp_path / "fit.zarr")
    fit = bp.load(tmp_path / "fit.zarr")
    new[:60, 1] = 2  # the minor allele is that of the fit, even where it is now the commoner
    link = expected.predict(by_hand(new)).values
    np.testing.assert_allclose(fit.predict(plink(tmp_path / "b.bed", new, [1, 2])), link)
    with pytest.warns(bp.DataWarning, match="counts the other allele"):
        np.testing.assert_allclose(
            fit.predict(plink(tmp_path / "c.bed", new, [0, 1])[:, ::-1]), link
        )


def test_dosages_sparse_matrices_and_the_device(gpu):
    copies, y = cohort(0)
    copies[:, 1] = 2 - copies[:, 1]
    expected = bp.interactions(copies, bp.Linear(y), **OPTIONS).coef()
    assert expected.index[0] == "carrier.0 * hom.1(other)"
    dosages = np.clip(copies + np.random.default_rng(0).uniform(-0.4, 0.4, copies.shape), 0, 2)
    for X in dosages, sp.csr_array(copies):
        pd.testing.assert_series_equal(bp.interactions(X, bp.Linear(y), **OPTIONS).coef(), expected)
    with gpu():
        found = bp.interactions(copies, bp.Linear(y), **OPTIONS).coef()
    pd.testing.assert_series_equal(found, expected, atol=1e-6)


def test_other_values_are_refused():
    copies, y = cohort(0)
    copies[3, 4] = -9
    with pytest.raises(bp.InputError, match="from 0 to 2, but '4'"):
        bp.interactions(copies, bp.Linear(y), **OPTIONS)
    with pytest.raises(bp.InputError, match="\"genotypes\" or None, not 'minor'"):
        bp.interactions(copies, bp.Linear(y), threshold="minor")


def test_discovery_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    copies, y = cohort(0)
    plink(tmp_path / "x.bed", copies, [1])
    pd.DataFrame({"y": y}).rename(index="s{}".format).to_csv("s.csv")
    command = "interactions x.bed --samples s.csv --linear y --threshold genotypes --runs 4 "
    command += "--max-terms 4 --out out"
    assert CliRunner().invoke(main, command.split(), catch_exceptions=False).exit_code == 0
    assert pd.read_csv("out/selected.csv", index_col="term").test_interaction_p[TERM] < 0.01
