"""Combinations of genes that predict survival in the 295 breast cancers of van de Vijver et al.

Arguments: the folder for the report, and the number of runs (the paper has 100).
"""

import sys
from pathlib import Path

from SurvSet.data import SurvLoader

import bigpen as bp

out = Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output")
runs = int(sys.argv[2]) if len(sys.argv) > 2 else 100

table = SurvLoader().load_dataset("DBCD")["df"]
X = table.filter(like="num_").rename(columns=lambda name: name.removeprefix("num_"))
outcome = bp.Cox(table.time, table.event)

fit = bp.interactions(X, outcome, max_terms=15)
print(fit.selected().drop(columns="aliases"), end="\n\n")

found = bp.discover_interactions(X, outcome, runs=runs)
print(found)
print(found.table()[["logrank_p", "occurrences", "test_carriers", "test_p_bonferroni"]].head())
found.report(out / "interactions.html")
