"""``--out``: the folder with a command's result, its tables and its report."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import click

from bigpen.cli.common import (
    Command,
    check_output,
    make_output,
    storage_option,
    with_options,
    write_result,
)
from bigpen.cli.options.outcome import traits_in
from bigpen.data.errors import counted, recorded_warnings

if TYPE_CHECKING:
    from bigpen.models.regression.traits_result import Traits
    from bigpen.models.results.base import Result

# The status of a command that has written its results, but could not fit every trait.
_SOME_TRAITS_FAILED = 1


def result_output(command: Callable[..., "Result | Traits"]) -> Command:
    """Add ``--out``, which gets the result that the command returns."""

    @functools.wraps(command)
    def wrapper(out: str, overwrite: bool, **others: object) -> None:
        from bigpen.models.regression.traits_result import folder_name

        out = out.rstrip("/") or out or "."
        context = click.get_current_context()
        traits = traits_in(context.params) if context.command.name == "regress" else {}
        folders = {name: f"{out}/{folder_name(name)}" for name in traits if len(traits) > 1}
        make_output(out, overwrite)  # before the long work
        for folder in folders.values():
            check_output(folder, overwrite)
        with recorded_warnings():  # so that the report also has those about the files
            result = command(**others)
        if isinstance(result, Mapping):
            for name, fit in result.items():
                write_result(fit, folders[name], overwrite)
            _write_comparison(result, out)
        else:
            click.echo(result)
            write_result(result, out, overwrite)

    kind = click.Path(file_okay=False)
    return with_options(
        wrapper,
        click.option("--out", required=True, type=kind, help="For the fit, tables and report."),
        click.option("--overwrite", is_flag=True, help="Replace earlier results in --out."),
        storage_option,
    )


def _write_comparison(fits: "Traits", out: str) -> None:
    from bigpen.io.folders import Location
    from bigpen.io.text.csv_output import write_csv

    folder = Location.of(out)
    write_csv(fits.table(), folder / "traits.csv")
    fits.report(f"{out}/report.html")
    click.echo(fits)
    click.echo(f"Wrote traits.csv, report.html and {counted(len(fits), 'folder')} to {folder}")
    if fits.failed:
        raise click.exceptions.Exit(_SOME_TRAITS_FAILED)
