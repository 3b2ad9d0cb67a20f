"""Predicting for a cohort with other variant names, strands, features or scales."""

import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from anndata import AnnData

import bigpen as bp
from bigpen.io.readers.plink import _Genotypes
from tests.genotype_files import Cohort, cohort, trait

pytestmark = pytest.mark.filterwarnings("ignore::bigpen.DataWarning")

QUICK = {"cv": None, "n_lambdas": 4, "lambda_ratio": 0.05}
BOTH = cohort(400)
TRAIN, NEW = (Cohort(BOTH.calls[half::2], BOTH.variants) for half in (0, 1))
ALLELES = ["counted_allele", "other_allele"]
IS_AMBIGUOUS = np.arange(40) % 5 == 0


@pytest.fixture(scope="module")
def fit():
    return bp.regress(TRAIN.array(), bp.Linear(trait(TRAIN.calls)), **QUICK)


def changed(source, swapped=False, turned=False):
    """The same genotypes, with some variants counting the other allele, or on the other strand."""
    calls, variants = source.calls.copy(), source.variants.copy()
    swapped, turned = (np.broadcast_to(mask, len(variants)) for mask in (swapped, turned))
    calls.loc[:, swapped] = 2 - calls.loc[:, swapped]
    variants.loc[swapped, ALLELES] = variants.loc[swapped, ALLELES[::-1]].to_numpy()
    complement = dict(zip("ACGT", "TGCA", strict=True))
    variants.loc[turned, ALLELES] = variants.loc[turned, ALLELES].replace(complement)
    return Cohort(calls, variants)


def by_hand(fit, calls):
    filled = calls.fillna(TRAIN.calls.mean())
    return filled.to_numpy() @ fit.coef().values + fit.intercept()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("names", ["places", "shuffled"])
def test_renamed_reordered_swapped_and_turned(fit, tmp_path, seed, names):
    rng = np.random.default_rng(seed)
    other, order = changed(NEW, rng.random(40) < 0.5, rng.random(40) < 0.5), rng.permutation(40)
    variants = other.variants.iloc[order]
    ids = "chr" + variants.chromosome + ":" + variants.position.astype(str)
    ids = list(ids if names == "places" else NEW.variants.index)
    variants = variants.assign(chromosome=("chr" + variants.chromosome).replace("chrX", "23"))
    other = Cohort(other.calls.iloc[:, order].set_axis(ids, axis=1), variants.set_axis(ids))
    with pytest.warns(bp.DataWarning, match="by chromosome, position and alleles"):
        found = fit.predict(bp.read(other.bed(tmp_path / "other")))
    np.testing.assert_allclose(found, by_hand(fit, NEW.calls), atol=1e-10)


def test_interactions_follow_too():
    y = 3.0 * (TRAIN.calls.rs0 > 0) + 2 * (TRAIN.calls.rs1 > 1) + trait(TRAIN.calls) / 10
    X = TRAIN.array().fillna(1)
    fit = bp.interactions(X, bp.Linear(y), max_order=1, threshold=0.5, **QUICK)
    other = changed(TRAIN, np.arange(40) % 3 == 0, True).array().fillna(1)
    other = other.assign_coords(feature=[f"v{j}" for j in range(40)])
    assert np.ptp(fit.predict(X).values) > 0
    np.testing.assert_allclose(fit.predict(other), fit.predict(X))
    with pytest.raises(bp.InputError, match="do not apply"):
        fit.predict(X, rescale=True)


def test_the_same_cohort_gets_no_warning(fit):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.predict(NEW.array().fillna(1))


def test_frequencies_alone_do_not_overrule_the_letters(fit):
    other = changed(NEW, turned=IS_AMBIGUOUS)
    with pytest.warns(bp.DataWarning, match=r"frequencies of . selected A/T.*taken as written"):
        found = fit.predict(other.array())
    calls = NEW.calls.copy()
    calls.loc[:, IS_AMBIGUOUS] = 2 - calls.loc[:, IS_AMBIGUOUS]
    np.testing.assert_allclose(found, by_hand(fit, calls))


@pytest.mark.parametrize("turned", [True, ~IS_AMBIGUOUS])
def test_a_frequency_near_a_half_follows_the_other_ambiguous_variants(turned):
    source = cohort(200, missing=0)
    source.calls["rs0"] = np.resize([0.0, 1, 2, 1], 200)
    y = trait(source.calls) + 3 * source.calls.rs0
    fit = bp.regress(source.array(), bp.Linear(y), **QUICK)
    with pytest.warns(bp.DataWarning, match="Check the strand of 'rs0'"):
        found = fit.predict(changed(source, turned=turned).array())
    np.testing.assert_allclose(found, fit.predict(source.array()))


def test_another_build_is_matched_by_id(fit):
    X = NEW.array()
    moved = X.assign_coords(position=X.position + 7)
    # By chance, one variant lands where another with the same alleles was.
    moved.position[7] = X.position[1]
    np.testing.assert_allclose(fit.predict(moved), by_hand(fit, NEW.calls))


def test_variants_at_one_place_are_told_apart_by_their_alleles(fit):
    X = NEW.array()
    third = (2 - X[:, [1]]).assign_coords(counted_allele=("feature", ["C"]))
    both = xr.concat([third, X], "feature").assign_coords(feature=[f"v{j}" for j in range(41)])
    assert fit.coef()[1] != 0
    np.testing.assert_allclose(fit.predict(both), by_hand(fit, NEW.calls))


