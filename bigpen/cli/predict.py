"""``bigpen predict``, and what the other commands that take a saved fit share with it."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import click

from bigpen.cli.common import Command, MatrixInput, matrix_options, storage_option, with_options
from bigpen.cli.options.path import ListCommand
from bigpen.cli.options.running import running_options
from bigpen.cli.options.table_output import table_file, table_options, write_table
from bigpen.data.errors import InputError

if TYPE_CHECKING:
    from bigpen.models.results.predictor_result import PredictorResult

AT = click.option("--at", metavar="best|1se|λ", help="Where on the path. By default the best λ.")


def transfer_options(absent: str) -> Callable[[Command], Command]:
    """``--absent``, with this default, ``--rescale`` and ``--ct``."""
    return lambda command: with_options(
        command,
        click.option(
            "--absent",
            type=click.Choice(["error", "mean"]),
            default=absent,
            show_default=True,
            help="mean lets a selected feature that MATRIX lacks count as its training mean.",
        ),
        click.option(
            "--rescale",
            is_flag=True,
            help="Standardize the features by MATRIX's own means and deviations.",
        ),
        click.option("--ct", is_flag=True, help="For gene pairs: MATRIX holds Ct values."),
    )


# The results whose outcome and covariates are all the columns that they need.
_NAME_ALL_COLUMNS = "regress", "regress_responses", "gene_pairs"


def load_fit(fit: str, matrix: MatrixInput | None = None) -> "PredictorResult":
    """Open a saved result or its folder. Its features tell the orientation of the matrix."""
    from bigpen.io.folders import Location
    from bigpen.models.results.base import load

    store = fit.rstrip("/")
    store = f"{store}/fit.zarr" if (Location.of(fit) / "fit.zarr").exists() else fit
    out = click.get_current_context().params.get("out")
    if out and (Location.of(out) / "fit.zarr").path == Location.of(store).path:
        raise InputError(f"--out {out} holds the fit, which would be replaced. Choose another.")
    result = load(store)
    if not hasattr(result, "predict"):
        raise InputError(
            f"{Location.of(fit)} is a result of {result.method}, which does not predict."
        )
    if matrix is not None:
        attrs = result.dataset.attrs
        matrix.fitted_columns += [
            *attrs.get("outcome", {}).values(),
            *dict(attrs.get("coding", [])),
        ]
        matrix.keeps_all_columns = result.method not in _NAME_ALL_COLUMNS
    if matrix is not None and result.dataset.attrs.get("has_feature_ids"):
        matrix.orient_by(result.dataset.indexes["feature"])
    return result


def place_on_path(at: str | None) -> str | float | None:
    from bigpen.data.text_values import is_number

    return float(at.replace(",", ".")) if at and is_number(at) else at


@click.command(cls=ListCommand)
@click.argument("fit")
@matrix_options
@AT
@click.option(
    "--kind",
    type=click.Choice(["link", "response", "class"]),
    default="link",
    show_default=True,
    help="The linear predictor; the mean, probability or relative hazard; or the class.",
)
@click.option("--offset", metavar="COLUMN", help="The offset, if it has another name than in FIT.")
@transfer_options(absent="error")
@table_options
@storage_option
@running_options
def predict(
    fit: str,
    matrix: MatrixInput,
    at: str | None,
    kind: str,
    offset: str | None,
    absent: str,
    rescale: bool,
    ct: bool,
    out: str | None,
    overwrite: bool,
) -> None:
    """Predict the samples of MATRIX with FIT: a saved result, or the folder that holds it."""

    file = table_file(out, overwrite)
    result, where = load_fit(fit, matrix), place_on_path(at)
    predicted = result.predict(
        matrix.read(), at=where, kind=kind, offset=offset, absent=absent, rescale=rescale, ct=ct
    )
    table = predicted.to_series().to_frame()
    write_table(table, file)
