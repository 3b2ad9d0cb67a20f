"""The samples' first two principal components, from the genes that vary most."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bigpen.engine.transforms import Log

# As in DESeq2's plot. With very many samples there are fewer, so that their cells fit in memory.
_MOST_GENES, _FEWEST_GENES, _MOST_CELLS = 500, 20, 2_000_000
_CELL_BYTES = 24  # a cell, its copy while the parts are joined, and its share of the Gram matrix


@dataclass(frozen=True)
class Components:
    scores: np.ndarray  # (samples, 2)
    shares: np.ndarray  # of the variance of the genes that were used


def component_genes(n: int, spare_bytes: int) -> int:
    """The most genes to use, given the bytes that are free."""
    cells = min(_MOST_CELLS, spare_bytes // _CELL_BYTES)
    return min(_MOST_GENES, max(cells // n, _FEWEST_GENES))


def principal_components(cells: np.ndarray, offset: np.ndarray, log: Log | None) -> Components:
    """Of ``log(count / size factor + pseudocount)``. The (genes, samples) cells are overwritten."""
    if log and log.pseudocount:
        np.expm1(cells, out=cells)
        cells /= np.exp(offset - offset.mean())
        np.log1p(cells, out=cells)
    else:
        cells -= offset
    cells -= cells.mean(axis=1, keepdims=True)
    is_wide = cells.shape[1] > len(cells)
    gram = cells @ cells.T if is_wide else cells.T @ cells
    values, vectors = linalg.eigh(gram, subset_by_index=[len(gram) - 2, len(gram) - 1])
    values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
    scores = cells.T @ vectors if is_wide else vectors * np.sqrt(values)
    signs = np.sign(scores[abs(scores).argmax(axis=0), [0, 1]])  # the same on every machine
    return Components(signs * scores, values / max(np.trace(gram), 1e-300))
