import subprocess
import sys

from click.testing import CliRunner

from bigpen.cli import main
from tests.genotype_files import cohort

FIT = """
import sys, numpy as np, bigpen as bp
X = np.random.default_rng(0).random((40, 9))
bp.regress(X, bp.Cox(X[:, 0], np.ones(40)), cv=3, metric="cindex")
for file in sys.argv[1:]:
    calls = bp.read(file)
    y = np.nansum(calls.values[:, ::50], axis=1) + np.random.default_rng(0).normal(size=2100)
    for outcome in bp.Linear(y), bp.Logistic(y > np.median(y)):
        fit = bp.regress(calls, outcome, covariates=np.arange(2100) % 2)
        assert fit.dataset.attrs["solver"] == "active set"
bp.relatives(calls, min_hwe=1e-9)
bp.pca(calls, 2)
"""


def test_a_fit_after_the_command_compiles_nothing(tmp_path):
    people = cohort(n=2100, each=60)
    files = [people.bed(tmp_path / "x"), people.pgen(tmp_path / "y")]
    files += [people.bgen(tmp_path / "z"), people.vcf(tmp_path / "v", dosages=True)]
    result = CliRunner().invoke(main, ["compile"])
    assert result.exit_code == 0, result.output
    assert "The kernels are compiled" in result.output
    later = subprocess.run(
        [sys.executable, "-c", FIT, *files], capture_output=True, text=True, check=True
    )
    assert "Compiling" not in later.stderr
