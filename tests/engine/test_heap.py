import mmap
import os
import subprocess
import sys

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


# Counts the pages that the system supplies for a thread's temporary arrays, and what stays of them.
TEMPORARIES = """
import resource, sys
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from bigpen.engine import heap

def work():
    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    for _ in range(100):
        np.ones(1_000_000, np.uint8)
    faults, resident = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt, heap._resident_bytes()
    np.ones(30_000_000, np.uint8)
    np.ones(30_000_000, np.uint8)
    print(faults - before, heap._resident_bytes() - resident)

heap.keep_for_reuse(4_000_000)
ThreadPoolExecutor(1).submit(work).result()
"""


def faults_and_kept_bytes(**settings):
    plain = {name: own for name, own in os.environ.items() if not name.startswith("MALLOC_")}
    command = [sys.executable, "-c", TEMPORARIES]
    return map(int, subprocess.check_output(command, env=plain | settings).split())


@pytest.mark.parametrize("settings", [{}, {"MALLOC_TRIM_THRESHOLD_": "65536"}])
def test_a_thread_reuses_small_temporaries_and_returns_large_ones(settings):
    faults, kept = faults_and_kept_bytes(**settings)
    assert faults < 5 * 1_000_000 / mmap.PAGESIZE
    assert kept < 4_000_000


def test_a_users_own_setting_of_the_heap_stands():
    faults, _ = faults_and_kept_bytes(MALLOC_TRIM_THRESHOLD_="0")
    assert faults > 50 * 1_000_000 / mmap.PAGESIZE
