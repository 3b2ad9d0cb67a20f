"""``bigpen enrichment`` and ``bigpen co-mutation``, the two tests of overlap."""

from typing import TYPE_CHECKING

import click

from bigpen.cli.common import MatrixInput, matrix_options
from bigpen.cli.options.gene_sets import GROUP_COLUMNS, group_file_options, read_group_option
from bigpen.cli.options.output import result_output
from bigpen.cli.options.path import ListCommand
from bigpen.cli.options.running import running_options
from bigpen.cli.predict import AT, load_fit, place_on_path

if TYPE_CHECKING:
    from bigpen.models.results.base import Result


@click.command()
@click.argument("fit")
@click.option(
    "--groups", metavar="FILE|COLUMN", required=True, help="Gene sets, or a feature coordinate."
)
@GROUP_COLUMNS
@group_file_options
@AT
@click.option("--background", metavar="FILE", help="The genes that could be selected, one a line.")
@result_output
def enrichment(
    fit: str,
    groups: str,
    group_columns: tuple[str, str] | None,
    at: str | None,
    background: str | None,
) -> "Result":
    """Test which gene sets are enriched in the genes that FIT selects."""
    import numpy as np

    from bigpen.data.labels import Axis, coordinates, labelled_array
    from bigpen.io.folders import Location
    from bigpen.io.text.lines import TextFile
    from bigpen.models.results.base import trained_features

    result, genes = load_fit(fit), None
    features = trained_features(result.dataset)
    labels = labelled_array(np.empty((0, features.size)), coordinates(Axis(0), features), {})
    sets = read_group_option(labels, groups, group_columns)
    assert sets is not None
    if background is not None:
        genes = [line.strip() for line in TextFile(Location.of(background)).lines() if line.strip()]
    return result.enrichment(sets, at=place_on_path(at), background=genes)


@click.command("co-mutation", cls=ListCommand)
@matrix_options
@click.option("--pairs", metavar="FILE", required=True, help="A network: two genes on each line.")
@click.option(
    "--pair-columns", nargs=2, metavar="A B", help="Its columns of genes, if not the first two."
)
@click.option("--strata", metavar="COLUMN", help="Compare tumours only within its levels.")
@click.option(
    "--alternative",
    type=click.Choice(["greater", "less", "two-sided"]),
    default="greater",
    show_default=True,
    help="More shared patients than by chance, fewer (mutual exclusivity), or either.",
)
@click.option(
    "--pool",
    type=click.Choice(["pairs", "matrix"]),
    default="pairs",
    show_default=True,
    help="Whose genes make up the random pairs.",
)
@click.option("--seed", type=int, default=0, show_default=True, help="Of the random pairs.")
@running_options
@result_output
def co_mutation(
    matrix: MatrixInput,
    pairs: str,
    pair_columns: tuple[str, str] | None,
    strata: str | None,
    alternative: str,
    pool: str,
    seed: int,
) -> "Result":
    """Count and test the patients of MATRIX who have both genes of a pair mutated."""
    from bigpen.io.gene_sets.reading import read_groups
    from bigpen.models.co_mutation.fit import co_mutation

    edges = read_groups(pairs, format="edges", columns=pair_columns) if pair_columns else pairs
    matrix.sample_columns += [strata] if strata else []
    return co_mutation(
        matrix.read(), edges, strata=strata, alternative=alternative, pool=pool, seed=seed
    )
