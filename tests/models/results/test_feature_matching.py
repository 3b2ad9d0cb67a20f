"""Names of features: repeated, versioned, shared by several genes, or absent from new data."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bigpen as bp

pytestmark = pytest.mark.filterwarnings(
    "error::bigpen.DataWarning", "ignore:.*with a repeated ID", "ignore:.*missing cell"
)
QUICK = {"cv": None, "n_lambdas": 5, "lambda_ratio": 0.1}
CALLS = np.random.default_rng(0).binomial(2, 0.4, (80, 4)).astype(float)
Y = bp.Linear(2.0 * (CALLS[:, 0] > 0) - (CALLS[:, 2] > 0) + np.sin(np.arange(80)) / 10)


def matrix(ids, values=CALLS, kind=None, **columns):
    coords = {"feature": list(ids)} | {name: ("feature", list(c)) for name, c in columns.items()}
    return xr.DataArray(values, coords, ("sample", "feature"), attrs={"bigpen_kind": kind})


@pytest.mark.parametrize("method", [bp.regress, bp.interactions])
@pytest.mark.parametrize(
    "columns",
    [{"probe": "pqrs"}, {"counted_allele": "CGAA", "other_allele": "AAGG"}, {"start": range(4)}],
)
def test_repeated_ids_are_matched_by_annotations(method, columns):
    X = matrix("AABC", **columns)
    fit = method(X, Y, **QUICK)
    for order in [1, 0, 3, 2], [3, 2, 1, 0]:
        np.testing.assert_allclose(fit.predict(X[:, order]), fit.predict(X))
    if method is bp.regress:
        assert fit.coef()[1] == 0
        np.testing.assert_allclose(fit.predict(X[:, [0, 2, 3]]), fit.predict(X))
        with pytest.raises(bp.InputError, match="repeated ID"):
            fit.predict(X[:, 1:])


def test_repeated_ids_without_annotations_are_refused(tmp_path):
    frame = pd.DataFrame(CALLS, columns=[*"AABC"])
    fit = bp.regress(frame, Y, **QUICK)
    with pytest.raises(bp.InputError, match="'A' have a repeated ID"):
        fit.predict(frame.iloc[:, [1, 0, 2, 3]])
    with pytest.raises(bp.InputError, match="'A' have a repeated ID"):
        bp.regress(matrix("AXBC"), Y, **QUICK).predict(frame)

    # Other rows of the same matrix are in the same order.
    expected = CALLS[:9] @ fit.coef().values + fit.intercept()
    np.testing.assert_allclose(fit.predict(frame.iloc[:9]), expected)
    frame.add_prefix("s", axis=0).T.to_csv(tmp_path / "x.csv")
    X = bp.read(tmp_path / "x.csv", orientation="features-in-rows")
    np.testing.assert_allclose(bp.regress(X, Y, **QUICK).predict(X[:9]), expected, atol=1e-6)


@pytest.mark.parametrize("threshold", ["auto", 0.5])
def test_interactions_checks_alleles(threshold):
    X = matrix("ABCD", counted_allele="AAAA", other_allele="GGGG")
    cut = pytest.warns(bp.DataWarning, match="is cut at threshold")
    with nullcontext() if threshold == "auto" else cut:
        fit = bp.interactions(X, Y, threshold=threshold, **QUICK)
    with pytest.warns(bp.DataWarning, match="counts the other allele"):
        flipped = fit.predict(matrix("ABCD", 2 - CALLS, counted_allele="GGGG", other_allele="AAAA"))
    np.testing.assert_allclose(flipped, fit.predict(X))
    with pytest.raises(bp.InputError, match="alleles"):
        fit.predict(matrix("ABCD", counted_allele="CCCC", other_allele="GGGG"))


@pytest.mark.parametrize("method", [bp.regress, bp.interactions])
def test_a_gene_that_a_list_of_mutations_lacks_is_zero(method):
    X = matrix("ABCD", kind="mutations")
    fit = method(X, Y, **QUICK)
    for absent in [0], [0, 2]:
        kept = np.setdiff1d(range(4), absent)
        with pytest.warns(bp.DataWarning, match="lists no mutation.*'A'"):
            found = fit.predict(X[:, kept])
        np.testing.assert_allclose(found, fit.predict(X * np.isin(range(4), kept)))
    for other in matrix("XBCD"), matrix("WXYZ", kind="mutations"):
        with pytest.raises(bp.InputError, match="lacks"):
            fit.predict(other)


@pytest.mark.parametrize(("ours", "theirs"), [(".3", ""), ("", ".12"), (".3", ".4")])
def test_ensembl_versions(ours, theirs):
    ids, others = ([f"ENSMUSG0000090000{j}{end}" for j in range(4)] for end in (ours, theirs))
    with pytest.warns(bp.DataWarning, match="2 IDs by ignoring Ensembl versions"):
        fit = bp.regress(matrix(ids), Y, groups={"set": others[:2]}, **QUICK)
    assert fit.selected_groups().members["set"] == ";".join(ids[:2])
    with pytest.warns(bp.DataWarning, match="ignoring Ensembl versions"):
        np.testing.assert_allclose(fit.predict(matrix(others)[:, ::-1]), fit.predict(matrix(ids)))


@pytest.mark.parametrize("cell", ["AAA /// BBB", "AAA///BBB", "AAA;BBB", "AAA, BBB", "AAA|BBB"])
def test_a_probe_of_two_genes_is_in_the_sets_of_both(cell):
    X = matrix("pqrs", gene=[cell, "AAA", "BBB", "CCC"])
    fit = bp.regress(X, Y, groups={"a": ["AAA"], "b": ["BBB"]}, **QUICK)
    expected = bp.regress(X, Y, groups={"a": ["p", "q"], "b": ["p", "r"]}, **QUICK)
    pd.testing.assert_frame_equal(fit.selected_groups(), expected.selected_groups())


def test_groups_as_a_series_with_a_row_for_each_membership():
    fit = bp.regress(matrix("pqrs"), Y, groups=pd.Series([*"bbaa"], [*"prpq"]), **QUICK)
    assert fit.selected_groups().members["b"] == "p;r"


@pytest.mark.parametrize(
    ("ids", "groups", "labels"),
    [
        (range(4), [0, 0, 1, 1], None),
        ("pqrs", [0, 0, 1, 1], None),
        ("pqrs", [*"pprr"], [*"pqrs"]),
    ],
)
def test_weights_as_a_series_mean_what_the_array_does(ids, groups, labels):
    weights, X = np.array([1, 0, 3, 1.0]), matrix(ids)
    fit = bp.regress(X, Y, groups=groups, penalty_weights=pd.Series(weights, labels), **QUICK)
    expected = bp.regress(X, Y, groups=groups, penalty_weights=weights, **QUICK)
    np.testing.assert_allclose(fit.coef(), expected.coef())


@pytest.mark.parametrize(
    ("scale", "kind", "has_gap"),
    [(1, None, False), (1, None, True), (9, "mutations", False), (0.9, "genotypes", True)],
)
@pytest.mark.parametrize("is_binary", [True, False])
def test_counts_are_items_by_presence(scale, kind, has_gap, is_binary):
    values = scale * (np.minimum(CALLS, 1) if is_binary else CALLS)
    if has_gap:
        values[np.argmin(values[:, 0]), 0] = np.nan
    selected = bp.interactions(matrix("ABCD", values, kind), Y, **QUICK).selected()
    assert selected.index[0] == "A"
    assert selected.carriers["A"] == np.count_nonzero(CALLS[:, 0])
