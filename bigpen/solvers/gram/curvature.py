"""The Gram matrix G that stands for the Hessian, in every fold and at every λ of a stretch.

With h the samples' curvatures, scaled to sum to 1, and C the intercept and the unpenalized columns,
let ``LLᵀ = Cᵀ diag(h) C`` and ``M = L⁻¹ Cᵀ diag(h) Z``. In the coordinates ``(Lᵀθ + Mβ, β)`` the
Hessian is block diagonal: the identity, and ``G = Zᵀ diag(h) Z − MᵀM``. So what covariates explain
of the features, such as ancestry, costs the solver nothing.

G is dense for few features. For many, it keeps only blocks of linked neighbours. The rest of it is
mostly noise of size 1/√n, which slows the steps little while the selected are far fewer than n.

Under zero sums, subtracting each sample's mean from all its features changes no step. The blocks of
neighbours are taken after that, or a sample's depth would count as the variance of every feature.

Several responses each get a copy of G as a block of their own, times their share of the curvature.
"""

import math
from dataclasses import dataclass
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bigpen.data.group_index import offsets, spans
from bigpen.engine.columns.held import HeldColumns
from bigpen.engine.columns.loading import Placement
from bigpen.families.base import Loss
from bigpen.solvers.gram.quadratic import Gram

# The most features in a block of neighbours.
BAND = 24
# A squared correlation below this is no reason to keep two features in one block.
_UNLINKED = 0.02
# Added to the diagonal, as a share of it, so that rounding to float32 leaves G positive.
_RIDGE = 1e-5
# A class that is fitted well now may not be later, so each response gets this much curvature.
_LEAST_SHARE = 1e-3
# The model should move the η of a lone sample by at most this.
_LONGEST_STEP = 4


