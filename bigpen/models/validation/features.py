"""Which selected features a new cohort lacks, or has on another scale."""

import numpy as np
import xarray as xr

from bigpen.data.errors import InputError, counted, examples
from bigpen.data.labelled import Labelled
from bigpen.models.results.feature_matching import ABSENT, UNMUTATED
from bigpen.models.results.prediction import Transfer
from bigpen.models.results.signature import NewFeatures, Signature, in_new_cohort, signature

# A mean has moved if it is this many training deviations off, beyond three standard errors.
_SHIFT, _ERRORS = 1, 3
# A spread has changed if it is off by this factor, in enough samples to tell.
_SPREAD_FACTOR, _LEAST_FOR_SPREAD = 3, 20


def compare_features(
    fitted: xr.Dataset, position: int, matrix: Labelled, transfer: Transfer
) -> tuple[xr.Dataset, float]:
    """The selected features in both cohorts, the strongest first, and the passes that this took."""
    trained = signature(fitted, position)
    new = in_new_cohort(fitted, trained.positions, matrix, transfer.rescale, transfer.ct)
    ids, is_absent = fitted.indexes["feature"][trained.positions], new.columns == ABSENT
    if is_absent.any() and fitted.attrs["method"] == "gene_pairs" and not transfer.rescale:
        raise InputError(
            f"X lacks {is_absent.sum():,} of the {counted(len(ids), 'selected feature')}: "
            f"{examples(ids[is_absent])}. Gene pairs can do without them only with rescale=True "
            "(--rescale), since a ratio to a training mean would depend on how X is normalized."
        )
    shift = (new.mean - trained.mean) / np.where(trained.sd > 0, trained.sd, np.nan)
    if fitted.attrs["method"] == "gene_pairs" and np.isfinite(shift).any():
        shift = shift - np.nanmedian(shift * trained.sd) / np.where(trained.sd > 0, trained.sd, 1)
    statuses = {
        "absent": is_absent,
        "never mutated": new.columns == UNMUTATED,
        "all missing": np.isnan(new.mean),
        "other scale": _is_on_other_scale(trained, new, shift, matrix.samples.size),
        "constant": (new.sd == 0) & (trained.sd > 0),
    }
    columns = {
        "status": np.select(list(statuses.values()), list(statuses), "ok").astype(object),
        "effect": trained.effect,
        "training_mean": trained.mean,
        "training_sd": trained.sd,
        "mean": new.mean,
        "sd": new.sd,
        "shift": shift,
    }
    names = [
        name for name in fitted.coords if name == "feature" or str(name).startswith("feature_")
    ]
    labels = xr.Dataset(coords={name: fitted[name].variable for name in names})
    features = labels.isel(feature=trained.positions)
    features = features.assign({name: ("feature", values) for name, values in columns.items()})
    return features.isel(feature=np.argsort(-trained.effect, kind="stable")), new.passes


def _is_on_other_scale(
    trained: Signature, new: NewFeatures, shift: np.ndarray, n: int
) -> np.ndarray:
    has_moved = abs(shift) > _SHIFT + _ERRORS / np.sqrt(n)
    if n < _LEAST_FOR_SPREAD:
        return has_moved
    is_narrower = (new.sd > 0) & (_SPREAD_FACTOR * new.sd < trained.sd)
    is_wider = (trained.sd > 0) & (new.sd > _SPREAD_FACTOR * trained.sd)
    # The spread of a rare mutation rests on a few carriers. Its variance is about its mean.
    is_rare = np.logical_and.reduce(
        [(own.mean < 1) & (abs(own.sd**2 - own.mean) < own.mean) for own in (trained, new)]
    )
    return has_moved | ((is_narrower | is_wider) & ~is_rare)
