"""Warnings about values on another scale than a method, or a fitted model, expects."""

import numpy as np
import pandas as pd

from bigpen.data.errors import counted, examples, warn
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.passes.gather import gather_dense
from bigpen.engine.passes.moments import Moments

# On a log₂ scale, the highest gene of an array, of RNA-seq or of a proteome lies between these.
_LOWEST_LOGGED_TOP, _HIGHEST_LOGGED_TOP = 2, 40
# No measurement reaches 2 to this power.
_BEYOND_ANY_LOG = 64
# New samples are on another scale if most selected features have moved by this many standard
# deviations, plus this many standard errors of their mean.
_SHIFT, _SHIFT_ERRORS = 2, 3
# Or if their spread has changed by a factor. From this many samples on, this factor is no chance.
_SPREAD_FACTORS = (10, 5), (3, 50)
_LOG_SPREAD_FACTORS = (30, 3), *_SPREAD_FACTORS  # logs have lighter tails
_MANY_SAMPLES = 10
_MANY_FEATURES = 20
# Even in TPM, far fewer than this share of the genes lie below a sound pseudocount. In a table of
# proportions or of percentages, whose rows sum to this at most, half of them is too many.
_MOST, _PERCENT = 0.95, 101
# Counts of alleles vary at least this much, as a share of what their frequency implies.
_LEAST_CALL_VARIANCE = 0.2
# The mean Ct of a gene that qPCR can measure lies between these.
_CT_RANGE = 10, 42
# The log of a Ct varies by less than this, and a Ct exceeds a log₂ expression by more than this.
_CT_LOG_SPREAD, _CT_SHIFT = 0.2, 5


def check_log_scale(matrix: Matrix, moments: Moments) -> None:
    """Warn if logged values are being logged again, or unlogged ones are taken as logs."""
    if matrix.transform is None:
        warn_if_unlogged(moments)
        return
    warn_if_swamped(matrix, moments)
    log, top = matrix.transform, int(np.argmax(moments.mean))
    level = np.exp(moments.mean[top] + log.constant) - log.pseudocount
    if not _LOWEST_LOGGED_TOP < level < _HIGHEST_LOGGED_TOP:
        return
    values = np.exp(gather_dense(matrix, moments, np.array([top])) + log.constant) - log.pseudocount
    is_fraction = abs(values - values.round()) > 1e-6
    if is_fraction.mean() > 0.5:
        warn(
            f"X looks already logged: its highest gene averages {level:.3g}, and its values are "
            "not whole numbers. Logging them again shrinks every fold change. If they are logs, "
            "pass log=False (--no-log)."
        )


def warn_if_swamped(matrix: Matrix, moments: Moments) -> None:
    """Warn if the pseudocount is meant for counts, and the values are proportions."""
    log = matrix.transform
    if log is None or not log.pseudocount:
        return
    levels = log.pseudocount * np.expm1(moments.mean[moments.sd > 0])  # geometric means, roughly
    below = np.mean(levels < log.pseudocount) if len(levels) else 0.0
    if below < (_MOST if levels.sum() > _PERCENT else 0.5):
        return
    top = np.array([np.argmax(moments.mean)])
    values = log.pseudocount * np.expm1(gather_dense(matrix, moments, top))
    if np.mean(abs(values - values.round())[values > 0] > 1e-6) > 0.5:  # sparse counts are whole
        smaller = 10 ** np.floor(np.log10(np.median(levels) / 100))
        warn(
            f"pseudocount={log.pseudocount:g} is above the usual value of {below:.0%} of the "
            "features, so it swamps them, and their logs show no ratios. X looks like "
            f"proportions, not counts. Give the counts, or a pseudocount such as {smaller:g}. For "
            "methylation, give M-values with log=False (--no-log)."
        )


