"""What the contenders share. They run in their own environments, so it needs only SciPy."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp


class Job:
    """A problem in a folder, from the arguments: folder, folds (0 for none), threads, repeats."""

    def __init__(self) -> None:
        self.folder = Path(sys.argv[1])
        self.folds, self.threads, self.repeats = map(int, sys.argv[2:5])
        meta = json.loads((self.folder / "problem.json").read_text())
        self.family, self.standardize = meta["family"], meta["standardize"]
        self.is_lasso, shape = meta["is_lasso"], tuple(meta["shape"])
        arrays = {
            name: np.fromfile(self.folder / name, dtype) for name, dtype in meta["arrays"].items()
        }
        if "indptr" in arrays:
            self.X = sp.csc_matrix((arrays["X"], arrays["indices"], arrays["indptr"]), shape)
        else:
            self.X = arrays["X"].reshape(shape, order="F")
        self.y, self.event, self.lambdas = arrays["y"], arrays["event"], arrays["lambdas"]
        self.concavity, self.n_responses = meta["concavity"], len(self.y) // shape[0]
        if self.n_responses > 1:
            self.y = np.ascontiguousarray(self.y.reshape(-1, shape[0]).T)
        self.starts, self.members = arrays["starts"], arrays["members"]

    def duplicated(self, dtype: type = np.float64) -> Any:
        """The standardized matrix with a column for each member of each group."""
        if sp.issparse(self.X):
            assert not self.standardize
            return self.X[:, self.members]
        Z = self.X.T[self.members].astype(dtype, copy=False).T
        if self.standardize:
            Z -= Z.mean(axis=0)
            Z /= np.sqrt(np.einsum("ij,ij->j", Z, Z) / len(Z))
        return Z

    def time(self, call: Callable[[], Any]) -> Any:
        """Repeat a call, but no longer than twelve seconds."""
        self.seconds = []
        while len(self.seconds) < self.repeats and sum(self.seconds) < 12:
            (self.folder / "started").touch()
            start = time.perf_counter()
            result = call()
            self.seconds.append(time.perf_counter() - start)
        return result

    def answer(self, gamma: Any = None, **facts: float) -> None:
        """`gamma` is (λ, member of a group), on the scale of the penalty.

        With several responses, each member has a column for each, side by side.
        """
        if gamma is not None:
            entries = sp.coo_matrix(gamma)
            np.array([entries.row, entries.col, entries.data], float).tofile(self.folder / "gamma")
        status = dict(
            line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines()
        )
        facts |= {
            "seconds": float(np.median(self.seconds)),
            "range": [min(self.seconds), max(self.seconds)],
            "peak": 1024 * int(status["VmHWM"].split()[0]),
        }
        (self.folder / "answer.json").write_text(json.dumps(facts))
