"""From related pairs to families, and to a set of samples without relatives."""

import heapq

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components


def families_and_unrelated(
    first: np.ndarray, second: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each of n samples: its family, numbered from 1, and whether it is in that set."""
    ends = np.concatenate([first, second]), np.concatenate([second, first])
    graph = sp.csr_array((np.ones(2 * len(first), bool), ends), shape=(n, n))
    return connected_components(graph, directed=False)[1] + 1, _unrelated(graph)


def _unrelated(graph: sp.csr_array) -> np.ndarray:
    """Keep whoever has the fewest relatives left, drop those, and so on."""
    degrees = np.diff(graph.indptr)
    is_kept, is_open = degrees == 0, degrees > 0
    queue = sorted((int(degrees[i]), int(i)) for i in np.flatnonzero(is_open))

    def open_relatives(sample: int) -> np.ndarray:
        others = graph.indices[graph.indptr[sample] : graph.indptr[sample + 1]]
        return others[is_open[others]]

    while queue:
        _, sample = heapq.heappop(queue)
        if not is_open[sample]:
            continue
        dropped = open_relatives(sample)
        is_kept[sample] = True
        is_open[sample] = is_open[dropped] = False
        for relative in dropped.tolist():
            for other in open_relatives(relative).tolist():
                degrees[other] -= 1
                heapq.heappush(queue, (int(degrees[other]), other))
    return is_kept
