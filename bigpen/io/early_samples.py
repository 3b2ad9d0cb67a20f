"""Checking the outcome and the covariates before a matrix in text is parsed."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import xarray as xr

from bigpen.data.errors import InputError, held_back_warnings, unrecorded_warnings
from bigpen.data.matching import best_match
from bigpen.io.contents import Request
from bigpen.io.folders import Location
from bigpen.io.readers import delimited, mutations
from bigpen.io.readers.registry import format_of
from bigpen.io.readers.variant_lists import VariantList
from bigpen.io.text.layout import find_layout
from bigpen.io.text.lines import TextFile
from bigpen.io.text.long_tables import column_batches

# A smaller file is parsed in a moment.
_LARGE_BYTES = 2**22


@dataclass(frozen=True)
class EarlySamples:
    """The sample IDs of a file of text, which cost much less than its values."""

    file: TextFile
    known: list[str]  # all of them, or the first few
    column: tuple[str, int, int, int] | None  # of the rest: separator, first line, width, position
    request: Request

    @classmethod
    def of(cls, location: Location, request: Request) -> "EarlySamples | None":
        fs, path = location.fs, location.path
        if not fs.isfile(path) or (fs.size(path) or 0) < _LARGE_BYTES:
            return None
        found = format_of(location)
        with _silence(), suppress(InputError):  # the reader will say what is wrong
            if found is mutations.FORMAT:
                listed = VariantList.of(file := TextFile(location), request.samples)
                if sequenced := listed.sequenced():
                    return cls(file, sequenced, None, request)
                at = listed.columns["sample"]
                column = listed.head.separator, listed.first_line, listed.width, at
                return cls(file, next(_ids(file, column)), column, request)
            if found is delimited.FORMAT:
                layout = find_layout(file := TextFile(location), request)
                if not layout.samples_in_rows:
                    return cls(file, [layout.names[k] for k in layout.values], None, request)
                if layout.id_column is not None:
                    at = layout.id_column
                    column = layout.separator, layout.first_line, len(layout.names), at
                    return cls(file, next(_ids(file, column)), column, request)
        return None

    def check(
        self,
        labels_of: Callable[[list[str]], xr.DataArray],
        check: Callable[[xr.DataArray], None],
    ) -> None:
        """Raise what `check` raises for the labels of the file's samples.

        The table's own samples are tried first. Only if those fail is the file's column of IDs
        read, since a fault does not matter in a row that the matrix lacks.
        """
        table = self.request.samples
        assert table is not None
        with _silence():
            try:
                ids = list(dict.fromkeys(self.known))
                if self.column is not None:
                    listed = table.text(best_match(ids, table, "sample").column)
                    everyone = labels_of([name for name in dict.fromkeys(listed) if name])
                    if _passes(check, everyone):
                        return
                    found = (name for batch in _ids(self.file, self.column) for name in batch)
                    ids = list(dict.fromkeys(found))
                is_whole = self.column is not None and self.request.absent_samples == "zero"
                labels = everyone if is_whole else labels_of(ids)
            except InputError:
                return  # the reader will say what is wrong
            check(labels)


def _passes(check: Callable[[xr.DataArray], None], labels: xr.DataArray) -> bool:
    try:
        check(labels)
    except InputError:
        return False
    return True


def _ids(file: TextFile, column: tuple[str, int, int, int]) -> Iterator[list[str]]:
    separator, first_line, width, position = column
    for _, (cells,) in column_batches(
        file, separator, first_line, width, [position], is_quiet=True
    ):
        yield [name.strip() for name in cells.unique().to_pylist()]


@contextmanager
def _silence() -> Iterator[None]:
    """The reading itself will give the same warnings and the same log."""
    logger = logging.getLogger("bigpen")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with unrecorded_warnings(), held_back_warnings([]):
            yield
    finally:
        logger.disabled = was_disabled
