"""adelie's cross-validated lasso on its own SNP matrix, from a PLINK set. Prints JSON.

The arguments are the folder, the trait, the threads, and JSON with the λ values to fit.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import adelie
import numpy as np
import pandas as pd
from bed_reader import open_bed

folder, trait, threads = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
lambdas = json.loads(sys.argv[4])
table = pd.read_csv(folder / "pheno.tsv", sep="\t", dtype={"IID": str}).set_index("IID")

with tempfile.TemporaryDirectory() as scratch, open_bed(folder / "chr1.bed") as bed:
    start, table = time.perf_counter(), table.loc[bed.iid]
    used = np.flatnonzero(table.split != "test")
    table, calls = table.iloc[used], bed.read(np.s_[used, :], dtype="int8")
    file = adelie.io.snp_unphased(f"{scratch}/calls.snpdat", read_mode="mmap")
    file.write(calls, n_threads=threads)
    absent, ones, twos = (np.count_nonzero(k, axis=0) for k in (calls < 0, calls == 1, calls == 2))
    sd = np.sqrt((ones + 4 * twos - (ones + 2 * twos) ** 2 / (len(used) - absent)) / len(used))
    converted = time.perf_counter()

    covariates = table[["age", "sex"]].to_numpy(float)
    covariates = np.asfortranarray((covariates - covariates.mean(axis=0)) / covariates.std(axis=0))
    parts = [adelie.matrix.dense(covariates), adelie.matrix.snp_unphased(file, n_threads=threads)]
    outcomes = {
        "height": lambda: adelie.glm.gaussian(table.height.to_numpy(float)),
        "disease": lambda: adelie.glm.binomial(1.0 * (table.disease.to_numpy() == 2)),
        "onset": lambda: adelie.glm.cox(
            np.zeros(len(table)), table.onset.to_numpy(float), table.event.to_numpy(float)
        ),
    }
    # A penalty of each variant's standard deviation is the same as standardizing it.
    adelie.cv_grpnet(
        adelie.matrix.concatenate(parts, axis=1, n_threads=threads),
        outcomes[trait](),
        penalty=np.append([0, 0], np.maximum(sd, 1e-6)),
        min_ratio=lambdas[-1] / lambdas[0],
        lmda_path_size=len(lambdas),
        n_folds=10,
        n_threads=threads,
        seed=0,
        progress_bar=False,
    )
    print(json.dumps({"converting": converted - start, "seconds": time.perf_counter() - converted}))
