"""`discover_interactions`: many paths on subsamples, and a test on samples that none has seen."""

# So that help shows the names of the types, and not their unions.
from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from bigpen.data.errors import (
    InputError,
    check_integer,
    check_number,
    counted,
    recorded_warnings,
    warn,
)
from bigpen.data.inputs.decisions import recorded_decisions
from bigpen.data.inputs.input_types import CovariatesLike, MatrixLike
from bigpen.data.progress import Progress
from bigpen.engine.blocks.bits import pack_bits, unpack_bits
from bigpen.engine.item_matrix import ItemMatrix, run_jobs
from bigpen.engine.runners import ClusterRunner, LocalRunner
from bigpen.engine.threads import serial_blas
from bigpen.families.base import Loss
from bigpen.families.cox import CoxLoss
from bigpen.families.outcome import Outcome
from bigpen.models.fitting.build_result import Unpenalized, cohort_dataset
from bigpen.models.fitting.cross_validation import draw_share
from bigpen.models.fitting.separation import warn_of_separation
from bigpen.models.inputs.cohort import assemble
from bigpen.models.inputs.named_columns import matrix_to_fit
from bigpen.models.interactions.cuts import Threshold
from bigpen.models.interactions.fit import search_options, searcher_of, term_dataset
from bigpen.models.interactions.items import check_leaks, make_items
from bigpen.models.interactions.result import Discovery
from bigpen.models.results.base import provenance
from bigpen.report.interactions import carriers, members
from bigpen.solvers.interactions.path import TermPath
from bigpen.solvers.interactions.score_test import NullModel
from bigpen.solvers.interactions.search import Term
from bigpen.solvers.interactions.significance import likelihood_ratio_p, log_rank_p
from bigpen.solvers.interactions.tree import SearchLimit
from bigpen.solvers.unpenalized import fit_unpenalized

_SUBSAMPLE, _LEVEL, _LAMBDA_RATIO = 0.95, 0.05, 0.05


def discover_interactions(
    X: MatrixLike,
    outcome: Outcome,
    *,
    runs: int = 100,
    min_runs: int = 4,
    held_out: float = 0.25,
    shuffle: bool = False,
    max_order: int | None = 3,
    threshold: Threshold = "auto",
    max_terms: int = 50,
    items: CovariatesLike | None = (),
    covariates: CovariatesLike | None = (),
    min_support: int = 1,
    max_nodes: int = 2_000_000_000,
    tol: float = 1e-3,
    seed: int = 0,
) -> Discovery:
    """Find combinations that predict better than their items do, and test them on held-out samples.

    Each run follows the path of `interactions` on 95% of the training samples. It keeps the terms
    of two or more items that beat their items' additive model in a likelihood-ratio test at 5%.
    The held-out samples then test each candidate twice: for association with the outcome, and
    against its items' additive model.

    Parameters
    ----------
    X, outcome, max_order, threshold, max_terms, items, covariates, min_support, max_nodes, tol
        As for `interactions`.
    runs : int
        The number of paths.
    min_runs : int
        A candidate has to be kept by this many runs.
    held_out : float
        The share of the samples that is used only for the final test.
    shuffle : bool
        A negative control: pair each sample's items with another's outcome and covariates.
    seed : int
        Draws the split, the subsamples and the permutations.

    Returns
    -------
    Discovery

    Examples
    --------
    >>> import numpy as np, pandas as pd, bigpen as bp
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.random((400, 8)) < 0.5).add_prefix("G")
    >>> y = 3 * (X.G1 & X.G5) + rng.standard_normal(400)
    >>> found = bp.discover_interactions(X, bp.Linear(y), runs=4, max_order=2, max_terms=3)
    >>> found.table().query("test_interaction_p_bonferroni < 0.05").index.tolist()
    ['G1 * G5']
    """
    settings = search_options(max_order, threshold, max_terms, min_support, max_nodes) | {
        "runs": check_integer("runs", runs, check_integer("min_runs", min_runs, 1)),
        "min_runs": int(min_runs),
        "held_out": check_number("held_out", held_out, 0, 1),
        "shuffle": bool(shuffle),
        "tol": check_number("tol", tol, 0, 1),
        "seed": check_integer("seed", seed, 0),
    }
    with recorded_warnings() as notes, recorded_decisions() as decisions, serial_blas():
        cohort = assemble(matrix_to_fit(X, outcome, covariates, items), outcome, covariates)
        rng = np.random.default_rng(seed)
        loss, n = cohort.loss, len(cohort.used)
        test = draw_share(rng, loss, np.ones(n, bool), held_out)
        weights = loss.data.weights / loss.data.weights.max()
        for name, part in ("held-out", test), ("training", ~test):
            if reason := (
                "there are none" if not weights[part].any() else loss.restricted(part).degeneracy()
            ):
                raise InputError(f"Among the {name} samples, {reason}. Change held_out.")
        made = make_items(cohort, threshold, items, weights * ~test, 1, solves_in_tasks=True)
        order = np.arange(n)
        if shuffle:
            for part in test, ~test:
                order[part] = rng.permutation(order[part])

        # The searches see the training samples alone.
        training, unpenalized = cohort.subset(~test), Unpenalized.of(cohort)
        free = unpenalized.columns
        parts = [loss, loss.restricted(~test), loss.restricted(test)]
        warn_of_separation(
            parts, free, unpenalized.names, cohort.coding, fit_unpenalized(loss, free)
        )
        tiles = made.tiles.of_samples(order[~test])
        searcher = searcher_of(made, tiles, max_order, min_support, max_nodes)
        template = TermPath(
            searcher, [training], free[:, ~test].copy(), tol, max_terms, made.pool_bytes
        )
        results = _run_all(template, made.runner, rng.integers(2**62, size=runs).tolist())
        if limits := [limit for _, limit in results if limit]:
            warn(f"{len(limits)} of {counted(runs, 'run')} ended early, because {limits[0]}")
        counts = Counter(term for terms, _ in results for term in terms)
        kept = sorted(term for term, count in counts.items() if count >= min_runs)

        terms = term_dataset(made, searcher, kept, order)
        check_leaks(cohort, made, terms)
        single = _path(replace(template, searcher=replace(searcher, max_order=1)))[0]
        entered = tiles.bits(np.array([item for (item,) in single], int))
        ranks = {row.tobytes(): rank for rank, row in enumerate(entered, 1)}
        present, has = terms.item_present.values, carriers(terms)
        terms["item_rank"] = (
            "item",
            np.array([ranks.get(row.tobytes(), 0) for row in pack_bits(present[:, ~test])], int),
        )
        base = [np.vstack([template.free, present[own][:, ~test]]) for own in members(terms)]
        terms["lr_p"] = (
            "active",
            np.array(
                [
                    likelihood_ratio_p(training, *pair)
                    for pair in zip(base, has[:, ~test], strict=True)
                ]
            ),
        )
        terms["marginal_p"] = (
            "active",
            np.array([_marginal_p(training, template.free, row) for row in has[:, ~test]]),
        )
        terms["occurrences"] = "active", np.array([counts[term] for term in kept], int)
        tested = test & (weights > 0)
        terms = terms.assign(_held_out_tests(cohort.subset(tested), free, terms, tested, rng))
        dataset = cohort_dataset(
            xr.Dataset({"is_held_out": ("sample", test), **terms.data_vars}), cohort
        )
    settings["threshold"] = made.threshold
    dataset.attrs |= provenance(made.matrix.passes, settings, notes)
    dataset.attrs |= {"items": len(tiles), "decisions": decisions}
    return Discovery(dataset)


