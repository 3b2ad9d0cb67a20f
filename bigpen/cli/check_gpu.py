"""``bigpen check-gpu``."""

import click


@click.command("check-gpu")
@click.option("--samples", type=click.IntRange(100), default=10_000, show_default=True)
@click.option("--features", type=click.IntRange(20), default=10_000, show_default=True)
def check_gpu(samples: int, features: int) -> None:
    """Fit simulated data on the GPU and on the CPU, check that they agree, and time both."""
    from bigpen.models.device_check import compare_devices

    click.echo(f"{'fit':<14}{'CPU s':>8}{'GPU s':>8}{'difference':>12}{'kkt':>10}")
    wrong = []
    for fit in compare_devices(samples, features):
        times = f"{fit.cpu_seconds:>8.2f}{fit.gpu_seconds:>8.2f}"
        click.echo(f"{fit.name:<14}{times}{fit.difference:>12.1e}{fit.kkt:>10.1e}")
        if not fit.agrees:
            wrong.append(fit.name)
    if wrong:
        raise click.ClickException(
            f"The GPU does not give the CPU's fit for: {'; '.join(wrong)}. Use --device cpu."
        )
    click.echo("The GPU gives the same fits as the CPU.")
