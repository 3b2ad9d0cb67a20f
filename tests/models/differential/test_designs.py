"""Terms, contrasts and thresholds."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from click.testing import CliRunner
from scipy import stats

import bigpen as bp
from bigpen.cli import main
from tests.savings import unpainted

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
PLAIN = {"pseudocount": 0, "min_count": 0, "trend": False}
SAMPLES = pd.DataFrame(
    {
        "geno": np.repeat(["wt", "ko"], 12),
        "trt": np.resize(["ctl", "drug"], 24),
        "stage": np.resize(["a", "b", "c"], 24),
        "donor": np.arange(24) // 2 + 1,
        "dose": np.random.default_rng(0).uniform(1, 9, 24),
        "size": np.random.default_rng(1).lognormal(0, 0.3, 24),
    },
    pd.Index([f"s{j}" for j in range(24)], name="id"),
)


@pytest.fixture(scope="module")
def X():
    """Genes 0 to 9 respond to the drug only in the wild type, and 10 to 19 rise in stage c."""
    rng = np.random.default_rng(2)
    means = np.outer(SAMPLES["size"], rng.lognormal(6, 0.5, 200))
    means[(SAMPLES.geno == "wt") & (SAMPLES.trt == "drug"), :10] *= 8
    means[SAMPLES.stage == "c", 10:20] *= 8
    coords = {name: ("sample", column.to_numpy()) for name, column in SAMPLES.items()}
    coords |= {"sample": list(SAMPLES.index), "feature": [f"g{i}" for i in range(200)]}
    counts = rng.poisson(means * rng.gamma(30, 1 / 30, means.shape))
    return xr.DataArray(counts, coords, ("sample", "feature"))


def called(table):
    return {int(name[1:]) for name in table.index[table.fdr <= 0.001]}


@pytest.mark.parametrize(
    ("test", "adjust"),
    [
        ("geno:trt", ["geno", "trt"]),
        ("geno:trt", "geno"),
        ("stage:dose", "stage + dose"),
        ("trt", "C(donor)"),
        ("np.log(dose)", "geno*trt"),
        ("geno:trt", ["geno", "trt", "C(donor)"]),  # donors within genotypes
    ],
)
def test_terms_match_statsmodels(X, test, adjust):
    result = bp.differential(X, test, adjust=adjust, size_factors="size", **PLAIN)
    data = SAMPLES.assign(y=np.log2(X.values[:, 3] / SAMPLES["size"]))
    reduced = "y ~ " + (adjust if isinstance(adjust, str) else " + ".join(adjust))
    full = smf.ols(f"{reduced} + {test}", data).fit()
    line, terms = result.dataset.isel(feature=3), result.dataset.term.values
    theirs = full.params.rename(lambda name: name.replace("[T.", "["))
    np.testing.assert_allclose(line.log2_fold_change, theirs[terms].squeeze())
    # Moderation rescales a gene's standard errors and its F alike.
    scale = np.ravel(line.se)[0] / full.bse.set_axis(theirs.index)[terms[0]]
    statistic = line.statistic ** (2 if len(terms) == 1 else 1) * scale**2
    assert statistic == pytest.approx(full.compare_f_test(smf.ols(reduced, data).fit())[0])


def test_terms_name_columns_of_one_table(X):
    table = pd.concat([X.to_pandas(), SAMPLES[["trt", "donor"]]], axis=1)
    with pytest.warns(bp.DataWarning, match="fitted as one slope"):
        bp.differential(table, "trt", adjust="donor")
    found = bp.differential(table, "trt", adjust="C(donor)")
    assert not [text for text in found.dataset.attrs["warnings"] if "donor" in text]
    assert found.dataset.attrs["adjusted"] == [f"donor[{k}]" for k in range(2, 13)]
    np.testing.assert_allclose(
        found.dataset.p, bp.differential(X, "trt", adjust="C(donor)").dataset.p
    )
    odd = table.drop(columns="donor").rename(columns={"trt": "g1-high"})
    assert bp.differential(odd, "g1-high").dataset.sizes["feature"] == 200


def test_an_interaction_without_its_main_effects_warns(X):
    with pytest.warns(bp.DataWarning, match="without its main effects"):
        assert bp.differential(X, "geno:trt").dataset.sizes["term"] == 3


def test_a_contrast_equals_a_fit_with_that_reference(X):
    result = bp.differential(X, "stage", size_factors="size")
    table = result.table(contrast=("c", "b"))
    assert called(table) == set(range(10, 20))
    assert not called(result.table(contrast=("b", "a")))
    other = bp.differential(X, "stage", reference="b", size_factors="size")
    pd.testing.assert_frame_equal(table, other.table("stage[c]"))
    pd.testing.assert_frame_equal(table, result.table({"stage[c]": 1, "stage[b]": -1}))
    np.testing.assert_allclose(result.table(("stage", "b", "c")).t, -table.t)


def test_a_threshold_is_tested_and_not_only_applied(X):
    result = bp.differential(X, "stage", size_factors="size")
    assert called(result.table(("c", "a"), min_lfc=1.5)) == set(range(10, 20))
    assert not called(result.table(("c", "a"), min_lfc=3))


def test_bad_designs_and_contrasts(X):
    for test, adjust, message in [
        ("geno:trtt", None, "needs 'trtt'.*Did you mean 'trt'"),
        ("geno ~ trt", None, "not a sample coordinate"),
        ("geno*trt", "trt", "both tested and adjusted"),
        ("np.log(dose - 5)", None, "infinite or undefined"),
        ("nothing(dose)", None, "cannot be built"),
        ("geno", "C(donor)", "confounded"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            bp.differential(X, test, adjust=adjust)
    with pytest.raises(bp.InputError, match="No sample has the combination"):
        bp.differential(X[(X.geno == "ko") | (X.trt == "ctl")], "geno:trt", adjust="geno + trt")
    result = bp.differential(X, "stage")
    for options, message in [
        ({"contrast": ("c", "d")}, "'stage' has 'a', 'b', 'c'"),
        ({"contrast": ("c", "c")}, "with itself"),
        ({"contrast": "c"}, "not a tested term"),
        ({"contrast": ("geno", "c", "b")}, "not a tested factor"),
        ({"min_lfc": 1}, "needs one comparison"),
        ({"contrast": ("c", "b"), "min_lfc": -1}, "at least 0"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            result.table(**options)


def test_a_result_of_the_first_release_still_works(X, tmp_path):
    result = bp.differential(X, "stage", size_factors="size")
    kept = "coef variance offset mean log2_fold_change se statistic p fdr slope centre"
    old = result.dataset[kept.split()]
    old.attrs = {k: v for k, v in old.attrs.items() if k not in ("other_terms", "grouped_by")}
    old = type(result)(old)
    old.report(tmp_path / "report.html")
    pd.testing.assert_frame_equal(old.table(("c", "a")), result.table(("c", "a")))
    pd.testing.assert_series_equal(old.size_factors(), result.size_factors())
    with pytest.raises(bp.InputError, match="Fit it again"):
        old.table(("c", "b"))


@unpainted
def test_the_command_line(X, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.to_pandas().T.to_csv("x.csv")
    SAMPLES.to_csv("s.csv")
    (tmp_path / "controls.txt").write_text("".join(f"g{i}\n" for i in range(150, 200)))

    def run(options):
        line = f"differential x.csv --samples s.csv --out out --overwrite {options}"
        done = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout, pd.read_csv("out/genes.csv", index_col=0)

    printed, genes = run("--test stage --contrast c b --min-lfc 1 --controls controls.txt")
    assert "50 controls" in printed and "stage: c against b, beyond" in printed
    expected = bp.load("out/fit.zarr").table(("c", "b"), min_lfc=1)
    np.testing.assert_allclose(genes.p, expected.p)
    assert pd.read_csv("out/contrasts.csv").contrast.nunique() == 3
    options = "--reference geno=wt --size-factors size --equal-variances"
    _, genes = run(f"--test geno:trt --adjust geno trt {options}")
    assert called(genes) == set(range(10))
    np.testing.assert_allclose(genes.log2_fold_change[:10], -3, atol=0.7)


LIMMA = """library(limma); f <- commandArgs(TRUE); read <- function(k) as.matrix(read.csv(f[k]));
counts <- read(1); design <- read(2); sizes <- design[, 1]; design[, 1] <- 1;
last <- function(fit) { plain <- eBayes(fit); k <- ncol(design);
cbind(fit$coefficients[, k], plain$t[, k], plain$p.value[, k],
treat(fit, lfc = 0.2)$p.value[, k]) };
logs <- lmFit(t(log2(t(counts + 0.5) / sizes)), design);
weighted <- lmFit(voom(counts, design, lib.size = 1e7 * sizes), design);
write.csv(cbind(last(logs), last(weighted)), f[3], row.names = FALSE)""".replace("\n", " ")


def real_case(name, folder):
    """The counts, the call's design, its contrast, and limma's columns with that one last."""
    if name == "pasilla":
        files = (folder / "pasilla_gene_counts.tsv", folder / "pasilla_sample_annotation.csv")
        X = bp.read(files[0], samples=files[1]).compute()
        a, b = X.condition.values == "untreated", X["type"].values == "single-read"
        return X, {"test": "condition:type", "adjust": "condition + type"}, None, [a, b, a & b]
    X = bp.read(folder / "counts.csv.gz", samples=folder / "samples.csv").compute()
    group = np.where(X.gender.values == "male", "male", np.resize(["f1", "f2"], 69))
    return X, {"test": group}, ("male", "f2"), [group == "f1", group == "male"]


@pytest.mark.parametrize("name", ["pasilla", "pickrell"])
def test_limma_agrees_given_the_same_size_factors(name, real_data, tmp_path):
    rscript = shutil.which("Rscript")
    if not rscript or subprocess.run([rscript, "-e", "find.package('limma')"]).returncode:
        pytest.skip("R with limma is not installed")
    X, design, contrast, columns = real_case(name, real_data / name)
    X = X[:, np.mean(X.values >= 10, axis=0) > 0.4]
    sizes = X.values.sum(axis=1) / X.values.sum(axis=1).mean()
    files = [tmp_path / file for file in ("counts", "design", "limma")]
    pd.DataFrame(X.values.T).to_csv(files[0], index=False)
    pd.DataFrame(np.column_stack([sizes, *columns])).to_csv(files[1], index=False)
    subprocess.run([rscript, "-e", LIMMA, *files], check=True)
    logs, voom = pd.read_csv(files[2]).to_numpy().T.reshape(2, 4, -1)

    def ours(**options):
        result = bp.differential(X, **design, size_factors=sizes, min_count=0, **options)
        plain, beyond = (result.table(contrast, min_lfc=k).loc[X.feature.values] for k in (0, 0.2))
        return np.array([plain.log2_fold_change, plain.t, plain.p, beyond.p])

    np.testing.assert_allclose(ours(pseudocount=0.5, trend=False), logs, rtol=1e-5, atol=1e-9)
    default = ours()
    default[2:], voom[2:] = np.log(default[2:]), np.log(voom[2:])
    assert np.all(stats.pearsonr(default, voom, axis=1).statistic > 0.98)
