from functools import reduce

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import false_discovery_control, hypergeom, pearsonr

import bigpen as bp

RNG = np.random.default_rng(0)
GENES = np.array([f"g{j}" for j in range(120)])
X = pd.DataFrame(RNG.standard_normal((100, 120)), columns=GENES)
Y = bp.Linear((X.iloc[:, :6].sum(axis=1) - X.iloc[:, 6:12].sum(axis=1)).to_numpy())
SETS = {f"set{k}": RNG.choice(GENES, RNG.integers(1, 60), replace=False) for k in range(30)}
SETS |= {"up": GENES[:6], "down": GENES[6:14]}
PATH = {"cv": None, "lambdas": [0.2]}


def test_the_overlap_is_the_hypergeometric_test_where_genes_have_one_feature(tmp_path):
    fit = bp.regress(X, Y, **PATH)
    result, coef = fit.enrichment(SETS), fit.selected().coef
    table = result.table()
    for name, row in table.iterrows():
        selected = coef.index[(coef > 0) == (row.direction == "positive")]
        hits = set(selected) & set(SETS[name])
        assert set(row.genes.split(";")) - {""} == hits
        null = hypergeom(120, len(SETS[name]), len(selected))
        assert [row.p_overlap, row.expected] == pytest.approx(
            [null.sf(len(hits) - 1), null.mean()], rel=1e-9
        )
    np.testing.assert_allclose(table.fdr, false_discovery_control(table.p))
    assert table.direction[:2].to_dict() == {"up": "positive", "down": "negative"}
    assert table.fdr[:2].max() < 0.05
    result.save(tmp_path / "saved.zarr")
    pd.testing.assert_frame_equal(bp.load(tmp_path / "saved.zarr").table(), table)


def test_genes_with_many_probes_are_compared_with_their_like():
    probes = np.repeat([1, 5], [60, 12])
    genes = np.repeat(GENES[:72], probes)
    matrix = xr.DataArray(X.to_numpy(), {"gene": ("feature", genes)}, ("sample", "feature"))
    fit = bp.regress(matrix, bp.Linear(RNG.standard_normal(100)), cv=None, lambdas=[0.03])
    sets = {"long": GENES[60:72], "mixed": GENES[50:66]}
    table = fit.enrichment(sets).table().query("direction == 'positive'")
    effects = fit.selected().groupby("gene").coef_per_sd
    is_selected = np.isin(GENES[:72], effects.sum().loc[lambda net: net > 0].index)
    assert (effects.min() * effects.max() < 0).any()  # such a gene is listed once
    assert fit.enrichment(sets).dataset.n_selected.sum() == len(effects)
    assert table.p_overlap["long"] == pytest.approx(1)
    assert hypergeom.sf(table.selected["long"] - 1, 72, 12, is_selected.sum()) < 0.05
    parts = [
        hypergeom.pmf(
            np.arange(size + 1), np.sum(probes == k), size, is_selected[probes == k].sum()
        )
        for k, size in ((1, 10), (5, 6))
    ]
    assert table.p_overlap["mixed"] == pytest.approx(
        reduce(np.convolve, parts)[is_selected[50:66].sum() :].sum()
    )


def test_the_z_scores_are_partial_correlations():
    age = X.g0 + X.g50
    data = bp.regress(X, Y, covariates={"age": age.to_numpy()}, **PATH).dataset
    columns = np.c_[data.y, X.iloc[:, data.association_position.values]]
    design = np.c_[np.ones(100), age]
    partial = np.corrcoef((columns - design @ np.linalg.lstsq(design, columns)[0]).T)
    np.testing.assert_allclose(data.association_z[0], np.sqrt(99) * partial[0, 1:])
    np.testing.assert_allclose(data.association_correlation, partial[1:, 1:], atol=1e-6)


def test_copies_of_one_gene_are_no_more_evidence_than_that_gene():
    copies = X.assign(**{gene: X.g60 + 0.01 * X[gene] for gene in GENES[61:70]})
    y = bp.Linear((X.g0 + 0.2 * X.g60).to_numpy())
    fit = bp.regress(copies, y, l1_ratio=0.2, cv=None, lambdas=[0.4])
    row = fit.enrichment({"copies": GENES[60:70]}).table().iloc[0]
    assert row.p_overlap < 1e-6
    assert row.p > pearsonr(X.g60, fit.dataset.y, alternative="greater").pvalue


