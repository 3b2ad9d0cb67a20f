import pytest


@pytest.fixture(autouse=True)
def threads_for_small_passes(monkeypatch):
    """The engine's own tests go through its threads, however small their matrices are."""
    monkeypatch.setattr("bigpen.engine.block_matrix._THREADED_CELLS", 0)
