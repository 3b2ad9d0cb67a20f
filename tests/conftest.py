from pathlib import Path

import pytest

REAL_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets, which is not part of the project."""
    if not REAL_DATA.is_dir():
        pytest.skip("the public data sets are not beside the checkout")
    return REAL_DATA


@pytest.fixture
def small_working_sets(monkeypatch):
    """Make small problems go through screening and repair, as large ones do."""
    monkeypatch.setattr("bigpen.solvers.screening._CHEAP_CELLS", 1)
    monkeypatch.setattr("bigpen.solvers.screening._GROWTH", 1)
    monkeypatch.setattr("bigpen.engine.layout.MAX_WIDTH", 7)
