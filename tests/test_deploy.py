import subprocess
import sys
from pathlib import Path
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
