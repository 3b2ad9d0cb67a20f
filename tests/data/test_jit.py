"""Compiling and caching, each in a process of its own on a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bigpen

LEAF = """
from bigpen.data.jit import borrowing

@borrowing
def leaf():
    return {}
"""
CALLER = """
from bigpen.data.jit import compiled
from bigpen.engine.leaf import leaf

@compiled
def caller():
    return leaf()
"""
CALL = "from bigpen.engine.caller import caller; print(caller())"
ON_TWO_WORKERS = """
import numpy as np, xarray as xr, bigpen as bp
from distributed import Client

if __name__ == "__main__":
    values = np.random.default_rng(0).standard_normal((50, 9000))
    X = bp.convert(xr.DataArray(values, dims=("sample", "feature")), "x.zarr")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **options):
        print(bp.regress(X, bp.Linear(values[:, 7]), cv=None, n_lambdas=3).selected().index[0])
"""


class Installation:
    def __init__(self, folder):
        self.folder, self.package = folder, folder / "site" / "bigpen"
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(Path(bigpen.__file__).parent, self.package, ignore=ignored)
        (self.package / "engine/leaf.py").write_text(LEAF.format(1))
        (self.package / "engine/caller.py").write_text(CALLER)
        for name in "home", "tmp", "work":
            (folder / name).mkdir()
        unset = "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"
        self.variables = {k: v for k, v in os.environ.items() if k not in unset}
        self.variables |= {
            "PYTHONPATH": str(folder / "site"),
            "PYTHONDONTWRITEBYTECODE": "1",
            "HOME": str(folder / "home"),
            "TMPDIR": str(folder / "tmp"),
        }

    def lock(self):
        """A file in the place of each cache folder stops root too, which permissions would not."""
        for package in self.package.rglob("__init__.py"):
            (package.parent / "__pycache__").touch()
        (self.folder / "home/.cache").touch()

    def run(self, code):
        script = self.folder / "work/script.py"
        script.write_text(code)
        done = subprocess.run(
            [sys.executable, script],
            env=self.variables,
            cwd=script.parent,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip(), done.stderr


@pytest.fixture
def installation(tmp_path):
    return Installation(tmp_path)


def test_an_edit_to_a_kernel_reaches_its_caller_in_another_file(installation):
    value, said = installation.run(CALL)
    assert value == "1"
    assert said.count("Compiling") == 1
    assert str(installation.package / "__pycache__") in said
    assert installation.run(CALL) == ("1", "")
    (installation.package / "engine/leaf.py").write_text(LEAF.format(2))
    assert installation.run(CALL)[0] == "2"
    assert len(list(installation.package.glob("__pycache__/kernels/caller-*"))) == 1


def test_two_workers_fit_from_a_locked_installation_with_an_empty_cache(installation):
    installation.lock()
    selected, said = installation.run(ON_TWO_WORKERS)
    assert selected == "7"
    assert f"cached in {installation.folder / 'tmp'}" in said


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_temporary_folder_that_others_can_write_is_not_trusted(installation):
    installation.lock()
    shared = installation.folder / f"tmp/bigpen-kernels-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    value, said = installation.run(CALL)
    assert value == "1"
    assert said.count("cannot be cached") == 1
    assert not list(shared.iterdir())


def test_a_cache_that_cannot_be_written_is_still_read(installation):
    installation.run(CALL)
    read_only = (
        "from bigpen.data import kernel_cache as k\n"
        "writable = k._is_writable\n"
        "k._is_writable = lambda folder: k.PACKAGE not in folder.parents and writable(folder)\n"
    )
    assert installation.run(read_only + CALL) == ("1", "")
    assert list(installation.folder.glob("home/.cache/bigpen/caller-*"))


def test_the_private_hooks_are_off_on_an_untried_numba(installation):
    untried = "import numba, sys\nnumba.version_info = numba.version_info._replace(short=(9, 9))\n"
    check = "\nprint('bigpen.data.jit_hooks' in sys.modules)"
    assert installation.run(untried + CALL + check)[0].split() == ["1", "False"]