def _held_out_tests(
    loss: Loss, free: np.ndarray, terms: xr.Dataset, samples: np.ndarray, rng: np.random.Generator
) -> dict[str, xr.Variable]:
    """Each term against the covariates alone, and against them and its items.

    `score_test` says where the p-values come from. For Cox without covariates, the first statistic
    is the log-rank one.
    """
    free, present = free[:, samples], terms.item_present.values[:, samples]
    has = carriers(terms)[:, samples]
    null = NullModel(loss, free)
    association = [null.p_value(row, rng) for row in has]
    interaction = [
        NullModel(loss, np.vstack([free, present[own]])).p_value(row, rng)
        for own, row in zip(members(terms), has, strict=True)
    ]
    return {
        "test_p": xr.Variable("active", np.array(association)),
        "test_interaction_p": xr.Variable("active", np.array(interaction)),
    }


def _run_all(
    template: TermPath, runner: LocalRunner | ClusterRunner, seeds: list[int]
) -> list[tuple[set[Term], str]]:
    """Each run is a task, with its thread's share of the memory."""
    tiles, start = template.searcher.items, time.monotonic()
    searcher = replace(
        template.searcher,
        items=tiles.outline(),
        most_bytes=template.searcher.most_bytes / runner.threads,
        threads=1,
    )
    shared = replace(template, searcher=searcher, pool_bytes=template.pool_bytes / runner.threads)
    with Progress("Discovering", len(seeds), 0, " runs") as progress:
        shown = 0

        def report(done: int) -> None:
            nonlocal shown
            progress.advance(done - shown)
            shown = done
            seconds = time.monotonic() - start
            progress.show(len(seeds), lambda: f"{done} of {len(seeds)} runs in {seconds:.0f} s")

        return run_jobs(tiles, runner, _run, shared, seeds, report)


def _path(template: TermPath) -> tuple[list[Term], str]:
    """The terms in order of entry, and any limit that ended the path, with its remedy."""
    path = replace(template, terms=[], points=[])
    try:
        if (top := path.begin()) > 0:
            path.follow(top, np.array([_LAMBDA_RATIO * top]), True)
    except SearchLimit as limit:
        return [], f"{limit}. {limit.remedy}"
    ids = dict.fromkeys(k for (solved,) in path.points for k in solved.solution.groups.tolist())
    return [path.terms[k] for k in ids], path.remedy and f"{path.stop_reason}. {path.remedy}"


def _run(
    tiles: ItemMatrix, template: TermPath, seed: int, check: Callable[[], None]
) -> tuple[set[Term], str]:
    whole = template.losses[0]
    searcher = replace(template.searcher, items=tiles, report=lambda line: check())
    n = len(whole.y)
    loss = whole.restricted(
        draw_share(np.random.default_rng(seed), whole, np.ones(n, bool), _SUBSAMPLE)
    )
    entered, limit = (
        ([], "")
        if loss.degeneracy()
        else _path(replace(template, searcher=searcher, losses=[loss]))
    )
    kept = set()
    for term in (searcher.names_of(term)[0] for term in entered if len(term) > 1):
        present = unpack_bits(tiles.bits(np.array(term)), n)
        base = np.vstack([template.free, present])
        if likelihood_ratio_p(loss, base, np.logical_and.reduce(present)) < _LEVEL:
            kept.add(term)
    return kept, limit


def _marginal_p(loss: Loss, free: np.ndarray, has: np.ndarray) -> float:
    if isinstance(loss, CoxLoss) and not loss.has_competing_events:  # it would censor those
        return log_rank_p(loss, has)
    return likelihood_ratio_p(loss, free, has)
