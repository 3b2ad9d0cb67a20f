"""The command line. Commands import the library when they run, so that help is instant."""

import click

from bigpen import __version__
from bigpen.cli.check_gpu import check_gpu
from bigpen.cli.common import PlainGroup
from bigpen.cli.compile import compile_kernels
from bigpen.cli.convert import convert
from bigpen.cli.differential import differential
from bigpen.cli.info import info
from bigpen.cli.interactions import interactions
from bigpen.cli.loglinear import loglinear
from bigpen.cli.overlaps import co_mutation, enrichment
from bigpen.cli.pairs import pairs
from bigpen.cli.predict import predict
from bigpen.cli.regression import regress
from bigpen.cli.stability import stability
from bigpen.cli.structure import pca, project, relatives
from bigpen.cli.validate import validate


@click.group(cls=PlainGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="bigpen")
def main() -> None:
    """Penalized regression on omics matrices too big for one device."""


METHODS = regress, pairs, differential, interactions, loglinear
AROUND_A_FIT = predict, validate, enrichment, co_mutation, stability
BEFORE_A_FIT = convert, info, pca, project, relatives
for command in *BEFORE_A_FIT, *METHODS, *AROUND_A_FIT, compile_kernels, check_gpu:
    main.add_command(command)
