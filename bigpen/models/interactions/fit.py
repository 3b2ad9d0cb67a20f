"""`interactions`: the lasso path over all conjunctions of items."""

# So that help shows the names of the types, and not their unions.
from __future__ import annotations

from dataclasses import asdict

import numpy as np
import xarray as xr

from bigpen.data.errors import InputError, check_integer, counted, recorded_warnings, warn
from bigpen.data.inputs.decisions import recorded_decisions
from bigpen.data.inputs.input_types import (
    ColumnLike,
    CovariatesLike,
    FoldsLike,
    MatrixLike,
    NumbersLike,
)
from bigpen.data.progress import Progress
from bigpen.engine.blocks.bits import unpack_bits
from bigpen.engine.item_matrix import ItemMatrix
from bigpen.engine.threads import serial_blas
from bigpen.families.outcome import Outcome
from bigpen.models.enrichment import associations
from bigpen.models.fitting.build_result import (
    Trace,
    Unpenalized,
    add_covariates_alone,
    path_dataset,
    predictor_dataset,
)
from bigpen.models.fitting.settings import FURTHER, PathSettings
from bigpen.models.fitting.validation_set import DEFAULT_FOLDS, make_folds
from bigpen.models.inputs.cohort import assemble
from bigpen.models.inputs.named_columns import matrix_to_fit
from bigpen.models.interactions.comparison import compare
from bigpen.models.interactions.cuts import Threshold, check_threshold
from bigpen.models.interactions.items import Items, check_leaks, make_items
from bigpen.models.interactions.result import Interactions
from bigpen.models.results.base import provenance
from bigpen.report.interactions import carriers
from bigpen.solvers.interactions.counters import counter_on
from bigpen.solvers.interactions.path import TermPath
from bigpen.solvers.interactions.search import Searcher, Term, take_census
from bigpen.solvers.interactions.tree import SearchLimit


def interactions(
    X: MatrixLike,
    outcome: Outcome,
    *,
    max_order: int | None = 3,
    threshold: Threshold = "auto",
    max_terms: int = 50,
    items: CovariatesLike | None = (),
    covariates: CovariatesLike | None = (),
    min_support: int = 1,
    max_nodes: int = 2_000_000_000,
    n_lambdas: int = 100,
    lambda_ratio: float | None = None,
    lambdas: NumbersLike | None = None,
    cv: FoldsLike | None = None,
    cv_groups: ColumnLike | None = None,
    nested: bool = False,
    metric: str = "deviance",
    tol: float = 1e-3,
    seed: int = 0,
) -> Interactions:
    """Minimize ``loss(b + Cθ + Σ_t β_t x_t) + λ Σ_t |β_t|`` over all terms t.

    A term is a set of binary items, such as "CA9 up and SLC2A3 up", and x_t is their AND. The path
    has a point wherever a term enters or leaves, located within half of `tol`. With `lambdas` or
    `cv` it is on a grid instead.

    Parameters
    ----------
    X : matrix
        Expression, mutation counts, genotypes, or a matrix of 0 and 1.
    outcome : Cox, FineGray, Linear, Logistic or Poisson
        What to predict.
    max_order : int or None
        The most items in a term. None is no limit.
    threshold : float, "auto", "genotypes" or None
        A gene is ``up`` or ``dn`` beyond this many standard deviations from its mean. None makes
        each feature one item, present where it is positive. ``"auto"`` is None for mutations,
        genotypes and other small counts, and else 1.5. ``"genotypes"`` gives each variant the
        items ``carrier`` and ``hom``, for at least one and for two copies of its minor allele.
    max_terms : int
        The path ends before the model would have more terms.
    items : list of str
        Sample coordinates that are items too: yes/no, or text with an item for each level.
    min_support : int
        The fewest samples that a term may cover.
    max_nodes : int
        The path ends early if one search would look at more terms than this.
    cv : int, str or array_like, optional
        As for `regress`, but by default there are no folds. With `nested` or `cv_groups` there
        are ten.
    nested : bool
        As for `regress`. The same folds then also score a model of single items and one without
        terms, for the result's ``comparison()``.
    covariates, n_lambdas, lambda_ratio, lambdas, cv_groups, metric, tol, seed
        As for `regress`.

    Returns
    -------
    Interactions

    Examples
    --------
    >>> import numpy as np, pandas as pd, bigpen as bp
    >>> X = pd.DataFrame(np.random.default_rng(0).random((200, 30)) < 0.4).add_prefix("G")
    >>> fit = bp.interactions(X, bp.Linear(X.G3 & X.G8 & X.G20))
    >>> fit.coef().index.tolist()
    ['G3 * G8 * G20']
    """
    options = search_options(max_order, threshold, max_terms, min_support, max_nodes)
    settings = PathSettings(n_lambdas, lambda_ratio, lambdas, tol, seed)
    with recorded_warnings() as notes, recorded_decisions() as decisions, serial_blas():
        labelled = matrix_to_fit(X, outcome, covariates, items, cv, cv_groups)
        cohort = assemble(labelled, outcome, covariates)
        if cv is None and (nested or cv_groups is not None):
            cv = DEFAULT_FOLDS
        folds = make_folds(cohort, cv, metric, seed, nested, cv_groups)
        weights = cohort.loss.data.weights
        losses = [cohort.loss, *(folds.losses if folds else ())]
        made = make_items(cohort, threshold, items, weights, len(losses))
        free = Unpenalized.of(cohort, losses[1:])
        by_event = lambdas is None and folds is None
        with Progress("Searching", 0, 0, " points") as progress:
            searcher = searcher_of(made, made.tiles, max_order, min_support, max_nodes)
            path = TermPath(searcher, losses, free.columns, tol, max_terms, made.pool_bytes)
            searcher.report = lambda line: progress.show(
                0, lambda: f"{counted(len(path.points), 'point')}; {line}"
            )
            try:
                lambda_max = path.begin()
            except SearchLimit as limit:
                raise InputError(f"Cannot find λ_max: {limit}. {limit.remedy}") from None
            free.check(cohort, path.nulls[0])
            if not lambda_max > 0:
                raise InputError(
                    "No term can improve on the null model. Lower threshold or min_support."
                )
            path.follow(lambda_max, settings.grid(lambda_max, True), by_event)
        if not path.points:
            raise InputError(
                f"Not even the first λ can be fitted: {path.stop_reason}. {path.remedy}".strip()
            )
        reason = path.stop_reason and f"The path ends early, because {path.stop_reason}."
        if path.remedy or (reason and lambdas is not None):
            warn(f"{reason} The λ values so far are certified. {path.remedy}".strip())

        trace = Trace.of(path.points, path.nulls[0].solution, folds, cohort.loss)
        solutions, n = trace.solutions, len(weights)
        ids, first = np.unique(np.concatenate([s.groups for s in solutions]), return_index=True)
        coef = np.zeros((len(solutions), len(ids)))
        for row, solution in zip(coef, solutions, strict=True):
            row[np.searchsorted(ids, solution.groups)] = solution.gamma
        ids, coef = ids[np.argsort(first)], coef[:, np.argsort(first)]  # in the order of entry
        terms = term_dataset(made, searcher, [path.terms[k] for k in ids], np.arange(n))
        check_leaks(cohort, made, terms)
        objective = [s.loss + s.lam * abs(s.gamma).sum() for s in solutions]
        attrs = {"lambda_max": lambda_max, "sweeps": searcher.searches, "stop_reason": reason}
        attrs["solver"] = "events" if by_event else "grid"
        further = "Raise max_terms." if reason else FURTHER
        data = path_dataset(trace, objective, cohort.loss, folds, settings, attrs, further)
        add_covariates_alone(data, folds, [null.solution for null in path.nulls], free, cohort)
        if folds and nested:
            data.update(compare(path, data, folds, settings))
        data.update(associations.of_items(terms, cohort.loss, free.columns, path.nulls[0].eta))
        dataset = predictor_dataset(data, cohort, free, solutions, coef, carriers(terms) @ weights)
        dataset = dataset.assign(terms.data_vars).assign_attrs(items=len(made.tiles))
    recorded = asdict(settings) | options | {"threshold": made.threshold}
    dataset.attrs |= provenance(made.matrix.passes, recorded, notes) | {"decisions": decisions}
    return Interactions(dataset)


