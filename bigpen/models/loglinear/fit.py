"""`loglinear`: which factors of a sparse contingency table depend on each other."""

from collections.abc import Hashable, Iterable
from dataclasses import asdict, dataclass

import numpy as np
import scipy.sparse as sp
import xarray as xr

from bigpen.data.errors import InputError, check_choice, check_integer, recorded_warnings
from bigpen.data.inputs.decisions import recorded_decisions
from bigpen.data.inputs.input_types import (
    NumbersLike,
    TableLike,
)
from bigpen.data.options import memory_budget
from bigpen.data.progress import progress_bar
from bigpen.data.sample_table import as_text
from bigpen.engine.blocks.contrasts import Contrasts
from bigpen.engine.blocks.device_choice import choose_device
from bigpen.engine.device import Device
from bigpen.engine.threads import local_threads, serial_blas
from bigpen.io.remote import StorageOptions, using_storage
from bigpen.models.fitting.cross_validation import summarize, warn_if_best_is_last
from bigpen.models.fitting.settings import FURTHER, PathSettings
from bigpen.models.loglinear.checks import (
    check_against_independence,
    estimable_cells,
    warn_if_lopsided,
    warn_of_empty_levels,
)
from bigpen.models.loglinear.libraries import Libraries
from bigpen.models.loglinear.resampling import (
    VECTORS_PER_FIT,
    can_resample,
    edge_frequency,
    observed_cells,
    without_unseen_levels,
)
from bigpen.models.loglinear.result import Loglinear
from bigpen.models.loglinear.shortcuts import doubtful_edges
from bigpen.models.loglinear.table import as_table, check_size
from bigpen.models.results.base import provenance
from bigpen.solvers.loglinear.newton import TableSolver, Terms
from bigpen.solvers.loglinear.path import TablePath, follow, moments_of, null_models

_RELAXATIONS = 1.0, 0.5, 0.25, 0.1
# A λ_max below this is rounding: the null model fits exactly, and the grid has no scale.
_EXACT_FIT = 1e-10
# Of scores that differ only by the solver's tolerance, the simplest model wins.
_SAME_SCORE = 1e-7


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
    n_lambdas: int = 100,
    lambda_ratio: float | None = None,
    lambdas: NumbersLike | None = None,
    cv: int | None = 10,
    metric: str = "deviance",
    tol: float = 1e-3,
    seed: int = 0,
    storage_options: StorageOptions | None = None,
) -> Loglinear | Libraries:
    """Minimize ``−Σ f log p + λ Σ_a ‖β_a‖₂``, where ``log p = Xβ`` and a runs over the terms.

    f holds the cells' frequencies, and X their factors' orthogonal contrasts. A cell whose count is
    missing is a structural zero, and is left out of the likelihood.

    Parameters
    ----------
    data : DataFrame, path, matrix or DataArray
        A row for each observation; or a row for each cell, with `counts`; or a (sample, feature)
        matrix of numeric levels; or the table itself, with a dim for each factor.
    factors : list, optional
        By default all columns, features or dims.
    counts : str, optional
        The column of counts.
    method : {"level", "l1", "relaxed", "ridge"}
        ``"l1"`` fits all terms up to `max_order`. ``"level"`` also cross-validates that order.
        With free main effects, a higher order has to win by a standard error.
        ``"relaxed"`` refits each λ's terms at 1, 0.5, 0.25 and 0.1 times λ, and cross-validates
        both. ``"ridge"`` has the penalty ``λ ‖β‖² / 2``.
    max_order : int, optional
        The most factors in a term. By default all of them.
    main_effects : {"free", "penalized"}, optional
        Whether the penalty leaves out the terms of one factor. The default is ``"free"`` for
        ``"level"``, and else the paper's ``"penalized"``, with which lopsided factors invent edges.
    by : str, optional
        Fit each level of this column on its own, to compare their coefficients.
    resamples : int
        The number of bootstrap samples behind each edge's frequency. 0 turns them off.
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
    Loglinear, or Libraries with `by`

    Examples
    --------
    >>> import numpy as np, pandas as pd, bigpen as bp
    >>> cases = pd.DataFrame(np.random.default_rng(0).random((500, 3)) < 0.5, columns=[*"abc"])
    >>> cases.loc[:300, "b"] = cases["a"]
    >>> list(bp.loglinear(cases).graph("1se").edges)
    [('a', 'b')]
    """
    check_choice("method", method, ("level", "l1", "relaxed", "ridge"))
    check_choice("metric", metric, ("deviance",))
    settings = PathSettings(n_lambdas, lambda_ratio, lambdas, tol, seed)
    order = None if max_order is None else check_integer("max_order", max_order, 1)
    if main_effects is None:
        main_effects = "free" if method == "level" else "penalized"
    check_choice("main_effects", main_effects, ("free", "penalized"))
    model = _Model(method, order, main_effects, check_integer("resamples", resamples, 0))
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
        table, passes = as_table(data, factors, counts, by)
        parts = (
            [table]
            if by is None
            else [table.isel({by: k}, drop=True) for k in range(table.sizes[by])]
        )
        names = [] if by is None else as_text(table[by].values)
        if empty := [name for name, part in zip(names, parts, strict=False) if not part.sum()]:
            raise InputError(f"{by} = {empty[0]} has no observations. Leave it out.")
        options = asdict(settings) | asdict(model)
        device = choose_device(lambda function: [function()])
        datasets = [_fit(part, model, folds, settings, device) for part in parts]
        datasets = [_resample(data.assign_attrs(settings=options), device) for data in datasets]
        for dataset in datasets:
            dataset.attrs["doubtful_edges"] = doubtful_edges(dataset, device)
    attrs = provenance(passes, options, notes) | {"decisions": decisions}
    fits = [Loglinear(dataset.assign_attrs(attrs)) for dataset in datasets]
    return fits[0] if by is None else Libraries.of(by, dict(zip(names, fits, strict=True)))


