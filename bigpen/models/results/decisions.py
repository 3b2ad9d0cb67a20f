"""The lines of a summary that say what was decided about the input."""

from typing import get_args

import xarray as xr

from bigpen.data.inputs.decisions import Topic


def decision_summary(dataset: xr.Dataset) -> dict[str, str]:
    """Results that were saved by the first release hold no decisions."""
    decisions = dataset.attrs.get("decisions", {})
    return {
        topic: "; ".join(sentence.removesuffix(".") for sentence in decisions[topic])
        for topic in get_args(Topic)
        if decisions.get(topic)
    }
