"""What every result can do: summarize, plot, report, save and load."""

import re
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import xarray as xr

import bigpen
from bigpen.data.errors import InputError, check_choice
from bigpen.data.labelled import Labelled
from bigpen.data.labels import Axis
from bigpen.io.folders import Location, PathLike
from bigpen.io.remote import StorageOptions, using_storage
from bigpen.io.store.datasets import read_dataset, write_dataset
from bigpen.report.page import Page, Plot, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KIND = "result"
FORMAT_VERSION = 1
# The value of attrs["method"], and where its class lives. Saved results depend on the keys.
_METHODS = {
    "regress": "regression.result.Regression",
    "regress_responses": "regression.responses_result.MultiRegression",
    "gene_pairs": "pairs.result.GenePairs",
    "differential": "differential.result.Differential",
    "interactions": "interactions.result.Interactions",
    "discover_interactions": "interactions.result.Discovery",
    "loglinear": "loglinear.result.Loglinear",
    "loglinear_bayes": "loglinear.bayes_result.BayesLoglinear",
    "loglinear_by": "loglinear.libraries.Libraries",
    "stability_selection": "regression.stability_result.Stability",
    "validate": "validation.result.Validation",
    "enrichment": "enrichment.result.Enrichment",
    "co_mutation": "co_mutation.result.CoMutation",
    "pca": "pca.result.Components",
    "relatives": "relatives.result.Relatives",
}
# Every table that a result may have. The command line writes each to a CSV file of that name.
TABLE_NAMES = (
    "selected",
    "groups",
    "covariates",
    "path",
    "tuning",
    "by_size",
    "comparison",
    "odds_ratios",
    "worst_cells",
    "pairs",
    "entry_order",
    "genes",
    "normalization",
    "contrasts",
    "edges",
    "inclusion",
    "validation_measures",
    "validation_features",
    "validation_predictions",
    "enriched_sets",
    "co_mutated_pairs",
    "structural_zeros",
    "component_variance",
    "component_scores",
    "related_pairs",
    "family_labels",
)


