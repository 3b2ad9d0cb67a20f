"""What a fit on genotypes gives out: the score file, and the plots of the score."""

import gzip
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bigpen as bp
from bigpen.cli import main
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


def read_score(file):
    lines = file.read_text().splitlines()
    header = dict(line[1:].split("=") for line in lines if line[0] == "#" and line[1] != "#")
    return header, pd.read_table(file, comment="#", dtype={"chr_name": str})


def fit_of(people, X=None):
    X = people.array() if X is None else X
    return bp.regress(X, bp.Linear(trait(people.calls)), cv=None, lambdas=[1e-4])


def test_the_header(fit, tmp_path):
    keys = "pgs_id", "pgs_name", "trait_reported", "genome_build"
    fit.write_score(file := tmp_path / "score.txt")
    assert all(map(read_score(file)[0].get, keys)) and read_score(file)[0]["genome_build"] == "NR"
    fit.write_score(file, build="hg19", name="my/score\n2")
    header = read_score(file)[0]
    assert [header[key] for key in keys if key != "trait_reported"] == [
        "my_score_2",
        "my/score_2",
        "GRCh37",
    ]


@unpainted
def test_the_flags(tmp_path):
    Y.to_csv(tmp_path / "y.csv", index_label="id")
    words = ["regress", PEOPLE.bed(tmp_path / "g"), "--samples", tmp_path / "y.csv", "--out"]
    words += [tmp_path / "out", "--build", "GRCh38", "--score-name", "s"]
    main(
        [*map(str, words), *["--linear", "y", "--cv", "none", "--lambdas", "0.1"]],
        standalone_mode=False,
    )
    header = read_score(tmp_path / "out/score.txt")[0]
    assert (header["genome_build"], header["pgs_id"]) == ("GRCh38", "s")


def test_the_codes_of_chromosomes(tmp_path, recwarn):
    codes = ["22", "23", "24", "25", "26"]
    fit, file = fit_of(cohort(60, codes, each=1, missing=0)), tmp_path / "score.txt"
    recwarn.clear()
    fit.write_score(file, build="ARS-UCD1.2")
    fit_of(cohort(60, [*codes, "29"], each=1, missing=0)).write_score(tmp_path / "cattle.txt")
    assert list(read_score(file)[1].chr_name) == codes and not recwarn.list
    with pytest.warns(bp.DataWarning, match="written as autosomes.*build="):
        fit.write_score(file)
    np.testing.assert_allclose(read_score(file)[1].effect_weight, fit.coef())
    with pytest.warns(bp.DataWarning, match="among males only"):
        fit.write_score(file, build="GRCh38")
    assert list(read_score(file)[1].chr_name) == ["22", "X", "Y", "XY", "MT"]
    np.testing.assert_allclose(read_score(file)[1].effect_weight / fit.coef(), [1, 1, 2, 1, 2])


def plink2_scores(bed, *options):
    stem = bed.with_suffix("")
    command = ["plink2", "--bfile", stem, "--out", stem, "--threads", "1", "--memory", "700"]
    subprocess.run([*command, *options, "cols=+scoresums"], check=True, capture_output=True)
    return pd.read_table(stem.with_suffix(".sscore")).SCORE1_SUM.to_numpy()


@needs_plink2
@pytest.mark.parametrize("names", [("1", "X", "Y", "XY", "MT"), ("1", "23", "24", "25", "26")])
def test_plink2_on_every_kind_of_chromosome(tmp_path, names):
    people, is_male = cohort(100, names, each=2, missing=0), np.arange(100) < 60
    haploid = 2.0 * (people.calls > people.calls.mean())
    people.calls.iloc[:60, 2:6], people.calls.iloc[:, 8:] = (
        haploid.iloc[:60, 2:6],
        haploid.iloc[:, 8:],
    )
    people.calls.iloc[60:, 4:6] = np.nan
    bed, score = people.bed(tmp_path / "g"), tmp_path / "score.txt"
    rows = (
        f"f {name} 0 0 {2 - male} -9\n"
        for name, male in zip(people.calls.index, is_male, strict=True)
    )
    bed.with_suffix(".fam").write_text("".join(rows))
    fit = fit_of(people, X := bp.read(bed))
    fit.write_score(score, build="GRCh38")
    gaps = fit.predict(X).values - plink2_scores(bed, "--score", score, "1", "4", "6")
    assert len(fit.selected()) == 10 and max(np.ptp(gaps[is_male]), np.ptp(gaps[~is_male])) < 1e-3
    on_y = people.calls.iloc[:, 4:6].mean() @ fit.coef().values[4:6]
    assert gaps[-1] - gaps[0] == pytest.approx(on_y, abs=1e-3)  # as the warning says


def test_ids_that_the_file_does_not_have(tmp_path, recwarn):
    people, score = cohort(60, ["chr1"], each=3, missing=0), tmp_path / "score.txt"
    bim = (bed := people.bed(tmp_path / "g")).with_suffix(".bim")
    bim.write_text(bim.read_text().replace("rs1", "chr1:2000:A:G"))
    fit = fit_of(people, bp.read(bed))
    recwarn.clear()
    fit.write_score(score)
    assert not recwarn.list
    bim.write_text(bim.read_text().replace("chr1:2000:A:G", "."))
    fit = fit_of(people, X := bp.read(bed))
    with pytest.warns(bp.DataWarning, match="plink2 --score will skip 'chr1:2000:A:G'") as warned:
        fit.write_score(score)
    if shutil.which("plink2"):
        advice = "--set-missing-var-ids", str(warned[0].message).split("'")[-2]
        theirs = plink2_scores(bed, *advice, "--score", score, "1", "4", "6")
        assert np.ptp(fit.predict(X).values - theirs) < 1e-3


def test_an_insertion_is_not_the_deletion_at_its_place(recwarn):
    people = cohort(200, ["1"], each=3, missing=0)
    people.calls["rs2"] = np.random.default_rng(0).binomial(2, 0.3, 200)
    people.variants.loc["rs2", ["counted_allele", "other_allele"]] = "AT", "A"
    fit, variants = fit_of(people), people.variants.copy()
    variants.loc["rs2", ["counted_allele", "other_allele"]] = "A", "AT"

    def predicted(name, calls):
        new = Cohort(people.calls.assign(rs2=calls).rename(columns={"rs2": name}), variants)
        return fit.predict(new.array())

    for name in "rs2", "1:3000":
        np.testing.assert_allclose(
            predicted(name, 2 - people.calls.rs2), fit.predict(people.array())
        )
    assert not any("indel" in str(each.message) for each in recwarn)
    rare = np.arange(200) % 10 == 0
    with pytest.warns(bp.DataWarning, match=r"Check the indels '1:3000'.* 0\.95, and had 0\.3"):
        predicted("1:3000", 1.0 * rare)
    with pytest.raises(bp.InputError, match="lacks 1 of the 3"):
        predicted("rs77", 1.0 * rare)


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
        theirs = plink2_scores(file, "--score", score, "1", "4", "6", *modifier)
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
