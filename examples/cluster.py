"""A cross-validated fit on a Dask cluster, from a store that the workers read themselves.

For a real cluster, pass `Client` the scheduler's address, and put the store where workers see it.
"""

import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

import bigpen as bp


def main() -> None:
    values = da.random.default_rng(0).standard_normal((400, 20_000), chunks=(-1, 2000))
    risk = values[:, :5].sum(axis=1).compute()
    case = risk + np.random.default_rng(1).logistic(size=len(risk)) > 0
    X = xr.DataArray(values, {"case": ("sample", case)}, ("sample", "feature"))

    # A scheduler runs any code that it is sent, so this one listens on loopback only.
    options = {"n_workers": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with tempfile.TemporaryDirectory() as folder:
        X = bp.convert(X, Path(folder) / "cohort.zarr")
        with LocalCluster(**options) as cluster, Client(cluster), bp.set_options(memory="500MB"):
            fit = bp.regress(X, bp.Logistic("case"), cv=5, checkpoint=Path(folder) / "progress")
    print(fit)
    print(fit.selected("1se").head())


if __name__ == "__main__":  # the workers import this file
    main()
