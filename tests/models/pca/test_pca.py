import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import bigpen as bp
from bigpen.cli import main
from tests.oracles import write_bed
from tests.populations import drifted, labelled


def exact(x, scale=None):
    """Scores and variances. By default the scale is that of genotypes."""
    mean = np.nanmean(x, axis=0)
    z = np.nan_to_num(x - mean) / (np.sqrt(mean * (1 - mean / 2)) if scale is None else scale)
    values, vectors = np.linalg.eigh(z @ z.T)
    return (vectors * np.sqrt(abs(values)))[:, ::-1], values[::-1] / (len(x) - 1)


def check(result, x, scale=None, count=2):
    scores, variances = exact(x, scale)
    ours, theirs = result.scores.values[:, :count], scores[:, :count]
    theirs = theirs * np.sign((ours * theirs).sum(axis=0))
    assert (np.linalg.norm(ours - theirs, axis=0) < 0.01 * np.linalg.norm(theirs, axis=0)).all()
    np.testing.assert_allclose(result.variance[:count], variances[:count], rtol=1e-4)
    shares = variances[:count] / variances.sum()
    np.testing.assert_allclose(result.table().share[:count], shares, rtol=1e-4)


@pytest.fixture(scope="module")
def calls():
    return drifted(200, 900, missing=0.02)


@pytest.mark.parametrize("form", ["floats", "sparse", "chunks", "packed"])
def test_components_are_those_of_an_exact_decomposition(form, calls, tmp_path, monkeypatch):
    monkeypatch.setattr("bigpen.models.pca.fit._PACKED_CELLS", 1e9 * (form != "packed"))
    X = {
        "floats": lambda: calls,
        "sparse": lambda: sp.csc_array(calls),
        "chunks": lambda: da.from_array(calls, (77, 500)),
        "packed": lambda: write_bed(tmp_path / "g.bed", calls),
    }[form]()
    result = bp.pca(X, 2)
    check(result, calls)
    assert result.passes < 10
    np.testing.assert_allclose(
        result.loadings.values.T @ result.loadings.values, np.eye(2), atol=1e-5
    )


@pytest.mark.parametrize("shape", [(12, 300), (300, 12), (45, 60)])
@pytest.mark.parametrize("standardize", [True, False])
def test_measurements_of_any_shape_and_scale(shape, standardize):
    rng = np.random.default_rng(0)
    x = 1e6 + rng.standard_normal(shape) * np.geomspace(1, 1000, shape[1])
    result = bp.pca(x, 10, standardize=standardize)
    check(result, x, x.std(axis=0) if standardize else 1, count=10)
    np.testing.assert_allclose(result.project(x), result.scores, atol=1e-6)


@pytest.mark.filterwarnings("ignore:X has .* missing cell")  # a bare array may be anything
def test_on_a_device(calls, gpu, monkeypatch):
    monkeypatch.setattr("bigpen.models.pca.fit._PACKED_CELLS", 0)
    with gpu():
        result = bp.pca(calls, 2)
        np.testing.assert_allclose(result.project(calls), result.scores, atol=1e-3)
    check(result, calls)


def test_on_workers(calls, cluster, tmp_path):
    with cluster():
        check(bp.pca(write_bed(tmp_path / "g.bed", calls), 2), calls)


def test_pruning_keeps_a_region_from_making_a_component(tmp_path):
    calls, rng = drifted(300, 1500, drift=0.02), np.random.default_rng(1)
    inversion = rng.binomial(2, 0.4, (300, 1))
    calls[:, 700:900] = np.where(rng.random((300, 200)) < 0.85, inversion, calls[:, 700:900])
    X = write_bed(tmp_path / "g.bed", calls)
    linked, pruned = bp.pca(X, 2, prune=None), bp.pca(X, 2)
    assert abs(np.corrcoef(linked.scores[:, 0], inversion[:, 0])[0, 1]) > 0.99
    assert abs(np.corrcoef(pruned.scores.T, inversion.T)[2, :2]).max() < 0.2
    r2, kept = np.corrcoef(calls.T) ** 2, []
    for j in range(1500):
        kept += [j] if (r2[j, kept[-500:]] <= 0.2).all() else []
    assert pruned.dataset.active_position.values.tolist() == kept
    with bp.set_options(memory="3MB"):
        assert bp.pca(X, 2).dataset.active_position.values.tolist() == kept


def test_projected_people_fall_on_their_populations():
    X = labelled(drifted(390, 3000, drift=0.008))
    result = bp.pca(X[:120], 2, prune=None)
    centres = result.scores.values.reshape(-1, 3, 2).mean(axis=0)

    def size(scores):
        return np.sum(scores.values.reshape(-1, 3, 2).mean(axis=0) * centres) / np.sum(centres**2)

    assert size(result.project(X[120:], correct=False)) < 0.6
    assert size(result.project(X[120:])) == pytest.approx(1, abs=0.15)
    everyone = result.project(X)
    np.testing.assert_allclose(everyone[:120], result.scores, atol=1e-3)
    namesakes = labelled(X.values[120:])
    np.testing.assert_allclose(result.project(namesakes), everyone[120:], atol=1e-9)
    with pytest.warns(bp.DataWarning, match="lacks 1,000 of"):
        assert size(result.project(X[120:, 1000:])) == pytest.approx(1, abs=0.15)


