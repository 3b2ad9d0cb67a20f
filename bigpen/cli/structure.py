"""``bigpen pca``, ``bigpen project`` and ``bigpen relatives``: ancestry and families."""

from typing import TYPE_CHECKING, Any

import click

from bigpen.cli.common import MatrixInput, matrix_options, storage_option
from bigpen.cli.options.output import result_output
from bigpen.cli.options.path import ListCommand
from bigpen.cli.options.running import running_options
from bigpen.cli.options.table_output import table_file, table_options, write_table
from bigpen.cli.regression import regress
from bigpen.data.errors import InputError

if TYPE_CHECKING:
    from bigpen.models.results.base import Result

_FILTERS = [
    own for own in regress.params if own.name in ("min_maf", "max_missing", "min_info", "min_hwe")
]


def _prune(_: click.Context, __: click.Parameter, word: str) -> float | str | None:
    if word.lower() in ("auto", "none"):
        return "auto" if word.lower() == "auto" else None
    try:
        return float(word)
    except ValueError:
        raise click.BadParameter("Give an r² between 0 and 1, auto or none.") from None


@click.command(cls=ListCommand, params=[*_FILTERS])
@matrix_options
@click.option("--n-components", type=int, default=10, show_default=True, help="How many to find.")
@click.option(
    "--prune",
    metavar="R2|auto|none",
    default="auto",
    callback=_prune,
    help="Thin the features that are linked above this r².  [default: 0.2 for genotypes]",
)
@click.option(
    "--standardize/--no-standardize",
    default=True,
    help="Give each feature the same weight.  [default: standardize]",
)
@click.option("--seed", type=int, default=0, show_default=True, help="Of the random start.")
@running_options
@result_output
def pca(matrix: MatrixInput, **keywords: Any) -> "Result":
    """Find the principal components of MATRIX, such as those of ancestry.

    Other commands take component_scores.csv as a further --samples.
    """
    from bigpen.models.pca.fit import pca

    return pca(matrix.read(), **keywords)


@click.command(cls=ListCommand)
@click.argument("components")
@matrix_options
@click.option(
    "--correct/--no-correct",
    default=True,
    help="Undo the shrinkage of new samples' scores.  [default: correct]",
)
@table_options
@storage_option
@running_options
def project(
    components: str, matrix: MatrixInput, correct: bool, out: str | None, overwrite: bool
) -> None:
    """Score the samples of MATRIX on COMPONENTS: a saved result of pca, or its folder."""
    from bigpen.io.folders import Location
    from bigpen.models.results.base import load

    file = table_file(out, overwrite)
    folder = Location.of(components.rstrip("/"))
    result = load(folder / "fit.zarr" if (folder / "fit.zarr").exists() else folder)
    if result.method != "pca":
        raise InputError(f"{folder} is a result of {result.method}, not of pca.")
    if result.dataset.attrs["has_feature_ids"]:
        matrix.orient_by(result.dataset.indexes["feature"])
    table = result.project(matrix.read(), correct=correct).to_pandas()
    write_table(table, file)


@click.command(cls=ListCommand, params=[*_FILTERS])
@matrix_options
@click.option(
    "--min-kinship",
    type=float,
    default=0.0442,
    show_default=True,
    help="The least kinship of a related pair. 0.0884 leaves out the third degree.",
)
@running_options
@result_output
def relatives(matrix: MatrixInput, **keywords: Any) -> "Result":
    """Find the related samples of MATRIX, and their families.

    Other commands take family_labels.csv as a further --samples.
    """
    from bigpen.models.relatives.fit import relatives

    return relatives(matrix.read(), **keywords)
