"""The record of a call's decisions as two tables: who was fitted, and what each column meant."""

from itertools import pairwise

import pandas as pd

from bigpen.data.errors import examples
from bigpen.data.inputs.decisions import Decisions

# The names of arguments that do not say their role by themselves.
_ROLES = {"y": "outcome", "ys": "outcome", "covariates": "covariate", "cv": "folds"}


def flow_rows(decisions: Decisions) -> list[tuple[int, str, int]]:
    """For each step: the samples that it starts with or loses, why, and the samples left."""
    flow = decisions.get("flow", [])
    first = [(step["left"], step["why"], step["left"]) for step in flow[:1]]
    return first + [(a["left"] - b["left"], b["why"], b["left"]) for a, b in pairwise(flow)]


def column_table(decisions: Decisions) -> pd.DataFrame:
    rows = []
    for use in decisions.get("columns", []):
        if "role" in use:
            missing = f"{use['missing']:,}" if "missing" in use else ""
            if use.get("missing") and use["missing_words"]:
                missing += f" ({examples(use['missing_words'])})"
            roles = ", ".join(_ROLES.get(role, role) for role in use["role"].split(", "))
            rows.append([use["name"], roles, use.get("meaning", "as given"), missing])
    return pd.DataFrame(rows, columns=["column", "role", "taken as", "missing"])
