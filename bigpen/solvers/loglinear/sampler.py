"""Markov chain moves among hierarchical log-linear models and their coefficients.

The counts are multinomial, with ``log p = Xβ − log Σ exp(Xβ)``. The prior is

    main effects   always in the model
    interactions   in with probability ½ if all terms inside them are in, and else out
    β_a            N(0, σ² I / k) for a term with k coefficients, so that each moves log p alike
    σ²             given, or inverse gamma with the shape 2 and the scale ⅓

Free main effects have a wide variance of their own in place of σ². One iteration draws σ², moves
all coefficients by Hamiltonian Monte Carlo, and proposes to add or drop each term that may change.
A strong term whose parts are weak would seldom get in or out one term at a time, so one such
candidate is also proposed together with its parts.

Both moves use a Gaussian approximation, whose covariance Σ is the inverse of the model's block of
``n Xᵀ (diag q − qqᵀ) X`` plus the prior's precision. The warm-up fixes q and that precision.
They shape the proposals alone, and the Metropolis rule corrects their error.

With lopsided factors a new coefficient fits only if the others make way. So coefficient j joins
by the step

    β ← β + b Σ_·j / Σ_jj ,    b ~ N(damping × (Σ ∇ log posterior)_j, Σ_jj) ,

which is a reversible jump with the Jacobian 1. The mean is Newton's step, which overshoots for a
strong term, so half of the proposals damp it at random. A term's coefficients join one at a time,
and leave in the reverse order. Σ follows by updates of rank one.
"""

import math
from typing import NamedTuple

import numpy as np

from bigpen.data.jit import borrowing, compiled
from bigpen.engine.blocks.contrasts import transform

_SHAPE, _SCALE = 2, 1 / 3  # of the prior of σ²
_FREE_VARIANCE = 25.0  # wide enough for a level that one observation in a million has
_PART_LEAVES = 0.7  # the probability that a part is dropped along with its term
# A trajectory is about a quarter of the Gaussian's period, in at most so many leapfrog steps.
_TRAJECTORY, _MOST_LEAPFROGS = 1.5, 20
# The warm-up moves the log of the step size towards this rate of acceptance, at this speed.
_ACCEPTANCE, _ADAPTATION = 0.8, 0.3


class Posterior(NamedTuple):
    levels: np.ndarray
    matrices: np.ndarray
    log_possible: np.ndarray  # per cell: −∞ for a structural zero, else 0
    n: float
    targets: np.ndarray  # Xᵀf, per slot
    positions: np.ndarray  # these three are those of `Terms`
    starts: np.ndarray
    masks: np.ndarray
    term_of_mask: np.ndarray  # −1 beyond the highest order
    sizes: np.ndarray  # per slot: the k of its term
    candidates: np.ndarray  # the terms that are also proposed together with their parts
    free_slots: int
    has_fixed_variance: bool


class Approximation(NamedTuple):
    cells: np.ndarray  # q
    moments: np.ndarray  # Xᵀq
    variance: float


class State(NamedTuple):
    """A model. Its coefficients are the first `size[0]` entries of the other arrays."""

    size: np.ndarray
    slots: np.ndarray
    coef: np.ndarray
    covariance: np.ndarray
    log_likelihood: np.ndarray  # one number, and then the intercept
    cells: np.ndarray  # p
    moments: np.ndarray  # Xᵀp


class Chain(NamedTuple):
    state: State
    trial: State
    is_in: np.ndarray  # per term
    is_left: np.ndarray  # these two are scratch space, with an entry per term
    changing: np.ndarray
    tuning: np.ndarray  # σ², and the step size
    scratch: np.ndarray  # two vectors, as long as a model's can be


class Draws(NamedTuple):
    """Arrays of zeros to fill."""

    coef: np.ndarray  # (iteration, slot)
    log_likelihood: np.ndarray
    intercept: np.ndarray
    variance: np.ndarray  # σ²
    cells: np.ndarray  # the sum of p


