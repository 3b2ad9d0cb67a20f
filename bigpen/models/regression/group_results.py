"""The groups' own coefficients, for a result."""

import numpy as np
import scipy.sparse as sp
import xarray as xr

from bigpen.data.group_index import offsets
from bigpen.models.fitting.build_result import along_path
from bigpen.models.regression.group_problem import Grouping
from bigpen.solvers.problem import Solution


def add_groups(
    dataset: xr.Dataset,
    grouping: Grouping,
    solutions: list[Solution],
    twins: np.ndarray,
    scale_power: float,
) -> None:
    """Add the groups that are selected anywhere on the path, on the scale of the penalty."""
    groups, is_free = grouping.groups, grouping.group_weights == 0
    index, count = groups.index, dataset.sizes.get("response", 1)
    gamma = sp.csr_array(
        (
            np.concatenate([solution.gamma for solution in solutions]),
            np.concatenate([index.slots_of(solution.groups) for solution in solutions]),
            offsets(np.array([len(solution.gamma) for solution in solutions])),
        ),
        shape=(len(solutions), len(index.members)),
    )
    nonzero = np.searchsorted(index.starts, np.unique(gamma.indices), side="right") - 1
    ever = np.flatnonzero(np.isin(twins, nonzero) | is_free)
    sizes, members = index.sizes_of(ever), index.members_of(ever)
    values = gamma[:, index.slots_of(twins[ever])].toarray()
    values /= np.repeat(np.bincount(twins)[twins[ever]], sizes)
    if is_free.any():
        active = dataset.active_position.values
        coef = np.atleast_3d(dataset.coef.values).swapaxes(1, 2).reshape(len(values), len(active))
        coef = coef * dataset.active_sd.values**scale_power
        slots = np.repeat(is_free[ever], sizes) & np.isin(members, active)
        values[:, slots] = coef[:, np.searchsorted(active, members[slots])]
    squares = (values**2).reshape(len(values) // count, count, len(members)).sum(axis=1)
    norms = np.sqrt(np.add.reduceat(squares, offsets(sizes)[:-1], axis=1))
    dataset.update(
        {
            "group_name": ("active_group", groups.names(ever)),
            "group_size": ("active_group", sizes),
            "group_norm": (("lambda_", "active_group"), norms),
            "group_coef": along_path(values, count, "membership"),
            "group_members": ("membership", members),
            "n_groups": ("lambda_", np.count_nonzero(norms, axis=1)),
        }
    )
    dataset.attrs |= {"groups": len(index), "overlap": index.overlaps}
