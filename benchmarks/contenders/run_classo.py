"""c-lasso's path algorithm. Its loss has no 1/2n, and it takes λ relative to its own λ_max."""

import sys
import time

import numpy as np
from classo import classo_problem

with np.load(sys.argv[1]) as problem:
    A, y, lambdas = problem["A"], problem["y"], problem["lambdas"]
A, y = A - A.mean(axis=0), y - y.mean()
model = classo_problem(A, y, np.ones((1, A.shape[1])))
model.formulation.concomitant = model.formulation.intercept = False
model.model_selection.PATH, model.model_selection.StabSel = True, False
path = model.model_selection.PATHparameters
path.numerical_method, path.lambdas = "Path-Alg", len(y) * lambdas / abs(A.T @ y).max()
start = time.perf_counter()
model.solve()
np.savez(sys.argv[2], seconds=time.perf_counter() - start, coef=model.solution.PATH.BETAS)
