import numpy as np
import pytest

from bigpen.engine import heap

pytestmark = pytest.mark.skipif(not heap._is_watched, reason="needs glibc")


def test_holes_in_the_heap_go_back_to_the_system():
    size, count = 60_000, 1000  # too small for glibc to map each on its own
    heap.return_freed_memory()
    heap.limit_freed_memory(0)
    arrays = [np.ones(size, np.uint8) for _ in range(count)]
    full = heap._resident_bytes()
    arrays = arrays[::10]
    heap.limit_freed_memory(10 * size * count)
    assert full - heap._resident_bytes() < 0.2 * size * count
    heap.limit_freed_memory(size * count // 10)
    assert full - heap._resident_bytes() > 0.6 * size * count
