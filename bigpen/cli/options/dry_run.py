"""``--dry-run``: how a fitting command has understood its input, without the fit."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from bigpen.cli.common import Command
from bigpen.cli.options.output import result_output
from bigpen.data.inputs.decisions import Decisions, DryRunEnd, dry_run

if TYPE_CHECKING:
    from bigpen.models.regression.traits_result import Traits
    from bigpen.models.results.base import Result


def fit_output(command: Callable[..., "Result | Traits"]) -> Command:
    """`result_output`, with ``--dry-run``."""
    with_output = result_output(command)

    @functools.wraps(with_output)
    def wrapper(is_dry: bool, **options: Any) -> object:
        if not is_dry:
            return with_output(**options)
        unused = "out", "overwrite", "checkpoint"
        try:
            with dry_run():
                return command(**{k: v for k, v in options.items() if k not in unused})
        except DryRunEnd as end:
            for trait, record in end.records.items():
                click.echo(_described(trait, record))
            click.echo("This was a dry run: nothing was fitted or written.")
            return None

    return click.option(
        "--dry-run",
        "is_dry",
        is_flag=True,
        is_eager=True,
        callback=_spare_out,
        help="Print who would be fitted and how each column was understood, and stop.",
    )(wrapper)


def _spare_out(context: click.Context, _: click.Parameter, is_dry: bool) -> bool:
    """A dry run needs no --out."""
    if is_dry:
        context.default_map = {**(context.default_map or {}), "out": "."}
    return is_dry


def _described(trait: str, record: Decisions) -> str:
    from bigpen.models.results.summaries import record_summary
    from bigpen.report.record import column_table, flow_rows

    lines = [f"Trait {trait}", ""] if trait else []
    if flow := flow_rows(record):
        counts = [f"{'−' * (k > 0)}{count:,}" for k, (count, _, _) in enumerate(flow)]
        width = max(map(len, counts))
        rows = [*zip(counts, (why for _, why, _ in flow), strict=True)]
        rows.append((f"{flow[-1][2]:,}", "would be fitted"))
        lines += ["Samples", *(f"  {count:>{width}}  {why}" for count, why in rows), ""]
    if len(table := column_table(record)):
        cells = [list(table.columns), *table.to_numpy().tolist()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        aligned = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
        lines += ["Columns", *(f"  {row}" for row in aligned), ""]
    others = {key: value for key, value in record.items() if key not in ("flow", "columns")}
    for topic in record_summary(others):
        lines += [topic, *(f"  {sentence}" for sentence in record[topic]), ""]
    return "\n".join(lines)
