import shutil
import subprocess

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
import xarray as xr
from click.testing import CliRunner
from scipy import stats

import bigpen as bp
from bigpen.cli import main
from bigpen.solvers.differential.centre import Slopes

pytestmark = pytest.mark.filterwarnings("ignore:Not tested:bigpen.DataWarning")
PLAIN = {"pseudocount": 0, "min_count": 0, "trend": False}


def experiment(n=12, genes=300, changed=0.3, up=0.8, seed=0, level=5.0):
    rng = np.random.default_rng(seed)
    columns = {
        "dose": rng.normal(4, 2, n),
        "arm": np.resize(["treated", "control"], n),
        "stage": np.resize(["I", "II", "III"], n),
    }
    columns["age"] = columns["dose"] * 3 + rng.normal(50, 8, n)
    slopes = (np.arange(genes) < changed * genes) * rng.normal(
        np.where(rng.random(genes) < up, 1, -1)
    )
    log2 = (
        rng.normal(level, 1.5, genes)
        + rng.normal(0, 0.4, (n, 1))
        + np.outer(columns["arm"] == "treated", slopes)
    )
    counts = rng.poisson(2**log2 * rng.gamma(rng.uniform(50, 300, genes), 0.01, log2.shape))
    coords = {name: ("sample", values) for name, values in columns.items()}
    return xr.DataArray(counts, coords | {"truth": ("feature", slopes)}, ("sample", "feature"))


def columns_of(X, names):
    table = pd.DataFrame({name: X[name].values for name in names}, index=range(len(X)))
    return pd.get_dummies(table, drop_first=True).to_numpy(float) if names else table.to_numpy()


@pytest.mark.parametrize("alpha_ratio", [0.01, 0.2])
@pytest.mark.parametrize(
    ("test", "adjust"),
    [(["arm"], []), (["dose"], ["age", "arm"]), (["dose", "age"], []), (["stage"], ["arm"])],
)
def test_l1_is_the_optimum_of_the_objective(test, adjust, alpha_ratio):
    X = experiment(genes=41)
    result = bp.differential(
        X, test, adjust=adjust, normalization="l1", alpha_ratio=alpha_ratio, min_count=0
    )
    y, variance = np.log2(X.values + 1), result.dataset.variance.values
    tested, others = columns_of(X, test), np.column_stack([np.ones(12), columns_of(X, adjust)])
    tested = tested - tested.mean(axis=0)
    norms = np.linalg.norm(tested, axis=0)

    def solve(alpha):
        beta, free, d = (
            cp.Variable((len(norms), 41)),
            cp.Variable((others.shape[1], 41)),
            cp.Variable((12, 1)),
        )
        residual = y - tested / norms @ beta - np.linalg.qr(others)[0] @ free - d @ np.ones((1, 41))
        loss = cp.sum_squares(residual @ np.diag(variance**-0.5)) / 2
        cp.Problem(cp.Minimize(loss + alpha * cp.sum(cp.norm(beta, axis=0))), [d[0] == 0]).solve(
            "SCS", eps=1e-10
        )
        return beta.value.T / norms, d.value[:, 0]

    coef, offset = solve(result.alpha)
    np.testing.assert_allclose(result.dataset.coef.values.reshape(41, -1), coef, atol=1e-6)
    gap = result.dataset.offset.values - offset  # confounders leave a common shift open
    np.testing.assert_allclose(others @ np.linalg.lstsq(others, gap)[0], gap, atol=1e-6)
    assert result.dataset.offset[0] == 0
    top = result.alpha / alpha_ratio
    assert abs(solve(1.001 * top)[0]).max() < 1e-7 < abs(solve(0.99 * top)[0]).max()


def random_slopes(seed, terms):
    rng = np.random.default_rng(seed)
    variance = rng.uniform(0.05, 0.5, 200)
    z = rng.normal(0, np.sqrt(variance)[:, None], (200, terms))
    z[:120] += rng.normal(3, 3, (120, terms))
    return Slopes(
        z - np.average(z, axis=0, weights=1 / variance), 0.5 * np.eye(terms) + 0.5, variance
    )


