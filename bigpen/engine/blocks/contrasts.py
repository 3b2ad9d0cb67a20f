"""The design of a log-linear model, applied as one small transform per axis of the table.

X is the Kronecker product of each factor's contrasts, so that ``XᵀX = m I`` for m cells. A vector
of coefficients has the table's own shape: index 0 of an axis leaves that factor out of the term.
"""

from functools import cache

import numpy as np

from bigpen.data.arrays import Array
from bigpen.data.jit import compiled
from bigpen.engine.device import Device

# From this many levels on, an axis is transformed in vector instructions.
_MANY_LEVELS = 12


@cache
def contrasts(levels: int) -> np.ndarray:
    """Columns: the constant, then orthogonal polynomials, each with a mean square of 1."""
    x = np.linspace(-1, 1, levels)
    basis = np.ones((levels, levels))
    for degree in range(1, levels):
        column = x * basis[:, degree - 1]
        for _ in range(2):  # Gram–Schmidt twice, since once leaves rounding errors that grow
            column -= basis[:, :degree] @ (column @ basis[:, :degree]) / levels
        basis[:, degree] = column / np.sqrt(np.mean(column**2))
    return basis


class Contrasts:
    """`structural` has the positions of the structural zeros, whose probability is 0."""

    def __init__(
        self, shape: tuple[int, ...], device: Device, structural: np.ndarray | None = None
    ) -> None:
        self.levels = np.array(shape)
        self.device = device
        self.size = int(np.prod(shape))
        self.matrices = np.zeros((len(shape), max(shape), max(shape)))
        for axis, levels in enumerate(shape):
            self.matrices[axis, :levels, :levels] = contrasts(levels)
        self._log_possible: np.ndarray | None = None  # on the host, so that tasks can take it along
        if structural is not None and len(structural):
            self._log_possible = np.zeros(self.size)
            self._log_possible[structural] = -np.inf

    def apply(self, rows: Array, transpose: bool = False) -> Array:
        """X, or its transpose, times each row of a device array, which may be overwritten."""
        if isinstance(rows, np.ndarray):
            for row in rows:
                transform(row, self.levels, self.matrices, transpose)
            return rows
        xp = self.device.xp
        shape = rows.shape
        after = self.size
        for levels in self.levels.tolist():
            after //= levels
            matrix = self.device.put(contrasts(levels).T if transpose else contrasts(levels))
            rows = matrix @ xp.reshape(rows, (-1, levels, after))
        return xp.reshape(rows, shape)

    def linear_predictor(self, positions: np.ndarray, coef: np.ndarray) -> Array:
        """Xβ on the device, for each row of coefficients at these positions."""
        dense = np.zeros((len(coef), self.size))
        dense[:, positions] = coef
        return self.apply(self.device.put(dense))

    def distribution(self, positions: np.ndarray, coef: np.ndarray) -> tuple[np.ndarray, Array]:
        """Per row, the log of the normalizing sum, and the cells' probabilities on the device."""
        xp = self.device.xp
        cells = self.linear_predictor(positions, coef)
        if self._log_possible is not None:
            cells += self.device.put(self._log_possible)
        top = xp.max(cells, axis=1, keepdims=True)
        cells -= top  # so that exp cannot overflow
        cells = xp.exp(cells)
        total = xp.sum(cells, axis=1, keepdims=True)
        cells /= total
        return self.device.get(top + xp.log(total))[:, 0], cells


@compiled
def transform(x: np.ndarray, levels: np.ndarray, matrices: np.ndarray, transpose: bool) -> None:
    """The host's version, in place. On binary factors it is the Walsh–Hadamard transform."""
    axis = len(levels)
    after = 1  # the number of cells in the later axes
    old = np.empty(matrices.shape[1])
    while axis > 0:
        axis -= 1
        count = levels[axis]
        if count == 2 and axis > 0 and levels[axis - 1] == 2:
            _two_binary_axes(x, after, transpose)
            axis -= 1
            after *= 4
            continue
        if count >= _MANY_LEVELS:
            _long_axis(x, after, count, matrices[axis], transpose)
            after *= count
            continue
        for block in range(0, len(x), count * after):
            for start in range(block, block + after):
                for j in range(count):
                    old[j] = x[start + j * after]
                for i in range(count):
                    value = 0.0
                    for j in range(count):
                        value += old[j] * (
                            matrices[axis, j, i] if transpose else matrices[axis, i, j]
                        )
                    x[start + i * after] = value
        after *= count


@compiled
def _long_axis(x: np.ndarray, after: int, count: int, matrix: np.ndarray, transpose: bool) -> None:
    """Each line along the axis becomes a sum of columns, four of them at a time."""
    columns = np.zeros((count + 3, count))
    for j in range(count):
        for i in range(count):
            columns[j, i] = matrix[j, i] if transpose else matrix[i, j]
    old, new = np.zeros(count + 3), np.empty(count)
    for block in range(0, len(x), count * after):
        for start in range(block, block + after):
            for j in range(count):
                old[j] = x[start + j * after]
                new[j] = 0.0
            for j in range(0, count, 4):
                a, b, c, d = old[j], old[j + 1], old[j + 2], old[j + 3]
                for i in range(count):
                    first = a * columns[j, i] + b * columns[j + 1, i]
                    new[i] += first + c * columns[j + 2, i] + d * columns[j + 3, i]
            for i in range(count):
                x[start + i * after] = new[i]


@compiled
def _two_binary_axes(x: np.ndarray, after: int, transpose: bool) -> None:
    sign = 1.0 if transpose else -1.0
    if after < 8:  # too short to vectorize, and slices would cost more than the sums
        step = np.uint64(after)
        for block in range(0, len(x), 4 * after):
            for start in range(block, block + after):
                i = np.uint64(start)
                j, k, last = i + step, i + step + step, i + step + step + step
                x[i], x[j], x[k], x[last] = _butterfly(x[i], x[j], x[k], x[last], sign)
        return
    for block in range(0, len(x), 4 * after):
        a, b, c, d = x[block:], x[block + after :], x[block + 2 * after :], x[block + 3 * after :]
        for at in range(after):
            a[at], b[at], c[at], d[at] = _butterfly(a[at], b[at], c[at], d[at], sign)


@compiled
def _butterfly(
    a: float, b: float, c: float, d: float, sign: float
) -> tuple[float, float, float, float]:
    a, b, c, d = a + sign * b, b - sign * a, c + sign * d, d - sign * c
    return a + sign * c, b + sign * d, c - sign * a, d - sign * b
