"""From a real cohort to a report: an overlapping group Cox model of breast cancer survival.

The data are the 295 tumours of van de Vijver et al. (2002), as the package SurvSet ships them.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from SurvSet.data import SurvLoader

import bigpen as bp

out = Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output")

table = SurvLoader().load_dataset("DBCD")["df"].set_index("pid")
table = table.rename(index="P{}".format).rename_axis("sample")
expression = table.filter(like="num_").rename(columns=lambda name: name.removeprefix("num_"))
X = bp.convert(
    xr.DataArray(expression, dims=("sample", "feature")),
    out / "cohort.zarr",
    samples=table[["time", "event"]],
    overwrite=True,
)

is_test = np.random.default_rng(0).permutation(X.sizes["sample"]) < X.sizes["sample"] // 3
train, test = X.sel(sample=~is_test), X.sel(sample=is_test)

# Each gene and its four most correlated neighbours are a group, so groups overlap heavily.
genes = X.feature.values
nearest = np.argpartition(-np.corrcoef(train.values.T), 5, axis=1)[:, :5]
groups = {f"near {gene}": genes[members] for gene, members in zip(genes, nearest, strict=True)}

fit = bp.regress(train, bp.Cox("time", "event"), groups=groups)
print(fit)
print(fit.selected_groups().head(), end="\n\n")
print(f"Held-out C-index, {test.sizes['sample']} patients: {fit.score(test):.3f}")

fit.save(out / "fit.zarr", overwrite=True)
fit.report(out / "report.html")
print(f"The report is {out / 'report.html'}")
