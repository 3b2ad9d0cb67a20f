"""`enrichment`: the gene sets that hold more of a model's genes than chance would put there.

A gene is selected if any of its features is, so one with many features has many chances. Genes are
therefore compared within strata of their number of features. That needs no model of how the chance
grows with the number, which depends on the penalty and on how the features are correlated.

That count takes the genes as independent. A set must also pass the test of `associations`, which
does not, so its p-value is the larger of the two.
"""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
import scipy  # loads scipy.stats on first use, which spares every fit half a second
import scipy.sparse as sp
import xarray as xr

from bigpen.data.errors import InputError, counted, examples, recorded_warnings, warn
from bigpen.data.group_index import GroupIndex, offsets
from bigpen.data.groups import resolve_groups
from bigpen.data.inputs.decisions import decide, recorded_decisions
from bigpen.data.inputs.input_types import GroupsLike
from bigpen.data.inputs.spellings import genes_of
from bigpen.data.labelled import Labelled
from bigpen.data.labels import Axis
from bigpen.data.sample_table import as_text
from bigpen.models.enrichment.associations import association_test
from bigpen.models.enrichment.result import Enrichment
from bigpen.models.results.base import provenance, trained_features
from bigpen.models.results.signature import signature
from bigpen.solvers.overlap_test import overlap_test, strata_of

# The signs that the z-scores of a direction's features may have.
_SIGNS = {"positive": (1,), "negative": (-1,), "selected": (1, -1)}


def enrichment(
    fitted: xr.Dataset,
    position: int,
    groups: GroupsLike,
    background: Collection[Hashable] | None,
    model: str,
) -> Enrichment:
    """`PredictorResult.enrichment` describes the arguments. `model` is for the summary."""
    if groups is None:
        raise InputError("enrichment needs gene sets, such as bigpen.read_groups(path).")
    labels = Labelled(None, Axis(0), trained_features(fitted))
    with recorded_warnings() as notes, recorded_decisions() as decisions:
        resolved = resolve_groups(groups, labels, "single")
        numbers = np.arange(len(resolved.matched))
        of_features = _marks(resolved.index)[numbers]
        is_used = _background(fitted, labels, background)
        genes, to_gene = _genes(labels, is_used, of_features.sum(axis=0) > 0)
        sets = of_features @ to_gene > 0
        if not (has_genes := sets.sum(axis=1) > 0).any():
            raise InputError("No set has a gene of the background.")
        names, sets = resolved.names(numbers[has_genes]), sets[numbers[has_genes]]
        directions = _selected_genes(fitted, position, to_gene)
        if not any(own.any() for own in directions.values()):
            warn("No gene is selected at this λ, so no set can be enriched.")
        elif "association_z" not in fitted:
            warn(
                "This fit holds no correlations of its genes, so they count as independent, and "
                "the p-values of co-expressed sets are too small. To get them, fit again with a "
                "memory budget that holds X, or on fewer features."
            )
        is_penalty_group = _penalty_groups(fitted, names, sets, to_gene)

    n_features = to_gene.sum(axis=0)
    strata = strata_of(n_features)
    in_stratum = sp.csr_array((np.ones(len(genes), int), (np.arange(len(genes)), strata)))
    by_stratum, tests = (sets @ in_stratum).toarray(), []
    pairs = np.column_stack([np.arange(len(names)), np.full(len(names), len(names))])
    for is_selected in directions.values():
        hits = sets[:, np.flatnonzero(is_selected)].tocsr().sorted_indices()
        counts, selected = np.vstack([by_stratum, is_selected @ in_stratum]), np.diff(hits.indptr)
        members = np.split(genes[is_selected][hits.indices], hits.indptr[1:-1])
        listed = np.array([";".join(own) for own in members], object)
        tests.append(
            (selected, *overlap_test(np.bincount(strata), counts, pairs, selected)[:2], listed)
        )
    selected, expected, p_overlap, listed = map(np.array, zip(*tests, strict=True))
    p = p_overlap
    if "association_z" in fitted:
        features = (sets @ to_gene.T > 0).tocsr()
        strengths = [
            association_test(fitted, features, to_gene @ own > 0, _SIGNS[name])
            for name, own in directions.items()
        ]
        p = np.maximum(p_overlap, strengths)
    columns = {"selected": selected, "expected": expected, "genes": listed}
    columns |= {"p_overlap": p_overlap, "p": p}
    columns["fdr"] = scipy.stats.false_discovery_control(p.ravel()).reshape(p.shape)
    variables: dict[str, object] = {
        "set_name": ("set", names),
        "set_size": ("set", by_stratum.sum(axis=1)),
        "is_penalty_group": ("set", is_penalty_group),
        "n_selected": ("direction", [int(own.sum()) for own in directions.values()]),
    }
    variables |= {name: (("direction", "set"), values) for name, values in columns.items()}
    attrs = provenance(0, {"lambda": float(fitted.lambda_[position])}, notes) | {
        "decisions": decisions,
        "model": model,
        "background": len(genes),
        "features_per_gene": [int(n_features.min()), int(n_features.max())],
    }
    return Enrichment(xr.Dataset(variables, {"direction": np.array([*directions], object)}, attrs))


