"""`loglinear`: which factors of a sparse contingency table depend on each other."""

# So that help shows the names of the types, and not their unions.
from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from dataclasses import asdict, dataclass

import numpy as np
import scipy.sparse as sp
import xarray as xr

from bigpen.data.errors import InputError, check_choice, check_integer, recorded_warnings, warn
from bigpen.data.inputs.decisions import end_dry_run, recorded_decisions
from bigpen.data.inputs.input_types import (
    NumbersLike,
    TableLike,
)
from bigpen.data.progress import Progress
from bigpen.data.sample_table import as_text
from bigpen.engine.blocks.contrasts import Contrasts
from bigpen.engine.device import HOST
from bigpen.engine.threads import serial_blas
from bigpen.io.remote import StorageOptions, using_storage
from bigpen.models.fitting.cross_validation import summarize, warn_if_best_is_last
from bigpen.models.fitting.settings import FURTHER, PathSettings
from bigpen.models.loglinear.bayes import Sampling, sample_posterior
from bigpen.models.loglinear.bayes_result import BayesLoglinear
from bigpen.models.loglinear.checks import (
    check_against_independence,
    warn_if_lopsided,
    warn_of_empty_levels,
)
from bigpen.models.loglinear.datasets import highest_order, table_dataset
from bigpen.models.loglinear.libraries import Libraries
from bigpen.models.loglinear.resampling import (
    VECTORS_PER_TABLE,
    can_resample,
    edge_frequency,
    observed_cells,
    without_unseen_levels,
)
from bigpen.models.loglinear.result import Loglinear
from bigpen.models.loglinear.selection import best_order, best_relaxation
from bigpen.models.loglinear.shortcuts import Edge, doubtful_edges
from bigpen.models.loglinear.table import as_table, check_size
from bigpen.models.results.base import provenance
from bigpen.solvers.loglinear.newton import TableSolver, Terms
from bigpen.solvers.loglinear.orders import Folds, Orders
from bigpen.solvers.loglinear.path import TablePath
from bigpen.solvers.loglinear.workers import Workers

_RELAXATIONS = 1.0, 0.5, 0.25, 0.1
# A λ_max below this is rounding: the null model fits exactly, and the grid has no scale.
_EXACT_FIT = 1e-10
# The scores have stopped falling if the 1se λ is so many times the last.
_FLAT_RATIO = 10
# A path is expected to select at most so many coefficients for each cell that is not empty.
_TERMS_PER_CELL = 4


@dataclass(frozen=True)
class _Model:
    """The keywords that are not those of every path."""

    method: str
    max_order: int | None
    main_effects: str
    resamples: int


