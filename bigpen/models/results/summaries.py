"""The lines that summaries share: the cohort, and what was decided about the input."""

from typing import get_args

import xarray as xr

from bigpen.data.errors import counted
from bigpen.data.inputs.decisions import Topic
from bigpen.families.registry import family_of


def decision_summary(dataset: xr.Dataset) -> dict[str, str]:
    """Results that were saved by the first release hold no decisions."""
    decisions = dataset.attrs.get("decisions", {})
    return {
        topic: "; ".join(sentence.removesuffix(".") for sentence in decisions[topic])
        for topic in get_args(Topic)
        if decisions.get(topic)
    }


def cohort_summary(data: xr.Dataset) -> dict[str, str]:
    attrs = data.attrs
    names = attrs["outcome"]
    outcome = family_of(data).describe(data)
    extras = [
        f"{role}: {names[role]}"
        for role in ("start", "strata", "weights", "offset")
        if role in names
    ]
    summary = {
        "Outcome": "; ".join([outcome, *extras]),
        "Data": " × ".join(counted(data.sizes[dim], dim) for dim in ("sample", "feature")),
    }
    if "validation_sample" in data.sizes:
        others = counted(data.sizes["validation_sample"], "other sample")
        summary["Validation"] = f"{others} chose λ, and were not fitted"
    if attrs["coding"]:
        summary["Covariates"] = ", ".join(
            name if levels is None else f"{name} (against {levels[0]})"
            for name, levels in attrs["coding"]
        )
    return summary | decision_summary(data)
