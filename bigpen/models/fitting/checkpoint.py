"""Saving how far a path has come, so that the same call can resume it."""

import hashlib
import json
import logging
import os
import re
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from bigpen.data.errors import InputError
from bigpen.engine.passes.moments import Moments, MomentsPass
from bigpen.io.atomic import atomic_file, check_can_write
from bigpen.io.remote import without_credentials
from bigpen.models.fitting.settings import PathSettings
from bigpen.models.fitting.validation_set import HeldOutSamples, ValidationSet
from bigpen.solvers.path import NullModels
from bigpen.solvers.problem import Problem, Solution
from bigpen.solvers.state import PathState

logger = logging.getLogger("bigpen")

FORMAT_VERSION = 1
_FILE = "checkpoint.npz"
_ARRAYS = "lambdas", "verified", "kkt", "scores", "held_out", "link", "priority"
_FLAGS = "violates", "has_violated"
# A checkpoint without those has this added to a priority once for each flag that is set.
_EARLIER_FLAG = 1000
_VECTORS = "free", "groups", "gamma"
_BUCKETS = 256
_CELLS, _VALIDATION_WEIGHTS = "cells of X", "weights of the validation samples"
_LATER_SKETCHES = _CELLS, _VALIDATION_WEIGHTS
# What a checkpoint stands for if it was written before there was such a keyword.
_EARLIER_CHOICES = {"penalty": "lasso", "adaptive": 0.0}


class Checkpoint:
    """A folder with one file, which each save replaces atomically."""

    def __init__(self, folder: str | os.PathLike[str], choices: dict[str, object]) -> None:
        """`choices` are the method's settings that do not show in the problem itself."""
        self._choices = _EARLIER_CHOICES | choices
        if re.match(r"[\w:]{2,}:/", str(folder)):  # a pathlib.Path keeps one slash of a URL's two
            url = without_credentials(re.sub(":/+", "://", str(folder), count=1))
            raise InputError(f"checkpoint must be a local folder, not the URL {url}.")
        self.folder = Path(folder).expanduser()
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"checkpoint must be a folder, but {folder} is a file.")
        self._file = self.folder / _FILE
        if not has_progress(self.folder):  # a fit that is done needs to save nothing more
            check_can_write(self.folder.absolute(), folder)

    def resume(
        self,
        problem: Problem,
        null: NullModels,
        settings: PathSettings,
        held_out: HeldOutSamples | None,
    ) -> PathState | None:
        """The saved state, if there is one."""
        moments, losses = problem.scaling.moments, problem.losses
        metric = held_out.metric if held_out else None
        self._identity = {
            name: _digest(value)
            for name, value in (asdict(settings) | self._choices | {"metric": metric}).items()
        }
        self._identity |= {
            "shape of X": _digest(problem.matrix.shape),
            "outcome": _digest(*losses[0].identity()),
            "folds": _digest(*(loss.data.weights > 0 for loss in losses[1:])),
            "groups": _digest(
                problem.groups.starts, problem.groups.members, problem.penalties, problem.pools
            ),
        }
        # Sums differ in their last digits between machines and chunkings, so these are compared
        # within a tolerance. The gradient notices values that only changed places.
        self._sketches = {
            "values of X": _sketch_of_features(moments),
            "scaling": _sketch(
                np.log(np.where(problem.scaling.factor > 0, problem.scaling.factor, 1))
            ),
            "weights": _sketch(losses[0].data.weights * losses[0].total_weight),
            "covariates": _sketch(problem.free.ravel()),
            "order of samples": _sketch(null.priority) / 1000,
        }
        # Those sums are blind to samples without weight, such as the ones that validate, and to
        # an exchange between samples with the same residual.
        irregular = _irregular(problem.matrix.shape[0])
        self._sketches[_CELLS] = _sketch_of_features(problem.matrix.reduce(MomentsPass(irregular)))
        if isinstance(held_out, ValidationSet):
            self._sketches[_VALIDATION_WEIGHTS] = _sketch(held_out.sample_weights)
        for leftover in self.folder.glob(".partial-*.npz"):  # from a save that was killed
            leftover.unlink()
        if not self._file.exists():
            return None
        try:
            with np.load(self._file) as saved:
                state = self._read(saved)
        except InputError:
            raise
        except (zipfile.BadZipFile, EOFError, KeyError, ValueError, NotImplementedError) as error:
            raise InputError(
                f"{self._file} is damaged. Delete it to start the fit again."
            ) from error
        done = state.verified[:, : state.end].all(axis=0).sum()
        logger.info("Resuming from %s: %d of %d λ values are done.", self.folder, done, state.end)
        return state

    def save(self, state: PathState) -> None:
        by_fit = [*state.solutions, state.refits]
        keys = [(fit, k) for fit, solutions in enumerate(by_fit) for k in solutions]
        solutions = [by_fit[fit][k] for fit, k in keys]
        header = {"version": FORMAT_VERSION, "identity": self._identity, "solvers": state.solvers}
        arrays: dict[str, Any] = {name: getattr(state, name) for name in _ARRAYS + _FLAGS}
        arrays["header"] = json.dumps(header | {"frontier": state.frontier, "end": state.end})
        arrays["keys"] = keys
        arrays["sizes"] = state.sizes
        arrays["numbers"] = [(s.lam, s.loss, s.kkt) for s in solutions]
        for name in _VECTORS:
            vectors = [getattr(solution, name) for solution in solutions]
            arrays[name], arrays[f"{name}_sizes"] = np.concatenate(vectors), list(map(len, vectors))
        with atomic_file(self._file) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays, **self._sketches)
            file.flush()
            os.fsync(file.fileno())

    def _differing_sketches(self, saved: np.lib.npyio.NpzFile) -> list[str]:
        """A checkpoint that was written without the later sketches resumes on the others."""
        names = [name for name in self._sketches if name in saved or name not in _LATER_SKETCHES]
        return [
            name for name in names if not np.allclose(self._sketches[name], saved[name], 0, 1e-8)
        ]

    def _read(self, saved: np.lib.npyio.NpzFile) -> PathState:
        header = json.loads(str(saved["header"]))
        if header["version"] > FORMAT_VERSION:
            raise InputError(f"{self._file} is from a newer bigpen. Upgrade to resume it.")
        identity = {k: _digest(value) for k, value in _EARLIER_CHOICES.items()} | header["identity"]
        changed = [k for k, value in identity.items() if self._identity.get(k) != value]
        changed = changed or self._differing_sketches(saved)
        if changed:
            raise InputError(
                f"The checkpoint {self.folder} belongs to another fit, which differs in: "
                f"{', '.join(changed)}. Choose another folder, or delete it to start again."
            )
        vectors = [np.split(saved[name], saved[f"{name}_sizes"].cumsum()[:-1]) for name in _VECTORS]
        arrays = {name: saved[name] for name in _ARRAYS}
        arrays["sizes"] = saved["sizes"] if "sizes" in saved else np.full(arrays["kkt"].shape, -1)
        if "violates" in saved:
            arrays |= {name: saved[name] for name in _FLAGS}
        else:
            arrays |= _flags_from(arrays["priority"])
        solutions: list[dict[int, Solution]] = [{} for _ in range(len(arrays["verified"]) + 1)]
        rows = zip(saved["keys"].tolist(), saved["numbers"].tolist(), *vectors, strict=True)
        for (fit, k), (lam, loss, kkt), free, groups, gamma in rows:
            solutions[fit][k] = Solution(lam, free, groups, gamma, loss, kkt)
        return PathState(
            solutions=solutions[:-1],
            refits=solutions[-1],
            frontier=header["frontier"],
            end=header["end"],
            solvers=header.get("solvers", []),
            **arrays,
        )


