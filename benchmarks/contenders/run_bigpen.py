"""bigpen: the whole call from the raw matrix, after a small fit has loaded the compiled code."""

import dask
import numpy as np
import scipy.sparse as sp
from harness import Job

import bigpen as bp
from bigpen.data.group_index import spans

job = Job()
dask.config.set(num_workers=job.threads)
outcome = (
    bp.Cox(job.y, job.event, ties="breslow")
    if job.family == "cox"
    else getattr(bp, job.family.capitalize())(job.y)
)
groups = None if job.is_lasso else dict(enumerate(np.split(job.members, job.starts[1:-1])))
options = {"standardize": job.standardize, "cv": job.folds or None}
bp.regress(job.X[:, :20], outcome, n_lambdas=2, **options)
fit = job.time(lambda: bp.regress(job.X, outcome, groups=groups, lambdas=job.lambdas, **options))

data = fit.dataset
if job.is_lasso:
    slots = data.active_position.values
    values = data.coef.values * (data.active_sd.values if job.standardize else 1)
else:
    slots = spans(job.starts[data.group_name.values], data.group_size.values)
    values = data.group_coef.values
rows, columns = np.nonzero(values)
gamma = sp.coo_matrix(
    (values[rows, columns], (rows, slots[columns])), (len(values), len(job.members))
)
job.answer(gamma, sweeps=fit.sweeps, passes=fit.passes)
