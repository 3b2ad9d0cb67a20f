"""dask-glm's proximal gradient on a chunked matrix. It has no path, so it fits the last λ alone."""

import dask
import dask.array as da
import numpy as np
from dask_glm.algorithms import proximal_grad
from dask_glm.families import Logistic
from harness import Job

job = Job()
dask.config.set(num_workers=job.threads)
Z = da.from_array(job.duplicated(), chunks=(-1, 5000)).persist()
options = {"regularizer": "l1", "lamduh": len(job.y) * job.lambdas[-1], "family": Logistic}
gamma = np.zeros((len(job.lambdas), Z.shape[1]))
gamma[-1] = job.time(lambda: proximal_grad(Z, da.from_array(job.y), **options))
job.answer(gamma, first=len(gamma) - 1)