@compiled
def iterate(
    posterior: Posterior,
    approximation: Approximation,
    chain: Chain,
    draws: Draws,
    rng: np.random.Generator,
    is_warm_up: bool,
) -> bool:
    """Fill `draws`. Returns False if a term was not proposed because the arrays are full."""
    state, is_in = chain.state, chain.is_in
    _refresh(posterior, approximation, chain)
    had_space = True
    for iteration in range(len(draws.coef)):
        if not posterior.has_fixed_variance:
            chain.tuning[0] = _draw_variance(posterior, state, rng)
        acceptance = _hamiltonian_move(posterior, chain, rng)
        if is_warm_up:
            chain.tuning[1] *= math.exp(_ADAPTATION * (acceptance - _ACCEPTANCE))
        for term in range(len(posterior.levels), len(is_in)):
            log_odds = _log_prior_odds(posterior, is_in, term)
            if not math.isnan(log_odds):
                chain.changing[0] = term
                had_space &= _jump(posterior, approximation, chain, np.int64(1), log_odds, rng)
        if len(posterior.candidates):
            term = posterior.candidates[int(rng.random() * len(posterior.candidates))]
            count, log_odds = _choose_with_parts(posterior, chain, term, rng)
            if count:
                had_space &= _jump(posterior, approximation, chain, count, log_odds, rng)
        for i in range(state.size[0]):
            draws.coef[iteration, state.slots[i]] = state.coef[i]
        draws.log_likelihood[iteration] = state.log_likelihood[0]
        draws.intercept[iteration] = state.log_likelihood[1]
        draws.variance[iteration] = chain.tuning[0]
        for cell in range(len(state.cells)):
            draws.cells[cell] += state.cells[cell]
    return had_space


@borrowing
def _jump(
    posterior: Posterior,
    approximation: Approximation,
    chain: Chain,
    count: int | np.int64,
    log_odds: float,
    rng: np.random.Generator,
) -> bool:
    """Propose to add, or else to drop, so many terms. Returns whether they had space.

    `log_odds` are those of the larger model before the counts are seen, with the choice of terms.
    """
    state, trial, variance, starts = chain.state, chain.trial, chain.tuning[0], posterior.starts
    damping = min(2 * rng.random(), 1.0)
    _copy(state, trial)
    if chain.is_in[chain.changing[0]]:
        log_ratio = -log_odds
        for k in range(count):
            term = chain.changing[k]
            for slot in range(starts[term + 1] - 1, starts[term] - 1, -1):
                log_ratio += _drop(posterior, trial, slot, variance, damping)
    else:
        log_ratio = log_odds
        for k in range(count - 1, -1, -1):
            term = chain.changing[k]
            if trial.size[0] + starts[term + 1] - starts[term] > len(trial.slots):
                return False
            for slot in range(starts[term], starts[term + 1]):
                _extend(posterior, approximation, trial, slot, chain.scratch)
                log_ratio -= _draw_last(posterior, trial, variance, damping, rng)
    log_ratio += _log_density(posterior, trial, variance) - _log_density(posterior, state, variance)
    if math.log(rng.random()) < log_ratio:
        _copy(trial, state)
        for k in range(count):
            chain.is_in[chain.changing[k]] = not chain.is_in[chain.changing[k]]
    return True


@borrowing
def _choose_with_parts(
    posterior: Posterior, chain: Chain, top: int, rng: np.random.Generator
) -> tuple[int, float]:
    """Fill `chain.changing`, and return the `count` and `log_odds` of `_jump`.

    A term joins with all the parts that it lacks. It leaves with random parts, from the largest
    down. Either way, the odds have the probability that just these parts would leave.
    """
    masks, is_in, is_left = posterior.masks, chain.is_in, chain.is_left
    for term in range(len(masks)):
        is_left[term] = is_in[term] or masks[term] & ~masks[top] == 0
    count, log_odds = 0, 0.0
    for term in range(top, len(posterior.levels) - 1, -1):
        if masks[term] & ~masks[top]:
            continue
        prior_odds = _log_prior_odds(posterior, is_left, term)
        if math.isnan(prior_odds):  # a larger term needs it
            continue
        leaves = True
        if term != top:
            leaves = rng.random() < _PART_LEAVES if is_in[top] else not is_in[term]
            log_odds += math.log(_PART_LEAVES if leaves else 1 - _PART_LEAVES)
        if leaves:
            is_left[term] = False
            chain.changing[count] = term
            count += 1
            log_odds += prior_odds
    return count, log_odds


@borrowing
def _log_prior_odds(posterior: Posterior, is_in: np.ndarray, term: int) -> float:
    """Of the model with the term against the one without, or NaN if either is not hierarchical.

    The term itself has even odds. Each larger term that it makes possible is out, with the
    probability ½.
    """
    mask, odds = posterior.masks[term], 0.0
    if not _has_all_inside(posterior, is_in, mask, term):
        return math.nan
    for axis in range(len(posterior.levels)):
        larger = posterior.term_of_mask[mask | 1 << axis]
        if larger == term or larger < 0:
            continue
        if is_in[larger]:
            return math.nan
        if _has_all_inside(posterior, is_in, posterior.masks[larger], term):
            odds -= math.log(2)
    return odds


