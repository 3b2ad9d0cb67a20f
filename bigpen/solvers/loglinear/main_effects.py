"""Free main effects, which are profiled out of each Newton subproblem.

With a lopsided factor, an interaction's column is nearly a combination of its main effects, and
descent on both crawls. Let F be the main effects, I the interactions, and g minus the gradient.
With ``H_FF = UᵀU``, ``W = U⁻ᵀ H_FI`` and ``z = U⁻ᵀ g_F``, the best step of the main effects is

    d_F = U⁻¹ (z − W d_I) ,

which leaves the interactions a subproblem with the Hessian ``H_II − WᵀW`` and ``g_I − Wᵀz``.
"""

import numpy as np

from bigpen.data.jit import compiled
from bigpen.engine.blocks.contrasts import Contrasts, contrasts

# Added to the diagonal of H_FF, which is singular if a level is empty. It is above rounding, and
# below the curvature of any level that has observations.
_DAMPING = 1e-11
# An empty level starts at this probability, which is zero for any tolerance.
_EMPTY_LEVEL = 1e-14


def independence(design: Contrasts, targets: np.ndarray) -> np.ndarray:
    """The main effects of the product of each table's margins, from its ``Xᵀf`` on them."""
    coef = []
    sizes = design.levels - 1
    for levels, moments in zip(sizes + 1, np.split(targets, sizes.cumsum()[:-1], 1), strict=True):
        columns = contrasts(int(levels))[:, 1:]
        margins = (1 + moments @ columns.T) / levels
        coef.append(np.log(np.maximum(margins, _EMPTY_LEVEL)) @ columns / levels)
    return np.hstack(coef)


@compiled
def eliminate(
    moments: np.ndarray,
    levels: np.ndarray,
    matrices: np.ndarray,
    positions: np.ndarray,
    neg_gradient: np.ndarray,
) -> np.ndarray:
    """The matrix ``[U, W, z]``. `positions` has all main effects first, factor by factor."""
    rows = _main_effect_rows(moments, levels, matrices, positions)
    free, width = rows.shape
    for i in range(free):
        rows[i, i] += _DAMPING
        rows[i, width - 1] = neg_gradient[i]
    for i in range(free):
        scale = 1 / np.sqrt(max(rows[i, i], _DAMPING))
        for column in range(i, width):
            rows[i, column] *= scale
        for below in range(i + 1, free):
            multiple = rows[i, below]
            for column in range(below, width):
                rows[below, column] -= multiple * rows[i, column]
    return rows


@compiled
def back_substitute(rows: np.ndarray, step: np.ndarray) -> None:
    """Fill in d_F at the start of `step`, which holds d_I after it. `rows` is ``[U, W, z]``."""
    for i in range(len(rows) - 1, -1, -1):
        value = rows[i, len(step)]
        for column in range(i + 1, len(step)):
            value -= rows[i, column] * step[column]
        step[i] = value / max(rows[i, i], np.sqrt(_DAMPING))


@compiled
def _main_effect_rows(
    moments: np.ndarray, levels: np.ndarray, matrices: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """``[H_FF, H_FI]`` and a spare column. An entry is ``E[x_a x_b] − t[a] t[b]``, for t = Xᵀp.

    If b lacks the factor of a, then ``x_a x_b`` is itself a column of X. Otherwise the moments
    along that factor's axis are turned into one for each level, and weighted by both contrasts.
    """
    free = 0
    for count in levels:
        free += count - 1
    rows = np.empty((free, len(positions) + 1))
    by_level = np.empty(matrices.shape[1])
    stride = len(moments)
    first = 0  # the row of the factor's first contrast
    for axis in range(len(levels)):
        count = levels[axis]
        stride //= count
        for slot in range(len(positions)):
            b = positions[slot]
            own = b // stride % count  # the contrast of this factor in b, or 0
            rest = b - own * stride
            for level in range(count if own else 0):
                value = 0.0
                for k in range(count):
                    value += matrices[axis, level, k] * moments[rest + k * stride]
                by_level[level] = value * matrices[axis, level, own] / count
            for a in range(1, count):
                if own:
                    value = 0.0
                    for level in range(count):
                        value += matrices[axis, level, a] * by_level[level]
                else:
                    value = moments[rest + a * stride]
                rows[first + a - 1, slot] = value - moments[a * stride] * moments[b]
        first += count - 1
    return rows
