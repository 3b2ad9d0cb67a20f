"""bigpen: the whole call from the raw matrix, after a small fit has loaded the compiled code."""

import warnings

import dask
import numpy as np
import scipy.sparse as sp
from harness import Job

import bigpen as bp
from bigpen.data.group_index import spans

job = Job()
dask.config.set(num_workers=job.threads)
if job.family == "cox":
    outcome = bp.Cox(job.y, job.event, ties="breslow")
elif job.family == "multinomial":
    outcome = bp.Multinomial(job.y.argmax(axis=1))
elif job.family == "multilinear":
    outcome = bp.MultiLinear(job.y)
else:
    outcome = getattr(bp, job.family.capitalize())(job.y)
groups = None if job.is_lasso else dict(enumerate(np.split(job.members, job.starts[1:-1])))
options = {"standardize": job.standardize, "cv": job.folds or None}
if job.concavity:
    options |= {"penalty": "mcp", "concavity": job.concavity}
warnings.simplefilter("ignore", bp.DataWarning)
bp.regress(job.X[:, :20], outcome, n_lambdas=2, **options)
fit = job.time(lambda: bp.regress(job.X, outcome, groups=groups, lambdas=job.lambdas, **options))

data = fit.dataset
if job.is_lasso:
    slots = data.active_position.values
    values = (data.coef * (data.active_sd if job.standardize else 1)).values
else:
    slots = spans(job.starts[data.group_name.values], data.group_size.values)
    values = data.group_coef.values
values, count = np.atleast_3d(values), job.n_responses
rows, columns, responses = found = np.nonzero(values)
places = rows, count * slots[columns] + responses
gamma = sp.coo_matrix((values[found], places), (len(values), count * len(job.members)))
job.answer(gamma, sweeps=fit.sweeps, passes=fit.passes)