def warn_if_unlogged(moments: Moments) -> None:
    mean = moments.mean[moments.sd > 0]
    # Values from 0 to 1 with the mean m have a variance of at most m (1 − m).
    is_share = moments.sd[moments.sd > 0] ** 2 <= mean * (1 - mean)
    if len(mean) >= _MANY_FEATURES and is_share.all():
        warn(
            "X seems to lie between 0 and 1, as proportions and methylation's beta values do. But "
            "log=False (--no-log) takes it as logs, so a difference is reported as a log-ratio. "
            "For ratios, give its logs, or M-values."
        )
    if (reach := float((moments.mean + moments.sd).max())) > _BEYOND_ANY_LOG:
        warn(
            f"X does not look logged: its values reach {reach:,.0f} and more. But log=False "
            "(--no-log) takes them as logs. If they are counts or intensities, leave it out."
        )


def warn_of_other_scale(
    mean: np.ndarray, sd: np.ndarray, new: Moments, n: int, ids: pd.Index, *, ratios: bool = False
) -> None:
    """Compare the selected features of n new samples with their training `mean` and `sd`.

    A model of `ratios` is not changed by a shift that all its features share.
    """
    is_known = (sd > 0) & (new.missing < n)
    if not is_known.any():
        return
    shift = new.mean - mean
    if ratios:
        shift = shift - np.median(shift[is_known])
    # One carrier of a rare variant is far from the mean, and a few samples may have no carrier.
    may_be_calls = (np.minimum(mean, new.mean) >= 0) & (np.maximum(mean, new.mean) <= 2)
    may_be_calls &= _vary_as_calls(mean, sd) & (not ratios)
    differs = abs(shift) > (_SHIFT + _SHIFT_ERRORS / np.sqrt(n)) * sd
    if n < _MANY_SAMPLES:
        differs &= ~may_be_calls
    factors = _LOG_SPREAD_FACTORS if ratios else _SPREAD_FACTORS
    factor = next((factor for least, factor in factors if n >= least), None)
    if factor is not None:
        has_other_spread = (new.sd > factor * sd) | (factor * new.sd < sd)
        differs |= (
            has_other_spread & (new.sd > 0) & ~(may_be_calls & _vary_as_calls(new.mean, new.sd))
        )
    differs &= is_known
    if 2 * differs.sum() > is_known.sum():
        k = int(np.argmax(differs))
        warn(
            f"X seems to be on another scale than the training data, in {differs.sum():,} of "
            f"{counted(len(ids), 'selected feature')}. For instance {examples(ids[[k]])} has mean "
            f"{new.mean[k]:.3g} and s.d. {new.sd[k]:.3g}, against {mean[k]:.3g} and {sd[k]:.3g} in "
            "the fit. Log and normalize X as the training data were, or the predictions are wrong."
        )


def warn_if_ct(mean: np.ndarray, sd: np.ndarray, new: Moments, n: int, takes_log: bool) -> bool:
    """Whether n new samples look like Ct values, as the training `mean` and `sd` do not."""
    levels = np.exp(new.mean) if takes_log else new.mean
    if not np.all((levels > _CT_RANGE[0]) & (levels < _CT_RANGE[1])):
        return False
    if takes_log and n >= _MANY_SAMPLES:
        is_ct = np.median(new.sd) < min(_CT_LOG_SPREAD, np.median(sd) / 2)
    else:  # the more there is of a gene, the lower is its Ct
        is_reversed = (new.mean - new.mean.mean()) @ (mean - mean.mean()) < 0
        is_ct = is_reversed and (takes_log or np.mean(new.mean - mean) > _CT_SHIFT)
        is_ct = is_ct and abs(new.mean - mean).max() > _SHIFT * sd.max()
    if is_ct:
        warn(
            "X seems to be on another scale than the training data, and looks like Ct values of "
            "qPCR. Those fall as expression rises, so the predictions would be reversed. If they "
            "are Ct values, pass ct=True (--ct)."
        )
    return bool(is_ct)


def _vary_as_calls(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return sd**2 >= _LEAST_CALL_VARIANCE * mean * (1 - mean / 2)
