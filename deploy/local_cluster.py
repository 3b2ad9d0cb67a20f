"""Two Dask workers on this machine, until Ctrl-C. Pass the printed address to ``--scheduler``."""

import argparse
import signal
import threading

from distributed import LocalCluster


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--memory-limit", default="auto", help="of each worker, such as 8GB")
    parser.add_argument("--port", type=int, default=0, help="by default a free one")
    options = parser.parse_args()

    stop = threading.Event()
    # A scheduler runs any code that it is sent, so nothing listens beyond loopback.
    with LocalCluster(
        n_workers=options.workers,
        memory_limit=options.memory_limit,
        host="127.0.0.1",
        scheduler_port=options.port,
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda *_: stop.set())
        print(cluster.scheduler_address, flush=True)
        stop.wait()


if __name__ == "__main__":
    main()
