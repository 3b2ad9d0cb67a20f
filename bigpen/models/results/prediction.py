"""The linear predictor of new samples, from a result's dataset."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import InputError, check_choice, check_flag, counted, examples, warn
from bigpen.data.inputs.input_types import ColumnLike, CovariatesLike
from bigpen.data.inputs.sample_columns import covariate_columns, numbers
from bigpen.data.labelled import Labelled
from bigpen.engine.block_matrix import Matrix
from bigpen.engine.budget import Needs
from bigpen.engine.passes.moments import Moments
from bigpen.engine.passes.products import Predictor, Scaling
from bigpen.engine.transforms import Log
from bigpen.families.registry import family_of
from bigpen.models.inputs.by_gene import GENES
from bigpen.models.inputs.covariates import encode
from bigpen.models.inputs.matrix_checks import checked_moments, genotyped_people, report_missing
from bigpen.models.inputs.scales import warn_if_ct, warn_of_other_scale
from bigpen.models.results.alleles import flipped_alleles
from bigpen.models.results.feature_matching import ABSENT, locate_features

# With fewer samples, the standard error of a mean is over a third of the feature's deviation.
_FEW_TO_RESCALE = 10


@dataclass(frozen=True)
class Transfer:
    """How a signature is carried to another cohort. `PredictorResult.predict` describes them."""

    absent: str = "error"
    rescale: bool = False
    ct: bool = False

    def __post_init__(self) -> None:
        check_choice("absent", self.absent, ("error", "mean"))
        if not isinstance(self.rescale, bool | np.bool_):
            raise InputError(f"rescale must be True or False, not {self.rescale!r}.")
        check_flag("ct", self.ct)


def baseline_link(
    dataset: xr.Dataset,
    position: int,
    matrix: Labelled,
    covariates: CovariatesLike | None,
    offset: ColumnLike | float | None,
) -> np.ndarray:
    """The intercept, the covariates' part and the offset."""
    coding, ids = dict(dataset.attrs["coding"]), matrix.sample_ids
    link = np.full(len(ids), dataset.intercept.values[position])
    given = covariate_columns(covariates, matrix)
    if given and not coding:
        raise InputError("covariates were given, but the fit has none.")
    if list(given) == [f"covariate_{i}" for i in range(len(coding))]:  # a bare array
        given = dict(zip(coding, given.values(), strict=True))
    if absent := [name for name in coding if name not in given | matrix.samples.columns]:
        raise InputError(
            f"The fit has the covariates {examples(absent)}, which are not sample coordinates of "
            "X. Add them, or pass covariates=."
        )
    given |= covariate_columns([name for name in coding if name not in given], matrix)
    link += encode(given, coding, ids).to_numpy() @ dataset.covariate_coef.values[position]

    if offset is None and "offset" in dataset:
        offset = dataset.attrs["coordinates_used"].get("offset")
        if offset not in matrix.samples.columns:
            where = f", and X has no sample coordinate {offset!r}" if offset else ""
            raise InputError(f"The fit has an offset{where}. Pass offset=, or offset=0 for none.")
    if isinstance(offset, int | float):
        link += offset
    elif offset is not None:
        link += numbers(matrix.sample_values(offset, "offset"))
    if (unknown := np.isnan(link)).any():
        warn(
            f"The prediction is missing for {counted(unknown.sum(), 'sample')} without a "
            f"covariate or offset: {examples(ids[unknown], 3)}."
        )
    return link


