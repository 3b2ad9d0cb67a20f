"""The options that say where and within what limits a command runs."""

import functools
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click

from bigpen.cli.common import Command, with_options
from bigpen.data.errors import InputError
from bigpen.data.options import set_options


def running_options(command: Command) -> Command:
    """Add options that hold while the command runs. The command does not see them."""

    @functools.wraps(command)
    def wrapper(
        memory: str | None,
        device: str | None,
        scheduler: str | None,
        local_cuda_cluster: bool,
        **others: Any,
    ) -> Any:
        if scheduler and local_cuda_cluster:
            raise click.UsageError("Give --scheduler or --local-cuda-cluster, not both.")
        given = {"memory": memory, "device": device}
        with ExitStack() as stack:
            stack.enter_context(set_options(**{k: v for k, v in given.items() if v is not None}))
            if scheduler:
                stack.enter_context(_connect(scheduler))
            elif local_cuda_cluster:
                stack.enter_context(_cuda_client())
            return command(**others)

    return with_options(
        wrapper,
        click.option(
            "--memory",
            metavar="SIZE",
            help="Memory budget, such as 4GB. By default half of the limit.",
        ),
        click.option(
            "--device",
            type=click.Choice(["auto", "cpu", "gpu"]),
            help="Where blocks are multiplied. By default on a GPU if every worker has one.",
        ),
        click.option(
            "--scheduler",
            metavar="ADDRESS|FILE",
            help="A running Dask scheduler, or its scheduler file.",
        ),
        click.option(
            "--local-cuda-cluster",
            is_flag=True,
            help="Start a dask-cuda worker on each GPU of this machine.",
        ),
    )


def _connect(scheduler: str) -> Any:
    from distributed import Client

    is_file = Path(scheduler).is_file()
    if not is_file and ":" not in scheduler:
        raise InputError(
            f"--scheduler {scheduler} is neither a file nor an address such as tcp://host:8786."
        )
    try:
        return Client(scheduler_file=scheduler) if is_file else Client(scheduler)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"Cannot connect to the scheduler {scheduler}: {error}") from error


@contextmanager
def _cuda_client() -> Iterator[Any]:
    from distributed import Client

    from bigpen.engine.blocks.device_choice import missing_gpu

    if reason := missing_gpu():
        raise InputError(f"--local-cuda-cluster cannot start: {reason}.")
    try:
        from dask_cuda import LocalCUDACluster
    except ImportError as error:
        raise InputError(
            "--local-cuda-cluster needs bigpen's `cuda12` or `cuda13` extra."
        ) from error
    # A scheduler runs any code that it is sent, so only this machine may reach it.
    with (
        LocalCUDACluster(host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        yield client
