"""Genes with low counts, which are fitted as counts.

No pseudocount makes the mean of a log independent of depth once there are zeros. The mean of the
count itself is ``μ_ij = exp(d_j + x_jᵀβ_i)`` at any depth, so β solves the unbiased equation

    Σ_j w_ij (count_ij + prior_j − μ_ij) x_j = 0,    w_ij = 1 / (1 + mean_i depth_j) .

The weights keep deep samples from deciding alone. They are fixed, so the sums ``Σ w count x`` are
all that is needed of the matrix. The prior count is small and proportional to ``exp(d_j)``. It
keeps a group of zeros finite, and favours no group. With ``Var(count) = μ + φ μ²``,

    Cov(β) = A⁻¹ (B₀ + φ B₁) A⁻¹,   A = Σ w μ xxᵀ,   B₀ = Σ w² μ xxᵀ,   B₁ = Σ w² μ² xxᵀ ,
    E[Σ w (count − μ)² / μ] = e₀ + φ e₁,   e₀ = Σ w − tr A⁻¹B₀,   e₁ = Σ w μ − tr A⁻¹B₁ .

The second line gives each gene's dispersion φ, after its Pearson sum has been moderated among
genes of like mean. A Wald test loses its power when one group has only zeros. With the covariance
taken a third of the way from the fit to the null, it agrees with the likelihood ratio to third
order, and so that is the covariance of the test.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from bigpen.solvers.differential.absorption import Information, Rows
from bigpen.solvers.differential.estimates import Estimates
from bigpen.solvers.differential.moderation import moderated
from bigpen.solvers.differential.normalization import Basis

# The prior counts of a gene add up to this for the intercept and for each tested term.
_PRIOR_COUNT = 0.5
# Samples of one design whose log depths round to the same multiple of this are fitted as one.
_DEPTH_STEP = 0.1
# The most that a Newton step changes a fitted log count, and the change that ends the iteration.
_LONGEST_STEP, _LAST_STEP, _NEWTON_ITERATIONS = 2.0, 1e-4, 100
# Genes are fitted in slabs of this many bytes at most, which stay in the cache. A gene takes so
# many bytes for each row of the design and each column that is not absorbed.
_SLAB_BYTES, _ENTRY_BYTES = 8_000_000, 64
# Dispersions are moderated in at most this many bins of the mean, of at least this many genes.
_BINS, _BIN_GENES = 5, 150
# Counts can fit exactly, as 1, 1, 1 do. A Pearson sum is at least this share of the expected one.
_LEAST_PEARSON = 0.05
# Low counts hide how much dispersions differ, so the prior counts for at most this much freedom.
_MOST_PRIOR = 20


def rounded_depth(offset: np.ndarray) -> np.ndarray:
    """The depths behind the weights, from rough offsets."""
    depth = np.exp(_DEPTH_STEP * np.round((offset - offset.mean()) / _DEPTH_STEP))
    return depth / depth.mean()


class CountModel:
    """The model above for given offsets. Its methods take a row for each gene.

    They work on as many genes at a time as `spare_bytes` allows, and tell `tick` how many are done.
    """

    def __init__(
        self,
        design: Basis,
        depth: np.ndarray,
        offset: np.ndarray,
        spare_bytes: int = _SLAB_BYTES,
        tick: Callable[[int, int], None] = lambda done, count: None,
    ) -> None:
        self.design, self.offset = design, offset
        self._slab_bytes, self._tick = min(spare_bytes, _SLAB_BYTES), tick
        size = np.exp(offset)
        self._prior = _PRIOR_COUNT * (1 + len(design.triangle)) / size.sum()
        self.prior = self._prior * size
        z = design.unabsorbed
        keys = np.column_stack([design.level, z.round(11), depth, np.round(offset / _DEPTH_STEP)])
        _, first, self._pattern, self._repeats = np.unique(
            keys + 0.0, axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        self._rows = Rows(design.level[first], np.bincount(design.level) ** -0.5, z[first])
        self._depth = depth[first]
        self._size = np.bincount(self._pattern, size) / self._repeats

    def fit(self, mean: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """The coefficients in the basis."""
        coef = np.empty(sums.shape)
        for part in self._slabs(len(mean)):
            coef[part] = self._solved(mean[part], sums[part], None)
        return coef

    def totals(self, share: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Per sample, ``Σ_i share_i μ_ij`` without the prior counts."""
        rates = np.zeros(len(self._depth))
        for part in self._slabs(len(share)):
            rates += share[part] @ np.maximum(self._rates(coef[part]) - self._prior, 0)
        return rates[self._pattern] * np.exp(self.offset)

    def estimates(
        self, mean: np.ndarray, sums: np.ndarray, coef: np.ndarray, pearson: np.ndarray
    ) -> Estimates:
        design, count = self.design, len(mean)
        untested, terms = design.untested, len(design.triangle)
        at_fit, at_third = np.empty((2, 2, count, terms, terms))
        expected, informative = np.empty((2, count)), np.empty(count)
        for part in self._slabs(count):
            null = self._solved(mean[part], sums[part, untested], coef[part, untested])
            towards_null = 2 / 3 * coef[part]
            towards_null[:, untested] += null / 3
            at_fit[:, part], expected[:, part] = self._sandwich(mean[part], coef[part])
            at_third[:, part] = self._sandwich(mean[part], towards_null)[0]
            informative[part] = self._informative(mean[part], coef[part])

        poisson, slope = informative * expected[0], expected[1]
        dispersion, freedom = _dispersions(
            pearson, poisson, slope, informative * design.freedom, mean
        )
        traces = np.einsum("sgaa->sg", at_third)
        per_dispersion = traces[1] / (traces[0] + dispersion * traces[1])
        # Only this share of the variance is estimated: that of Poisson counts is known.
        estimated = np.minimum((poisson / slope + dispersion) * per_dispersion, 1)
        # The squared coefficient of variation of the smallest group's mean, as far as it shows.
        # The Pearson sum is too low by that share, since the fit absorbs it. The log of such a mean
        # has half that share more variance, and the tails of a t with 6 over it degrees of freedom.
        # Simulation puts them at 3 over it, once the dispersion is estimated from the same counts.
        skew = dispersion * np.sqrt(dispersion * per_dispersion) / design.smallest_group
        inflation, dispersion = (1 + 1.5 * skew)[:, None, None], dispersion[:, None, None]
        return Estimates(
            change=coef[:, design.tested],
            covariance=inflation * (at_fit[0] + dispersion * at_fit[1]),
            null_covariance=inflation * (at_third[0] + dispersion * at_third[1]),
            freedom=1 / (estimated**2 / np.maximum(freedom, 1) + np.minimum(skew / 3, 1) + 1e-9),
        )

    def _solved(self, mean: np.ndarray, sums: np.ndarray, start: np.ndarray | None) -> np.ndarray:
        """The coefficients of as many first columns of the basis as `sums` has."""
        levels, scale = self.design.levels, self._rows.scale
        rows = replace(self._rows, z=self._rows.z[:, : sums.shape[1] - levels])
        exposure = self._weights(mean) * self._repeats * self._size
        target = sums + self._prior * rows.sums(exposure)
        if start is None:  # one rate for all samples
            rate = (target[:, :levels] / scale).sum(axis=1) / exposure.sum(axis=1)
            start = np.zeros(sums.shape)
            start[:, :levels] = np.log(rate)[:, None] / scale
        return _newton(start.copy(), rows, exposure, target)

    def _sandwich(self, mean: np.ndarray, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tested blocks of A⁻¹B₀A⁻¹ and A⁻¹B₁A⁻¹, and e₀ and e₁."""
        weights, fitted = self._weights(mean), self._rates(coef) * self._size
        working = weights * fitted
        influence, spread = Information(self._rows, working * self._repeats).influence()
        unexplained, tested = 1 - working * spread, influence[:, self.design.tested]
        blocks, expected = [], []
        for cells in weights * self._repeats, working * self._repeats:
            expected.append(np.vecdot(cells, unexplained))
            blocks.append((tested * (cells * working)[:, None]) @ tested.mT)
        return np.array(blocks), np.array(expected)

    def _informative(self, mean: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """The share of the samples that tell of the dispersion. A group of zeros does not."""
        n, k = self.design.basis.shape
        in_group = (self._rates(coef) - self._prior) * (np.exp(self.offset).mean() * n / k)
        weights = self._weights(mean) * self._repeats
        return np.average(np.clip(in_group, 0, 1), axis=1, weights=weights)

    def _rates(self, coef: np.ndarray) -> np.ndarray:
        return np.exp(self._rows.times(coef))

    def _weights(self, mean: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.outer(mean, self._depth))

    def _slabs(self, count: int) -> Iterator[slice]:
        rows, columns = self._rows.z.shape
        step = max(1, self._slab_bytes // (_ENTRY_BYTES * rows * (1 + columns)))
        for start in range(0, count, step):
            yield slice(start, start + step)
            self._tick(min(start + step, count), count)


def _newton(coef: np.ndarray, rows: Rows, exposure: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Solve ``(exposure exp(rows coef)) rows = target`` for each gene, in place."""
    active = np.arange(len(coef))
    for _ in range(_NEWTON_ITERATIONS):
        fitted = exposure[active] * np.exp(rows.times(coef[active]))
        step = Information(rows, fitted).solve(target[active] - rows.sums(fitted))
        length = abs(rows.times(step)).max(axis=1)
        coef[active] += step / np.maximum(length / _LONGEST_STEP, 1)[:, None]
        active = active[length > _LAST_STEP]
        if not len(active):
            break
    return coef


def _dispersions(
    pearson: np.ndarray,
    poisson: np.ndarray,
    slope: np.ndarray,
    freedom: np.ndarray,
    mean: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each φ from ``pearson ≈ poisson + φ slope``, and its degrees of freedom with the prior's."""
    dispersion, total = np.empty(len(mean)), np.empty(len(mean))
    bins = int(np.clip(len(mean) // _BIN_GENES, 1, _BINS))
    # Equal means differ by rounding, which must not decide their bin.
    for genes in np.array_split(np.argsort(mean.round(8), kind="stable"), bins):
        common = max(np.sum(pearson[genes] - poisson[genes]) / slope[genes].sum(), 0)
        expected = poisson[genes] + common * slope[genes] + 1e-12
        ratio = np.maximum(pearson[genes] / expected, _LEAST_PEARSON)
        own = freedom[genes] / (1 + common)  # the squares of skewed counts vary that much more
        ratio, prior = moderated(ratio, own, _MOST_PRIOR)
        dispersion[genes] = np.maximum(ratio * expected - poisson[genes], 0) / slope[genes]
        total[genes] = own + prior
    return dispersion, total
