"""Run a bigpen command on Slurm workers, over TLS. Needs dask-jobqueue and cryptography.

    python deploy/slurm.py --jobs 8 --queue batch -- regress cohort.zarr --logistic case --out fit

Start it inside a job or on a node that the workers can reach, from a shared file system.
"""

import argparse
import sys
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Client

from bigpen.cli import main as bigpen


def make_cluster(options: argparse.Namespace) -> SLURMCluster:
    # The temporary keys reach the workers as files here, which only their owner may read.
    keys = Path.home() / ".cache" / "bigpen-keys"
    keys.mkdir(mode=0o700, parents=True, exist_ok=True)
    return SLURMCluster(
        queue=options.queue,
        account=options.account,
        walltime=options.walltime,
        cores=2 if options.gpu else options.cores,
        processes=1,
        memory=options.memory,
        # Slurm shows each job its one GPU as device 0, where a plain worker's CuPy finds it.
        job_extra_directives=["--gres=gpu:1"] if options.gpu else [],
        # A scheduler runs any code that it is sent, so every connection needs a certificate.
        security=True,
        shared_temp_directory=str(keys),
        scheduler_options={"dashboard_address": "127.0.0.1:0"}
        | ({"host": options.host} if options.host else {}),
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--walltime", default="04:00:00")
    parser.add_argument("--cores", type=int, default=8)
    parser.add_argument("--memory", default="32GB", help="of each job")
    parser.add_argument("--gpu", action="store_true", help="ask for one GPU per job")
    parser.add_argument("--host", help="this node's address on the workers' network")
    parser.add_argument("--dry-run", action="store_true", help="print the job script and stop")
    parser.add_argument("command", nargs="*", help="after --, the arguments of bigpen")
    options = parser.parse_args()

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
