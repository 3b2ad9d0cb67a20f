"""The result of `regress` for several traits."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from urllib.parse import quote

import numpy as np
import pandas as pd
import xarray as xr

from bigpen.data.errors import counted
from bigpen.io.folders import Location, PathLike
from bigpen.io.remote import StorageOptions, using_storage
from bigpen.models.regression.result import Regression
from bigpen.models.results.accuracy import held_out_accuracy
from bigpen.report.page import Page, Table
from bigpen.report.regression import accuracy_plot, selected_plot

_SAFE = " ()+,="
_LONGEST_NAME = 255  # in bytes, on the usual file systems
_SHORTENED_BYTES = 120


class Traits(Mapping[str, Regression]):
    """Each trait's result by its name, as in a dictionary.

    Attributes
    ----------
    failed : dict
        Why each trait that is absent could not be fitted.
    passes : float
        Bytes that all traits together read from the matrix, over its size.

    Examples
    --------
    >>> import numpy as np, bigpen as bp
    >>> rng = np.random.default_rng(0)
    >>> X, noise = rng.standard_normal((100, 50)), rng.standard_normal(100)
    >>> fits = bp.regress(X, {"a": bp.Linear(2 * X[:, 1] + noise), "b": bp.Linear(X[:, 2] + noise)})
    >>> fits.table().family.to_dict()
    {'a': 'linear', 'b': 'linear'}
    >>> int(fits["b"].selected().index[0])
    2
    """

    def __init__(
        self, fits: Mapping[str, Regression], failed: dict[str, str], passes: float
    ) -> None:
        self._fits, self.failed, self.passes = fits, failed, float(passes)

    def __getitem__(self, name: str) -> Regression:
        if name in self.failed:
            raise KeyError(f"The trait {name!r} could not be fitted. {self.failed[name]}")
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def table(self) -> pd.DataFrame:
        """A row for each trait, at its best λ.

        ``accuracy`` is the R², AUC or C-index of the held-out samples, as ``measure`` says, and
        ``covariates_alone`` is the same without any feature.
        """
        rows = {name: _row(fit) for name, fit in self._fits.items()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("trait")

    def report(
        self, path: PathLike | Location, *, storage_options: StorageOptions | None = None
    ) -> None:
        """Write one HTML file that compares the traits.

        Parameters
        ----------
        path : str or path
            The file to write, or a URL.
        storage_options : dict, optional
            Settings for a URL, as for `bigpen.read`.
        """
        from bigpen.report.html import render_report

        with using_storage(storage_options):
            file = Location.of(path)
        page, first = self._page(), next(iter(self._fits.values())).dataset
        dataset = xr.Dataset.from_dataframe(page.tables["traits"].frame)
        file.write_whole(render_report(page, dataset.assign_attrs(first.attrs)).encode())

    def __repr__(self) -> str:
        failures = [f"{name}: not fitted. {reason}" for name, reason in self.failed.items()]
        table = self.table().dropna(axis=1, how="all").to_string(float_format="{:.4g}".format)
        return "\n".join([self._title(), table, *failures])

    def _repr_html_(self) -> str:
        from bigpen.report.html import render_summary

        return render_summary(self._page())

    def _title(self) -> str:
        return f"Regression of {counted(len(self), 'trait')}"

    def _page(self) -> Page:
        table, first = self.table(), next(iter(self._fits.values())).dataset
        summary = {
            "Features": f"{first.sizes['feature']:,}",
            "Reads": f"{self.passes:.1f} passes over the matrix for all traits together",
        }
        if self.failed:
            summary["Not fitted"] = ", ".join(self.failed)
        notes = [f"{name} could not be fitted. {reason}" for name, reason in self.failed.items()]
        plots = {"selected": selected_plot(len(self))}
        if table.accuracy.notna().any():
            plots = {"accuracy": accuracy_plot(len(self))} | plots
            if "nested_link" not in first:
                notes.append("The accuracies are a little optimistic, as the same samples chose λ.")
        return Page(self._title(), summary, notes, {"traits": Table("Traits", table)}, plots)


def folder_name(trait: str) -> str:
    """A name that any file system takes, and that no other trait and no file of ours gets."""
    name = quote(trait, safe=_SAFE).replace(".", "%2E")
    if len(name) <= _LONGEST_NAME:
        return name
    # No other name has an @ in it. Letters of any alphabet stay, so that a person can read it.
    start = re.sub(rf"[^\w{_SAFE}-]", "_", trait).encode()[:_SHORTENED_BYTES]
    digest = hashlib.sha256(trait.encode()).hexdigest()[:12]
    return f"{start.decode(errors='ignore')}@{digest}"


def _row(fit: Regression) -> dict[str, object]:
    data, position = fit.dataset, fit._position(None)
    accuracy = held_out_accuracy(data)
    return {
        "family": data.attrs["family"],
        "samples": data.sizes["sample"],
        "lambda": fit.lambda_at(),
        "selected": int(data.n_features[position]),
        "measure": accuracy.name if accuracy else None,
        "accuracy": accuracy.value if accuracy else np.nan,
        "covariates_alone": accuracy.of_covariates if accuracy else np.nan,
        "kkt": float(data.kkt.max()),
    }
