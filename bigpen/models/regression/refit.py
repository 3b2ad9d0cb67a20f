"""Fitting the training and validation samples together, once the latter have chosen."""

from dataclasses import replace

import numpy as np
import xarray as xr

from bigpen.models.fitting.cross_validation import summarize
from bigpen.models.regression.one_trait import Call
from bigpen.models.regression.result import Regression
from bigpen.models.regression.setting import Given, Setting


def call_on_all(call: Call, chosen: Regression) -> Call:
    """The chosen setting at the λ values of its path, with no samples held out."""
    recorded = chosen.dataset.attrs["settings"]
    path = replace(call.path, lambdas=chosen.dataset.lambda_.values)
    return replace(
        call.in_folder("refit"),
        given=Given(*([recorded[name]] for name in Setting._fields)),
        tune=False,
        path=path,
        cv=None,
        cv_groups=None,
        validation=None,
        early_stop=False,
    )


def with_scores(refitted: Regression, chosen: Regression) -> Regression:
    """The refitted coefficients, with the validation scores of those that they replace."""
    data = refitted.dataset
    # Under max_features, more samples may end the path sooner.
    first = chosen.dataset.isel(lambda_=slice(data.sizes["lambda_"]))
    prefixes = "cv_", "validation_", "tuning_", "covariates_mean", "fold"
    held_out: dict[str, xr.Variable] = {
        str(name): own for name, own in first.variables.items() if str(name).startswith(prefixes)
    }
    if "validation_covariate_values" in first:  # for the deciles of the validation samples' scores
        held_out["validation_first_covariate_coef"] = first.covariate_coef.variable
    earlier, attrs, parts = first.attrs, data.attrs, first.cv_score.values
    attrs = attrs | summarize(parts, np.ones(len(parts)), earlier["metric"]).attrs
    attrs["settings"] = earlier["settings"] | {"refit": True}
    attrs["stop_reason"] = attrs["stop_reason"] or earlier["stop_reason"]
    attrs["warnings"] = list(dict.fromkeys(earlier["warnings"] + attrs["warnings"]))
    attrs["passes"] += earlier["passes"]
    attrs["sweeps"] += earlier["sweeps"]
    return type(refitted)(data.assign(held_out).assign_attrs(attrs))
