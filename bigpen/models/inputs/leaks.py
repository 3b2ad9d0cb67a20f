"""Finding a feature that is the outcome under another name."""

import numpy as np

from bigpen.data.errors import examples, warn
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.passes.gather import gather_dense
from bigpen.engine.passes.moments import Moments
from bigpen.models.inputs.cohort import Cohort

# Moments agree this well if a copy was rounded to float32 or to six digits.
_SAME_MOMENT = 1e-5
# Many mutations have as many carriers as there are cases, so only this many suspects are read.
_MOST_SUSPECTS = 8
# The strongest features may be copies that were rounded, or that lack some cells.
_STRONGEST, _SIMILAR_MOMENT = 2, 0.1
_SAME_CORRELATION = 0.9999
_FEWEST_CELLS = 10  # fewer may agree by chance
_LARGEST_EXPONENT = 50  # beyond it, an outcome is not the log of anything


def warn_of_leaks(
    cohort: Cohort,
    matrix: Matrix,
    moments: Moments,
    selected: np.ndarray,
    weights: np.ndarray | None = None,
) -> None:
    """Warn of features that are the outcome, or a recoding of it.

    The first pass has given every feature's mean and standard deviation. A suspect has both of
    the outcome's. A `selected` feature is also one if a shift or a change of units explains the
    difference. Only suspects are read. `weights` are those of the moments, if not the cohort's.
    """
    weights = cohort.loss.data.weights if weights is None else weights / weights.sum()
    used = weights > 0
    for role in ("y", "time", "event"):
        if role not in cohort.observed.columns:
            continue
        forms = _forms(cohort.observed.columns[role][cohort.used], matrix)
        suspects = _suspects(forms, weights, moments, selected)
        rows = gather_dense(matrix, moments, suspects)[:, used]
        copies = [
            feature
            for feature, row in zip(suspects, rows, strict=True)
            if any(_is_copy(row, form[used], moments, feature) for form in forms)
        ]
        if copies:
            names = cohort.matrix.feature_ids[copies]
            warn(
                f"The feature {examples(names)} is the outcome {cohort.observed.names[role]!r} "
                "itself, or a recoding of it, so the fit is too good to be true. Drop it from X, "
                "or give its name as the outcome."
            )


def _forms(outcome: np.ndarray, matrix: Matrix) -> list[np.ndarray]:
    """How a table may hold the outcome, on the scale of the matrix's blocks."""
    forms = [outcome]
    if np.all((outcome == 0) | (outcome == 1)):
        forms += [1 - outcome, 1 + outcome]
    else:
        if abs(outcome).max() < _LARGEST_EXPONENT:
            forms.append(np.exp(outcome))
        if outcome.min() > 0:
            forms.append(np.log(outcome))
    if log := matrix.transform:
        shifted = [form + log.pseudocount for form in forms]
        forms += [np.log(form) - log.constant for form in shifted if form.min() > 0]
    return forms


def _suspects(
    forms: list[np.ndarray], weights: np.ndarray, moments: Moments, selected: np.ndarray
) -> np.ndarray:
    likely, possible = [], []
    tolerance = np.where(np.arange(len(selected)) < _STRONGEST, _SIMILAR_MOMENT, _SAME_MOMENT)
    for form in forms:
        mean = weights @ form
        sd = np.sqrt(weights @ (form - mean) ** 2)
        if not sd > 0:
            continue
        alike = np.flatnonzero(abs(moments.sd - sd) <= _SAME_MOMENT * sd)
        possible += alike[
            abs(moments.mean[alike] - mean) <= _SAME_MOMENT * (sd + abs(mean))
        ].tolist()
        own_mean, own_sd = moments.mean[selected], moments.sd[selected]
        is_shifted = abs(own_sd - sd) <= _SAME_MOMENT * sd
        is_rescaled = abs(own_mean * sd - mean * own_sd) < _SAME_MOMENT * abs(mean) * own_sd
        is_similar = np.maximum(abs(own_mean - mean), abs(own_sd - sd)) <= tolerance * sd
        likely += selected[is_shifted | is_rescaled | is_similar].tolist()
    rank = {feature: k for k, feature in enumerate(selected.tolist())} if likely else {}
    in_order = dict.fromkeys([*sorted(likely, key=rank.__getitem__), *possible])
    return np.sort(np.array(list(in_order)[:_MOST_SUSPECTS], int))


def _is_copy(row: np.ndarray, outcome: np.ndarray, moments: Moments, feature: int) -> bool:
    if moments.missing[feature]:
        is_known = row != moments.mean[feature]  # the others were filled in
        if is_known.sum() < _FEWEST_CELLS:
            return False
        row, outcome = row[is_known], outcome[is_known]
    row, outcome = row - row.mean(), outcome - outcome.mean()
    sizes = np.linalg.norm(row) * np.linalg.norm(outcome)
    return bool(abs(row @ outcome) > _SAME_CORRELATION * sizes)
