"""Arguments as a user of limma, DESeq2 or glmnet writes them, and settings on another scale."""

import numpy as np
import pandas as pd
import pytest

import bigpen as bp
from bigpen.data.labelled import as_labelled
from bigpen.models.differential.design import build_design
from bigpen.models.inputs.cohort import observe
from tests.messages import said

RNG = np.random.default_rng(0)
DOSE = RNG.uniform(1, 5, 24)
SHEET = {"trt": ["a", "b"] * 12, "geno": ["w", "w", "k", "k"] * 6, "donor": np.arange(24) // 6}
COUNTS = RNG.poisson(np.exp(RNG.normal(4, 1, 40) + RNG.standard_normal((60, 40))))
SHARES = COUNTS / COUNTS.sum(axis=1, keepdims=True)
RATIO = bp.Linear(np.log((COUNTS[:, 0] + 0.5) / (COUNTS[:, 1] + 0.5)) + RNG.normal(0, 0.3, 60))
QUICK = {"cv": None, "lambdas": [0.1]}


def design(test, adjust=(), **columns):
    X = bp.read(pd.DataFrame(COUNTS[:24]), samples=pd.DataFrame(SHEET | columns), join="position")
    return build_design(X, test, adjust, None, None)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("~ geno + trt", "test='trt', adjust=['geno']"),
        ("~0+geno+trt", "test='trt', adjust=['geno']"),
        ("~ geno * trt", "test='geno:trt', adjust=['geno', 'trt']"),
        ("~ trt", None),
        ("geno + trt", None),
    ],
)
def test_a_whole_design(formula, advice):
    text = said(design, formula)[1]
    assert advice in text if advice else not text


@pytest.mark.parametrize(
    ("name", "term", "expected"),
    [
        ("1", "1", DOSE),
        ("Intercept", "Intercept", DOSE),
        ("age", "I(age^2)", DOSE**2),
        ("age", "I((age - 1)^3)", (DOSE - 1) ** 3),
        ("dose.mg", "np.log(dose.mg)", np.log(DOSE)),
        ("dose.mg", "log2(dose.mg)", np.log2(DOSE)),
        ("dose (mg)", "log(`dose (mg)`)", np.log(DOSE)),
    ],
)
def test_terms_as_r_writes_them(name, term, expected):
    confounders = design("geno:trt", ["geno", "trt", term], **{name: DOSE}).confounders
    assert confounders.shape[1] == 3
    np.testing.assert_allclose(confounders.iloc[:, 2], expected)


def test_factor_and_powers_of_sums():
    assert design("trt", "factor(donor)").confounders.equals(design("trt", "C(donor)").confounders)
    assert design("(geno + trt)^2").tested.equals(design("geno * trt").tested)


@pytest.mark.parametrize("text", ["~ geno + trt", "geno,trt"])
def test_covariates_in_one_string(text):
    X = pd.DataFrame(COUNTS[:24]).assign(**SHEET)
    with pytest.raises(bp.InputError, match=r"\['geno', 'trt'\]"):
        said(bp.regress, X, bp.Linear(DOSE), covariates=text)


def test_as_many_weights_as_groups_and_features():
    windows = {f"w{a}": range(a, min(a + 3, 40)) for a in range(40)}
    weights = np.linspace(1, 2, 40)

    def fit(weights, groups=windows):
        return said(bp.regress, COUNTS, RATIO, groups=groups, penalty_weights=weights, **QUICK)

    by_position, text = fit(weights)
    assert "taken by group" in text
    by_name, text = fit(dict(zip(windows, weights, strict=True)))
    np.testing.assert_array_equal(by_position.coef(), by_name.coef())
    assert not text
    weights[0] = np.inf
    with pytest.raises(bp.InputError, match="as many groups as features"):
        fit(weights)
    assert fit(weights, None)[0].coef()[0] == 0


@pytest.mark.parametrize(
    ("values", "pseudocount", "is_swamped"),
    [
        (SHARES, 0.5, True),
        (10 * SHARES, 1, True),
        (SHARES, 1e-5, False),
        (1e6 * SHARES, 1, False),
        (COUNTS, 0.5, False),
        (COUNTS // 300, 1, False),
    ],
)
def test_a_pseudocount_that_swamps_the_values(values, pseudocount, is_swamped):
    text = said(bp.gene_pairs, values, RATIO, pseudocount=pseudocount, **QUICK)[1]
    assert ("swamps" in text) == is_swamped


@pytest.mark.parametrize(("log", "words"), [(True, "swamps"), (False, "between 0 and 1")])
def test_beta_values(log, words):
    betas, group = RNG.beta(2, 2, (12, 60)), np.arange(12) % 2
    assert words in said(bp.differential, betas, group, log=log, min_count=0)[1]
    assert "0 and 1" not in said(bp.differential, np.log2(betas / (1 - betas)), group, log=False)[1]


def test_an_exposure_that_is_not_logged():
    years = np.linspace(1, 20, 60)
    for offset, is_warned in (years, True), (np.log(years), False):
        text = said(observe, as_labelled(COUNTS), bp.Poisson(COUNTS[:, 0], offset=offset))[1]
        assert ("give its log" in text) == is_warned


BETAS = 1 / (1 + np.exp(-RNG.normal(0.6, 0.4, (60, 40))))


@pytest.mark.parametrize(
    ("method", "keywords", "old", "new"),
    [
        (bp.gene_pairs, {"pseudocount": 0.5}, COUNTS, SHARES),
        (bp.gene_pairs, {"pseudocount": 0.5}, COUNTS, np.log2(COUNTS + 1)),
        (bp.regress, {}, COUNTS, SHARES),
        (bp.regress, {}, SHARES, 100 * SHARES),
        (bp.regress, {}, BETAS, np.log2(BETAS / (1 - BETAS))),
        (bp.regress, {}, np.log2(BETAS / (1 - BETAS)), BETAS),
    ],
)
def test_a_cohort_on_another_scale(method, keywords, old, new):
    fit = method(old, RATIO, **keywords, **QUICK)
    assert "another scale" in said(fit.predict, new)[1]
    assert "another scale" not in said(fit.predict, old[:30])[1]