@pytest.mark.parametrize("terms", [1, 3])
def test_admm_alone_reaches_the_optimum(terms):
    slopes = random_slopes(0, terms)
    alpha = 0.01 * slopes.alpha_max
    exact = slopes.given(slopes.penalized_centre(alpha), alpha)
    np.testing.assert_allclose(slopes.admm(alpha, 20_000), exact, atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_robust_centre_is_the_global_minimum(seed):
    slopes = random_slopes(seed, 1)
    centres = np.append(-slopes.robust_centre(1.0)[0], np.linspace(-12, 12, 20_001))
    losses = np.minimum((slopes.z - centres) ** 2 / slopes.variance[:, None], 9).sum(axis=0)
    assert losses[0] <= losses.min() + 1e-9


def test_variances_follow_two_shrunken_reweightings():
    X = experiment(genes=60)
    y, design = np.log2(X.values + 1), np.column_stack([np.ones(12), X.dose])
    variance = np.ones(60)
    for _ in range(2):
        centred = y - np.average(y, axis=1, weights=1 / variance)[:, None]
        raw = np.linalg.lstsq(design, centred)[1] / 12
        weight = min(2 * 59 / 13 * (1 / 60 + raw.mean() ** 2 / np.sum((raw - raw.mean()) ** 2)), 1)
        variance = (1 - weight) * raw + weight * raw.mean()
    np.testing.assert_allclose(bp.differential(X, "dose", min_count=0).dataset.variance, variance)


@pytest.mark.parametrize("normalization", ["l1", "robust"])
def test_counts_cpm_and_tpm_agree(normalization):
    counts = experiment() + 1
    rates = counts / np.random.default_rng(0).uniform(300, 9000, 300)
    forms = counts, 1e6 * counts / counts.sum("feature"), 1e6 * rates / rates.sum("feature")
    results = [
        bp.differential(X, "arm", normalization=normalization, **PLAIN).dataset for X in forms
    ]
    results.append(
        bp.differential(
            np.log2(counts), "arm", normalization=normalization, log=False, trend=False
        ).dataset
    )
    for other in results[1:]:
        np.testing.assert_allclose(other.coef, results[0].coef, atol=1e-8)
        np.testing.assert_allclose(other.p, results[0].p, rtol=1e-6)


def test_fold_changes_are_least_squares_given_the_offsets():
    X = experiment() + 1
    result = bp.differential(X, "stage", adjust=["age"], reference="II", **PLAIN)
    design = sm.add_constant(np.column_stack([X.age, X.stage == "I", X.stage == "III"]))
    peer = sm.OLS(np.log2(X.values[:, 7] / result.size_factors().values), design).fit()
    line = result.table().loc[7]
    np.testing.assert_allclose(
        [line["log2_fold_change:stage[I]"], line["log2_fold_change:stage[III]"]], peer.params[2:]
    )
    # Moderation rescales a gene's standard errors and its F alike.
    assert line.F * (line["se:stage[I]"] / peer.bse[2]) ** 2 == pytest.approx(
        peer.f_test(np.eye(4)[2:]).fvalue
    )
    assert "stage: I, III against II" in repr(result)


@pytest.mark.parametrize("test", ["arm", "stage"])
@pytest.mark.parametrize("n", [6, 24])
def test_p_values_are_uniform_without_changes(n, test):
    p = np.concatenate(
        [bp.differential(experiment(n, 2000, 0, seed=s), test).table().p.dropna() for s in range(5)]
    )
    assert 0.04 < np.mean(p < 0.05) < 0.06


def test_intervals_cover_and_the_fdr_holds():
    tables = pd.concat(
        bp.differential(experiment(6, 1000, 0.3, 0.9, s, 8), "arm").table() for s in range(10)
    )
    assert 0.93 < tables.truth.between(tables.ci_low, tables.ci_high).mean() < 0.97
    assert np.mean(tables.truth[tables.fdr <= 0.05] == 0) <= 0.07


@pytest.mark.parametrize("test", [["arm"], ["arm", "dose"]])
def test_robust_holds_when_most_genes_go_up(test):
    X = experiment(30, 1000, 0.7, 0.95, level=8)
    bias = {}
    for way in "robust", "l1":
        changes = bp.differential(X, test, normalization=way).dataset.log2_fold_change.values
        bias[way] = abs(np.nanmedian(changes.reshape(1000, -1)[:, 0] - X.truth.values))
    assert bias["robust"] < 0.02 < 0.1 < bias["l1"]


def test_two_like_modes_warn():
    X = experiment(changed=0, level=8)
    with pytest.warns(bp.DataWarning, match="ambiguous"):
        bp.differential(X * np.where(np.outer(X.arm == "treated", np.arange(300) % 2), 4, 1), "arm")


@pytest.fixture(scope="module")
def thin():
    X = experiment(40, level=4).astype(float)
    X[:, 200:] *= np.random.default_rng(0).random((40, 100)) < 0.03
    X[3, 5] = np.nan
    return X


HOLDERS = [np.asarray, sp.csc_array, lambda X: da.from_array(X, (15, 100))]


@pytest.mark.parametrize("holder", HOLDERS)
def test_on_the_device(gpu, thin, holder):
    expected = bp.differential(thin, "arm").table().drop(columns="truth")
    with gpu():
        table = bp.differential(holder(thin.values), thin.arm.values).table()
    pd.testing.assert_frame_equal(table, expected, rtol=1e-6)


def test_six_passes_of_a_store_also_on_a_cluster(thin, tmp_path, cluster):
    X = bp.convert(thin, tmp_path / "x.zarr")
    with cluster():
        pd.testing.assert_frame_equal(
            bp.differential(X, "arm").table(), bp.differential(thin, "arm").table(), rtol=1e-6
        )
    X = bp.convert(experiment(400, 3000), tmp_path / "large.zarr")
    with bp.set_options(memory="10MB"):
        assert 4 < bp.differential(X, "arm").passes <= 6


def test_genes_that_are_not_tested_are_counted(thin):
    with pytest.warns(bp.DataWarning) as caught:
        table = bp.differential(thin, "arm").table()
    low = ((thin >= 10).sum("sample") < 17).values
    low[5] = False
    assert set(table.index[table.p.isna()]) == {5, *np.flatnonzero(low)}
    assert "1 gene with missing cells" in str(caught[0].message)
    assert f"{low.sum()} of 300 genes" in str(caught[1].message)


def test_bad_input():
    X = experiment()
    X = X.assign_coords(batch=("sample", np.resize(["x", "y"], 12)))
    for matrix, options, message in [
        (
            X,
            {"adjust": ["age", "batch"]},
            r"confounded.*'arm\[treated\]' is determined by 'batch\[y\]'",
        ),
        (X, {"adjust": "arm"}, "both tested and adjusted"),
        (X[:2], {}, "Too few samples"),
        (X[::2], {}, "'arm' is constant"),
        (X - 100, {}, "negative"),
        (X, {"reference": "ctrl"}, "Did you mean 'control'"),
        (X, {"min_count": 1e9}, "Lower min_count"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            bp.differential(matrix, "arm", **options)


@pytest.mark.parametrize("test", ["arm", "stage"])
def test_the_result_is_saved_and_reported(test, tmp_path):
    result = bp.differential(
        experiment().assign_coords(feature=[f"<i>{j}" for j in range(300)]), test
    )
    result.save(tmp_path / "fit.zarr")
    loaded = bp.load(tmp_path / "fit.zarr")
    pd.testing.assert_frame_equal(loaded.table(), result.table(), check_index_type=False)
    loaded.report(tmp_path / "report.html")
    assert "<i>" not in (tmp_path / "report.html").read_text(encoding="utf-8")


def limma(script, *arguments):
    if (
        not shutil.which("Rscript")
        or subprocess.run(
            ["Rscript", "-e", "find.package('edgeR')"], capture_output=True
        ).returncode
    ):
        pytest.skip("R with edgeR is not installed")
    subprocess.run(
        ["Rscript", "-e", f"library(edgeR); f <- commandArgs(TRUE); {script}", *arguments],
        check=True,
    )


def test_moderated_tests_match_limma(tmp_path):
    X = experiment(level=4) + 1
    result = bp.differential(X, "arm", **PLAIN)
    np.savetxt(tmp_path / "y", np.log2(X.values.T) - result.dataset.offset.values)
    script = """y <- as.matrix(read.table(f[1]))
        write(eBayes(lmFit(y, cbind(1, rep(1:0, 6))))$p.value[, 2], f[2], 1)"""
    limma(script, tmp_path / "y", tmp_path / "p")
    np.testing.assert_allclose(result.dataset.p, np.loadtxt(tmp_path / "p"), rtol=1e-5)


VOOM = """counts <- as.matrix(read.csv(f[1], row.names = 1)); design <- as.matrix(read.csv(f[2]));
y <- DGEList(counts); y <- calcNormFactors(y[filterByExpr(y, design), , keep.lib.sizes = FALSE]);
write.csv(topTable(eBayes(lmFit(voom(y, design), design)), ncol(design), Inf), f[3])""".replace(
    "\n", " "
)


def voom(X, names, folder):
    X.to_pandas().T.to_csv(folder / "counts.csv")
    pd.DataFrame(sm.add_constant(columns_of(X, names))).to_csv(folder / "design.csv", index=False)
    limma(VOOM, folder / "counts.csv", folder / "design.csv", folder / "voom.csv")
    return pd.read_csv(folder / "voom.csv", index_col=0)


def test_sex_linked_genes(real_data, tmp_path):
    X = bp.read(real_data / "pickrell/counts.csv.gz", samples=real_data / "pickrell/samples.csv")
    table, known = (
        bp.differential(X, "gender").table(),
        set(pd.read_csv(real_data / "pickrell/sex_genes.csv").gene),
    )
    called = set(table.index[table.fdr <= 0.05])
    assert len(called & known) >= 5
    assert len(called - known) <= 2
    theirs = voom(X, ["gender"], tmp_path)
    assert set(theirs.index[theirs["adj.P.Val"] <= 0.05]) & known <= called


@pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
def test_pasilla_by_one_command(real_data, tmp_path):
    counts, samples = (
        str(real_data / "pasilla" / f"pasilla_{name}")
        for name in ("gene_counts.tsv", "sample_annotation.csv")
    )
    command = [
        "differential",
        counts,
        "--samples",
        samples,
        "--test",
        "condition",
        "--adjust",
        "type",
    ]
    result = CliRunner().invoke(
        main, [*command, "--reference", "untreated", "--out", str(tmp_path / "out")]
    )
    assert "condition: treated against untreated" in result.stdout
    ours = pd.read_csv(tmp_path / "out/genes.csv", index_col=0).log2_fold_change.dropna()
    theirs = -voom(bp.read(counts, samples=samples), ["type", "condition"], tmp_path).logFC
    assert stats.pearsonr(*ours.align(theirs, join="inner")).statistic > 0.95
