"""Free main effects, which are profiled out of each Newton subproblem.

With a lopsided factor, an interaction's column is nearly a combination of its main effects, and
descent on both crawls. Let F be the main effects, I the interactions, and g minus the gradient.
With ``H_FF = UᵀU``, ``W = U⁻ᵀ H_FI`` and ``z = U⁻ᵀ g_F``, the best step of the main effects is

    d_F = U⁻¹ (z − W d_I) ,

which leaves the interactions a subproblem with the Hessian ``H_II − WᵀW`` and ``g_I − Wᵀz``.

With many levels W is far larger than the table, and is never formed. ``WᵀW v`` is then taken out in
the cells: ``Xv`` loses its weighted regression on the main effects, which needs only its margins.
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
            multiple, source, target = rows[i, below], rows[i, below:], rows[below, below:]
            for column in range(len(target)):
                target[column] -= multiple * source[column]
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
def solve_free(upper: np.ndarray, values: np.ndarray) -> None:
    """Multiply by the inverse of ``H_FF = UᵀU``, in place. `upper` starts with the columns of U."""
    free = len(upper)
    for i in range(free):
        values[i] /= max(upper[i, i], np.sqrt(_DAMPING))
        for column in range(i + 1, free):
            values[column] -= values[i] * upper[i, column]
    for i in range(free - 1, -1, -1):
        value = values[i]
        for column in range(i + 1, free):
            value -= upper[i, column] * values[column]
        values[i] = value / max(upper[i, i], np.sqrt(_DAMPING))


@compiled
def take_out_main_effects(
    cells: np.ndarray, p: np.ndarray, levels: np.ndarray, matrices: np.ndarray, upper: np.ndarray
) -> None:
    """Subtract from the cells their regression on the main effects under p, up to a constant."""
    mean = 0.0
    for i in range(len(cells)):
        mean += p[i] * cells[i]
    coef = np.zeros(len(upper))
    after, first = len(cells), 0
    for axis, count in enumerate(levels):
        after //= count
        margin = np.zeros(count)
        for block in range(0, len(cells), count * after):
            for level in range(count):
                for i in range(block + level * after, block + (level + 1) * after):
                    margin[level] += p[i] * (cells[i] - mean)
        for level in range(count):
            for a in range(1, count):
                coef[first + a - 1] += matrices[axis, level, a] * margin[level]
        first += count - 1
    solve_free(upper, coef)
    after, first = len(cells), 0
    for axis, count in enumerate(levels):
        after //= count
        effect = np.zeros(count)
        for level in range(count):
            for a in range(1, count):
                effect[level] += matrices[axis, level, a] * coef[first + a - 1]
        for block in range(0, len(cells), count * after):
            for level in range(count):
                for i in range(block + level * after, block + (level + 1) * after):
                    cells[i] -= effect[level]
        first += count - 1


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
    along = np.empty(matrices.shape[1])
    by_level = np.empty(matrices.shape[1])
    by_contrast = np.empty(matrices.shape[1])
    stride = len(moments)
    first = 0  # the row of the factor's first contrast
    for axis in range(len(levels)):
        count = levels[axis]
        stride //= count
        for slot in range(len(positions)):
            b = positions[slot]
            own = b // stride % count  # the contrast of this factor in b, or 0
            rest = b - own * stride
            for k in range(count if own else 0):
                along[k] = moments[rest + k * stride]
            for level in range(count if own else 0):
                value = 0.0
                for k in range(count):
                    value += matrices[axis, level, k] * along[k]
                by_level[level] = value * matrices[axis, level, own] / count
            by_contrast[:] = 0.0
            for level in range(count if own else 0):
                for a in range(count):
                    by_contrast[a] += matrices[axis, level, a] * by_level[level]
            for a in range(1, count):
                value = by_contrast[a] if own else moments[rest + a * stride]
                rows[first + a - 1, slot] = value - moments[a * stride] * moments[b]
        first += count - 1
    return rows
