"""``bigpen check-gpu``."""

import click


@click.command("check-gpu")
@click.option("--samples", type=click.IntRange(100), default=10_000, show_default=True)
@click.option("--features", type=click.IntRange(20), default=10_000, show_default=True)
def check_gpu(samples: int, features: int) -> None:
    """Run kernels and fits on the GPU and on the CPU, check that they agree, and time both."""
    from bigpen.models.device_check import compare_devices, compare_gpu_kernels

    wrong = []
    kernels = compare_gpu_kernels(samples, features)
    click.echo(f"{'kernel':<22}{'CPU ms':>8}{'GPU ms':>8}{'difference':>12}")
    for kernel in kernels:
        times = f"{1000 * kernel.cpu_seconds:>8.1f}{1000 * kernel.gpu_seconds:>8.1f}"
        click.echo(f"{kernel.name:<22}{times}{kernel.difference:>12.1e}")
        if not kernel.agrees:
            wrong.append(f"the kernel for {kernel.name}")
    click.echo(f"\n{'fit':<22}{'CPU s':>8}{'GPU s':>8}{'difference':>12}{'kkt':>10}")
    for fit in compare_devices(samples, features):
        times = f"{fit.cpu_seconds:>8.2f}{fit.gpu_seconds:>8.2f}"
        click.echo(f"{fit.name:<22}{times}{fit.difference:>12.1e}{fit.kkt:>10.1e}")
        if not fit.agrees:
            wrong.append(fit.name)
    if wrong:
        raise click.ClickException(
            f"The GPU does not give the CPU's fit for: {'; '.join(wrong)}. Use --device cpu."
        )
    click.echo("The GPU gives the same fits as the CPU.")