def _fit(
    table: xr.DataArray, model: _Model, folds: int, settings: PathSettings, device: Device
) -> xr.Dataset:
    shape, method, is_free = table.shape, model.method, model.main_effects == "free"
    structural = np.flatnonzero(np.isnan(table.values))
    highest = min(model.max_order or table.ndim, table.ndim)
    if method == "level" and len(structural) and max(shape) == 2 and highest == table.ndim > 1:
        # The lower terms already fit the other cells exactly, so this one could only stand in for
        # them, and would spoil the estimates.
        highest -= 1
    cells, tests = observed_cells(table, folds, settings.seed)
    whole = table.values.ravel()[cells]
    fitted = np.vstack([whole, whole - tests])
    if is_free:
        tests = without_unseen_levels(tests, fitted[1:], cells, shape)
    fixed = _fixed_bytes(Terms.of(shape, highest, is_free), method, len(cells), folds, settings)
    check_size(list(shape), fixed, ", lower max_order")
    if is_free:
        warn_of_empty_levels(table)
    is_lopsided = not is_free and highest > 1 and warn_if_lopsided(table)
    design, room = Contrasts(shape, device, structural), memory_budget() - fixed

    tried: dict[str, float] = {}
    best: tuple[TablePath, int] | None = None
    weights = tests.sum(axis=1) / (tests.sum() or 1)
    # With free main effects, the orders differ only in their interactions. Among independent
    # factors, some high order then usually wins by chance, and one such term makes many edges.
    needs_margin = method == "level" and is_free
    orders = range(1, highest + 1) if method == "level" else [highest]
    relaxations = _RELAXATIONS if method == "relaxed" else _RELAXATIONS[:1]
    with progress_bar("Fitting", len(orders) * len(settings), "λ") as bar:
        for order in orders:
            terms = Terms.of(shape, order, is_free)
            solver = TableSolver(
                design, terms, method == "ridge", settings.tol, local_threads(), room
            )
            targets, held_out = (moments_of(design, terms, cells, c) for c in (fitted, tests))
            nulls, top = null_models(solver, targets)
            lambdas = settings.grid(top if top > _EXACT_FIT else 1.0, False)
            if method == "ridge" and settings.lambdas is None:
                lambdas = np.geomspace(1000 * lambdas[0], lambdas[-1], len(lambdas))
            for path in follow(
                solver, targets, nulls, held_out, lambdas, top, relaxations, bar.update
            ):
                settings.check_certificates(np.array(path.kkt).T, lambdas)
                if best is None or _is_better(path, best[0], weights, needs_margin):
                    best = path, order
                name = f"φ = {path.relaxation:g}" if method == "relaxed" else f"order {order}"
                tried[name] = float(weights @ _best_scores(path, weights))
    assert best is not None
    dataset = _dataset(table, best[0], cells, tests)
    if len(structural):
        dataset["structural_position"] = "structural", structural
        dataset["is_estimable"] = "structural", estimable_cells(table, structural, is_free)
    if folds and not is_free and not is_lopsided:
        check_against_independence(dataset, design, cells, fitted, tests)
    warn_if_best_is_last(dataset, FURTHER)
    return dataset.assign_attrs(
        order=best[1], tried=list(map(list, tried.items())) * (len(tried) > 1)
    )


