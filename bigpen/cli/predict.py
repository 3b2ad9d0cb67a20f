"""``bigpen predict``."""

import click

from bigpen.cli.common import MatrixInput, matrix_options, storage_option
from bigpen.cli.path_options import ListCommand
from bigpen.cli.run_options import running_options
from bigpen.data.errors import InputError, counted


@click.command(cls=ListCommand)
@click.argument("fit")
@matrix_options
@click.option("--at", metavar="best|1se|λ", help="Where on the path. By default the best λ.")
@click.option(
    "--kind",
    type=click.Choice(["link", "response", "class"]),
    default="link",
    show_default=True,
    help="The linear predictor; the mean, probability or relative hazard; or the class.",
)
@click.option("--offset", metavar="COLUMN", help="The offset, if it has another name than in FIT.")
@click.option(
    "--absent",
    type=click.Choice(["error", "mean"]),
    default="error",
    show_default=True,
    help="mean lets a selected feature that MATRIX lacks count as its training mean.",
)
@click.option(
    "--rescale", is_flag=True, help="Standardize the features by MATRIX's own means and deviations."
)
@click.option(
    "--out",
    type=click.Path(dir_okay=False),
    help="The CSV file to write. By default the table is printed.",
)
@click.option("--overwrite", is_flag=True, help="Replace --out if it exists.")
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
    out: str | None,
    overwrite: bool,
) -> None:
    """Predict the samples of MATRIX with FIT: a saved result, or the folder that holds it."""
    from bigpen.data.text_values import is_number
    from bigpen.io.folders import Location
    from bigpen.io.text.csv_output import csv_text, write_csv
    from bigpen.models.results.base import load

    file = None if out is None else Location.of(out)
    if file is not None and file.exists() and not overwrite:
        raise InputError(f"{file} exists already. Choose another --out, or --overwrite.")
    folder = Location.of(fit)
    result = load(f"{fit.rstrip('/')}/fit.zarr" if (folder / "fit.zarr").exists() else fit)
    if not hasattr(result, "predict"):
        raise InputError(f"{folder} is a result of {result.method}, which does not predict.")
    if result.dataset.attrs.get("has_feature_ids"):
        matrix.orient_by(result.dataset.indexes["feature"])
    where = float(at.replace(",", ".")) if at and is_number(at) else at
    predicted = result.predict(
        matrix.read(), at=where, kind=kind, offset=offset, absent=absent, rescale=rescale
    )
    table = predicted.to_series().to_frame()
    if file is None:
        click.echo(csv_text(table), nl=False)
    else:
        write_csv(table, file)
        click.echo(f"Wrote {file}: {counted(len(table), 'sample')}")