def test_projection_matches_variants_and_alleles(calls):
    X = labelled(calls)
    result = bp.pca(X[:150], 2)
    other = (2 - X[150:, ::-1]).assign_coords(feature=[f"w{j}" for j in range(900)])
    other = other.rename(counted_allele="other_allele", other_allele="counted_allele")
    with pytest.warns(match="by chromosome, position"), pytest.warns(match="the other allele"):
        np.testing.assert_allclose(result.project(other), result.project(X[150:]), atol=1e-9)


def test_scores_are_covariates(calls):
    X = labelled(np.nan_to_num(calls)).assign_coords(age=("sample", np.arange(200.0) % 7))
    scores, y = bp.pca(X, 2).scores, bp.Linear(np.arange(200.0) % 3 + X.values[:, 0])
    named = X.assign_coords({f"PC{k + 1}": ("sample", scores.values[:, k]) for k in range(2)})
    options = {"cv": None, "lambdas": [0.1]}
    for given, names in (scores[::-1], []), (["age", scores[::-1]], ["age"]):
        fit = bp.regress(X[:, :20], y, covariates=given, **options)
        expected = bp.regress(named[:, :20], y, covariates=[*names, "PC1", "PC2"], **options)
        np.testing.assert_allclose(
            fit.predict(X[:9], covariates=scores), expected.predict(named[:9])
        )


def test_what_is_left_out_or_refused(calls):
    X = labelled(np.where(np.arange(900) < 2, 1, calls), ["1", "2", "X"])
    assert "300 variants on X, Y or MT; 2 constant features" in repr(bp.pca(X, 2))
    for given, keywords, words in [
        (calls[:5], {}, "at most 4"),
        (np.tile(np.arange(40.0).reshape(20, 2) ** 2, 9), {}, "depend on each other.*at most 2"),
        (np.ones((20, 20)), {}, "No feature is left"),
        (calls, {"prune": True}, "prune must be"),
    ]:
        with pytest.raises(bp.InputError, match=words):
            bp.pca(given, **keywords)


@pytest.mark.filterwarnings("error::bigpen.DataWarning")
def test_ordinary_gaps_are_stated_and_miscalled_variants_are_filtered(calls):
    X = labelled(np.where(np.arange(900) < 3, 2 * (calls > 0), calls))
    result = bp.pca(X, 2, min_hwe=1e-20)
    result.project(X)
    assert "% of the calls" in repr(result)
    assert set(X.feature.values[:3]).isdisjoint(result.loadings.feature.values)
    assert "3 features with a Hardy" in repr(bp.relatives(X, 0.2, min_hwe=1e-20))


def test_the_commands(calls, tmp_path):
    X = write_bed(tmp_path / "g.bed", calls)
    for words in (
        "pca {0}/g.bed --n-components 2 --prune none --out {0}/pcs",
        "project {0}/pcs {0}/g.bed --out {0}/projected.csv",
    ):
        main(words.format(tmp_path).split(), standalone_mode=False)
    result = bp.load(tmp_path / "pcs/fit.zarr")
    check(result, calls)
    for name in "pcs/component_scores.csv", "projected.csv":
        table = pd.read_csv(tmp_path / name, index_col="sample")
        np.testing.assert_allclose(table.loc[X.sample, ["PC1", "PC2"]], result.scores, atol=1e-3)
    assert (tmp_path / "pcs/report.html").read_text().count("<img") == 3
    legend = result.plot(by=np.resize(["a", "b", "$c"], 200)).get_legend()
    assert {text.get_text() for text in legend.get_texts()} == {"a", "b", r"\$c"}


@pytest.mark.filterwarnings("ignore::bigpen.DataWarning")
def test_hapmap(real_data):
    X, others = (bp.read(real_data / f"hapmap/{name}.bed") for name in ("hapmap3", "1kg"))
    result, x = bp.pca(X, 5, prune=None), X.values.astype(float)
    assert abs(np.diag(np.corrcoef(result.scores.T, exact(x)[0].T[:5]), 5)).min() > 0.999
    table = pd.read_csv(real_data / "hapmap/populations.txt", sep="\t", index_col="IID")
    is_shared = X.sample.isin(others.sample).values
    reference = bp.pca(X[~is_shared], 3)
    projected = reference.project(others).to_pandas()
    ours, theirs = (
        scores.groupby(table.population).mean().loc[["CEU", "YRI", "JPT"]]
        for scores in (reference.scores.to_pandas(), projected)
    )
    assert (np.linalg.norm(ours - theirs, axis=1) < 0.05 * np.linalg.norm(ours, axis=1)).all()


def test_scores_join_a_table_whose_ids_have_another_name(calls, tmp_path):
    ids = write_bed(tmp_path / "g.bed", calls[:5]).sample.values
    tables = [pd.DataFrame({"IID": ids, "age": 50}), pd.DataFrame({"sample": ids, "PC1": range(5)})]
    X = bp.read(tmp_path / "g.bed", samples=tables)
    assert X.PC1.values.tolist() == [*range(5)] and "sample_sample" not in X.coords
