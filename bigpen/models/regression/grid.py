"""The settings that ``tune=True`` tries."""

from bigpen.families.base import Loss
from bigpen.models.regression.group_problem import Design
from bigpen.models.regression.setting import Setting

MOST_TRIED = 8


def settings_to_try(design: Design, loss: Loss, allows_ridge: bool) -> list[Setting]:
    return [Setting()]
