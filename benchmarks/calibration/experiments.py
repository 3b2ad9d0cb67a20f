"""Each experiment yields, run after run, whether the figures that bigpen printed were wrong."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import bigpen as bp
from benchmarks.calibration.matrices import Matrices
from benchmarks.calibration.rates import LEVEL
from bigpen.families.outcome import Outcome

Generator = np.random.Generator
CAUSAL, POPULATION = 5, 20_000


class Seen(NamedTuple):
    """One figure in one run."""

    figure: str
    event: str  # what is counted
    value: float  # whether it happened, or the share of times that it did
    nominal: float = LEVEL  # the most that its mean should be; NaN if nothing is claimed
    detail: str = ""
    miss: float = np.nan  # an estimate less the truth
    se: float = np.nan


Runs = Iterator[list[Seen]]
MISSES, SMALL_P, ANY_CALL = "misses the truth", "a null p < 0.05", "any false call"


def outcome(family: str, eta: np.ndarray, rng: Generator) -> Outcome:
    """Times are whole numbers, so events and censorings tie."""
    n = len(eta)
    if family == "linear":
        return bp.Linear(eta + rng.standard_normal(n))
    if family == "logistic":
        return bp.Logistic(rng.logistic(eta) > 0.8)
    if family == "Poisson":
        return bp.Poisson(rng.poisson(np.exp(eta / 2)))
    if family == "multinomial":
        return bp.Multinomial(rng.gumbel(np.outer(eta, [-0.7, 0, 0.7])).argmax(axis=1))
    competing = 3.0 if family == "Fine–Gray" else np.inf
    times = rng.exponential([np.full(n, 2.0), np.exp(-eta), np.full(n, competing)])
    time, cause = np.ceil(8 * times.min(axis=0)), times.argmin(axis=0)
    return bp.Cox(time, cause) if family == "Cox" else bp.FineGray(time, cause, positive=1)


def some_columns(values: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    return values[:, rng.choice(values.shape[1], count, replace=False)]


def standardized(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


def nested(data: Matrices, rng: Generator, family: str, metric: str, n: int, signal: float) -> Runs:
    """The matrix's rows are the population. The truth is the fitted model's score in it."""
    while True:
        X = some_columns(data.expression.to_numpy(), 100, rng)
        eta = signal * standardized(X[:, :CAUSAL].sum(axis=1))
        rows, fresh = rng.integers(len(X), size=n), np.arange(20 * len(X)) % len(X)
        path = {"n_lambdas": 8, "lambda_ratio": 0.2, "tol": 0.01, "metric": metric}
        fit = bp.regress(X[rows], outcome(family, eta[rows], rng), nested=True, **path)
        truth = fit.score(X[fresh], outcome(family, eta[fresh], rng), metric=metric)
        mean, se, _ = fit.nested_score
        best = fit.path.sel(lambda_=fit.lambda_at())
        is_off = abs(best.cv_mean.item() - truth) > 1.96 * best.cv_se.item()
        yield [
            Seen(
                "`nested_score` ± 1.96 se",
                MISSES,
                abs(mean - truth) > 1.96 * se,
                miss=mean - truth,
                se=se,
            ),
            Seen("`cv_mean` ± 1.96 `cv_se` at the best λ", MISSES, is_off, nominal=np.nan),
        ]


def validate(data: Matrices, rng: Generator, family: str, n: int) -> Runs:
    """One model, with a covariate, in new cohorts."""
    X = some_columns(data.expression.to_numpy(), 20, rng)
    score = 0.8 * standardized(X[:, :CAUSAL].sum(axis=1))

    def cohort(size: int) -> tuple[xr.DataArray, Outcome]:
        rows, age = rng.integers(len(X), size=size), rng.standard_normal(size)
        matrix = xr.DataArray(X[rows], {"age": ("sample", age)}, ("sample", "feature"))
        return matrix, outcome(family, score[rows] + 0.5 * age, rng)

    fit = bp.regress(*cohort(300), covariates=["age"], cv=None, lambdas=[0.03])
    times = [4] if family in ("Cox", "Fine–Gray") else None
    truth = fit.validate(*cohort(POPULATION), times=times, bootstraps=40).table()
    names = (truth.index + " " + truth.get("response", "")).map(str.strip)
    while True:
        seed = int(rng.integers(2**31))
        table = fit.validate(*cohort(n), times=times, bootstraps=400, seed=seed).table()
        seen = []
        for figure, column, low, high in (
            ("`validate`: each measure's interval", "estimate", "low", "high"),
            ("`validate`: the gain's interval", "gain", "gain_low", "gain_high"),
        ):
            is_off = (truth[column] < table[low]) | (truth[column] > table[high])
            rows = zip(names, is_off, truth[column].notna(), strict=True)
            seen += [Seen(figure, MISSES, off, detail=name) for name, off, has in rows if has]
        yield seen


def bars(data: Matrices, rng: Generator, family: str) -> Runs:
    """The genotypes have no effect, so every group's true mean is that of everyone."""
    while True:
        calls = some_columns(data.genotypes[rng.choice(len(data.genotypes), 300)], 30, rng)
        X = xr.DataArray(calls, {"counted_allele": ("feature", ["A"] * 30)}, ("sample", "feature"))
        time, end = rng.exponential(10, 300), rng.exponential(2, 300)
        own, truth = {
            "linear": (bp.Linear(rng.standard_normal(300)), 0),
            "logistic": (bp.Logistic(rng.random(300) < 0.1), 0.1),
            "Cox": (bp.Cox(np.minimum(time, end), time < end), 0.1),
        }[family]
        fit, seen = bp.regress(X, own, cv=5, lambdas=[0.005]), []
        for kind in ["deciles", "calibration"] if family == "logistic" else ["deciles"]:
            lines = fit.plot(kind, ax=Figure().subplots()).containers[0][2][0]
            low, high = np.array(lines.get_segments())[:, :, 1].T
            is_off = (truth < low) | (truth > high)
            seen.append(Seen(f'Bars of `plot("{kind}")`', MISSES, is_off.mean()))
        yield seen