def test_absent_variants(fit):
    selected = fit.selected()
    lost, X = selected.index[[0, 2, 3]], NEW.array().copy(deep=True)
    X.other_allele.loc[lost[2]] = "ACCA"
    X = X.drop_sel(feature=lost[:2])
    with pytest.raises(bp.InputError, match=r'lacks 2 of.*absent="mean"'):
        fit.predict(X)
    variances = (fit.coef().to_series() * TRAIN.calls.fillna(TRAIN.calls.mean()).std()) ** 2
    share = variances[lost].sum() / variances.sum()
    with pytest.warns(bp.DataWarning, match=f"lacks 3 of.*loses {share:.1%} of the score's var"):
        found = fit.predict(X, absent="mean")
    np.testing.assert_allclose(found, by_hand(fit, NEW.calls.assign(**dict.fromkeys(lost, np.nan))))
    strangers = X.assign_coords(feature=range(38), position=X.position + 1)
    with pytest.raises(bp.InputError, match="X lacks"):
        fit.predict(strangers, absent="mean")


def test_only_selected_variants_are_read(fit, tmp_path, monkeypatch):
    X, seen, read = bp.read(NEW.bed(tmp_path / "new")), set(), _Genotypes.read
    monkeypatch.setattr(_Genotypes, "read", lambda *given: seen.update(given[1]) or read(*given))
    at = fit.path.lambda_.values[1]
    fit.predict(X, at=at)
    assert 0 < len(seen) < 40
    assert seen == set(np.flatnonzero(fit.coef(at)))


def probes(values, genes, prefix="p"):
    coords = {"feature": [f"{prefix}{j}" for j in range(len(genes))], "gene": ("feature", genes)}
    return xr.DataArray(values, coords, ("sample", "feature"))


@pytest.mark.parametrize("form", ["numpy", "dask", "sparse", "store"])
def test_by_gene(form, tmp_path, monkeypatch):
    monkeypatch.setattr("bigpen.models.inputs.by_gene._BLOCK_BYTES", 8 * 6 * 2)
    values = np.random.default_rng(0).standard_normal((6, 7))
    values[0, 0] = values[1, 1] = np.nan
    X = probes(values, ["A", "B", "---", "A /// C", "C;C", "NA", "A"])
    X.coords["age"] = "sample", np.arange(6)
    if form == "dask":
        X = X.copy(data=da.from_array(values, chunks=(4, 2)))
    elif form == "sparse":
        X = AnnData(sp.csr_matrix(values), {"age": range(6)}, {"gene": X.gene.values})
    elif form == "store":
        X = bp.convert(X, tmp_path / "x.zarr")
    with pytest.warns(bp.DataWarning, match="2 features without a gene"):
        genes = bp.by_gene(X)
    expected = [np.nanmean(values[:, [0, 3, 6]], axis=1), values[:, 1], values[:, 3:5].mean(axis=1)]
    assert isinstance(genes.data, da.Array)
    np.testing.assert_allclose(genes.values.T, expected)
    assert genes.n_probes.to_series().to_dict() == {"A": 3, "B": 1, "C": 2}
    assert genes.age.values.tolist() == list(range(6))
    with pytest.raises(bp.InputError, match="names none"):
        bp.by_gene(values)


@pytest.mark.parametrize("fitted_on", ["genes", "probes"])
def test_a_signature_moves_to_another_platform(fitted_on):
    rng = np.random.default_rng(0)
    values, new = rng.standard_normal((2, 60, 5))
    X = probes(values, [*"AABCD"])
    X = bp.by_gene(X) if fitted_on == "genes" else X
    outcome = bp.Cox(np.exp(values @ [1, 1, -1, 0.5, 0] + rng.standard_normal(60)), np.ones(60))
    fit = bp.regress(X, outcome, **QUICK)
    other = probes(new * [3, 9, 1, 2, 40] + 100, [*"DCBBA"], "q")
    with pytest.raises(bp.InputError, match="by_gene"):
        fit.predict(other)
    own = other.to_pandas().T.groupby(other.gene.values).mean().T[X.gene.values].to_numpy()
    standardized = (own - own.mean(axis=0)) / own.std(axis=0)
    carried = standardized * X.values.std(axis=0) + X.values.mean(axis=0)
    expected = carried @ fit.coef().values + fit.intercept()
    np.testing.assert_allclose(fit.predict(bp.by_gene(other), rescale=True), expected, atol=1e-10)
    as_trained, genes = X.copy(data=carried), bp.by_gene(other)
    assert fit.score(genes, outcome, rescale=True) == fit.score(as_trained, outcome)
    curves = fit.predict_survival(genes, [1], rescale=True)
    np.testing.assert_allclose(curves, fit.predict_survival(as_trained, [1]))


def test_rescaling_needs_a_spread(fit):
    X = NEW.array().copy(deep=True)
    with pytest.raises(bp.InputError, match="needs a cohort"):
        fit.predict(X[:1], rescale=True)
    X.loc[:, top := fit.selected().index[0]] = 1
    with pytest.warns(bp.DataWarning, match=f"one value in all samples for 1 of.*{top}"):
        found = fit.predict(X, rescale=True)
    np.testing.assert_allclose(
        found, fit.predict(X.drop_sel(feature=top), absent="mean", rescale=True)
    )