def loglinear(
    data: TableLike,
    *,
    factors: str | Iterable[Hashable] | None = None,
    counts: str | None = None,
    method: str = "level",
    max_order: int | None = None,
    main_effects: str | None = None,
    by: str | None = None,
    resamples: int = 100,
    draws: int | None = None,
    prior_sd: float | None = None,
    n_lambdas: int = 100,
    lambda_ratio: float | None = None,
    lambdas: NumbersLike | None = None,
    cv: int | None = 10,
    metric: str = "deviance",
    tol: float = 1e-3,
    seed: int = 0,
    storage_options: StorageOptions | None = None,
) -> Loglinear | BayesLoglinear | Libraries:
    """Minimize ``−Σ f log p + λ Σ_a ‖β_a‖₂``, where ``log p = Xβ`` and a runs over the terms.

    f holds the cells' frequencies, and X their factors' orthogonal contrasts. A cell whose count is
    missing is a structural zero, and is left out of the likelihood. ``method="bayes"`` has a prior
    in place of the penalty, and so no λ values, folds or resamples.

    Parameters
    ----------
    data : DataFrame, path, matrix or DataArray
        A row for each observation; or a row for each cell, with `counts`; or a (sample, feature)
        matrix of numeric levels; or the table itself, with a dim for each factor.
    factors : list, optional
        By default all columns, features or dims.
    counts : str, optional
        The column of counts.
    method : {"level", "l1", "relaxed", "ridge", "bayes"}
        ``"l1"`` fits all terms up to `max_order`. ``"level"`` also cross-validates that order.
        With free main effects, a higher order has to win by a standard error, and edges that only
        make up for the shrinkage of others are left out.
        ``"relaxed"`` refits each λ's terms at 1, 0.5, 0.25 and 0.1 times λ, and cross-validates
        both. ``"ridge"`` has the penalty ``λ ‖β‖² / 2``. ``"bayes"`` samples hierarchical models,
        and gives each term's posterior probability of inclusion.
    max_order : int, optional
        The most factors in a term. By default all of them; for ``"bayes"``, as many as keep every
        term within 256 coefficients.
    main_effects : {"free", "penalized"}, optional
        Whether the penalty leaves out the terms of one factor. The default is ``"free"`` for
        ``"level"`` and ``"bayes"``, and else the paper's ``"penalized"``, with which lopsided
        factors invent edges. For ``"bayes"``, that gives them the interactions' prior.
    by : str, optional
        Fit each level of this column on its own, to compare their coefficients.
    resamples : int
        The number of bootstrap samples behind each edge's frequency. 0 turns them off.
    draws : int, optional
        For ``"bayes"``: the draws of each of four chains, 2,000 by default.
    prior_sd : float, optional
        For ``"bayes"``: the prior standard deviation of a binary term's coefficient, which is a
        quarter of a pair's log odds ratio. By default the data decide it too.
    storage_options : dict, optional
        For a URL, as for `read`.
    lambda_ratio : float, optional
        The last λ over the first, 0.001 by default.
    n_lambdas, lambdas, tol, seed
        As for `regress`.
    cv : int or None
        The number of folds of the observations.
    metric : {"deviance"}
        The score is the held-out ``−Σ f log p``.

    Returns
    -------
    Loglinear; BayesLoglinear for ``"bayes"``; or Libraries with `by`

    Examples
    --------
    >>> import numpy as np, pandas as pd, bigpen as bp
    >>> cases = pd.DataFrame(np.random.default_rng(0).random((500, 3)) < 0.5, columns=[*"abc"])
    >>> cases.loc[:300, "b"] = cases["a"]
    >>> list(bp.loglinear(cases).graph("1se").edges)
    [('a', 'b')]
    """
    check_choice("method", method, ("level", "l1", "relaxed", "ridge", "bayes"))
    check_choice("metric", metric, ("deviance",))
    settings = PathSettings(n_lambdas, lambda_ratio, lambdas, tol, seed)
    order = None if max_order is None else check_integer("max_order", max_order, 1)
    if main_effects is None:
        main_effects = "free" if method in ("level", "bayes") else "penalized"
    check_choice("main_effects", main_effects, ("free", "penalized"))
    model = _Model(method, order, main_effects, check_integer("resamples", resamples, 0))
    if method != "bayes" and (draws is not None or prior_sd is not None):
        raise InputError(f'draws and prior_sd belong to method="bayes", not to {method!r}.')
    sampling = Sampling.of(order, main_effects, draws, prior_sd, settings.seed)
    if cv is None and method in ("level", "relaxed"):
        raise InputError(
            f'method={method!r} chooses by cross-validation. Give cv=, or use method="l1".'
        )
    folds = 0 if cv is None else check_integer("cv", cv, 2)
    with (
        recorded_warnings() as notes,
        recorded_decisions() as decisions,
        serial_blas(),
        using_storage(storage_options),
    ):
        if method == "bayes" and (lambdas is not None or lambda_ratio is not None):
            warn('method="bayes" has no λ, so lambdas and lambda_ratio have no effect.')
        table, passes = as_table(data, factors, counts, by)
        parts = (
            [table]
            if by is None
            else [table.isel({by: k}, drop=True) for k in range(table.sizes[by])]
        )
        names = [] if by is None else as_text(table[by].values)
        if empty := [name for name, part in zip(names, parts, strict=False) if not part.sum()]:
            raise InputError(f"{by} = {empty[0]} has no observations. Leave it out.")
        end_dry_run()
        if method == "bayes":
            options = {"method": method} | asdict(sampling)
            datasets = [sample_posterior(part, sampling) for part in parts]
        else:
            options = asdict(settings) | asdict(model)
            datasets = [_fit(part, model, folds, settings) for part in parts]
            datasets = [_resample(data.assign_attrs(settings=options)) for data in datasets]
            for dataset in datasets:
                dataset.attrs["doubtful_edges"] = doubtful_edges(dataset)
    attrs = provenance(passes, options, notes) | {"decisions": decisions}
    kind = BayesLoglinear if method == "bayes" else Loglinear
    fits: list[Loglinear | BayesLoglinear] = [kind(data.assign_attrs(attrs)) for data in datasets]
    return fits[0] if by is None else Libraries.of(by, dict(zip(names, fits, strict=True)))


