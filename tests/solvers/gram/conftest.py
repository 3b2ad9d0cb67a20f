from dataclasses import replace

import pytest

from bigpen.solvers.choose import Facts


@pytest.fixture(autouse=True)
def gram_solver_for_the_lasso_too(monkeypatch):
    """On hard calls it gets the lasso only in a tight budget, but these tests are about it."""
    monkeypatch.setattr(
        "bigpen.solvers.path.Facts", lambda **facts: replace(Facts(**facts), is_lasso=False)
    )
