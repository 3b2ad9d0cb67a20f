"""Progress bars, shown only on long work and only where a person is watching."""

import sys
import warnings
from typing import Any

from bigpen.data.options import OPTIONS


def progress_bar(description: str, total: int | None, unit: str) -> Any:
    """A tqdm bar to use in a ``with`` block. It appears after a second of work."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a notebook without widgets gets the text bar
        from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=description,
        total=total,
        unit=unit,
        unit_scale=unit == "B",
        delay=1,
        leave=False,
        disable=not (OPTIONS.progress and watched),
    )
