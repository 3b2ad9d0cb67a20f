"""skglm with warm starts, at bigpen's tolerance. Compiling and scaling are not timed."""

import numpy as np
from harness import Job
from skglm import datafits, penalties, solvers

job = Job()
Z, has_intercept = job.duplicated(), job.family != "cox"
y = {"linear": job.y, "logistic": 2 * job.y - 1}.get(job.family)
y = np.column_stack([job.y, job.event]) if y is None else y
datafit = {"linear": datafits.Quadratic, "logistic": datafits.Logistic, "cox": datafits.Cox}[
    job.family
]
solver = solvers.AndersonCD if job.family == "linear" else solvers.ProxNewton


def path(lambdas: np.ndarray) -> np.ndarray:
    coef, eta, result = np.zeros(Z.shape[1] + has_intercept), np.zeros(len(Z)), []
    for lam in lambdas:
        method = solver(tol=1e-3 * lam, fit_intercept=has_intercept, max_iter=100)
        penalty = penalties.MCPenalty(lam, job.concavity) if job.concavity else penalties.L1(lam)
        coef = method.solve(Z, y, datafit(), penalty, coef, eta)[0]  # updates eta too
        result.append(coef[: Z.shape[1]].copy())
    return np.array(result)


path(job.lambdas[:3])
job.answer(job.time(lambda: path(job.lambdas)))
