"""One comparison out of a fit of several terms, and tests against a fold-change threshold."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import xarray as xr
from scipy import stats

from bigpen.data.errors import InputError, alternatives, check_number, examples
from bigpen.data.inputs.input_types import Label
from bigpen.data.sample_table import as_text

Contrast = str | Sequence[Label] | Mapping[str, float]


def compared(dataset: xr.Dataset, contrast: Contrast | None, min_lfc: float) -> xr.Dataset:
    """The dataset as if that one contrast had been the only tested term."""
    min_lfc = check_number("min_lfc", min_lfc, 0, closed=True)
    terms = dataset.term.values.tolist()
    if contrast is None and not min_lfc:
        return dataset
    if contrast is None and len(terms) > 1:
        raise InputError(
            f"min_lfc needs one comparison, but {examples(terms)} were tested together. Name a "
            "contrast as well."
        )
    name, weights = _weights(dataset, terms[0] if contrast is None else contrast)

    def combined(variable: xr.DataArray) -> np.ndarray:
        return variable.values.reshape(-1, len(terms)) @ weights

    change, se = combined(dataset.log2_fold_change), _standard_error(dataset, weights)
    if len(terms) == 1 and not min_lfc:
        t, p = np.sign(weights[0]) * dataset.statistic.values, dataset.p.values
    else:
        # TREAT (McCarthy and Smyth 2009). With a threshold of 0 it is the usual t test.
        near, far = (abs(change) - min_lfc) / se, (abs(change) + min_lfc) / se
        t = np.sign(change) * np.maximum(near, 0)
        p = np.minimum(stats.t.sf([near, far], freedom_of(dataset)).sum(axis=0), 1)
    fdr, is_tested = np.full(len(p), np.nan), ~np.isnan(p)
    fdr[is_tested] = stats.false_discovery_control(p[is_tested])

    by_gene = {"log2_fold_change": change, "se": se, "statistic": t, "p": p, "fdr": fdr}
    by_gene["slope"] = combined(dataset.slope)
    places = [place for place in ("centre", "second_mode") if place in dataset]
    return dataset.drop_dims("term").assign(
        {key: ("feature", values) for key, values in by_gene.items()}
        | {place: ("term", combined(dataset[place])) for place in places}
        | {"term": ("term", np.array([name], object))}
    )


def freedom_of(dataset: xr.Dataset) -> np.ndarray | float:
    """Results that were saved by the first release have one figure for all genes."""
    return dataset.df.values if "df" in dataset else dataset.attrs["freedom"]


def level_pairs(dataset: xr.Dataset) -> list[tuple[str, str, str]]:
    """Each tested factor's name with every two of its levels, the later one first."""
    return [
        (name, later, earlier)
        for name, levels in dataset.attrs["coding"]
        for earlier, later in combinations(levels or [], 2)
    ]


def _standard_error(dataset: xr.Dataset, weights: np.ndarray) -> np.ndarray:
    if np.count_nonzero(weights) == 1:
        return dataset.se.values.reshape(-1, len(weights)) @ abs(weights)
    if "covariance" not in dataset:
        raise InputError(
            "This result was saved by a bigpen that kept only the comparisons with the reference "
            "level. Fit it again for other contrasts."
        )
    return np.sqrt(dataset.covariance.values @ weights @ weights)


def _weights(dataset: xr.Dataset, contrast: Contrast) -> tuple[str, np.ndarray]:
    """The contrast's name, and its weight of each tested term."""
    terms = dataset.term.values.tolist()
    if isinstance(contrast, str):
        name, parts = contrast, {contrast: 1.0}
    elif isinstance(contrast, Mapping):
        parts = {term: check_number("A weight", w, -np.inf) for term, w in contrast.items()}
        name = " ".join(f"{weight:+g} {term}" for term, weight in parts.items())
    else:
        factor, level, other, reference = _levels(dataset, contrast)
        name = f"{factor}: {level} against {other}"
        signs = {level: 1.0, other: -1.0}
        parts = {f"{factor}[{each}]": sign for each, sign in signs.items() if each != reference}
    for term in parts:
        if term not in terms:
            raise InputError(
                f"The contrast names {term!r}, which is not a tested term. "
                f"{alternatives(str(term), terms)} To compare two levels, give them as a pair."
            )
    weights = np.array([parts.get(term, 0.0) for term in terms])
    if not weights.any():
        raise InputError("The contrast has no weight other than 0.")
    return name, weights


def _levels(dataset: xr.Dataset, contrast: Sequence[Label]) -> tuple[str, str, str, str]:
    """The factor, the two levels, and the factor's reference."""
    if np.ndim(contrast) != 1 or len(contrast) not in (2, 3):
        raise InputError(
            "A contrast is two levels, such as ('c', 'b'), or a factor and two of its levels, or "
            f"a tested term. It cannot be {contrast!r}."
        )
    *named, level, other = as_text(contrast)
    if level == other:
        raise InputError(f"The contrast compares {level!r} with itself.")
    factors = {name: levels for name, levels in dataset.attrs["coding"] if levels}
    if not factors:
        raise InputError(
            "No factor was tested on its own, so there are no levels to compare. The contrast can "
            f"be a tested term: {examples(dataset.term.values)}."
        )
    if named and named[0] not in factors:
        raise InputError(f"{named[0]!r} is not a tested factor. {alternatives(named[0], factors)}")
    choices = named or list(factors)
    found = [name for name in choices if {level, other} <= set(factors[name])]
    if len(found) > 1:
        raise InputError(
            f"The factors {examples(found)} all have these levels. Name one, as in "
            f"{(found[0], level, other)!r}."
        )
    if not found:
        known = "; ".join(f"{name!r} has {examples(factors[name], 12)}" for name in choices)
        raise InputError(f"No tested factor has the levels {level!r} and {other!r}: {known}.")
    return found[0], level, other, factors[found[0]][0]
