"""``method="bayes"``: the posterior of hierarchical models, summed up from the chains' draws."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import scipy.sparse as sp
import xarray as xr

from bigpen.data.errors import ConvergenceWarning, InputError, check_integer, check_number, warn
from bigpen.data.progress import Progress
from bigpen.engine.blocks.contrasts import Contrasts
from bigpen.engine.device import HOST
from bigpen.engine.runners import runner_for
from bigpen.engine.threads import in_threads
from bigpen.models.loglinear.checks import warn_if_lopsided, warn_of_empty_levels
from bigpen.models.loglinear.datasets import highest_order, table_dataset
from bigpen.models.loglinear.table import check_size
from bigpen.report.loglinear import term_names
from bigpen.solvers.loglinear.chains import (
    CHAINS,
    MOST_COEFFICIENTS,
    WARM_UP,
    Chains,
    Sample,
    agreement,
    chain_bytes,
    posterior_of,
)
from bigpen.solvers.loglinear.newton import Terms

_DRAWS, _LEAST_DRAWS = 2000, 20
# A term's coefficients are proposed one by one, and a larger term would take too long.
_LARGEST_TERM = 256
# The terms up to this order are in the result even if no chain has been there.
_LISTED_ORDER = 3
# The chains agree if no R̂ is larger, nor the Monte Carlo error of any term's inclusion.
_MOST_R_HAT, _MOST_ERROR = 1.1, 0.05
_COLUMNS_AT_ONCE = 16  # of the draws, as a dense array


@dataclass(frozen=True)
class Sampling:
    max_order: int | None
    main_effects: str
    draws: int
    prior_sd: float | None
    seed: int

    @classmethod
    def of(
        cls, max_order: int | None, main_effects: str, draws: object, prior_sd: object, seed: int
    ) -> Self:
        return cls(
            max_order=max_order,
            main_effects=main_effects,
            draws=_DRAWS if draws is None else check_integer("draws", draws, _LEAST_DRAWS),
            prior_sd=None if prior_sd is None else check_number("prior_sd", prior_sd, 0, 100),
            seed=seed,
        )


def sample_posterior(table: xr.DataArray, sampling: Sampling) -> xr.Dataset:
    """The chains run in threads of this process, on the CPU."""
    counts, is_free = table.values.ravel(), sampling.main_effects == "free"
    if (np.nan_to_num(counts) % 1).any():
        raise InputError(
            'method="bayes" needs whole counts, since their sum says how much the data know. '
            'For weights or shares, pass method="l1" and cv=None.'
        )
    order = _order(table, sampling.max_order)
    terms = Terms.of(table.shape, order, is_free)
    threads = min(runner_for(in_memory=True).threads, CHAINS)
    check_size(
        list(table.shape), for_chains=threads * chain_bytes(table.size, len(terms.positions))
    )
    if is_free:
        warn_of_empty_levels(table)
    elif order > 1:
        warn_if_lopsided(table)
    design = Contrasts(table.shape, HOST, np.flatnonzero(np.isnan(counts)))
    build = partial(posterior_of, design, terms, has_fixed_variance=sampling.prior_sd is not None)
    total = CHAINS * (sum(WARM_UP) + sampling.draws)
    with Progress("Sampling", total, 0, "draw") as progress:
        (posterior,) = in_threads(build, [counts], 1)  # so that Ctrl-C is heard meanwhile
        chains = Chains(
            design=design,
            terms=terms,
            posterior=posterior,
            variance=None if sampling.prior_sd is None else sampling.prior_sd**2,
            draws=sampling.draws,
            seed=sampling.seed,
            advance=progress.advance,
        )
        samples = list(in_threads(chains.run, range(CHAINS), threads))
    dataset = _dataset(table, terms, samples).assign_attrs(order=order)
    _check_chains(dataset, samples)
    return dataset


def _order(table: xr.DataArray, max_order: int | None) -> int:
    order = highest_order(table, max_order, chooses_order=True)
    dims = sorted(table.dims, key=lambda dim: -table.sizes[dim])
    sizes = [math.prod(table.sizes[dim] - 1 for dim in dims[:k]) for k in range(1, order + 1)]
    possible = sum(size <= _LARGEST_TERM for size in sizes)
    if possible < order and (max_order is not None or possible < 2):
        remedy = "lower max_order, merge levels" if possible > 1 else "merge levels"
        raise InputError(
            f"The term {':'.join(map(str, dims[: possible + 1]))} has {sizes[possible]:,} "
            f'coefficients, and method="bayes" takes at most {_LARGEST_TERM} in a term. You can '
            f'{remedy}, or use method="level".'
        )
    return possible


def _dataset(table: xr.DataArray, terms: Terms, samples: list[Sample]) -> xr.Dataset:
    """Its one model has the terms that are more probable than not, and so is hierarchical."""
    draws = sp.vstack([sample.coef for sample in samples], format="csc")
    inclusion = np.diff(draws.indptr)[terms.starts[:-1]] / draws.shape[0]
    is_listed = (inclusion > 0) | (np.bitwise_count(terms.masks) <= _LISTED_ORDER)
    slots = np.flatnonzero(terms.spread(is_listed))
    mean, interval = np.full(len(slots), np.nan), np.full((2, len(slots)), np.nan)
    for k, slot in enumerate(slots):
        if len(values := draws.data[draws.indptr[slot] : draws.indptr[slot + 1]]):
            mean[k] = values.mean()
            interval[:, k] = np.quantile(values, [0.025, 0.975])
    is_selected = terms.spread(inclusion > 0.5)[slots]
    coef = xr.Variable(("model", "active"), [np.where(is_selected, mean, 0.0)])
    log_likelihood = np.array([sample.log_likelihood for sample in samples])
    watched = sp.hstack([log_likelihood.reshape(-1, 1), draws[:, slots[is_selected]]], format="csc")
    is_in = draws[:, terms.starts[:-1][is_listed]].astype(bool)
    dataset = table_dataset(table, np.flatnonzero(table.values > 0), terms, is_listed, coef).assign(
        inclusion=("term", inclusion[is_listed]),
        inclusion_error=("term", _agreement(is_in)[1]),
        coef_mean=("active", mean),
        coef_interval=(("bound", "active"), interval),
        log_likelihood=(("chain", "draw"), log_likelihood),
        prior_sd=np.sqrt(np.median([sample.variance for sample in samples])),
        r_hat=_agreement(watched)[0].max(),
        probability=("any_cell", np.mean([sample.probabilities for sample in samples], axis=0)),
    )
    if "structural" in dataset.dims:
        logs = np.median(np.vstack([sample.structural for sample in samples]), axis=0)
        dataset["structural_estimate"] = "structural", np.nansum(table.values) * np.exp(logs)
    return dataset


def _agreement(draws: sp.csc_array) -> np.ndarray:
    """R̂ and the Monte Carlo error of each column. The rows are one chain after another."""
    parts = []
    for first in range(0, draws.shape[1], _COLUMNS_AT_ONCE):
        values = draws[:, first : first + _COLUMNS_AT_ONCE].toarray().astype(float)
        parts.append(agreement(values.reshape(CHAINS, -1, values.shape[1])))
    return np.hstack(parts)


def _check_chains(dataset: xr.Dataset, samples: list[Sample]) -> None:
    worst = np.argmax(dataset.inclusion_error.values, keepdims=True)
    error, r_hat = dataset.inclusion_error.values[worst].item(), float(dataset.r_hat)
    faults = []
    if r_hat > _MOST_R_HAT:
        faults.append(f"R-hat is {r_hat:.3g}")
    if error > _MOST_ERROR:
        (name,) = term_names(dataset, worst)
        faults.append(f"the inclusion of {name!r} has a Monte Carlo error of {error:.2g}")
    if faults:
        warn(
            f"The chains do not agree: {', and '.join(faults)}. Try "
            f"draws={5 * dataset.sizes['draw']}, or a lower max_order.",
            ConvergenceWarning,
        )
    if not all(sample.had_space for sample in samples):
        warn(
            f"The chains reached their limit of {MOST_COEFFICIENTS:,} coefficients in a model, so "
            "some terms may be more probable than they seem. Lower max_order, or merge levels.",
            ConvergenceWarning,
        )
