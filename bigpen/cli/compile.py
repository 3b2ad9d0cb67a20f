"""``bigpen compile``."""

import logging

import click


@click.command("compile")
def compile_kernels() -> None:
    """Compile the kernels now, so that no later run has to wait for them."""
    from bigpen.data.errors import InputError
    from bigpen.data.kernel_cache import cache_root
    from bigpen.models.warm_up import warm_up

    if cache_root() is None:
        raise InputError(
            "No folder can be written, so compiled kernels cannot be kept. Set NUMBA_CACHE_DIR."
        )
    logging.getLogger("bigpen").setLevel(logging.WARNING)  # the made-up data are of no interest
    warm_up()
    click.echo(f"The kernels are compiled, in {cache_root()}")