def has_progress(folder: str | os.PathLike[str]) -> bool:
    """Whether a fit has been saved here, or in the folders of several traits and settings."""
    path = Path(folder).expanduser()
    return any(any(path.glob(f"{below}{_FILE}")) for below in ("", "*/", "*/*/"))


def _flags_from(priority: np.ndarray) -> dict[str, np.ndarray]:
    """Take apart the priorities of a checkpoint that has the flags in them."""
    violates, has_violated = priority > 2 * _EARLIER_FLAG, priority > _EARLIER_FLAG
    added = _EARLIER_FLAG * (violates.astype(np.float32) + has_violated)
    return {"priority": priority - added, "violates": violates, "has_violated": has_violated}


def _digest(*parts: object) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(part.astype("<f8").tobytes())
        else:
            digest.update(json.dumps(part).encode())
    return digest.hexdigest()


def _sketch_of_features(moments: Moments) -> np.ndarray:
    sd = np.where(moments.sd > 0, moments.sd, 1)
    return _sketch(np.arcsinh(moments.mean / sd) + np.log(sd) + moments.missing)


def _sketch(values: np.ndarray) -> np.ndarray:
    """A few sums with irregular weights, which change when any value does, or moves."""
    buckets = np.arange(len(values)) % _BUCKETS
    return np.bincount(buckets, values * _irregular(len(values)), _BUCKETS)


def _irregular(count: int) -> np.ndarray:
    return 1.5 + np.sin(np.arange(count))