def _marks(index: GroupIndex) -> sp.csr_array:
    """(groups, features) ones."""
    pattern = np.ones(len(index.members), int), index.members, index.starts
    return sp.csr_array(pattern, shape=(len(index), index.n_features))


def _background(
    fitted: xr.Dataset, labels: Labelled, background: Collection[Hashable] | None
) -> np.ndarray:
    """Which features could have been selected."""
    is_used = np.ones(labels.features.size, bool)
    if "is_candidate" in fitted:
        is_used = fitted.is_candidate.values
    if background is not None:
        index = resolve_groups({"background": background}, labels, "single").index
        return is_used & np.isin(np.arange(len(is_used)), index.members_of(np.array([0])))
    if "is_candidate" not in fitted and (left_out := fitted.attrs.get("unmarked_left_out")):
        warn(
            f"The fit left out {', and '.join(left_out)}, but did not record which. They count as "
            "background, which overstates the enrichment of sets with few of them. Name the genes "
            "that could be selected as background= (--background)."
        )
    return is_used


def _genes(
    labels: Labelled, is_used: np.ndarray, is_in_a_set: np.ndarray
) -> tuple[np.ndarray, sp.csr_array]:
    """The genes' names, and (features, genes) ones.

    A probe of two genes selects both at once, so it is one gene, ``A/B``, in the sets of each.
    """
    names = np.array(as_text(labels.feature_ids), object)
    if "gene" in labels.features.columns:
        codes, cells = pd.factorize(np.array(as_text(labels.features.columns["gene"]), object))
        genes = np.array(["/".join(sorted(genes_of(cell))) for cell in cells], object)[codes]
        if (unnamed := is_used & (genes == "") & ~is_in_a_set).any():
            decide("Left out", f"{counted(int(unnamed.sum()), 'feature')} without a gene")
        names, is_used = np.where(genes == "", names, genes), is_used & ~unnamed
    owners, distinct = pd.factorize(names[is_used])
    pattern = np.ones(len(owners), int), (np.flatnonzero(is_used), owners)
    return distinct, sp.csr_array(pattern, shape=(len(names), len(distinct)))


def _selected_genes(
    fitted: xr.Dataset, position: int, to_gene: sp.csr_array
) -> dict[str, np.ndarray]:
    """A mask for each direction. If a gene's features disagree, their summed effect decides."""
    own = signature(fitted, position)
    owners = to_gene[own.positions]
    is_selected = owners.sum(axis=0) > 0
    if "response" in fitted.dims:  # a feature has a sign for each response
        return {"selected": is_selected}
    is_negative = owners.T @ own.rise < 0
    return {"positive": is_selected & ~is_negative, "negative": is_negative}


def _penalty_groups(
    fitted: xr.Dataset, names: np.ndarray, sets: sp.csr_array, to_gene: sp.csr_array
) -> np.ndarray:
    """Which sets have the genes of a group of the penalty, with a warning.

    A result keeps only the groups that are selected somewhere on its path.
    """
    is_same = np.zeros(len(names), bool)
    if "group_members" not in fitted:
        return is_same
    starts = offsets(fitted.group_size.values)
    groups = _marks(GroupIndex(starts, fitted.group_members.values, to_gene.shape[0])) @ to_gene > 0
    groups = groups[np.flatnonzero(groups.sum(axis=1) > 1)]
    if not groups.shape[0]:
        return is_same
    shared = (sets.astype(int) @ groups.T).tocoo()
    sizes = np.maximum(sets.sum(axis=1)[shared.row], groups.sum(axis=1)[shared.col])
    is_same[shared.row[shared.data == sizes]] = True
    subject = "Sets that overlap the penalty's groups are"
    if is_same.any():
        subject = (
            f"Sets that were also the penalty's groups, such as {examples(names[is_same], 3)}, and "
            "sets that overlap those, are"
        )
    warn(
        f"{subject} enriched by construction, as the penalty selects a group's genes together. "
        "Their p-values are too small. For a valid test, fit without groups."
    )
    return is_same