def search_options(
    max_order: int | None, threshold: Threshold, max_terms: int, min_support: int, max_nodes: int
) -> dict[str, object]:
    return {
        "max_order": None if max_order is None else check_integer("max_order", max_order, 1),
        "threshold": check_threshold(threshold),
        "max_terms": check_integer("max_terms", max_terms, 1),
        "min_support": check_integer("min_support", min_support, 1),
        "max_nodes": check_integer("max_nodes", max_nodes, 1),
    }


def searcher_of(
    made: Items, tiles: ItemMatrix, max_order: int | None, min_support: int, max_nodes: int
) -> Searcher:
    counter = counter_on(made.runner)
    return Searcher(
        items=tiles,
        census=take_census(tiles, counter, min_support),
        counter=counter,
        max_order=max_order,
        min_support=min_support,
        max_nodes=max_nodes,
        most_bytes=made.search_bytes,
        threads=made.runner.threads,
    )


def term_dataset(
    made: Items, searcher: Searcher, terms: list[Term], samples: np.ndarray
) -> xr.Dataset:
    """The names, aliases and items of some terms, and which of the samples have each item."""
    names = [searcher.names_of(term) for term in terms]
    everything = np.unique(
        [item for spellings in names for name in spellings for item in name]
    ).astype(int)
    word = dict(zip(everything.tolist(), made.describe(everything).name, strict=True))
    spelled = [
        [" * ".join(word[item] for item in name) for name in spellings] for spellings in names
    ]
    used, members = np.unique(
        [item for spellings in names for item in spellings[0]], return_inverse=True
    )
    used = used.astype(int)
    variables = {
        "active_name": ("active", np.array([words[0] for words in spelled], object)),
        "active_aliases": ("active", np.array(["; ".join(words[1:]) for words in spelled], object)),
        "active_order": ("active", np.array([len(spellings[0]) for spellings in names], int)),
        "active_items": ("membership", members),
        "item_present": (
            ("item", "sample"),
            unpack_bits(made.tiles.bits(used), made.tiles.n)[:, samples],
        ),
    }
    rules = {
        f"item_{name}": ("item", column.to_numpy()) for name, column in made.describe(used).items()
    }
    return xr.Dataset(variables | rules)