class Result:
    """A fitted model. All that it knows is in `dataset`."""

    method: ClassVar[str]

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = dataset
        dataset.attrs["method"] = self.method

    @property
    def passes(self) -> float:
        """Bytes read from the matrix, over its size."""
        return float(self.dataset.attrs["passes"])

    def save(
        self,
        path: PathLike | Location,
        *,
        overwrite: bool = False,
        storage_options: StorageOptions | None = None,
    ) -> None:
        """Write a Zarr store for `bigpen.load`.

        Parameters
        ----------
        path : str or path
            The folder to make, or a URL.
        overwrite : bool
            Replace a saved result that is there. Nothing else is ever replaced.
        storage_options : dict, optional
            Settings for a URL, as for `bigpen.read`.
        """
        with using_storage(storage_options):
            write_dataset(
                self.dataset, path, kind=KIND, version=FORMAT_VERSION, overwrite=overwrite
            )

    def plot(
        self, kind: str | None = None, *, at: str | float | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw one of the report's plots, by default its first, and return the axes.

        Parameters
        ----------
        kind : str, optional
            Which plot. An unknown kind gives an error that names those of this result.
        at : "best", "1se" or float, optional
            For a result with a path, the λ that is shown.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default in a new figure.
        """
        shown = self._shown_at(at)
        plots = shown._plots()
        if not plots:
            raise InputError("This result has nothing to plot.")
        kind = next(iter(plots)) if kind is None else kind
        check_choice("kind", kind, plots)
        if ax is None:
            import matplotlib.pyplot as plt

            ax = plt.subplots(figsize=plots[kind].size, layout="constrained")[1]
        plots[kind].draw(shown.dataset, ax)
        return ax

    def report(
        self,
        path: PathLike | Location,
        *,
        at: str | float | None = None,
        storage_options: StorageOptions | None = None,
    ) -> None:
        """Write one HTML file that needs nothing else to open.

        Parameters
        ----------
        path : str or path
            The file to write, or a URL.
        at : "best", "1se" or float, optional
            For a result with a path, the λ that is shown.
        storage_options : dict, optional
            Settings for a URL, as for `bigpen.read`.
        """
        from bigpen.report.html import render_report

        with using_storage(storage_options):
            file = Location.of(path)
        shown = self._shown_at(at)
        plots = {kind: plot for kind, plot in shown._plots().items() if plot.in_report}
        page = Page(shown._title(), shown._summary(), shown._notes(), shown._tables(), plots)
        file.write_whole(render_report(page, shown.dataset).encode())

    def __repr__(self) -> str:
        summary = self._summary()
        width = max(map(len, summary))
        lines = [f"  {name:<{width}}  {value}" for name, value in summary.items()]
        return "\n".join([self._title(), *lines])

    def _repr_html_(self) -> str:
        from bigpen.report.html import render_summary

        return render_summary(Page(self._title(), self._summary(), [], self._tables(), {}))

    def _shown_at(self, at: str | float | None) -> Self:
        """This result, with another λ as the default of its tables and plots."""
        if at is not None:
            raise InputError(f"A result of {self.method} has no path, so at= has no use.")
        return self

    def _annotations(self) -> dict[str, np.ndarray]:
        """The feature coordinates of X."""
        coords = {str(name): coord for name, coord in self.dataset.coords.items()}
        return {
            name.removeprefix("feature_"): coord.values
            for name, coord in coords.items()
            if name.startswith("feature_")
        }

    def _with_annotations(
        self, columns: Mapping[str, object], features: np.ndarray | slice | list[int]
    ) -> dict[str, object]:
        """The columns of a table of some features, followed by their coordinates."""
        return dict(columns) | {
            f"feature_{name}" if name in columns else name: values[features]
            for name, values in self._annotations().items()
        }

    def _title(self) -> str:
        raise NotImplementedError

    def _summary(self) -> dict[str, str]:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        """What a reader of the report should know before trusting it."""
        return list(self.dataset.attrs["warnings"])

    def _tables(self) -> dict[str, Table]:
        """By the name of their CSV file."""
        raise NotImplementedError

    def _plots(self) -> dict[str, Plot]:
        raise NotImplementedError


def load(path: PathLike | Location, *, storage_options: StorageOptions | None = None) -> Any:
    """Open a result that its ``save`` method wrote.

    Parameters
    ----------
    path : str or path
        The saved result, such as the ``fit.zarr`` that a command wrote, or its URL.
    storage_options : dict, optional
        Settings for a URL, as for `bigpen.read`.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> X = np.random.default_rng(0).standard_normal((100, 10))
    >>> import tempfile
    >>> fit = bp.regress(X, bp.Linear(X[:, 3]), cv=None, lambdas=[0.5])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/fit.zarr")
    ...     bp.load(f"{folder}/fit.zarr").selected().index.tolist()
    [3]
    """
    with using_storage(storage_options):
        folder = Location.of(path)
    dataset = read_dataset(folder, kind=KIND, version=FORMAT_VERSION)
    method = dataset.attrs.get("method")
    if method not in _METHODS:
        raise InputError(f"{folder} holds a result of {method!r}, which needs a newer bigpen.")
    _note_unmarked_features(dataset)
    module, name = _METHODS[method].rsplit(".", 1)
    return getattr(import_module(f"bigpen.models.{module}"), name)(dataset)


def _note_unmarked_features(dataset: xr.Dataset) -> None:
    """Migrate a fit that was saved without `is_candidate`.

    Only its summary's sentences say that it left features out. Their wording is that of the
    version which saved it, and so cannot change.
    """
    can_filter = dataset.attrs["method"] in ("regress", "regress_responses", "gene_pairs")
    if can_filter and "is_candidate" not in dataset:
        sentences = dataset.attrs.get("decisions", {}).get("Left out", [])
        pattern = re.compile(r"[1-9][\d,]* (constant )?(feature|gene)s?\b")
        if found := list(filter(pattern.match, sentences)):
            dataset.attrs["unmarked_left_out"] = found


def feature_coordinates(matrix: Labelled) -> dict[str, tuple[str, object]]:
    """The features' labels for a dataset. The prefix keeps them apart from its own names."""
    named = {f"feature_{name}": np.asarray(c) for name, c in matrix.features.columns.items()}
    return {name: ("feature", c) for name, c in ({"feature": matrix.feature_ids} | named).items()}


def trained_features(dataset: xr.Dataset) -> Axis:
    """The labels that `feature_coordinates` put in a dataset."""
    columns = {
        str(name).removeprefix("feature_"): coordinate.values
        for name, coordinate in dataset.coords.items()
        if str(name).startswith("feature_")
    }
    return Axis(dataset.sizes["feature"], dataset.indexes["feature"], columns)


def provenance(
    passes: float, settings: Mapping[str, object], warnings: list[str]
) -> dict[str, object]:
    """The attributes that say how a result was made."""
    return {
        "passes": float(passes),
        "settings": settings,
        "warnings": list(warnings),
        "versions": dict(_versions()),
    }


@cache
def _versions() -> dict[str, str]:
    libraries = "numpy", "scipy", "pandas", "xarray", "dask", "numba"
    return {"bigpen": bigpen.__version__} | {
        name: import_module(name).__version__ for name in libraries
    }
