import subprocess
import sys

from click.testing import CliRunner

from bigpen.cli import main

FIT = """
import numpy as np, bigpen as bp
X = np.random.default_rng(0).random((40, 9))
bp.regress(X, bp.Cox(X[:, 0], np.ones(40)), cv=3, metric="cindex")
"""


def test_a_fit_after_the_command_compiles_nothing():
    result = CliRunner().invoke(main, ["compile"])
    assert result.exit_code == 0, result.output
    assert "The kernels are compiled" in result.output
    later = subprocess.run([sys.executable, "-c", FIT], capture_output=True, text=True, check=True)
    assert "Compiling" not in later.stderr
