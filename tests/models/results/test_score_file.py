"""What a fit on genotypes gives out: the score file, and the plots of the score."""

import gzip
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bigpen as bp
from bigpen.cli.common import write_result
from tests.genotype_files import Cohort, cohort, trait
from tests.savings import unpainted

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
needs_plink2 = pytest.mark.skipif(not shutil.which("plink2"), reason="needs plink2")

PEOPLE = cohort(200, ("chr1", "chr2", "chr10"))
Y = trait(PEOPLE.calls)
AGE = pd.Series(np.arange(200) % 30, Y.index, name="age")
QUICK = {"n_lambdas": 5, "lambda_ratio": 0.05}


@pytest.fixture(scope="module")
def fit():
    return bp.regress(PEOPLE.array(), bp.Linear(Y + AGE), covariates=AGE, cv=3, **QUICK)


@pytest.mark.parametrize("name", ["score.txt", "score.txt.gz"])
def test_the_file(fit, tmp_path, name):
    at = fit.path.lambda_.values[1]
    fit.write_score(tmp_path / name, at=at)
    table = pd.read_table(tmp_path / name, comment="#", float_precision="round_trip")
    selected = fit.selected(at).loc[table.rsID]
    expected = {
        "rsID": list(selected.index),
        "chr_name": [int(name[3:]) for name in selected.chromosome],
        "chr_position": list(selected.position),
        "effect_allele": list(selected.counted_allele),
        "other_allele": list(selected.other_allele),
        "effect_weight": list(selected.coef),
    }
    assert list(table.to_dict("list").items()) == list(expected.items())
    assert 0 < len(table) == len(fit.selected(at))


@unpainted
def test_other_features_have_no_score(fit, tmp_path):
    other = bp.regress(PEOPLE.calls, bp.Linear(Y), cv=None, **QUICK)
    with pytest.raises(bp.InputError, match="on genotypes"):
        other.write_score(tmp_path / "score.txt")
    write_result(fit, tmp_path)
    assert f"#variants_number={len(fit.selected())}\n" in (tmp_path / "score.txt").read_text()
    write_result(other, tmp_path, overwrite=True)
    assert not (tmp_path / "score.txt").exists()


def assert_plink2_agrees(fit, bed, covariates, modifier):
    """On the file, and on a copy in which every other variant counts its other allele."""
    X, score = bp.read(bed), bed.with_name("score.txt")
    fit.write_score(score)
    calls = X.to_pandas().astype(float)
    names = ["chromosome", "position", "counted_allele", "other_allele"]
    variants = pd.DataFrame({name: X[name].values for name in names}, calls.columns)
    calls.iloc[:, ::2] = 2 - calls.iloc[:, ::2]
    variants.iloc[::2, 2:] = variants.iloc[::2, [3, 2]].to_numpy()
    for file in bed, Cohort(calls, variants).bed(bed.with_name("swapped")):
        stem = file.with_suffix("")
        command = ["plink2", "--bfile", stem, "--out", stem, "--threads", "1", "--memory", "700"]
        command += ["--score", score, "1", "4", "6", *modifier, "cols=+scoresums"]
        subprocess.run(command, check=True, capture_output=True)
        theirs = pd.read_table(stem.with_suffix(".sscore")).SCORE1_SUM.to_numpy()
        ours = fit.predict(bp.read(file), covariates=covariates).values
        # plink2 prints six digits.
        assert np.ptp(ours - theirs) < 2e-5 * abs(theirs).max()
        assert np.ptp(ours) > 0.1


@needs_plink2
@pytest.mark.parametrize("modifier", [[], ["header"]])
def test_plink2_gives_the_genetic_part(fit, tmp_path, modifier):
    assert_plink2_agrees(fit, PEOPLE.bed(tmp_path / "people"), 0 * AGE, modifier)


@needs_plink2
def test_plink2_on_penncath(real_data, tmp_path):
    for file in (real_data / "penncath").glob("penncath_lite.*.gz"):
        (tmp_path / file.stem).write_bytes(gzip.decompress(file.read_bytes()))
    X = bp.read(
        bed := tmp_path / "penncath_lite.bed", samples=real_data / "penncath/penncath_clinical.csv"
    )
    fit = bp.regress(
        X, bp.Logistic("CAD"), covariates="age", cv=None, n_lambdas=4, lambda_ratio=0.4
    )
    assert_plink2_agrees(fit, bed, {"age": np.zeros(len(X))}, ["header"])


def drawn(fit, kind):
    return fit.plot(kind, ax=Figure().subplots())


def test_the_genome_plot(fit):
    ax = drawn(fit, "genome")
    x, weights = ax.collections[1].get_offsets().T
    assert np.all(np.diff(x) > 0)
    np.testing.assert_array_equal(weights, fit.coef()[fit.coef() != 0])
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["1", "2", "10"]


def test_deciles_are_of_held_out_samples():
    X, held = PEOPLE.array(), np.arange(200) % 2 == 0
    fit = bp.regress(X, bp.Linear(Y), validation=held, **QUICK)
    expected = Y[held].groupby(pd.qcut(fit.predict(X[held]).values, 10, labels=False)).mean()
    np.testing.assert_allclose(
        drawn(fit, "deciles").containers[0][0].get_ydata().tolist(), expected
    )


def test_deciles_leave_the_covariates_out():
    age = AGE.where(np.arange(200) % 2 == 0, 29 - AGE)
    y = (10 * age + Y).rename("y")
    fit = bp.regress(PEOPLE.array(), bp.Linear(y), covariates=age, cv=3, **QUICK)
    means = drawn(fit, "deciles").containers[0][0].get_ydata().astype(float)
    by_age = y.groupby(pd.qcut(age, 10, labels=False)).mean()
    assert np.ptp(means) < 0.5 * np.ptp(by_age)


@pytest.mark.parametrize(
    "outcome",
    [
        bp.Logistic(Y.median() < Y),
        bp.Poisson(np.exp((Y - Y.mean()) / Y.std()).round(), offset=AGE / 100),
        bp.Cox(np.exp(-Y / Y.std()), AGE % 3 > 0),
    ],
)
def test_deciles_of_each_family(outcome):
    fit = bp.regress(PEOPLE.array(), outcome, cv=3, **QUICK)
    rates = drawn(fit, "deciles").containers[0][0].get_ydata().astype(float)
    assert rates[-3:].mean() > 2 * rates[:3].mean() >= 0
