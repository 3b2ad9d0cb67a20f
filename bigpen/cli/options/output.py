"""``--out``: the folder with a command's result, its tables and its report."""

import functools
import hashlib
import json
import os.path
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bigpen.cli.common import Command, storage_option, with_options
from bigpen.cli.options.outcome import traits_in
from bigpen.data.errors import counted, recorded_warnings

if TYPE_CHECKING:
    from bigpen.cli.results_folder import ResultsFolder
    from bigpen.models.regression.traits_result import Traits
    from bigpen.models.results.base import Result

# A job that is started again may differ in these options, and is still the same command.
_HOW_IT_RUNS = "out", "overwrite", "memory", "device", "scheduler", "local_cuda_cluster"
# The status of a command that has written its results, but could not fit every trait.
_SOME_TRAITS_FAILED = 1


def result_output(command: Callable[..., "Result | Traits"]) -> Command:
    """Add ``--out``, which gets the result that the command returns."""

    @functools.wraps(command)
    def wrapper(out: str, overwrite: bool, **others: object) -> None:
        folder = _results_folder(out, overwrite)
        folder.prepare()
        with recorded_warnings():  # so that the report also has those about the files
            result = command(**others)
        click.echo(result)
        written = folder.write(result)
        names = [name for name in written if "/" not in name]
        if isinstance(result, Mapping):
            names.append(counted(len(result), "folder"))
        click.echo(f"Wrote {', '.join(names[:-1])} and {names[-1]} to {folder.location}")
        if isinstance(result, Mapping) and result.failed:
            raise click.exceptions.Exit(_SOME_TRAITS_FAILED)

    kind = click.Path(file_okay=False)
    return with_options(
        wrapper,
        click.option("--out", required=True, type=kind, help="For the fit, tables and report."),
        click.option("--overwrite", is_flag=True, help="Replace earlier results in --out."),
        storage_option,
    )


def _results_folder(out: str, overwrite: bool) -> "ResultsFolder":
    from bigpen.cli.results_folder import ResultsFolder
    from bigpen.io.folders import Location
    from bigpen.models.fitting.checkpoint import has_progress

    context = click.get_current_context()
    traits = traits_in(context.params) if context.command.name == "regress" else {}
    options = {name: value for name, value in context.params.items() if name not in _HOW_IT_RUNS}
    described = json.dumps([context.command.name, options], sort_keys=True, default=str)
    checkpoint = options.get("checkpoint")
    return ResultsFolder(
        Location.of(out.rstrip("/") or out or "."),
        overwrite,
        traits=list(traits) if len(traits) > 1 else [],
        command=hashlib.sha256(described.encode()).hexdigest(),
        resumes=checkpoint is not None and has_progress(checkpoint),
        build=context.params.get("build"),
        score_name=context.params.get("score_name"),
        inputs=set(_files_among(tuple(options.values()))),
    )


def _files_among(value: object) -> Iterator[Path]:
    if isinstance(value, tuple | list):
        for each in value:
            yield from _files_among(each)
    # Path.is_file raises an error for a column's name that is too long for a file's.
    elif isinstance(value, str) and os.path.isfile(path := os.path.expanduser(value)):  # noqa: PTH111, PTH113
        yield Path(path).resolve()
