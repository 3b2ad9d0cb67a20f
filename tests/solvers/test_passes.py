"""How often the benchmarks' further outcomes and penalties read a store that is over the budget."""

import pytest
import xarray as xr

import bigpen as bp
from benchmarks.workloads import WORKLOADS


@pytest.mark.parametrize(("name", "limit"), [("multinomial", 12), ("multilinear", 12), ("mcp", 20)])
def test_a_path_takes_few_passes_of_a_store(name, limit, tmp_path):
    work = WORKLOADS[f"wide-{name}"]()
    X = xr.DataArray(work.X.astype("float32"), dims=("sample", "feature"))  # 100 MB
    X, options = bp.convert(X, tmp_path / "x.zarr"), {"cv": None, "n_lambdas": 100}
    if name == "mcp":
        outcome, options["penalty"] = bp.Linear(work.y), "mcp"
    elif name == "multinomial":
        outcome = bp.Multinomial(work.y.argmax(axis=1))
    else:
        outcome = bp.MultiLinear(work.y)
    with bp.set_options(memory="90MB"):
        fit = bp.regress(X, outcome, **options)
    assert fit.path.sizes["lambda_"] == 100
    assert 3 < fit.passes <= limit
