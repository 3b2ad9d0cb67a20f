"""Log-ratio biomarkers from simulated counts, which hold at any sequencing depth."""

import numpy as np
import pandas as pd

import bigpen as bp

rng = np.random.default_rng(0)
abundance = pd.DataFrame(rng.lognormal(5, 1, (150, 2000))).add_prefix("gene")
ratios = np.log(abundance.gene1 / abundance.gene2) + 0.6 * np.log(abundance.gene3 / abundance.gene4)
marker = ratios + rng.normal(0, 0.5, 150)
depth = rng.lognormal(0, 0.7, (150, 1))
counts = pd.DataFrame(rng.poisson(abundance * depth), columns=abundance.columns)

fit = bp.gene_pairs(counts, bp.Linear(marker), pseudocount=0.5)
print(fit)
print(fit.pairs("1se").head())
print(fit.entry_order().head(4))