@borrowing
def _has_all_inside(posterior: Posterior, is_in: np.ndarray, mask: int, but: int) -> bool:
    for axis in range(len(posterior.levels)):
        if mask >> axis & 1:
            smaller = posterior.term_of_mask[mask ^ 1 << axis]
            if smaller != but and not is_in[smaller]:
                return False
    return True


@borrowing
def _precision(posterior: Posterior, slot: int, variance: float) -> float:
    """Of a coefficient's prior."""
    return posterior.sizes[slot] / (_FREE_VARIANCE if slot < posterior.free_slots else variance)


@borrowing
def _log_density(posterior: Posterior, state: State, variance: float) -> float:
    """Of the counts and the coefficients, without the 2π that a proposal's density also has."""
    value = state.log_likelihood[0]
    for i in range(state.size[0]):
        precision = _precision(posterior, state.slots[i], variance)
        value += (math.log(precision) - precision * state.coef[i] * state.coef[i]) / 2
    return value


@borrowing
def _gradient(posterior: Posterior, state: State, i: int, variance: float) -> float:
    slot = state.slots[i]
    excess = posterior.targets[slot] - state.moments[posterior.positions[slot]]
    return posterior.n * excess - _precision(posterior, slot, variance) * state.coef[i]


@borrowing
def _evaluate(posterior: Posterior, state: State) -> None:
    """Bring the likelihood, p and the moments up to date with the coefficients."""
    cells, fitted = state.cells, 0.0
    for cell in range(len(cells)):
        cells[cell] = 0.0
    for i in range(state.size[0]):
        cells[posterior.positions[state.slots[i]]] = state.coef[i]
        fitted += posterior.targets[state.slots[i]] * state.coef[i]
    transform(cells, posterior.levels, posterior.matrices, np.bool_(False))  # type: ignore[arg-type]
    top, total = -math.inf, 0.0
    for cell in range(len(cells)):
        cells[cell] += posterior.log_possible[cell]
        top = max(top, cells[cell])
    for cell in range(len(cells)):
        cells[cell] = math.exp(cells[cell] - top)
        total += cells[cell]
    for cell in range(len(cells)):
        cells[cell] /= total
        state.moments[cell] = cells[cell]
    transform(state.moments, posterior.levels, posterior.matrices, np.bool_(True))  # type: ignore[arg-type]
    log_sum = top + math.log(total)
    state.log_likelihood[0] = posterior.n * (fitted - log_sum)
    state.log_likelihood[1] = -log_sum


@borrowing
def _copy(source: State, target: State) -> None:
    size = target.size[0] = source.size[0]
    for i in range(size):
        target.slots[i] = source.slots[i]
        target.coef[i] = source.coef[i]
        for j in range(size):
            target.covariance[i, j] = source.covariance[i, j]
    for k in range(2):
        target.log_likelihood[k] = source.log_likelihood[k]
    for cell in range(len(source.cells)):
        target.cells[cell] = source.cells[cell]
        target.moments[cell] = source.moments[cell]


@borrowing
def _refresh(posterior: Posterior, approximation: Approximation, chain: Chain) -> None:
    """Build Σ anew, for another approximation and without the updates' rounding."""
    state, size = chain.state, chain.state.size[0]
    state.size[0] = 0
    for i in range(size):
        _extend(posterior, approximation, state, state.slots[i], chain.scratch)
    _evaluate(posterior, state)


@borrowing
def _extend(
    posterior: Posterior, approximation: Approximation, state: State, slot: int, scratch: np.ndarray
) -> None:
    """Append a slot, and its row of Σ. It overwrites `state.cells`."""
    column, position, size = state.cells, posterior.positions[slot], state.size[0]
    for cell in range(len(column)):
        column[cell] = 0.0
    column[position] = 1.0
    transform(column, posterior.levels, posterior.matrices, np.bool_(False))  # type: ignore[arg-type]
    for cell in range(len(column)):
        centred = column[cell] - approximation.moments[position]
        column[cell] = posterior.n * approximation.cells[cell] * centred
    transform(column, posterior.levels, posterior.matrices, np.bool_(True))  # type: ignore[arg-type]
    for i in range(size):
        scratch[0, i] = column[posterior.positions[state.slots[i]]]
    schur = column[position]
    for i in range(size):
        slope = 0.0
        for j in range(size):
            slope += state.covariance[i, j] * scratch[0, j]
        scratch[1, i] = slope
        schur -= slope * scratch[0, i]
    schur = max(schur, 0.0) + _precision(posterior, slot, approximation.variance)
    for i in range(size):
        share = scratch[1, i] / schur
        for j in range(size):
            state.covariance[i, j] += share * scratch[1, j]
        state.covariance[i, size] = state.covariance[size, i] = -share
    state.covariance[size, size] = 1 / schur
    state.slots[size] = slot
    state.size[0] += 1


