"""The path loop over all terms: solve a stretch on a pool, then verify it with one search.

The package's docstring states the problem. A solution on the pool holds for all terms if no term
outside has ``|xᵀr| / λ − 1 > tol / 2``. The steps before the first that fails are kept.

The search also collects the pool for the next stretch, so that a path needs a few of them, where
the paper's algorithm needs some for every event.
"""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from bigpen.data.group_index import union
from bigpen.engine.blocks.bits import cover_sums
from bigpen.families.base import Loss
from bigpen.solvers.interactions.events import follow_events
from bigpen.solvers.interactions.pool import Pool
from bigpen.solvers.interactions.search import Searcher, Term
from bigpen.solvers.interactions.tree import Found, SearchLimit
from bigpen.solvers.problem import Solved
from bigpen.solvers.unpenalized import fit_unpenalized

# A stretch takes λ down to this share. A longer one loosens the search's bound.
_STRETCH = 0.9
# The search looks a little beyond the next stretch, since a term that it lacks costs another one.
_LOOK_AHEAD = 0.97
# Extrapolating a residual further than this many times the last step does more harm than good.
_MAX_STRIDE = 1.5
# Shares of Σ|r|. If no single item reaches the first, the search for λ_max starts at the second.
_NO_SIGNAL, _LOWEST_LEVEL = 1e-9, 1e-6
# What a term takes in the pool: its entries, twice while it is built; its cover; and its share of
# the solver's vectors.
_ENTRY_BYTES, _WORD_BYTES, _TERM_BYTES = 24, 16, 200

# A solution for each fit, and whether it is a point of the result.
Step = tuple[list[Solved], bool]


