"""``--out``: the folder with a command's result, its tables and its report."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bigpen.cli.common import Command, storage_option, with_options
from bigpen.cli.outcome_options import traits_in
from bigpen.data.errors import InputError, counted, recorded_warnings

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
        # Before the long work.
        stale = {own: _earlier_output(own, overwrite) for own in [out, *folders.values()]}
        with recorded_warnings():  # so that the report also has those about the files
            result = command(**others)
        if isinstance(result, Mapping):
            for name, fit in result.items():
                _write(fit, folders[name], overwrite, stale[folders[name]])
            _write_comparison(result, out)
        else:
            message = _write(result, out, overwrite, stale[out])
            click.echo(result)
            click.echo(message)

    kind = click.Path(file_okay=False)
    return with_options(
        wrapper,
        click.option("--out", required=True, type=kind, help="For the fit, tables and report."),
        click.option("--overwrite", is_flag=True, help="Replace earlier results in --out."),
        storage_option,
    )


def _write(result: "Result", out: str, overwrite: bool, stale: set[str]) -> str:
    """Returns what to tell the user."""
    from bigpen.io.folders import Location
    from bigpen.io.text.csv_output import write_csv

    folder = Location.of(out)
    result.save(f"{out}/fit.zarr", overwrite=overwrite)
    tables = {f"{name}.csv": table.frame for name, table in result._tables().items()}
    for name, frame in tables.items():
        write_csv(frame, folder / name)
    for name in stale - set(tables):
        (folder / name).remove()
    result.report(f"{out}/report.html")
    return f"Wrote fit.zarr, {', '.join(tables)} and report.html to {folder}"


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


def _earlier_output(out: str, overwrite: bool) -> set[str]:
    """Refuse to replace files unasked. Returns the tables of the result that is being replaced."""
    from bigpen.io.folders import Location, check_target
    from bigpen.models.results.base import KIND, TABLE_NAMES, load

    folder = Location.of(out)
    has_fit = check_target(folder / "fit.zarr", KIND, overwrite)
    for name in "report.html", "traits.csv", *(f"{table}.csv" for table in TABLE_NAMES):
        if not overwrite and (folder / name).exists():
            raise InputError(
                f"{folder / name} exists already. Choose another --out, or --overwrite."
            )
    if folder.is_local:
        Path(folder.path).mkdir(parents=True, exist_ok=True)
    try:
        return {f"{name}.csv" for name in load(f"{out}/fit.zarr")._tables()} if has_fit else set()
    except InputError:  # a damaged result may be replaced too
        return set()
