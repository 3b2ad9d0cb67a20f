"""Small positive definite systems, for which a call to LAPACK costs more than the work.

``A = LLᵀ`` is factored row by row: ``L_ij = (A_ij − Σ_{k<j} L_ik L_jk) / L_jj``, and L_ii is the
root of that numerator. ``Ax = b`` is then solved by forward and back substitution.
"""

import numpy as np

from bigpen.data.jit import borrowing


@borrowing
def factorize(matrix: np.ndarray, size: int, floor: float) -> None:
    """Replace the lower triangle of the leading block by its factor. No pivot is below `floor`."""
    for i in range(size):
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = np.sqrt(max(value, floor)) if i == j else value / matrix[j, j]


@borrowing
def substitute(factor: np.ndarray, size: int, vector: np.ndarray) -> None:
    """Solve in place."""
    for i in range(size):
        for k in range(i):
            vector[i] -= factor[i, k] * vector[k]
        vector[i] /= factor[i, i]
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * vector[i]