@dataclass(frozen=True)
class Curvature:
    gram: Gram
    root: np.ndarray  # L
    inverse_root: np.ndarray
    cross: np.ndarray  # M
    n_responses: int

    def model_gradient(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in (θ, β), in the coordinates of the model."""
        free, beta = self._parts(gradient)
        free = self.inverse_root @ free
        return np.concatenate([free, beta - free.T @ self.cross], axis=None)

    def model_step(self, step: np.ndarray) -> np.ndarray:
        """A step in (θ, β), in the coordinates of the model."""
        free, beta = self._parts(step)
        return np.concatenate([self.root.T @ free + self.cross @ beta.T, beta], axis=None)

    def free_step(self, model_free: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The step in θ that belongs to a step of the model."""
        free = model_free.reshape(-1, self.n_responses)
        free = free - self.cross @ beta.reshape(self.n_responses, -1).T
        return (self.inverse_root.T @ free).ravel()

    def _parts(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A vector by column, as (unpenalized columns, responses) and (responses, features)."""
        count, cut = self.n_responses, self.n_responses * len(self.root)
        return vector[:cut].reshape(-1, count), vector[cut:].reshape(count, -1)


class Rows(NamedTuple):
    """Those of G, one after another in `values`. Row j has ``sizes[j]``, from ``first[j]`` on."""

    first: np.ndarray
    sizes: np.ndarray
    values: np.ndarray
    is_dense: bool = False

    @classmethod
    def dense(cls, matrix: np.ndarray) -> "Rows":
        count = len(matrix)
        return cls(np.zeros(count, int), np.full(count, count), matrix.ravel(), is_dense=True)


def sample_curvature(loss: Loss, eta: np.ndarray) -> np.ndarray:
    """h before it is scaled: the loss's own curvature, unless that is small beside the residual.

    A rare variant moves the η of its few carriers by their residual over their curvature. For a
    case that was thought unlikely, that step would be far longer than the loss stays quadratic.
    """
    _, residual, curvature = loss.evaluate(eta)
    if loss.is_quadratic:
        return curvature
    return np.maximum(curvature, abs(residual) / _LONGEST_STEP)


def sample_shares(curvature: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """h, and each response's share of the curvature."""
    by_response = curvature.reshape(-1, n) / max(curvature.sum(), 1e-300)
    h = by_response.sum(axis=0)
    h = (h + 1e-3 * (h > 0) / n) / (1 + 1e-3)  # samples that are fitted well now may not be later
    shares = np.maximum(by_response.sum(axis=1), _LEAST_SHARE)
    return h, shares / shares.sum()


def free_roots(hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """L and its inverse, from the Hessian of the unpenalized columns."""
    root = np.linalg.cholesky(hessian + 1e-10 * np.eye(len(hessian)))
    return root, scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)


def assemble(
    rows: Rows,
    raw_diagonal: np.ndarray,
    roots: tuple[np.ndarray, np.ndarray],
    cross: np.ndarray,
    response_shares: np.ndarray,
) -> Curvature:
    """`raw_diagonal` is that of G before the unpenalized columns were projected out."""
    gram = _with_identity(len(cross), rows, raw_diagonal)
    gram = _for_each_response(gram, len(cross), response_shares)
    return Curvature(gram, *roots, cross, len(response_shares))


def measure_curvature(
    placement: Placement,
    count: int,
    free: np.ndarray,
    curvature: np.ndarray,
    is_dense: bool,
    is_rounded: bool,
    task_cells: int,
    tasks: int,
    has_zero_sums: bool = False,
) -> Curvature:
    """For `count` features. A task takes about `task_cells` of them, and `tasks` run at once.

    `is_rounded` says that a dense G comes from bytes, so that a task holds only a run of samples.
    """
    n = free.shape[1]
    h, response_shares = sample_shares(curvature, n)
    unpenalized = np.vstack([np.ones(n), free])
    roots = free_roots((unpenalized * h) @ unpenalized.T)
    vectors = roots[1] @ unpenalized * h

    parts = tasks * math.ceil(count * n / task_cells / tasks)
    if is_dense:
        (cross,) = placement.spread(_products, vectors, [None])
        runs = _slices(n, parts)
        shares = [runs[own] for own in _slices(len(runs), tasks)]
        measure = HeldColumns.rounded_gram if is_rounded else HeldColumns.gram
        matrix, *others = placement.spread(measure, h, shares)
        for other in others:
            matrix += other
        diagonal = matrix.diagonal().astype(float)
        matrix -= cross.T.astype(np.float32) @ cross.astype(np.float32)
        rows = Rows.dense(matrix)
    else:
        # In one round of tasks, since on a cluster a round takes longer than its work.
        cross, *bands = placement.spread(
            _cross_or_band, np.vstack([h, vectors]), [None, *_slices(count, parts)]
        )
        band = np.concatenate(bands)
        diagonal = band[:, 0].copy()
        for d in range(min(BAND, count)):
            band[: count - d, d] -= np.einsum("kj,kj->j", cross[:, : count - d], cross[:, d:])
        if has_zero_sums:
            ((shared, own),) = placement.spread(_with_sample_means, h, [None])
            mean_cross = cross.mean(axis=1)
            shift = shared - mean_cross @ cross - (own - mean_cross @ mean_cross) / 2
            for d in range(min(BAND, count)):
                band[: count - d, d] -= shift[: count - d] + shift[d:]
            diagonal = np.maximum(diagonal, own)
        rows = _linked_blocks(band)
    return assemble(rows, diagonal, roots, cross, response_shares)


def _slices(length: int, parts: int) -> list[slice]:
    bounds = np.unique(np.linspace(0, length, parts + 1, dtype=int))
    return list(starmap(slice, pairwise(bounds.tolist())))


def _products(columns: HeldColumns, vectors: np.ndarray, _: None) -> np.ndarray:
    products = np.empty((len(vectors), len(columns.features)))
    columns.fill_products(list(vectors), np.ones(products.shape, bool), products, threads=1)
    return products


def _with_sample_means(columns: HeldColumns, h: np.ndarray, _: None) -> tuple[np.ndarray, float]:
    """``Zᵀ diag(h) u`` and ``uᵀ diag(h) u``, where u has each sample's mean over the features."""
    count = len(columns.features)
    (means,) = columns.predict(np.full((1, count), 1 / count), threads=1)
    return _products(columns, (h * means)[None], None)[0], float(h @ means**2)


def _cross_or_band(columns: HeldColumns, rows: np.ndarray, features: slice | None) -> np.ndarray:
    """The first row is h, and the others are the vectors whose products give M."""
    if features is None:
        return _products(columns, rows[1:], None)
    return columns.band(rows[0], features, BAND)


def _linked_blocks(band: np.ndarray) -> Rows:
    """Cut the features where the least linkage is lost. Gives the rows of the blocks.

    A band with its ends cut off need not be positive definite, but its diagonal blocks are.
    """
    count, variance = len(band), np.maximum(band[:, 0], 1e-150)
    changes = np.zeros(count + 1)  # of the linkage that a cut before each feature would lose
    for d in range(1, min(BAND, count)):
        linkage = band[:-d, d] ** 2 / (variance[:-d] * variance[d:])
        linkage = np.where(linkage > _UNLINKED, np.minimum(linkage, 1), 0)
        changes[1 : count - d + 1] += linkage
        changes[d + 1 :] -= linkage
    lost, cuts = np.round(changes.cumsum(), 6), [0]
    while cuts[-1] < count:
        cuts.append(cuts[-1] + 1 + int(lost[cuts[-1] + 1 : cuts[-1] + 1 + BAND].argmin()))
    lengths = np.diff(cuts)
    first, sizes = np.repeat(cuts[:-1], lengths), np.repeat(lengths, lengths)
    rows, columns = np.repeat(np.arange(count), sizes), spans(first, sizes)
    return Rows(first, sizes, band[np.minimum(rows, columns), abs(rows - columns)])


def _with_identity(free: int, rows: Rows, raw_diagonal: np.ndarray) -> Gram:
    """Put the unpenalized columns in front, and add the ridge."""
    first, sizes, values, is_dense = rows
    first = np.concatenate([np.arange(free), free + first])
    starts = offsets(np.concatenate([np.ones(free, int), sizes]))
    values = np.concatenate([np.ones(free, np.float32), values], dtype=np.float32)
    on_diagonal = starts[:-1] + np.arange(len(first)) - first
    values[on_diagonal] = np.maximum(values[on_diagonal], 0)
    # A column of zeros has no gradient, so any curvature will do.
    values[on_diagonal[free:]] += np.where(raw_diagonal > 0, _RIDGE * raw_diagonal, 1)
    diagonal = values[on_diagonal].astype(float)
    return Gram(first, starts[:-1], starts[1:], np.ones(len(first)), values, diagonal, is_dense)


def _for_each_response(gram: Gram, free: int, shares: np.ndarray) -> Gram:
    """The rows in the order of a vector by column (`Slots`). Their values are not copied."""
    count, features = len(shares), len(gram.first) - free
    blocks = np.repeat(np.arange(count), features)
    own = np.tile(np.arange(free, free + features), count)
    rows = np.append(np.repeat(np.arange(free), count), own)
    first = np.append(
        np.arange(count * free), gram.first[own] + (count - 1) * free + features * blocks
    )
    shares = np.append(np.tile(shares, free), shares[blocks])
    return gram._replace(
        first=first,
        starts=gram.starts[rows],
        stops=gram.stops[rows],
        shares=shares,
        diagonal=shares * gram.diagonal[rows],
    )