@borrowing
def _newton_step(posterior: Posterior, state: State, i: int, variance: float) -> float:
    step = 0.0
    for j in range(state.size[0]):
        step += state.covariance[i, j] * _gradient(posterior, state, j, variance)
    return step


@borrowing
def _shift(posterior: Posterior, state: State, i: int, step: float) -> None:
    """Move coefficient i by `step`, while the others make way."""
    for j in range(state.size[0]):
        state.coef[j] += step * state.covariance[i, j] / state.covariance[i, i]
    _evaluate(posterior, state)


@borrowing
def _draw_last(
    posterior: Posterior, state: State, variance: float, damping: float, rng: np.random.Generator
) -> float:
    """Give the newest slot a value. Returns the log of its density."""
    i = state.size[0] - 1
    state.coef[i] = 0.0
    spread, z = math.sqrt(state.covariance[i, i]), rng.standard_normal()
    _shift(posterior, state, i, damping * _newton_step(posterior, state, i, variance) + spread * z)
    return -z * z / 2 - math.log(spread)


@borrowing
def _drop(posterior: Posterior, state: State, slot: int, variance: float, damping: float) -> float:
    """Undo `_extend` and `_draw_last`. Returns the log of the density of drawing it again."""
    i, last, covariance = 0, state.size[0] - 1, state.covariance
    while state.slots[i] != slot:
        i += 1
    value, spread = state.coef[i], math.sqrt(covariance[i, i])
    _shift(posterior, state, i, -value)
    z = (value - damping * _newton_step(posterior, state, i, variance)) / spread
    for row in range(last + 1):
        if row != i:
            share = covariance[row, i] / covariance[i, i]
            for j in range(last + 1):
                covariance[row, j] -= share * covariance[i, j]
    for j in range(last + 1):
        covariance[i, j] = covariance[last, j]
    for j in range(last):
        covariance[j, i] = covariance[j, last]
    state.slots[i] = state.slots[last]
    state.coef[i] = state.coef[last]
    state.size[0] = last
    return -z * z / 2 - math.log(spread)


@borrowing
def _draw_variance(posterior: Posterior, state: State, rng: np.random.Generator) -> float:
    """Given K coefficients, σ² is ``(2 scale + Σ k β²) / χ²`` on ``2 shape + K`` degrees."""
    squares, freedom = 2 * _SCALE, 2 * _SHAPE
    for i in range(state.size[0]):
        if state.slots[i] >= posterior.free_slots:
            squares += posterior.sizes[state.slots[i]] * state.coef[i] * state.coef[i]
            freedom += 1
    chi_square = 0.0
    for _ in range(freedom):
        z = rng.standard_normal()
        chi_square += z * z
    return squares / chi_square


@borrowing
def _hamiltonian_move(posterior: Posterior, chain: Chain, rng: np.random.Generator) -> float:
    """With the mass matrix Σ⁻¹, through ``Σ = LLᵀ``. Returns the probability of acceptance."""
    state, trial, variance, size = chain.state, chain.trial, chain.tuning[0], chain.state.size[0]
    _copy(state, trial)
    lower, momentum = trial.covariance, chain.scratch[0]
    for i in range(size):
        for j in range(i + 1):
            value = lower[i, j]
            for k in range(j):
                value -= lower[i, k] * lower[j, k]
            lower[i, j] = math.sqrt(value) if i == j else value / lower[j, j]
    log_ratio = -_log_density(posterior, state, variance)
    for i in range(size):
        momentum[i] = rng.standard_normal()
        log_ratio += momentum[i] * momentum[i] / 2
    # Its length varies, since the short steps get out of corners that Σ describes badly.
    step = chain.tuning[1] * (0.2 + rng.random())
    leapfrogs = int(min(_TRAJECTORY / step + 1, _MOST_LEAPFROGS))
    for leapfrog in range(leapfrogs + 1):
        kick = step / 2 if leapfrog % leapfrogs == 0 else step
        for i in range(size):
            gradient = _gradient(posterior, trial, i, variance)
            for j in range(i + 1):
                momentum[j] += kick * lower[i, j] * gradient
        if leapfrog < leapfrogs:
            for i in range(size):
                for j in range(i + 1):
                    trial.coef[i] += step * lower[i, j] * momentum[j]
            _evaluate(posterior, trial)
    log_ratio += _log_density(posterior, trial, variance)
    for i in range(size):
        log_ratio -= momentum[i] * momentum[i] / 2
    if math.log(rng.random()) < log_ratio:
        for i in range(size):
            state.coef[i] = trial.coef[i]
        _evaluate(posterior, state)
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