def _fit(table: xr.DataArray, model: _Model, folds: int, settings: PathSettings) -> xr.Dataset:
    shape, method, is_free = table.shape, model.method, model.main_effects == "free"
    structural = np.flatnonzero(np.isnan(table.values))
    highest = highest_order(table, model.max_order, chooses_order=method == "level")
    cells, tests = observed_cells(table, folds, settings.seed)
    whole = table.values.ravel()[cells]
    fitted = np.vstack([whole, whole - tests])
    if is_free:
        tests = without_unseen_levels(tests, fitted[1:], cells, shape)
    terms = Terms.of(shape, highest, is_free)
    held = _order_bytes(terms, method, len(cells), folds, settings)
    fixed = held + _profile_bytes(terms, shape, len(cells))
    check_size(list(shape), fixed)
    if is_free:
        warn_of_empty_levels(table)
    is_lopsided = not is_free and highest > 1 and warn_if_lopsided(table)

    def grid(lambda_max: float) -> np.ndarray:
        lambdas = settings.grid(lambda_max if lambda_max > _EXACT_FIT else 1.0, False)
        if method == "ridge" and settings.lambdas is None:
            return np.geomspace(1000 * lambdas[0], lambdas[-1], len(lambdas))
        return lambdas

    workers = Workers(math.prod(shape), fixed)
    design = Contrasts(shape, workers.device, structural)
    solver = TableSolver(design, terms, method == "ridge", settings.tol, workers.task_bytes)
    orders = range(1, highest + 1) if method == "level" else range(highest, highest + 1)
    total = len(orders) * len(settings)
    shortcuts: dict[Edge, float] = {}
    with Progress("Fitting", total, 0, "λ") as progress:
        runner = Orders(
            folds=Folds(solver, cells, fitted, np.vstack([np.zeros(len(cells)), tests])),
            workers=workers,
            grid=grid,
            relaxations=_RELAXATIONS if method == "relaxed" else _RELAXATIONS[:1],
            progress=progress,
            total=total,
        )
        if method == "level":
            at_once = 1 + workers.spare_bytes // held
            best, tried, shortcuts = best_order(runner, orders, at_once, settings)
            path = best.paths[0]
        else:
            (best,) = runner.begin(orders)
            runner.finish(best)
            path, tried = best_relaxation(best.paths, runner.folds.weights, settings)
    dataset = _dataset(table, path, cells, tests)
    if folds and not is_free and not is_lopsided:
        on_host = Contrasts(shape, HOST, structural)
        check_against_independence(dataset, on_host, cells, fitted, tests)
    if folds and path.lambdas[dataset.attrs["index_1se"]] < _FLAT_RATIO * path.lambdas[-1]:
        warn_if_best_is_last(dataset, FURTHER)
    return dataset.assign_attrs(
        order=best.order,
        tried=list(map(list, tried.items())) if len(tried) > 1 else [],
        shortcuts=[[*edge, p] for edge, p in shortcuts.items()],
    )


def _order_bytes(terms: Terms, method: str, filled: int, folds: int, settings: PathSettings) -> int:
    """Each fold's vectors, and the paths with a few terms per filled cell."""
    size = len(terms.positions)
    nonzero = size if method == "ridge" else min(size, _TERMS_PER_CELL * filled)
    vectors = 8 * size * (VECTORS_PER_TABLE * (1 + folds) + 6)
    return vectors + 12 * nonzero * len(settings) * (6 if method == "relaxed" else 3)


def _profile_bytes(terms: Terms, shape: tuple[int, ...], filled: int) -> int:
    """U, and W with its copy, which is formed only while it is small (see `main_effects`)."""
    free, nonzero = terms.free_slots, min(len(terms.positions), _TERMS_PER_CELL * filled)
    return 8 * free**2 + 16 * min(free * max(nonzero - free, 0), len(shape) * math.prod(shape))


def _resample(dataset: xr.Dataset) -> xr.Dataset:
    """Add the edges' frequencies at the chosen λ values, or at the last."""
    if not can_resample(dataset):
        return dataset
    last = dataset.sizes["lambda_"] - 1
    positions = sorted({dataset.attrs.get(f"index_{rule}", last) for rule in ("best", "1se")})
    frequencies = [edge_frequency(dataset, position) for position in positions]
    return dataset.assign(
        resampled_position=("resampled", positions),
        edge_frequency=(("resampled", "factor", "other_factor"), np.array(frequencies)),
    )


def _dataset(
    table: xr.DataArray, path: TablePath, cells: np.ndarray, tests: np.ndarray
) -> xr.Dataset:
    terms, coef, kkt = path.terms, sp.vstack(path.coef, format="csr"), np.array(path.kkt)
    ever = np.zeros(len(terms.masks), bool)
    ever[np.searchsorted(terms.starts, coef.indices, side="right") - 1] = True
    values = coef[:, np.flatnonzero(terms.spread(ever))].toarray()
    models = table_dataset(table, cells, terms, ever, xr.Variable(("lambda_", "active"), values))
    variables = {
        "objective": ("lambda_", path.objective),
        "kkt": ("lambda_", kkt[:, 0]),
        "n_features": models.n_features,
        "intercept": ("lambda_", -np.array(path.log_sum)),
    }
    attrs = {"lambda_max": path.lambda_max, "relaxation": path.relaxation, "stop_reason": ""}
    dataset = xr.Dataset(variables, {"lambda_": path.lambdas}, attrs).assign(models.data_vars)
    dataset = dataset.assign_coords(models.coords)
    if len(tests):
        scores = summarize(np.array(path.scores).T, tests.sum(axis=1), "nll")
        dataset["cv_kkt"] = "lambda_", kkt[:, 1:].max(axis=1)
        dataset = dataset.assign(scores.data_vars).assign_attrs(scores.attrs)
    return dataset
