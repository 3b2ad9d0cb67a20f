"""One fit at one λ: its steps, and what it learns from them. It never touches the columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from bigpen.families.base import Loss
from bigpen.solvers.gram.active_set import is_lasso, minimize_lasso
from bigpen.solvers.gram.curvature import Curvature
from bigpen.solvers.gram.quadratic import MEMORY, Model, PenaltyTerm, minimize, remember
from bigpen.solvers.gram.zero_sum import minimize_zero_sum
from bigpen.solvers.kernels.penalty import nonzero_groups, total_penalty, worst_violation
from bigpen.solvers.kernels.zero_sum import take_multipliers
from bigpen.solvers.problem import Slots, SlotWeighting

# Of the tolerance, this share is left for the rounding of float32 products.
ROUNDING_SHARE = 0.1
# The model is solved until its violation is this share of the point's, or of the tolerance.
# A dense Gram matrix is an exact model of the linear loss, up to its rounding, and is worth more.
_MODEL_SHARE, _EXACT_SHARE, _MODEL_FLOOR = 0.02, 1e-4, 0.3
# A group takes part in the steps once its predicted score is this close to λ.
_NEAR = 0.95
# A job gives up after this many steps that have not cut the violation by a tenth.
_PATIENCE = 100
# The scores and the coefficients are extrapolated at most this many times the last step in λ.
_LONGEST_STRIDE = 10


@dataclass(frozen=True)
class Setting:
    """What all jobs on a working set share."""

    slots: Slots
    free: np.ndarray  # the unpenalized columns, without the intercept
    curvature: Curvature  # until a fit has its own
    tol: float
    most_steps: int
    rounding: float  # relative error of the objective
    n_pools: int = 0  # in which the coefficients sum to zero


@dataclass
class Point:
    """Coefficients at which the loss and its gradient are known."""

    lam: float
    coef: np.ndarray  # per slot
    beta: np.ndarray  # per column of Z, so with the fit's own scales in it
    value: float  # of the loss
    total_curvature: float
    neg_gradient: np.ndarray  # in `beta`; of an earlier point where it is not `is_known`
    is_known: np.ndarray
    levels: np.ndarray  # per group: the λ below which it would enter
    kkt: float = np.inf
    multipliers: np.ndarray = field(default_factory=lambda: np.empty(0))  # of the zero sums


class Job:
    """`trial` is the next point to evaluate, and `point` the best so far."""

    point: Point

    def __init__(
        self,
        setting: Setting,
        loss: Loss,
        lam: float,
        weighting: SlotWeighting,
        trial: np.ndarray,
    ) -> None:
        self.setting, self.loss, self.lam = setting, loss, lam
        self.penalties, self.scales = weighting.penalties, weighting.scales
        self.penalty, self.penalty_data = weighting.penalty, weighting.penalty.data
        self.trial, width = trial, setting.slots.width
        self.is_wanted = np.ones(width, bool)  # the columns whose gradient the trial needs
        self.steps, self.curvature = 0, setting.curvature
        self._is_candidate = np.zeros(len(self.penalties), bool)
        self._secants = np.zeros((width, 2 * MEMORY), np.float32)
        self._remembered = 0
        self._damping, self._rejections = 1.0, 0
        self._least, self._improved_at = np.inf, 0
        self._has_point = False
        self._jump: np.ndarray | None = None
        self.jumped_at = 0  # the number of steps before the last jump
        self._start = trial

    @property
    def is_done(self) -> bool:
        """Whether the trial has been accepted, and is either optimal or the best that it gets."""
        is_optimal = self.point.kkt <= (1 - ROUNDING_SHARE) * self.setting.tol
        return self._rejections == 0 and (is_optimal or self._gives_up)

    @property
    def _gives_up(self) -> bool:
        return self.steps >= min(self._improved_at + _PATIENCE, self.setting.most_steps)

    @property
    def _has_exact_model(self) -> bool:
        return self.curvature.gram.is_dense and self.loss.is_quadratic

    def beta_of(self, coef: np.ndarray) -> np.ndarray:
        return self.scales * self.setting.slots.by_column(coef)

    def follow(self, earlier: Point, last: Point, nearer: Sequence["Job"] = ()) -> None:
        """Take the first step from the solutions at the last two λ values, which may be the same.

        The step between them is the first that the model remembers. So where no group enters or
        leaves, the model extrapolates the path. `nearer` are jobs of the same fit that have just
        taken their first step to larger λ values, and whose trials are a better guess.
        """
        slots, span = self.setting.slots, earlier.lam - last.lam
        stride = _stride(earlier.lam, last.lam, self.lam)
        self.point, self._has_point, self._start = last, True, last.coef
        self._is_candidate = nonzero_groups(last.coef, slots.starts)
        if self.lam >= last.lam and not self._is_candidate.any():
            self.trial = last.coef  # at λ_max, rounding alone could let a group in
            return
        self._admit(last.levels + max(stride, 0) * (last.levels - earlier.levels))
        if span > 0:
            self._remember(earlier, last)
        if self._has_exact_model:  # it can tell by itself which groups enter, however far it goes
            self._is_candidate[:] = True
        known = [(earlier.lam, earlier.coef), (last.lam, last.coef)]
        known += [(job.lam, job.trial) for job in nearer if self._has_exact_model]
        (first_lambda, first), (second_lambda, second) = known[-2:]
        guess = second + _stride(first_lambda, second_lambda, self.lam) * (second - first)
        guess = guess * (guess * second > 0) if self.penalty.is_convex else second
        self._step(guess, kkt=abs(1 - self.lam / last.lam) / (1 + (span > 0)))

    def steer_by(self, hessian: Curvature) -> None:
        """From now on use the fit's own Hessian, and forget what corrected the one before."""
        self.curvature, self._damping = hessian, 1.0
        self._secants[:] = 0

    @property
    def jump_start(self) -> np.ndarray:
        """Slow steps let in many groups that a better model would not, so they are undone once."""
        return self.point.coef if self.jumped_at else self._start

    def jump_to(self, trial: np.ndarray) -> None:
        """The next point comes from elsewhere. What the model has learned will not hold there."""
        self._jump, self.jumped_at = trial, self.steps

    def propose(self) -> None:
        if self._jump is not None:
            self.trial, self._jump, self._has_point = self._jump, None, False
            self.is_wanted = np.ones(len(self.is_wanted), bool)
            self.steer_by(self.curvature)
            self.steps += 1
        elif self._gives_up:
            self.trial = self.point.coef  # to be evaluated once more, for its residuals
        else:
            self._step(self.point.coef, self.point.kkt)

    def judge(self, new: Point) -> None:
        """Learn from the trial, and move there unless it is worse."""
        self.certify(new)
        if not self._has_point or self.trial is self.point.coef:
            self.point, self._has_point, self._rejections = new, True, 0
            return
        before, after = self._objective(self.point), self._objective(new)
        if after < before + abs(before) + 1 and np.isfinite(new.kkt):
            self._remember(self.point, new)
        else:  # the model is far off, and so would be anything that it learned from this step
            self._secants[:] = 0
            self._damping *= 4
        # Near the optimum the objective's changes drown in rounding, but the violation still falls.
        is_closer = new.kkt < self._least < np.inf
        if after <= before + self.setting.rounding * abs(before) or is_closer:
            self.point, self._rejections = new, 0
            self._damping = max(1.0, self._damping / 2)
            if new.kkt < 0.9 * self._least:
                self._least, self._improved_at = new.kkt, self.steps
        else:
            self._damping *= 2 if self._rejections else 1
            self._rejections += 1

    def certify(self, point: Point) -> None:
        """Set the point's violation: of all groups if its whole gradient is known."""
        slots, is_whole = self.setting.slots, point.is_known.all()
        penalties = self.penalties if is_whole else self._candidate_penalties()
        neg_gradient = slots.by_slot(point.neg_gradient * self.scales)
        if self.setting.n_pools:
            point.multipliers, own = np.empty(self.setting.n_pools), slice(slots.n_free, None)
            parts = point.coef[own], neg_gradient[own], penalties, slots.pools
            take_multipliers(*parts, self.lam, self.penalty_data, point.multipliers)
        point.kkt = worst_violation(
            point.coef,
            neg_gradient,
            slots.starts,
            penalties,
            self.lam,
            self.penalty_data,
            point.levels,
        )
        if is_whole:
            self._is_candidate |= nonzero_groups(point.coef, slots.starts)
            self._admit(point.levels)
            if point is getattr(self, "point", None) and point.kkt > self._least:
                self._least = point.kkt  # groups that took no part have turned out to violate

    def _admit(self, levels: np.ndarray) -> None:
        self._is_candidate |= levels > _NEAR * self.lam
        if self.setting.n_pools:
            self._is_candidate |= self.penalties == 0

    def _candidate_penalties(self) -> np.ndarray:
        return np.where(self._is_candidate, self.penalties, np.inf)

    def _scale(self) -> float:
        return self._damping * max(self.point.total_curvature, 1e-100)

    def _step(self, guess: np.ndarray, kkt: float) -> None:
        setting, point = self.setting, self.point
        slots, curvature, free = setting.slots, self.curvature, setting.slots.n_free
        neg_gradient = curvature.model_gradient(point.neg_gradient)
        model = Model(curvature.gram, self._scale(), self._secants, neg_gradient, self.scales)
        thresholds = self.lam * self._candidate_penalties()
        goal = PenaltyTerm(slots.starts, slots.rows, thresholds, self.lam, self.penalty_data)
        start, guess = point.coef.copy(), guess.copy()
        start[:free] = guess[:free] = 0  # there the model has coordinates of its own
        share = _EXACT_SHARE if self._has_exact_model else _MODEL_SHARE
        tol = max(_MODEL_FLOOR * setting.tol, share * kkt)
        if setting.n_pools:
            trial = minimize_zero_sum(model, goal, slots.pools, start, guess, tol)
        elif curvature is not setting.curvature and is_lasso(goal):
            trial = minimize_lasso(model, goal, start, guess, tol)
        else:
            trial = minimize(model, goal, start, guess, tol)[0]
        beta = (self.beta_of(trial) - point.beta)[free:]
        trial[:free] = point.coef[:free] + curvature.free_step(trial[:free], beta)
        self.trial, self.is_wanted = trial, slots.columns_of(self._is_candidate)
        self.steps += 1

    def _remember(self, old: Point, new: Point) -> None:
        curvature = self.curvature
        step = curvature.model_step(new.beta - old.beta)
        change = curvature.model_gradient(old.neg_gradient - new.neg_gradient)
        change *= old.is_known & new.is_known & (self.scales > 0)
        place = self._remembered % MEMORY
        remember(curvature.gram, self._secants, place, self._scale(), step, change)
        self._remembered += 1

    def _objective(self, point: Point) -> float:
        starts = self.setting.slots.starts
        return point.value + total_penalty(
            point.coef, starts, self.penalties, self.lam, self.penalty_data
        )


def _stride(earlier: float, last: float, lam: float) -> float:
    """How many times the step from the earlier λ to the last it is from there to this one."""
    return min((last - lam) / (earlier - last), _LONGEST_STRIDE) if earlier > last else 0.0
