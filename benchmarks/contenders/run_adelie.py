"""adelie at its default tolerance. Standardizing and duplicating columns is not timed."""

import adelie
import numpy as np
import scipy.sparse as sp
from harness import Job

job = Job()
Z = job.duplicated()
matrix = (adelie.matrix.sparse if sp.issparse(Z) else adelie.matrix.dense)(Z, n_threads=job.threads)
if job.family == "cox":
    glm = adelie.glm.cox(np.full(len(job.y), -1.0), job.y, job.event, tie_method="breslow")
else:
    names = {"linear": "gaussian", "logistic": "binomial", "multilinear": "multigaussian"}
    glm = getattr(adelie.glm, names.get(job.family, job.family))(job.y)
# With several responses, adelie divides the loss by their number. The same must go for the penalty.
penalty = np.sqrt(np.diff(job.starts)) / job.n_responses
options = {
    "groups": job.starts[:-1],
    "penalty": penalty,
    "intercept": job.family != "cox",
    "n_threads": job.threads,
    "early_exit": False,
    "progress_bar": False,
}
if job.folds:
    # cv_grpnet does not fit all samples, so it has one path less to do than bigpen.
    grid = {"min_ratio": job.lambdas[-1] / job.lambdas[0], "lmda_path_size": len(job.lambdas)}
    job.time(lambda: adelie.cv_grpnet(matrix, glm, n_folds=job.folds, seed=0, **grid, **options))
    job.answer()
else:
    job.answer(job.time(lambda: adelie.grpnet(matrix, glm, lmda_path=job.lambdas, **options)).betas)