def test_a_fit_without_correlations_warns():
    fit = bp.regress(X, Y, **PATH)
    with pytest.warns(bp.DataWarning, match="count as independent"):
        table = type(fit)(fit.dataset.drop_dims("association")).enrichment(SETS).table()
    assert table.p.tolist() == table.p_overlap.tolist()


def test_groups_of_the_penalty_are_marked():
    groups = {"up": GENES[:6], "other": GENES[50:60]}
    fit = bp.regress(X, Y, groups=groups, **PATH)
    with pytest.warns(bp.DataWarning, match="such as 'renamed'.* by construction"):
        table = fit.enrichment({"renamed": GENES[:6], "down": SETS["down"]}).table()
    assert table.penalty_group.to_dict() == {"renamed": True, "down": False}


def test_the_background():
    fit = bp.regress(X, Y, **PATH)
    count = np.sum(fit.coef()[:40].values > 0)
    expected = pytest.approx(hypergeom.sf(5, 40, 6, count))
    sets = {"up": SETS["up"]}
    assert fit.enrichment(sets, background=GENES[:40]).table().p_overlap.iloc[0] == expected
    with pytest.raises(bp.InputError, match="No member of the groups"):
        fit.enrichment({"a": ["TP53"]})


def test_features_that_the_fit_left_out_are_no_background(tmp_path):
    fit = bp.regress(X * (np.arange(120) < 40), Y, **PATH)
    fit.dataset = fit.dataset.drop_vars("is_candidate", errors="ignore")
    fit.save(tmp_path / "old.zarr")
    fit = bp.load(tmp_path / "old.zarr")
    with pytest.warns(bp.DataWarning, match="80 constant features"):
        fit.enrichment(SETS)
    fit.dataset["is_candidate"] = "feature", np.arange(120) < 40
    assert fit.enrichment(SETS).dataset.attrs["background"] == 40


def test_a_low_item_counts_against_its_coefficient():
    y = 2.0 * (X.g0 < -1) + 2.0 * (X.g1 > 1)
    fit = bp.interactions(
        X.iloc[:, :20], bp.Linear(y), threshold=1, max_order=1, cv=None, lambdas=[0.1]
    )
    table = fit.enrichment({"both": ["g0", "g1"]}).table()
    assert table.set_index("direction").genes.to_dict() == {"negative": "g0", "positive": "g1"}


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_fit_that_was_saved_without_its_candidates_warns_of_lost_features_alone(tmp_path):
    covariates = {"driver gene": np.append(np.nan, np.linspace(0, 1, 99))}
    fit = bp.regress(X.assign(g119=1.0), Y, covariates=covariates, max_missing=0.5, **PATH)
    expected = fit.enrichment(SETS, background=GENES[:119]).table()
    pd.testing.assert_frame_equal(fit.enrichment(SETS).table(), expected)
    type(fit)(fit.dataset.drop_vars("is_candidate")).save(tmp_path / "old.zarr")
    old = bp.load(tmp_path / "old.zarr")
    old.dataset.attrs["decisions"] = {}  # the sentences are read on loading, and never again
    with pytest.warns(bp.DataWarning, match="left out 1 constant feature, but did not record"):
        assert old.enrichment(SETS).dataset.attrs["background"] == 120
    pd.testing.assert_frame_equal(old.enrichment(SETS, background=GENES[:119]).table(), expected)


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_column_with_gene_in_its_name_is_no_lost_feature():
    marks = (X.iloc[:, :20] > 0.5).astype(int)
    covariates = {"driver gene": np.append(np.nan, np.linspace(0, 1, 99))}
    fit = bp.interactions(marks, Y, covariates=covariates, cv=None, n_lambdas=4, lambda_ratio=0.5)
    assert "driver gene" in fit.dataset.attrs["decisions"]["Left out"][0]
    assert fit.enrichment({"up": GENES[:6]}).dataset.attrs["warnings"] == []