def _best_scores(path: TablePath, weights: np.ndarray) -> np.ndarray:
    """Each fold's score at the path's best λ."""
    scores = np.array(path.scores)
    return scores[np.argmin(scores @ weights)]


def _is_better(path: TablePath, other: TablePath, weights: np.ndarray, needs_margin: bool) -> bool:
    """Whether `path` scores better; with `needs_margin`, by a standard error of the difference."""
    gains = _best_scores(other, weights) - _best_scores(path, weights)
    gain = weights @ gains
    margin = np.sqrt(weights @ (gains - gain) ** 2 / (len(gains) - 1)) if needs_margin else 0.0
    return bool(gain > max(margin, _SAME_SCORE))


def _fixed_bytes(terms: Terms, method: str, filled: int, folds: int, settings: PathSettings) -> int:
    """Each fit's vectors, the paths with a few terms per filled cell, and the profiled rows."""
    size = len(terms.positions)
    nonzero = size if method == "ridge" else min(size, 4 * filled)
    vectors = 8 * size * (VECTORS_PER_FIT * (1 + folds) + 6)
    paths = 12 * nonzero * len(settings) * (6 if method == "relaxed" else 3)
    return vectors + paths + 16 * terms.free_slots * nonzero


def _resample(dataset: xr.Dataset, device: Device) -> xr.Dataset:
    """Add the edges' frequencies at the chosen λ values, or at the last."""
    if not can_resample(dataset):
        return dataset
    last = dataset.sizes["lambda_"] - 1
    positions = sorted({dataset.attrs.get(f"index_{rule}", last) for rule in ("best", "1se")})
    frequencies = [edge_frequency(dataset, position, device) for position in positions]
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
    slots = np.flatnonzero(terms.spread(ever))
    values, sizes = coef[:, slots].toarray(), np.diff(terms.starts)[ever]
    norms = np.sqrt(np.add.reduceat(values**2, np.cumsum(sizes) - sizes, axis=1))
    variables = {
        "objective": ("lambda_", path.objective),
        "kkt": ("lambda_", kkt[:, 0]),
        "n_features": ("lambda_", np.count_nonzero(norms, axis=1)),
        "intercept": ("lambda_", -np.array(path.log_sum)),
        "coef": (("lambda_", "active"), values),
        "active_position": ("active", terms.positions[slots]),
        "term_norm": (("lambda_", "term"), norms),
        "term_size": ("term", sizes),
        "term_factors": (
            ("term", "factor"),
            terms.masks[ever, None] >> np.arange(table.ndim) & 1 == 1,
        ),
        "cell_position": ("cell", cells),
        "cell_count": ("cell", table.values.ravel()[cells]),
    }
    coords = {"lambda_": path.lambdas, "factor": np.array(table.dims, object)}
    coords |= {f"levels_{k}": table[dim].values for k, dim in enumerate(table.dims)}
    attrs = {"lambda_max": path.lambda_max, "relaxation": path.relaxation, "stop_reason": ""}
    dataset = xr.Dataset(variables, coords, attrs)
    if len(tests):
        scores = summarize(np.array(path.scores).T, tests.sum(axis=1), "nll")
        dataset["cv_kkt"] = "lambda_", kkt[:, 1:].max(axis=1)
        dataset = dataset.assign(scores.data_vars).assign_attrs(scores.attrs)
    return dataset