def enrichment(data: Matrices, rng: Generator, l1_ratio: float, sets: str, share: float) -> Runs:
    """In 200 samples, the mean of one set's genes explains this share of the outcome's variance."""
    X, groups = data.expression, data.pathways
    if sets == "co-expressed":  # the 25 genes that are closest to each of 40
        closest = np.argsort(-np.corrcoef(X.to_numpy().T)[rng.choice(X.shape[1], 40)], axis=1)
        groups = {f"set{k}": list(X.columns[own[:25]]) for k, own in enumerate(closest)}
    while True:
        own, planted = X.iloc[rng.permutation(len(X))[:200]], rng.choice(list(groups))
        y = np.sqrt(share) * standardized(own[groups[planted]].to_numpy().mean(axis=1))
        y += np.sqrt(1 - share) * rng.standard_normal(200)
        fit = bp.regress(own, bp.Linear(y), l1_ratio=l1_ratio, cv=None, lambdas=[0.08 / l1_ratio])
        found = fit.enrichment(groups).table().query("fdr < @LEVEL").index
        if share:
            yield [Seen("`enrichment`: a planted set", "is not found", planted not in found, 0.2)]
        else:
            yield [Seen("`enrichment`: `fdr`", ANY_CALL, len(found) > 0)]


def early_stop(data: Matrices, rng: Generator, is_hidden: bool) -> Runs:
    """With `is_hidden`, an effect lies in the small difference between two dosages."""
    while True:
        start = rng.integers(data.genotypes.shape[1] - 99)
        X = data.genotypes[rng.permutation(len(data.genotypes))[:2000], start : start + 100]
        y = 0.3 * standardized(some_columns(X, CAUSAL, rng).sum(axis=1)) + rng.standard_normal(2000)
        if is_hidden:
            difference, commonest = rng.standard_normal(2000), X.std(axis=0).argmax()
            X = np.column_stack([X, X[:, commonest] + 0.02 * difference])
            y += 0.7 * difference
        early, whole = (
            bp.regress(X, bp.Linear(y), cv=5, early_stop=v).path for v in ("auto", False)
        )
        best = whole.isel(lambda_=whole.cv_mean.values.argmin())
        is_short = early.cv_mean.min().item() > best.cv_mean.item() + best.cv_se.item()
        yield [Seen("The early stop", "ends over one se short of the best", is_short)]


