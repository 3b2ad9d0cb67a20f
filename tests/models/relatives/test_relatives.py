import shutil
import subprocess

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from bed_reader import to_bed

import bigpen as bp
from bigpen.cli import main
from tests.oracles import write_bed
from tests.populations import child_of, drifted, labelled


def king(calls):
    """The between-family estimator, from matrix products of indicators."""
    none, het, two = ((calls == copies) * 1.0 for copies in range(3))
    hets, opposite = het @ (none + het + two).T, none @ two.T + two @ none.T
    fewer = np.minimum(hets, hets.T)
    return (het @ het.T - 2 * opposite) / (2 * fewer) + 0.5 - (hets + hets.T) / (4 * fewer)


def check(result, calls, least):
    expected, data = king(calls), result.dataset
    first, second = np.nonzero(np.triu(expected >= least, 1))
    assert len(first) and data["first"].values.tolist() == first.tolist()
    assert data["second"].values.tolist() == second.tolist()
    np.testing.assert_allclose(data.kinship, expected[first, second], atol=1e-12)
    gaps = abs(calls[first] - calls[second])
    np.testing.assert_allclose(data.ibs0, (gaps == 2).sum(axis=1) / (gaps >= 0).sum(axis=1))


@pytest.fixture(scope="module")
def calls():
    """Samples 0 and 3 are the parents of 50 and 69, and 60 is 10 again."""
    calls, rng = drifted(70, 6003, missing=0.05), np.random.default_rng(1)
    calls[50], calls[69] = child_of(calls[[0, 3]], rng), child_of(calls[[0, 3]], rng)
    calls[60] = calls[10]
    return calls


@pytest.mark.parametrize("form", ["floats", "sparse", "chunks", "packed"])
@pytest.mark.parametrize("least", [-1, -0.0123])
def test_kinship_is_kings(form, least, calls, tmp_path, monkeypatch):
    monkeypatch.setattr("bigpen.models.relatives.fit._PACKED_CELLS", 1e9 * (form != "packed"))
    X = {
        "floats": lambda: calls,
        "sparse": lambda: sp.csc_array(calls),
        "chunks": lambda: da.from_array(calls, (33, 1999)),
        "packed": lambda: write_bed(tmp_path / "g.bed", calls),
    }[form]()
    check(bp.relatives(X, least), calls, least)


def test_bands_and_tiles_meet_each_pair_once(calls, monkeypatch):
    monkeypatch.setattr("bigpen.engine.passes.kinship._sizes", lambda *_: (20, 8))
    check(bp.relatives(calls, -1), calls, -1)


@pytest.mark.filterwarnings("ignore:Chains of related pairs")
def test_a_small_budget_takes_more_reads(tmp_path):
    calls = drifted(500, 2000)
    X = write_bed(tmp_path / "g.bed", calls)
    with bp.set_options(memory="1.5MB"):
        result = bp.relatives(X)
        with pytest.raises(bp.InputError, match="outgrow"):
            bp.relatives(X, -1)
    check(result, calls, 0.0442)
    assert result.passes > 2


def test_on_a_device(calls, gpu, monkeypatch):
    monkeypatch.setattr("bigpen.models.relatives.fit._PACKED_CELLS", 0)
    monkeypatch.setattr("bigpen.engine.passes.kinship._TILE", 32)
    with gpu():
        check(bp.relatives(calls[:, :999], -0.0123), calls[:, :999], -0.0123)


def test_on_workers(calls, cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("bigpen.engine.passes.kinship._sizes", lambda *_: (30, 16))
    with cluster():
        check(bp.relatives(write_bed(tmp_path / "g.bed", calls), -0.0123), calls, -0.0123)


def test_families_keep_relatives_in_one_fold(calls):
    X = labelled(np.nan_to_num(calls))
    kin = bp.relatives(labelled(calls), 0.1)
    groups = kin.families().to_series().groupby(kin.families().values).groups.values()
    assert [list(g) for g in groups if len(g) > 1] == [["s0", "s3", "s50", "s69"], ["s10", "s60"]]
    assert X.sample[~kin.unrelated()].values.tolist() == ["s50", "s60", "s69"]
    assert "1 identical, 5 first-degree" in repr(kin)
    options = {"cv_groups": kin.families(), "n_lambdas": 2}
    with pytest.raises(bp.InputError, match="splits 2 groups"):
        bp.regress(X[::-1, :9], bp.Linear(np.arange(70.0)), cv=np.arange(70) // 35, **options)


def test_uncertain_dosages_and_sex_chromosomes_do_not_count(calls):
    blur = np.random.default_rng(0).choice([0, 0.1, 0.3], calls.shape)
    dosages = np.where(calls == 2, 2 - blur, calls + blur).astype(np.float32)
    result = bp.relatives(labelled(dosages, ["1", "chrX", "2"]), -1)
    check(result, np.where(blur > 0.1, np.nan, calls)[:, np.arange(6003) % 3 != 1], -1)
    assert "2,001 variants on X" in repr(result) and "further than 0.1" in repr(result)
    assert bp.relatives(labelled(calls, ["23", "29"])).dataset.attrs["variants"] == 6003


def test_what_is_refused_or_doubted(calls):
    with pytest.raises(bp.InputError, match="counts of alleles"):
        bp.relatives(calls + 1)
    with pytest.raises(bp.InputError, match="autosomes"):
        bp.relatives(labelled(calls, "X"))
    with pytest.raises(bp.InputError, match="min_kinship"):
        bp.relatives(calls, 3)
    with pytest.warns(bp.DataWarning, match="in one family"):
        bp.relatives(calls[:, :50])
    with pytest.warns(bp.DataWarning, match="inbred"), pytest.warns(match="70 samples without"):
        assert bp.relatives(2.0 * (calls > 1)).table().empty


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")
def test_kinship_is_plinks(calls, tmp_path):
    chromosomes = np.repeat(["1", "X", "Y", "XY", "MT"], [5003, 250, 250, 250, 250])
    to_bed(tmp_path / "g.bed", calls, {"chromosome": chromosomes, "sex": [1] * 70})
    command = "plink2 --bfile g --make-king-table --memory 700 --threads 1"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    theirs = pd.read_csv(tmp_path / "plink2.kin0", sep="\t", index_col=["IID2", "IID1"])
    ours = bp.relatives(bp.read(tmp_path / "g.bed"), -1).table().set_index(["sample_1", "sample_2"])
    np.testing.assert_allclose(ours.loc[theirs.index], theirs[["KINSHIP", "IBS0"]], atol=1e-6)


@pytest.mark.parametrize(("people", "pairs"), [(70, 6), (9, 0)])
def test_the_command(people, pairs, calls, tmp_path):
    write_bed(tmp_path / "g.bed", calls[:people])
    words = f"relatives {tmp_path}/g.bed --min-kinship 0.1 --min-maf 0.1 --out {tmp_path}/kin"
    main(words.split(), standalone_mode=False)
    kin = bp.load(tmp_path / "kin/fit.zarr")
    assert len(kin.table()) == len(pd.read_csv(tmp_path / "kin/related_pairs.csv")) == pairs
    X = bp.read(tmp_path / "g.bed", samples=tmp_path / "kin/family_labels.csv")
    assert X.family.values.tolist() == kin.families().values.tolist()
    assert "Related pairs" in (tmp_path / "kin/report.html").read_text()
