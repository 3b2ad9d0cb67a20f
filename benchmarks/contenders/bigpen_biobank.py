"""One fit from a PLINK set, by the bigpen of this interpreter. Prints its figures as JSON.

The arguments are the folder, the trait, and JSON with keywords for `regress` and `memory`.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import bigpen as bp

OUTCOMES = {
    "height": bp.Linear("height"),
    "polygenic": bp.Linear("polygenic"),
    "disease": bp.Logistic("disease", positive=2),
    "onset": bp.Cox("onset", "event"),
}

folder, outcome, keywords = Path(sys.argv[1]), OUTCOMES[sys.argv[2]], json.loads(sys.argv[3])
keywords["covariates"] = ["age", "sex"]
warnings.simplefilter("ignore", bp.DataWarning)
bp.set_options(memory=keywords.pop("memory", None))


def cohort(is_test: bool):
    X = bp.read(folder / "chr*.bed", samples=folder / "pheno.tsv")
    return X.isel(sample=(X.split.values == "test") == is_test)


# A short path on a few variants compiles the kernels, or loads them.
bp.regress(cohort(False)[:, :900], outcome, **keywords | {"n_lambdas": 5, "lambda_ratio": 0.5})
start = time.perf_counter()
fit = bp.regress(cohort(False), outcome, **keywords)
seconds = time.perf_counter() - start
status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
figures = {
    "seconds": seconds,
    "passes": fit.passes,
    "peak": 1024 * int(status["VmHWM"].split()[0]),
    "kkt": float(max(fit.path.kkt.max(), fit.path.cv_kkt.max())),
    "lambdas": fit.path.lambda_.values.tolist(),
    "best": int(fit.dataset.attrs["index_best"]) + 1,
    "selected": len(fit.selected()),
    "deviance": fit.score(cohort(True), metric="deviance"),
}
print(json.dumps(figures))
