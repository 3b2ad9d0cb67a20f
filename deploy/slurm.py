"""Run a bigpen command on Slurm workers, over TLS. Needs dask-jobqueue and cryptography.

    python deploy/slurm.py --jobs 8 --queue batch -- regress cohort.zarr --logistic case --out fit

Start it inside a job or on a node that the workers can reach, from a shared file system.
"""

import argparse
import signal
import sys
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Client

from bigpen.cli import main as bigpen

# Dask's status pages have no password, and by default each worker serves its own to the network.
_STATUS_ADDRESS = "127.0.0.1:0"


def make_cluster(options: argparse.Namespace) -> SLURMCluster:
    # The temporary keys reach the workers as files here, which only their owner may read.
    keys = Path.home() / ".cache" / "bigpen-keys"
    keys.mkdir(mode=0o700, parents=True, exist_ok=True)
    scheduler_options = {"dashboard_address": _STATUS_ADDRESS}
    worker_arguments = ["--dashboard-address", _STATUS_ADDRESS]
    if options.host:
        scheduler_options["host"] = options.host
    if options.host in ("127.0.0.1", "localhost"):
        # All is on one node, so the workers need not listen on every interface either.
        worker_arguments += ["--host", "127.0.0.1"]
    return SLURMCluster(
        queue=options.queue,
        account=options.account,
        walltime=options.walltime,
        cores=options.cores,
        processes=1,
        memory=options.memory,
        # Slurm shows each job its one GPU as device 0, where a plain worker's CuPy finds it.
        job_extra_directives=["--gres=gpu:1"] if options.gpu else [],
        # A scheduler runs any code that it is sent, so every connection needs a certificate.
        security=True,
        shared_temp_directory=str(keys),
        scheduler_options=scheduler_options,
        worker_extra_args=worker_arguments,
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--cores", type=int, default=8, help="of each job, also beside a GPU")
    parser.add_argument("--memory", default="32GB", help="of each job")
    parser.add_argument("--gpu", action="store_true", help="ask for one GPU per job")
    parser.add_argument(
        "--host", help="this node's address on the workers' network; 127.0.0.1 on a single node"
    )
    parser.add_argument("--dry-run", action="store_true", help="print the job script and stop")
    parser.add_argument("command", nargs="*", help="after --, the arguments of bigpen")
    options = parser.parse_args()

    # Slurm ends a job with SIGTERM. Leaving the block below then cancels the workers' jobs.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with make_cluster(options) as cluster:
        if options.dry_run:
            sys.stdout.write(cluster.job_script())
            return
        cluster.scale(jobs=options.jobs)
        with Client(cluster) as client:
            client.wait_for_workers(options.jobs)
            bigpen([*options.command, "--device", "gpu" if options.gpu else "cpu"])


if __name__ == "__main__":
    main()
