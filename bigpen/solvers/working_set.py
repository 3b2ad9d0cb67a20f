"""Solving runs of λ values on columns that are gathered into memory."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from bigpen.engine.gather import Gather, Piece
from bigpen.engine.threads import in_threads
from bigpen.families.base import Loss
from bigpen.solvers.kernels.certificate import certify
from bigpen.solvers.kernels.columns import KIND, SPARSE, Design, describe, predictor
from bigpen.solvers.kernels.point import Goal
from bigpen.solvers.kernels.step import Track, advance
from bigpen.solvers.problem import Problem, Run, Slots, Solution, Solved

# Extrapolating further than this many times the last step does more harm than good.
_MAX_STRIDE = 1.5
# Of the working set's memory, this is for the threads' packed copies of sparse columns.
COPY_SHARE = 0.15


class WorkingSetSolver:
    name = "working set"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.epochs = 0
        self._pieces: list[Piece] = []

    def load(self, groups: np.ndarray) -> None:
        """Make these groups the working set. Only features that are not here yet are read."""
        problem, moments = self.problem, self.problem.scaling.moments
        self.slots = slots = Slots(problem, groups)
        self._drop_all_but(slots.features)
        held = [features for features, _ in self._pieces]
        wanted = np.setdiff1d(slots.features, np.concatenate(held)) if held else slots.features
        if len(wanted):
            self._pieces += problem.matrix.reduce(Gather(moments, wanted), wanted)

        # Columns: a placeholder for the intercept, the unpenalized ones, then the features.
        free = slots.n_free
        table = np.zeros((free + len(slots.features), 4), np.int64)
        table[1:free] = describe(problem.free)
        for features, values in self._pieces:
            table[free + np.searchsorted(slots.features, features)] = describe(values)
        means = np.concatenate([np.zeros(free), moments.mean[slots.features]])
        is_sparse = table[:, KIND] == SPARSE
        self.design = Design(
            table,
            np.where(is_sparse, 0.0, means),
            np.where(is_sparse, means, 0.0),
            np.concatenate([np.ones(free), problem.scaling.factor[slots.features]]),
            np.concatenate([np.arange(free), free + slots.columns]),
            slots.starts,
            problem.penalties[groups],
            slots.pools,
            problem.n_pools,
        )

    def solve(self, runs: list[Run], tol: float, tick: Callable[[], None]) -> list[list[Solved]]:
        """Solve the runs side by side. `tick` is called after each new λ."""
        threads = self.problem.matrix.budget.threads
        return list(in_threads(lambda run: self._solve(run, tol, tick), runs, threads))

    def _solve(self, run: Run, tol: float, tick: Callable[[], None]) -> list[Solved]:
        slots, loss = self.slots, self.problem.losses[run.fit]
        design = self.design._replace(penalties=self.problem.penalties_of(run.fit, slots.groups))
        size, count, n = len(design.columns), len(design.penalties), len(loss.y)
        track = Track.blank(size, count, design.n_pools)
        matrix = self.problem.matrix
        room = int(COPY_SHARE * matrix.working_room() / matrix.budget.threads)
        results: list[Solved] = []
        correction = np.zeros(size)  # what the last repair changed, which the next will too
        recent: list[float] = []  # the λ values of track.previous and track.coef
        for lam, start in zip(run.lambdas.tolist(), run.starts, strict=True):
            eta, residual = np.empty(n), np.empty(n + design.n_pools)
            if start is not None:
                recent = []
                self._restart(track, design, loss, [start], correction)
            elif not recent:
                # Solutions that this run has just repaired are better than those it was given.
                repaired = {solved.solution.lam: solved.solution for solved in results}
                behind = [repaired.get(solution.lam, solution) for solution in run.behind]
                recent = [solution.lam for solution in behind]
                self._restart(track, design, loss, behind, 0.0)
            stride = 0.0
            if len(recent) > 1 and recent[-2] > recent[-1]:
                stride = min((recent[-1] - lam) / (recent[-2] - recent[-1]), _MAX_STRIDE)
            value, kkt, epochs = advance(
                loss.pointer,
                Goal(loss.data, design, lam, tol),
                track,
                stride,
                room,
                eta,
                residual[:n],
            )
            residual[n:] = track.multipliers
            self.epochs += epochs
            solution = slots.solution(track.coef, lam, value + loss.constant(), kkt)
            results.append(Solved(solution, eta, residual))
            if start is None:
                recent = [recent[-1], lam]
                tick()
            else:
                slots.expand(start, correction)
                correction = (track.coef - correction) * (track.coef != 0)
        return results

    def _restart(
        self,
        track: Track,
        design: Design,
        loss: Loss,
        behind: list[Solution],
        correction: np.ndarray | float,
    ) -> None:
        self.slots.expand(behind[0], track.previous)
        self.slots.expand(behind[-1], track.coef)
        track.coef[:] += correction
        eta = np.empty(len(loss.y))
        predictor(design, track.coef, loss.data.offset, eta)
        certify(
            design,
            behind[-1].lam or 1.0,
            track.coef,
            loss.evaluate(eta)[1],
            track.scores,
            track.multipliers,
        )
        track.previous_scores[:] = track.scores

    def _drop_all_but(self, features: np.ndarray) -> None:
        wanted = np.zeros(self.problem.matrix.shape[1], bool)
        wanted[features] = True
        pieces, self._pieces = self._pieces, []
        while pieces:  # one at a time, so that only one piece is ever held twice
            held, values = pieces.pop()
            keep = np.flatnonzero(wanted[held])
            if len(keep) == len(held):
                self._pieces.append((held, values))
            elif len(keep):
                values = values[keep]
                if sp.issparse(values):
                    values.indices = values.indices.astype(np.int32, copy=False)
                self._pieces.append((held[keep], values))
