"""The settings that ``tune=True`` tries.

They run from a few large effects to many small ones: the lasso, an elastic net, and ridge without
and with adaptive weights. Each further setting adds to the chance that noise picks the winner, so
the grid is small. Groups of unequal size also get the lasso under balanced weights.
"""

import numpy as np

from bigpen.families.base import Loss
from bigpen.models.regression.group_problem import Design
from bigpen.models.regression.setting import Setting
from bigpen.solvers.ridge.products import ByPasses, choose_products
from bigpen.solvers.unpenalized import fit_unpenalized

MOST_TRIED = 8
# The power makes no difference if the features' spreads at these quantiles are within this ratio.
_QUANTILES, _EQUAL_SPREAD = (0.05, 0.95), 1.2
# The elastic net's ridge term, over that of ridge regression when the features explain half of the
# variance.
_RIDGE_SHARE = 0.5


def settings_to_try(
    design: Design, loss: Loss, power: float | None, allows_ridge: bool
) -> list[Setting]:
    """`power` is the caller's scale_power, if there is one."""
    sd = design.moments.sd[design.is_usable]
    narrow, wide = np.quantile(sd, _QUANTILES)
    high, middle, low = (1.0, 0.5, 0.0) if wide > _EQUAL_SPREAD * narrow else (1.0, 1.0, 1.0)
    net = _elastic_net_ratio(design, loss, middle if power is None else power)
    settings = [Setting(1.0, high), Setting(1.0, middle), Setting(1.0, low), Setting(net, middle)]
    if design.grouping.has_usual_weights and np.ptp(design.sizes[design.sizes > 0]):
        settings.append(Setting(1.0, high, balanced=True))
    # By passes, ridge would read a matrix that is not in memory ten times as often as the lasso.
    matrix = design.matrix
    if allows_ridge and (matrix.is_resident or choose_products(matrix, len(sd)) is not ByPasses):
        settings += [Setting(0.0, high), Setting(0.0, low)]
        if matrix.is_resident:
            settings.append(Setting(0.0, middle, adaptive=1.0))
    else:
        settings += [Setting(net, middle, adaptive=0.5)]
    return list(dict.fromkeys(settings))


def _elastic_net_ratio(design: Design, loss: Loss, power: float) -> float:
    """The two terms of the penalty have different units, so their ratio must follow the data's.

    With residuals of spread σ and curvature h, and p columns of spread s, the lasso's best λ is
    about ``σ s / √n``, and that of ridge about ``h s² p / n``. More features than samples count as
    n, or the net would select most of them.
    """
    null = fit_unpenalized(loss, design.free.columns)
    curvature = loss.evaluate(null.eta)[2].sum() / loss.n_responses
    spreads = design.moments.sd[design.is_usable] ** (1 - power)
    spread, n = np.sqrt(np.mean(spreads**2)), np.count_nonzero(loss.data.weights)
    lasso = loss.residual_size(null.residual) * spread / np.sqrt(n)
    ridge = _RIDGE_SHARE * curvature * spread**2 * min(len(spreads), n) / n
    # Two digits of the smaller share, so that the setting can be typed, and is the same anywhere.
    if lasso < ridge:
        return float(f"{lasso / (lasso + ridge):.2g}")
    return round(1 - float(f"{ridge / (lasso + ridge):.2g}"), 15)
