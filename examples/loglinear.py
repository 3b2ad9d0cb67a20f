"""Which exons are spliced together, in two simulated libraries of transcripts."""

import numpy as np
import pandas as pd

import bigpen as bp

rng = np.random.default_rng(0)
exons = pd.DataFrame(rng.random((1200, 6)) < 0.6, columns=[f"exon{k}" for k in range(1, 7)])
exons["tissue"] = np.repeat(["embryo", "adult"], 600)
coupled = rng.random(1200) < 0.7
exons.loc[coupled, "exon2"] = exons.exon1  # included together in both tissues
exons.loc[coupled & (exons.tissue == "adult"), "exon5"] = ~exons.exon4  # exclusive in adults

fit = bp.loglinear(exons, by="tissue", max_order=3)
print(fit.terms("1se"))
print(fit.edges("1se"))
print({tissue: list(graph.edges) for tissue, graph in fit.graph("1se").items()})
