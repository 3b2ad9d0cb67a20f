"""Ways for a test to skip slow work that it is not about."""

from contextlib import contextmanager
from unittest.mock import patch

import dask

# For a test that writes a report on its way. Each plot is still made from the result, but it is not
# laid out and turned into pixels, which takes five times as long. Tests of reports and of awkward
# labels go without it, and tests/released/ paints the report of every kind of result.
unpainted = patch(
    "matplotlib.backends.backend_agg.FigureCanvasAgg.print_png", lambda *_, **__: None
)


@contextmanager
def one_thread():
    """For hundreds of passes over tiny blocks, which take less than starting their threads.

    Each solver keeps tests that go without it.
    """
    with dask.config.set(num_workers=1):
        yield