def feature_link(
    dataset: xr.Dataset, position: int, matrix: Labelled, transfer: Transfer | None = None
) -> np.ndarray:
    """Xβ. Only the selected features are read."""
    transfer = transfer or Transfer()
    n, coef = matrix.samples.size, dataset.coef.values[position]
    has_ratios = dataset.attrs["method"] == "gene_pairs"
    if has_ratios and transfer.absent == "mean" and not transfer.rescale:
        raise InputError(
            'For gene pairs, absent="mean" needs rescale=True (--rescale): a ratio to a training '
            "mean would depend on how X is normalized."
        )
    active = np.flatnonzero(coef)
    columns = locate_features(
        dataset,
        dataset.active_position.values[active],
        matrix,
        allows_absent=transfer.absent == "mean",
        by_gene=matrix.kind == GENES or transfer.rescale,
    )
    constant = 0.0
    if len(absent := active[columns == ABSENT]):
        constant = dataset.active_mean.values[absent] @ coef[absent]
        _warn_of_lost_variance(dataset, coef, absent, "X lacks")
    # An unmutated gene adds nothing to the link.
    order = np.argsort(columns)[np.count_nonzero(columns < 0) :]
    active, columns = active[order], columns[order]
    if not len(active):
        return np.full(n, constant)
    mean, sd = dataset.active_mean.values[active], dataset.active_sd.values[active]
    constant += mean @ coef[active]  # the same whichever allele is counted
    flipped = flipped_alleles(dataset, dataset.active_position.values[active], matrix, columns)
    slopes, mean = np.where(flipped, -1, 1) * coef[active], np.where(flipped, 2 - mean, mean)

    settings = dataset.attrs["settings"]
    transform = Log(settings["pseudocount"]) if settings.get("log") else None
    if transfer.ct:
        if not settings["log"]:
            warn(
                "The fit had log=False, so ct=True takes its values as logs to the base 2. Under "
                "another base, the genes' part of the link is off by a factor."
            )
        unit, transform = log_per_cycle(settings), None
        slopes, mean, sd = unit * slopes, mean / unit, sd / abs(unit)
    blocks = Matrix(matrix.values, None, Needs(), columns, transform)
    weights, ids = np.full(n, 1 / n), matrix.feature_ids[columns]
    missing = "mean" if transfer.rescale else "training"
    missing = "error" if settings.get("missing") == "error" else missing
    moments = checked_moments(blocks, weights, matrix.sample_ids, ids, None)
    if transfer.ct and moments.missing.any():
        raise InputError(
            f"The Ct of {examples(ids[moments.missing > 0])} is missing in some samples, and no "
            "mean can stand for it. Give the last cycle where a gene was not detected, and leave "
            "out the samples whose reaction failed."
        )
    report_missing(moments.missing, ids, missing, genotyped_people(matrix, n))
    is_ct = transfer.ct or (has_ratios and warn_if_ct(mean, sd, moments, n, transform is not None))
    if transfer.rescale:
        scaling = Scaling(weights, moments, _to_training_spread(sd, moments, n))
        if len(flat := active[moments.sd == 0]):
            _warn_of_lost_variance(dataset, coef, flat, "X has one value in all samples for")
    else:
        if not is_ct:
            warn_of_other_scale(mean, sd, moments, n, ids, ratios=has_ratios)
        scaling = Scaling(weights, replace(moments, mean=mean), np.ones(len(slopes)))
    product = Predictor(scaling, np.arange(len(slopes)), slopes[:, None])
    return blocks.reduce(product)[:, 0] + constant


def log_per_cycle(settings: dict[str, object]) -> float:
    """One more cycle of qPCR means half as much of a gene."""
    return -float(np.log(2)) if settings["log"] else -1.0


def _to_training_spread(sd: np.ndarray, new: Moments, n: int) -> np.ndarray:
    """The factors that give the new features the deviations of the fit; 0 for a constant one."""
    if not new.sd.any():
        raise InputError(
            "rescale=True needs a cohort, but no selected feature varies among the "
            f"{counted(n, 'sample')} of X."
        )
    if n < _FEW_TO_RESCALE:
        warn(f"rescale=True has only {n} samples, which tell little of means and deviations.")
    return np.divide(sd, new.sd, out=np.zeros_like(sd), where=new.sd > 0)


def _warn_of_lost_variance(
    dataset: xr.Dataset, coef: np.ndarray, lost: np.ndarray, cause: str
) -> None:
    """A result holds no correlations, so the share is that of Σ (β_j sd_j)²."""
    variances = (coef * dataset.active_sd.values) ** 2
    lost = lost[np.argsort(-variances[lost], kind="stable")]
    ids = dataset.indexes["feature"][dataset.active_position.values[lost]]
    warn(
        f"{cause} {len(lost):,} of the {counted(int(np.count_nonzero(coef)), 'selected feature')}, "
        f"which count as their training means: {examples(ids)}. That loses "
        f"{variances[lost].sum() / variances.sum():.1%} of the score's variance, with the features "
        "taken as uncorrelated."
    )


def as_kind(dataset: xr.Dataset, link: np.ndarray, kind: str, ids: pd.Index) -> xr.DataArray:
    check_choice("kind", kind, ("link", "response", "class"))
    family, values = family_of(dataset), link
    if kind == "response":
        values = family.response(link)
    elif kind == "class":
        if not family.is_binary:
            raise InputError(f'kind="class" needs a logistic outcome, not a {family.name} one.')
        values = pd.Series(dataset.attrs["classes"]).to_numpy()[(link > 0).astype(int)]
        if np.isnan(link).any():
            values = np.where(np.isnan(link), np.nan, values.astype(object))
    return xr.DataArray(values, {"sample": ("sample", ids)}, "sample", kind)
