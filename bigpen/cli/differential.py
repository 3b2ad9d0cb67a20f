"""``bigpen differential``."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bigpen.cli.common import MatrixInput, matrix_options
from bigpen.cli.options.dry_run import fit_output
from bigpen.cli.options.path import ListCommand
from bigpen.cli.options.running import running_options

if TYPE_CHECKING:
    import xarray as xr

    from bigpen.models.results.base import Result


@click.command(cls=ListCommand, context_settings={"show_default": True})
@matrix_options
@click.option(
    "--test",
    metavar="TERM...",
    multiple=True,
    required=True,
    help="What to test: columns, or terms such as geno:trt.",
)
@click.option(
    "--adjust", metavar="TERM...", multiple=True, help="Confounders, such as age or 'C(donor)'."
)
@click.option(
    "--reference", metavar="[COLUMN=]LEVEL", multiple=True, help="The level to compare with."
)
@click.option(
    "--contrast",
    metavar="LEVEL...",
    multiple=True,
    help="Report one comparison: LEVEL LEVEL, COLUMN LEVEL LEVEL, or a tested term. Write "
    "the level -- as --contrast=--.",
)
@click.option(
    "--min-lfc",
    type=click.FloatRange(min=0),
    default=0.0,
    help="Test whether the log₂ fold change is beyond ± this.",
)
@click.option(
    "--controls",
    metavar="FILE|COLUMN|GENE...",
    multiple=True,
    help="Unchanged genes: a file with one in each line, a true/false feature column, or names.",
)
@click.option(
    "--size-factors", metavar="COLUMN", help="What to divide each sample by, in place of a fit."
)
@click.option("--log/--no-log", default=True, help="--no-log if the values are log₂ already.")
@click.option("--pseudocount", type=float, default=1.0, help="Added before the log.")
@click.option("--normalization", type=click.Choice(["robust", "l1"]), default="robust")
@click.option(
    "--alpha-ratio", type=float, default=0.01, help="The penalty over its largest useful value."
)
@click.option("--equal-variances", is_flag=True, help="Genes count alike in the normalization.")
@click.option(
    "--min-count",
    type=float,
    default=10.0,
    help="Needed in the smallest group's number of samples.",
)
@click.option(
    "--trend/--no-trend", default=True, help="Allow for the variance and the bias of low counts."
)
@running_options
@fit_output
def differential(
    matrix: MatrixInput,
    test: tuple[str, ...],
    adjust: tuple[str, ...],
    reference: tuple[str, ...],
    contrast: tuple[str, ...],
    min_lfc: float,
    controls: tuple[str, ...],
    **keywords: Any,
) -> "Result":
    """Normalize MATRIX and test each gene for differential expression."""
    from bigpen.models.differential.design import build_design
    from bigpen.models.differential.fit import differential

    columns = {name for term in test + adjust for name in (term, *re.split(r"[:*+()`]", term))}
    columns = {name.strip() for name in columns} - {""}
    named = {
        name: level
        for name, equals, level in (text.partition("=") for text in reference)
        if equals and name in columns
    }
    if len(named) < len(reference) > 1:
        raise click.UsageError("With several factors, give each --reference as COLUMN=LEVEL.")
    if len(contrast) > 3:
        raise click.UsageError("Give one --contrast. contrasts.csv has every pair of levels.")
    first = named or (reference[0] if reference else None)

    def check(labels: "xr.DataArray") -> None:
        if set(test + adjust) <= set(labels.coords):
            build_design(labels, list(test), list(adjust), first, None)

    matrix.check = check
    result = differential(
        matrix.read(),
        list(test),
        adjust=list(adjust),
        reference=first,
        controls=_controls(controls),
        **keywords,
    )
    if contrast or min_lfc:
        result._show(contrast[0] if len(contrast) == 1 else list(contrast) or None, min_lfc)
    return result


def _controls(words: tuple[str, ...]) -> str | list[str] | None:
    from bigpen.io.folders import Location
    from bigpen.io.text.lines import TextFile

    if len(words) != 1:
        return list(words) or None
    if "://" not in words[0] and not Path(words[0]).is_file():
        return words[0]
    lines = TextFile(Location.of(words[0])).all_lines()
    names = [re.split(r"[\t,;]", line)[0].strip(' "') for line in lines if line[:1] != "#"]
    return [name for name in names if name]
