"""Group weights under which noise selects a small group about as easily as a large one.

Under the null, the norm of a group's k scores is about √k, and varies by a constant whatever k is.
The largest among G groups is at most about ``√k + √(2 log G)``. The usual weight √k leaves out the
second term, and so favours the smallest groups.
"""

import numpy as np
import xarray as xr
from scipy.special import bdtrc

from bigpen.data.errors import counted, warn
from bigpen.report.style import default_position

BALANCED = "balanced"
# Among fewer groups, the weights differ too little to warn of.
_MANY_GROUPS = 100
# The smallest groups crowd a model if they are this much commoner in it, and not by chance.
_EXCESS, _LEVEL = 2, 0.01


def balancing_factors(sizes: np.ndarray) -> np.ndarray:
    """Factors on √size. That of a single feature is 1."""
    extreme = np.sqrt(2 * np.log(max(int(np.count_nonzero(sizes)), 1)))
    return (1 + extreme / np.sqrt(np.maximum(sizes, 1))) / (1 + extreme)


def warn_of_small_groups(dataset: xr.Dataset, sizes: np.ndarray) -> None:
    """`sizes` are those of all groups."""
    selected = dataset.group_size.values[dataset.group_norm.values[default_position(dataset)] > 0]
    least = int(sizes.min())
    share, count = float(np.mean(sizes == least)), int(np.sum(selected == least))
    if len(sizes) < _MANY_GROUPS or count <= _EXCESS * share * len(selected):
        return
    if bdtrc(count - 1, len(selected), share) < _LEVEL:  # the binomial's upper tail
        warn(
            f"{count:,} of the {len(selected):,} selected groups have the smallest size, "
            f"{counted(least, 'feature')}, against {share:.0%} of all groups. Noise selects small "
            "groups more easily, and they may crowd out larger ones. Try "
            'penalty_weights="balanced" (--penalty-weights balanced), or tune=True.'
        )
