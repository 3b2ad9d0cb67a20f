"""Do combinations predict better than single items, or than no term (duVerle et al. 2013, §4.4)?

The paper fits on some samples, chooses λ on others, and scores on the rest. Nested folds do that,
with each fold scored once. All three models have the same folds, so their differences are paired.
The folds' models share most of their samples, so the variance of a mean difference is taken as
twice that of independent folds, as in `fitting.nested`.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import warn
from bigpen.models.fitting.build_result import Trace
from bigpen.models.fitting.cross_validation import Folds, summarize
from bigpen.models.fitting.settings import PathSettings
from bigpen.models.results.metrics import HIGHER_IS_BETTER
from bigpen.solvers.interactions.path import TermPath

MODELS = "no terms", "single items", "combinations"


def compare(
    path: TermPath, nested: xr.Dataset, folds: Folds, settings: PathSettings
) -> dict[str, xr.Variable]:
    """Each model's score and size in each outer fold. `nested` has the scores of the `path`."""
    count = len(folds.names)
    scores = np.empty(folds.n_scores)
    for fit, null in enumerate(path.nulls[: 1 + count]):
        if scored := folds.score(fit, null):
            folds.store(fit, scored, scores, np.empty(folds.n_samples))
    no_terms = scores[:count], np.zeros(count)
    combinations = _outer_folds(path, nested)
    if path.searcher.max_order == 1:
        single_items = combinations
    else:
        single_items = _single_items(path, folds, settings) or no_terms
    scores, sizes = np.swapaxes([no_terms, single_items, combinations], 0, 1)
    return {
        "compared_score": xr.Variable(("compared_model", "fold"), scores),
        "compared_size": xr.Variable(("compared_model", "fold"), sizes),
        "compared_weight": xr.Variable("fold", folds.weights),
    }


def _single_items(
    whole: TermPath, folds: Folds, settings: PathSettings
) -> tuple[np.ndarray, np.ndarray] | None:
    """None if no item can enter alone."""
    searcher = replace(whole.searcher, max_order=1)
    path = replace(whole, searcher=searcher, terms=[], points=[], stop_reason="", remedy="")
    if (lambda_max := path.begin()) > 0:
        path.follow(lambda_max, settings.grid(lambda_max, True), by_event=False)
    if path.remedy:
        warn(f"The path of single items ends early, because {path.stop_reason}. {path.remedy}")
    if not path.points:
        return None
    trace = Trace.of(path.points, path.nulls[0].solution, folds, path.losses[0])
    settings.check_certificates(trace.kkt, np.array([own.lam for own in trace.solutions]))
    return _outer_folds(path, xr.Dataset(folds.variables(trace.kkt, trace.scores, trace.held_out)))


def _outer_folds(path: TermPath, nested: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The score and the number of terms of each fold's model, at the λ that the others chose."""
    chosen = enumerate(nested.nested_position.values.tolist(), 1)
    sizes = [len(path.points[position][fit].solution.groups) for fit, position in chosen]
    return nested.nested_fold_score.values, np.array(sizes)


def comparison_table(dataset: xr.Dataset) -> pd.DataFrame:
    scores, weights = dataset.compared_score.values, dataset.compared_weight.values
    metric = dataset.attrs["metric"]
    merits = scores if metric in HIGHER_IS_BETTER else -scores
    columns = {
        "terms": dataset.compared_size.values.mean(axis=1),
        metric: np.average(scores, axis=1, weights=weights),
    }
    for name, base in ("gain", merits[0]), ("gain_over_single", merits[1]):
        paired = summarize((merits - base).T, weights, metric)
        columns[name] = paired.cv_mean.values
        columns[f"{name}_se"] = np.sqrt(2) * paired.cv_se.values
    return pd.DataFrame(columns, pd.Index(MODELS, name="model"))