@dataclass
class TermPath:
    """Fit 0 has all samples, and the others are folds. Only fit 0 can follow events."""

    searcher: Searcher
    losses: list[Loss]
    free: np.ndarray
    tol: float
    max_terms: int
    pool_bytes: float
    terms: list[Term] = field(default_factory=list)  # by the number that solutions use
    points: list[list[Solved]] = field(default_factory=list)
    stop_reason: str = ""
    remedy: str = ""  # if that reason is a limit of the search

    def begin(self) -> float:
        """Fit the null models, and return λ_max. It is 0 if no term can enter."""
        self._ids: dict[bytes, int] = {}
        self._covers: dict[int, np.ndarray] = {}  # of the last pool's terms
        self.nulls = [fit_unpenalized(loss, self.free) for loss in self.losses]
        residual = self.nulls[0].residual
        level = self.searcher.best_item(residual)
        if level <= _NO_SIGNAL * abs(residual).sum():  # as in an exclusive or
            level = _LOWEST_LEVEL * abs(residual).sum()
        self._found = self.searcher.search(residual[:, None] / (_STRETCH * level), 0)
        products = cover_sums(self._found.covers, residual[:, None].copy())
        return float(abs(products).max(initial=0))

    def follow(self, lambda_max: float, lambdas: np.ndarray, by_event: bool) -> None:
        """Solve at `lambdas`, or at every event down to the last of them."""
        now = [
            null._replace(solution=null.solution._replace(lam=lambda_max, kkt=0.0))
            for null in self.nulls
        ]
        pending = lambdas.tolist()
        kept = np.empty(0, np.int64)
        while pending and not self.stop_reason:
            try:
                pool = self._pool(now, kept)
                steps, reason = self._stretch(pool, now, pending, by_event)
                good = self._verify(
                    pool,
                    now,
                    steps,
                    is_last=bool(reason) or steps[-1][0][0].solution.lam <= pending[-1],
                )
            except SearchLimit as limit:
                self.stop_reason = str(limit)
                self.remedy = limit.remedy
                break
            for solved, is_point in steps[:good]:
                now = solved
                lam = solved[0].solution.lam
                if len(solved[0].solution.groups) > self.max_terms:
                    break
                if (is_point or lam <= pending[-1]) and (
                    not self.points or lam < self.points[-1][0].solution.lam
                ):
                    self.points.append(solved)
                pending = [value for value in pending if value < lam]
            self.stop_reason = reason if good == len(steps) else ""
            kept = pool.ids if good == 0 else kept[:0]  # without progress, the pool only grows

    def _stretch(
        self, pool: Pool, now: list[Solved], pending: list[float], by_event: bool
    ) -> tuple[list[Step], str]:
        """The next steps, and the reason to stop after them if there is one."""
        loss = self.losses[0]
        end = _STRETCH * now[0].solution.lam

        def on_grid() -> Iterator[Step]:
            solved = now
            for lam in [pending[0], *(value for value in pending[1:] if value >= end)]:
                solved = [
                    pool.solve(one, lam, s.solution, self.tol)
                    for one, s in zip(self.losses, solved, strict=True)
                ]
                yield solved, True

        def on_events() -> Iterator[Step]:
            last = max(end, pending[-1])
            for solved, is_event in follow_events(pool, loss, now[0], last, self.tol):
                yield [solved], is_event

        steps = []
        floor = loss.saturated()
        for step in on_events() if by_event else on_grid():
            solution = step[0][0].solution
            steps.append(step)
            self.searcher.report(f"solving at λ = {solution.lam:.3g}, {len(solution.groups)} terms")
            if len(solution.groups) > self.max_terms:
                return steps, f"the model would have more than max_terms = {self.max_terms} terms"
            if solution.loss - floor <= (1 - loss.saturation) * (
                self.nulls[0].solution.loss - floor
            ):
                return [*steps[:-1], (step[0], True)], "the fit is saturated"
        return steps or [(now, True)], ""

    def _verify(self, pool: Pool, now: list[Solved], steps: list[Step], is_last: bool) -> int:
        """How many of the steps hold for all terms. Their `kkt` then covers all terms too."""
        columns = [s.residual / s.solution.lam for solved, _ in steps for s in solved]
        count = len(columns)
        if not is_last:
            columns += map(_forecast, now, steps[-1][0])
        residuals = np.column_stack(columns)
        self._found = found = self.searcher.search(residuals, count)
        if not found.is_complete:
            return 0
        inside = set(pool.ids.tolist())
        outside = found.covers[
            [self._ids.get(_digest(cover)) not in inside for cover in found.covers]
        ]
        products = abs(cover_sums(outside, np.ascontiguousarray(residuals[:, :count])))
        excess = products.max(axis=0, initial=0).reshape(-1, len(now)) - 1
        for k, (solved, _) in enumerate(steps):
            # A solution that missed the tolerance on the pool is held only to what it reached.
            allowed = [
                s.solution.kkt if s.solution.kkt > self.tol else self.tol / 2 for s in solved
            ]
            if (excess[k] > allowed).any():
                return k
            solved[:] = [
                s._replace(solution=s.solution._replace(kkt=max(s.solution.kkt, value)))
                for s, value in zip(solved, excess[k], strict=True)
            ]
        return len(steps)

    def _pool(self, now: list[Solved], kept: np.ndarray) -> Pool:
        """The active terms, those that have to be kept, and what the last search found."""
        needed = union(kept, *(solved.solution.groups for solved in now))
        found = self._register(self._found)
        ids = np.concatenate([needed, found[~np.isin(found, needed)]])
        covers = np.array([self._covers[k] for k in ids.tolist()], np.uint64)
        covers = covers.reshape(len(ids), self._found.covers.shape[1])
        self._covers = dict(zip(ids.tolist(), covers, strict=True))
        entries = np.bitwise_count(covers).sum(axis=1)
        held = np.cumsum(_ENTRY_BYTES * entries + _WORD_BYTES * covers.shape[1] + _TERM_BYTES)
        fitting = int(np.searchsorted(held, self.pool_bytes, side="right"))
        if fitting < min(len(ids), len(needed) + 1):
            raise SearchLimit(
                "the terms that it needs would outgrow the memory budget",
                "Raise the budget, or lower max_terms.",
            )
        order = np.argsort(ids[:fitting])
        return Pool(ids[order], covers[order], self.free, self.losses[0].data.weights)

    def _register(self, found: Found) -> np.ndarray:
        ids = np.empty(len(found.covers), np.int64)
        for row, (cover, items) in enumerate(zip(found.covers, found.terms.tolist(), strict=True)):
            ids[row] = self._ids.setdefault(_digest(cover), len(self.terms))
            if ids[row] == len(self.terms):
                self.terms.append(tuple(item for item in items if item >= 0))
            self._covers[int(ids[row])] = cover
        return ids


def _digest(cover: np.ndarray) -> bytes:
    """Stands for a cover, since those of all terms that were ever found would fill the memory."""
    return hashlib.sha256(cover.data).digest()


def _forecast(first: Solved, last: Solved) -> np.ndarray:
    """The residual over λ after the next stretch, on the line through two solutions."""
    lam = last.solution.lam
    span = first.solution.lam - lam
    stride = min((1 - _STRETCH) * lam / span, _MAX_STRIDE) if span > 0 else 0.0
    residual = last.residual + stride * (last.residual - first.residual)
    return residual / (_LOOK_AHEAD * _STRETCH * lam)