def differential(data: Matrices, rng: Generator, n: int) -> Runs:
    """Random splits of the same people."""
    while True:
        counts = data.counts[rng.permutation(len(data.counts))[: 2 * n]]
        result = bp.differential(counts, np.repeat(["a", "b"], n))
        table = result.table().dropna(subset="p")
        is_ambiguous = any("ambiguous" in note for note in result.dataset.attrs["warnings"])
        yield [
            Seen("`differential`: `p`", SMALL_P, np.mean(table.p < LEVEL)),
            Seen("`differential`: `fdr`", ANY_CALL, (table.fdr < LEVEL).any()),
            Seen("`differential`: the interval", MISSES, np.mean(table.ci_low * table.ci_high > 0)),
            Seen("`differential`: a second mode", "a false warning", is_ambiguous),
        ]


def co_mutation(data: Matrices, rng: Generator, alternative: str, genes: int) -> Runs:
    """Independent genes, with each one's real rate in each cancer and each tumour's real burden."""
    has = data.mutations
    burden = has.sum(axis=1) / has.sum(axis=1).groupby(level=0).transform("mean")
    rates = has.iloc[:, :genes].groupby(level=0).transform("mean").to_numpy()
    hazard = -np.log1p(-rates.clip(max=0.95)) * burden.to_numpy()[:, None]
    pairs, options = list(combinations(range(20), 2)), {"alternative": alternative}
    while True:
        X = rng.exponential(size=hazard.shape) < hazard
        table = bp.co_mutation(X, pairs, strata=has.index.to_numpy(), **options).table()
        yield [
            Seen("`co_mutation`: `p_adjusted`", SMALL_P, np.mean(table.p_adjusted < LEVEL)),
            Seen("`co_mutation`: `fdr`", ANY_CALL, (table.fdr < LEVEL).any()),
        ]


def discovery(data: Matrices, rng: Generator, family: str) -> Runs:
    """A data set without a candidate cannot err, so it does not count."""
    while True:
        X = data.mutations.to_numpy()[rng.permutation(len(data.mutations))[:600], :20]
        options = {"runs": 1, "min_runs": 1, "max_terms": 10, "max_order": 2}
        table = bp.discover_interactions(X, outcome(family, np.zeros(600), rng), **options).table()
        if len(table):
            yield [
                Seen(f"`discover_interactions`: `{name}`", ANY_CALL, (table[name] < LEVEL).any())
                for name in ("test_p_bonferroni", "test_interaction_p_bonferroni")
            ]


def loglinear(data: Matrices, rng: Generator) -> Runs:
    """Each factor is permuted by itself."""
    while True:
        table = pd.DataFrame({name: rng.permutation(own) for name, own in data.factors.items()})
        fit = bp.loglinear(table, n_lambdas=8, lambda_ratio=0.02, resamples=0)
        yield [Seen('`loglinear`: edges at `"1se"`', ANY_CALL, len(fit.graph("1se").edges) > 0)]


def stability(data: Matrices, rng: Generator) -> Runs:
    while True:
        X = some_columns(data.expression.to_numpy(), 200, rng)[:200]
        result = bp.stability_selection(X, outcome("linear", np.zeros(200), rng), runs=40)
        share = len(result.selected()) / result.error_bound
        yield [
            Seen("`stability_selection`: `error_bound`", "false selections, of the bound", share, 1)
        ]
