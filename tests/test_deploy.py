import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock
from urllib.parse import urlparse

from distributed import Client


def test_the_local_cluster_listens_on_loopback_and_stops_cleanly():
    script = Path(__file__).parents[1] / "deploy/local_cluster.py"
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().strip()
            with Client(address) as client:
                addresses = [address, *client.nthreads()]
        finally:
            process.terminate()
    assert [urlparse(address).hostname for address in addresses] == ["127.0.0.1"] * 3
    assert process.returncode == 0


def test_a_slurm_job_with_a_gpu_gets_its_cores(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=dict))
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    script = runpy.run_path(str(Path(__file__).parents[1] / "deploy/slurm.py"))
    job = script["make_cluster"](Mock(gpu=True, cores=12, host=None))
    assert (job["cores"], job["job_extra_directives"]) == (12, ["--gres=gpu:1"])
