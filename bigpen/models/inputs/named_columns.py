"""One table for everything: the columns of X that a call names are no features."""

from collections.abc import Iterable
from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd

from bigpen.data.errors import counted, examples, warn
from bigpen.data.inputs.decisions import begin_flow, decide, is_dry_run
from bigpen.data.inputs.input_types import MatrixLike
from bigpen.data.inputs.sample_columns import as_numbers, is_scores
from bigpen.data.labelled import Labelled, as_labelled
from bigpen.data.labels import Axis
from bigpen.engine.blocks.choosing import from_pydata, load_block
from bigpen.families.outcome import Outcome

# A matrix may hold in float32 what a table of samples holds in float64.
_SAME = 1e-6


def matrix_to_fit(X: MatrixLike, *arguments: object) -> Labelled:
    """X, in which the features that the arguments name have become sample coordinates."""
    names = names_in(arguments)
    matrix = as_labelled(X, names)
    for sentence in matrix.decisions:
        decide("Input", sentence)
    begin_flow(matrix.history.reaching(matrix.samples.size).flow)
    taken = [name for name in matrix.other_columns if name in names]
    if unused := [name for name in matrix.other_columns if name not in names]:
        found = f"{counted(len(unused), 'column')} of X with text, dates or IDs"
        decide("Left out", f"{found} ({examples(unused, 3)})")
        warn(f"Left out {found}: {examples(unused)}. Name them as covariates, or drop them from X.")
    columns = {
        name: values
        for name, values in _feature_columns(matrix, names).items()
        if name not in matrix.samples.columns or _is_same(matrix.samples.columns[name], values)
    }
    if columns:
        matrix = _without_features(_with_coordinates(matrix, columns), list(columns))
    if taken := [*taken, *columns]:
        decide("Input", f"named in the call, and so no features: {examples(taken, 8)}")
    if is_dry_run():  # a result says so by itself
        decide("Input", f"X has {counted(matrix.features.size, 'feature')}.")
    return matrix


def matrix_to_predict(X: MatrixLike, *arguments: object) -> Labelled:
    """X, in which the features that the arguments name are sample coordinates as well."""
    matrix = as_labelled(X)
    names = [name for name in names_in(arguments) if name not in matrix.samples.columns]
    return _with_coordinates(matrix, _feature_columns(matrix, names))


def names_in(arguments: Iterable[object]) -> list[str]:
    """The column names among a call's outcome and other arguments."""
    names: list[str] = []
    for given in arguments:
        if isinstance(given, str):
            names.append(given)
        elif isinstance(given, Outcome):
            names += given._column_names()
        elif isinstance(given, dict):
            names += [name for name in given.values() if isinstance(name, str)]
        elif isinstance(given, list | tuple | set | pd.Index):
            labels = [name for name in given if isinstance(name, str)]
            # Otherwise it is a label for each sample.
            if len(set(labels)) == len(given) or any(map(is_scores, given)):
                names += labels
    return list(dict.fromkeys(names))


def _feature_columns(matrix: Labelled, names: list[str]) -> dict[str, np.ndarray]:
    """The values of those names that are features. Nothing else is read."""
    found = [name for name in names if name in matrix.feature_ids]
    if not found:
        return {}
    part = _take(matrix, matrix.feature_ids.get_indexer(found))
    block = load_block(part.compute() if isinstance(part, da.Array) else part)
    return dict(zip(found, np.array(block.on_host()), strict=True))


def _is_same(coordinate: np.ndarray, feature: np.ndarray) -> bool:
    """A gene may share its name with a clinical column, as ESR1 does with its staining."""
    values, words = as_numbers(pd.Series(coordinate))
    known = ~np.isnan(values + feature)
    return not len(words) and known.any() and np.allclose(values[known], feature[known], _SAME, 0)


def _with_coordinates(matrix: Labelled, columns: dict[str, np.ndarray]) -> Labelled:
    samples = matrix.samples
    return replace(matrix, samples=Axis(samples.size, samples.ids, columns | samples.columns))


def _without_features(matrix: Labelled, names: list[str]) -> Labelled:
    is_kept = ~matrix.feature_ids.isin(names)
    kept = np.flatnonzero(is_kept)
    matrix.check_some_features(len(kept))
    if matrix.is_feature is not None:
        is_kept, among = matrix.is_feature.copy(), is_kept
        is_kept[matrix.is_feature] = among
    features = matrix.features.take(kept)
    return replace(matrix, values=_take(matrix, kept), features=features, is_feature=is_kept)


def _take(matrix: Labelled, features: np.ndarray) -> object:
    """Some features. A file stays unread, and a run of an array in memory is not copied."""
    values = from_pydata(matrix.values)
    if hasattr(values, "tocsc") and values.format not in ("csr", "csc"):
        values = values.tocsc()
    if np.all(np.diff(features) == 1):
        return values[:, int(features[0]) : int(features[-1]) + 1]
    return values[:, features]
