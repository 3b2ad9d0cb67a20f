"""The options that choose samples and features: conditions, and PLINK's lists of IDs."""

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING

import click

from bigpen.data.errors import InputError, alternatives, counted, examples

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

logger = logging.getLogger("bigpen")

_LISTS = {
    "keep": "Keep only the samples in this list: lines of IID or FID IID, or a table with IDs.",
    "remove": "Leave out the samples in this list.",
    "extract": "Keep only the features whose IDs are in this list.",
    "exclude": "Leave out the features in this list.",
}
SELECTING_OPTIONS = {
    "where": click.option(
        "--where",
        metavar="COLUMN=VALUE",
        multiple=True,
        help="Keep only these samples; != leaves them out. Commas separate several values. Repeat "
        "it to add conditions on other columns.",
    ),
    **{
        name: click.option(f"--{name}", metavar="FILE", multiple=True, help=text)
        for name, text in _LISTS.items()
    },
}


@dataclass(frozen=True)
class Chosen:
    """The values of `SELECTING_OPTIONS`."""

    where: tuple[str, ...]
    keep: tuple[str, ...]
    remove: tuple[str, ...]
    extract: tuple[str, ...]
    exclude: tuple[str, ...]

    def of(self, matrix: "xr.DataArray") -> "xr.DataArray":
        """The part of the matrix that every option lets pass. Nothing is read."""
        import numpy as np

        from bigpen.data.factors import with_decision
        from bigpen.data.inputs.history import History

        history = History.of(matrix.attrs).reaching(matrix.sizes["sample"])
        for dim, masks in self._masks(matrix).items():
            passes = np.ones(matrix.sizes[dim], bool)
            for option, mask in masks.items():
                left = counted(int(passes.sum()), dim)
                passes &= mask
                if not passes.any():
                    raise InputError(f"{option} keeps none of the {left}.")
                sentence = f"{option} keeps {passes.sum():,} of {left}"
                logger.info("%s", sentence)
                matrix = with_decision(matrix, f"{sentence}.")
                if dim == "sample":
                    history = history.leaving(int(passes.sum()), f"by {option}")
                    matrix = matrix.assign_attrs(history.attrs())
            if not passes.all():
                matrix = matrix.isel({dim: np.flatnonzero(passes)})
        return matrix

    def _masks(self, matrix: "xr.DataArray") -> "dict[str, dict[str, np.ndarray]]":
        """For each dim, what each option lets pass."""
        from bigpen.io.text.id_lists import listed_features, listed_samples

        samples, features = {}, {}
        if self.keep:
            samples[f"--keep {examples(self.keep)}"] = listed_samples(matrix, self.keep)
        if self.remove:
            samples[f"--remove {examples(self.remove)}"] = ~listed_samples(matrix, self.remove)
        if self.where:
            samples[f"--where {examples(self.where)}"] = meeting(matrix, self.where, "--where")
        if self.extract:
            features[f"--extract {examples(self.extract)}"] = listed_features(matrix, self.extract)
        if self.exclude:
            features[f"--exclude {examples(self.exclude)}"] = ~listed_features(matrix, self.exclude)
        return {"sample": samples, "feature": features}


def column_of(condition: str) -> str:
    return condition.partition("=")[0].removesuffix("!").strip()


def meeting(matrix: "xr.DataArray", conditions: tuple[str, ...], option: str) -> "np.ndarray":
    """The mask of the samples that meet the conditions of an option."""
    import numpy as np

    columns = [name for name, coord in matrix.coords.items() if coord.dims == ("sample",)]
    keep = np.ones(matrix.sizes["sample"], bool)
    allowed: dict[str, np.ndarray] = {}
    for condition in conditions:
        left, equals, value = condition.partition("=")
        column = column_of(condition)
        if not equals:
            raise InputError(f"{option} takes COLUMN=VALUE or COLUMN!=VALUE, not {condition!r}.")
        if column not in columns:
            raise InputError(f"No sample column is {column!r}. {alternatives(column, columns)}")
        hits = _among(matrix[column].values, value.strip(), column)
        if left.endswith("!"):
            keep &= ~hits
        else:
            allowed[column] = allowed.get(column, False) | hits
    keep = np.logical_and.reduce([keep, *allowed.values()])
    if not keep.any():
        raise InputError(f"No sample meets all of {examples(conditions)}.")
    return keep


def _among(values: "np.ndarray", listed: str, column: str) -> "np.ndarray":
    """Commas separate values, unless the column has the whole text, as in ``Smith, J`` or 1,5."""
    import numpy as np

    from bigpen.data.sample_table import as_text

    text = np.array(as_text(values))
    if (hits := _equal(values, text, listed)).any():
        return hits
    for value in [part.strip() for part in listed.split(",") if part.strip()] or [listed]:
        if not (own := _equal(values, text, value)).any():
            known = alternatives(value, sorted({*text.tolist()}))
            raise InputError(f"No sample has {column}={value}. {known}")
        hits |= own
    return hits


def _equal(values: "np.ndarray", text: "np.ndarray", value: str) -> "np.ndarray":
    from bigpen.data.text_values import is_number

    if values.dtype.kind in "iuf" and is_number(value):
        return values == float(value.replace(",", ".").replace("−", "-"))
    return text == (value.capitalize() if values.dtype == bool else value)
