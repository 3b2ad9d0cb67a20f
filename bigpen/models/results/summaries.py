"""The lines that summaries share: the cohort, and what was decided about the input."""

from itertools import pairwise
from typing import get_args

import xarray as xr

from bigpen.data.errors import counted, examples
from bigpen.data.inputs.decisions import Decisions, Topic
from bigpen.families.registry import family_of


def decision_summary(dataset: xr.Dataset) -> dict[str, str]:
    """Results that were saved by the first release hold no decisions."""
    return record_summary(dataset.attrs.get("decisions", {}))


def record_summary(decisions: Decisions) -> dict[str, str]:
    summary = {}
    if len(flow := decisions.get("flow", [])) > 1:
        lost = [f"{a['left'] - b['left']:,} {b['why']}" for a, b in pairwise(flow)]
        parts = " − ".join([f"{flow[0]['left']:,} {flow[0]['why']}", *lost])
        summary["Sample flow"] = f"{parts} = {flow[-1]['left']:,}"
    columns = decisions.get("columns", [])
    if coded := [use for use in columns if use.get("missing") and use.get("missing_words")]:
        summary["Missing"] = "; ".join(
            f"{examples(use['missing_words'])} in {use['name']}" for use in coded
        )
    return summary | {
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
        if attrs["settings"].get("refit"):
            summary["Validation"] = (
                f"{data.sizes['validation_sample']:,} of the samples chose λ, and were then fitted "
                "too; their scores are from before that"
            )
    if attrs["coding"]:
        summary["Covariates"] = ", ".join(
            name if levels is None else f"{name} (against {levels[0]})"
            for name, levels in attrs["coding"]
        )
    return summary | decision_summary(data)
