"""Penalized regression on omics matrices too big for one device.

The names in ``__all__`` are the public interface. Submodules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bigpen.data.errors import ConvergenceWarning, DataWarning, InputError
from bigpen.families.registry import FAMILIES as _FAMILIES

if TYPE_CHECKING:
    from bigpen.data.options import set_options
    from bigpen.families.cox import Cox
    from bigpen.families.fine_gray import FineGray
    from bigpen.families.linear import Linear
    from bigpen.families.logistic import Logistic
    from bigpen.families.multilinear import MultiLinear
    from bigpen.families.multinomial import Multinomial
    from bigpen.families.poisson import Poisson
    from bigpen.io.api import convert, read
    from bigpen.io.gene_sets.reading import read_groups
    from bigpen.models.co_mutation.fit import co_mutation
    from bigpen.models.differential.fit import differential
    from bigpen.models.inputs.by_gene import by_gene
    from bigpen.models.interactions.discovery import discover_interactions
    from bigpen.models.interactions.fit import interactions
    from bigpen.models.loglinear.fit import loglinear
    from bigpen.models.pairs.fit import gene_pairs
    from bigpen.models.pca.fit import pca
    from bigpen.models.regression.fit import regress
    from bigpen.models.regression.stability import stability_selection
    from bigpen.models.relatives.fit import relatives
    from bigpen.models.results.base import load

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Cox",
    "DataWarning",
    "FineGray",
    "InputError",
    "Linear",
    "Logistic",
    "MultiLinear",
    "Multinomial",
    "Poisson",
    "by_gene",
    "co_mutation",
    "convert",
    "differential",
    "discover_interactions",
    "gene_pairs",
    "interactions",
    "load",
    "loglinear",
    "pca",
    "read",
    "read_groups",
    "regress",
    "relatives",
    "set_options",
    "stability_selection",
]

# Loaded on first use, so that `bigpen --help` does not wait for xarray, Dask and numba.
_HOMES = {
    "by_gene": "models.inputs.by_gene",
    "co_mutation": "models.co_mutation.fit",
    "convert": "io.api",
    "differential": "models.differential.fit",
    "discover_interactions": "models.interactions.discovery",
    "gene_pairs": "models.pairs.fit",
    "interactions": "models.interactions.fit",
    "load": "models.results.base",
    "loglinear": "models.loglinear.fit",
    "pca": "models.pca.fit",
    "read": "io.api",
    "read_groups": "io.gene_sets.reading",
    "regress": "models.regression.fit",
    "relatives": "models.relatives.fit",
    "set_options": "data.options",
    "stability_selection": "models.regression.stability",
}


def __getattr__(name: str) -> Any:
    for family in _FAMILIES.values():
        if name == family.class_name:
            return family.outcome_class()
    if name not in _HOMES:
        raise AttributeError(f"module 'bigpen' has no attribute {name!r}")
    return getattr(import_module(f"bigpen.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
