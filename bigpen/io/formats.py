"""The formats of matrices. A new one is a module with two functions, and a line here."""

from collections.abc import Callable

from bigpen.data.errors import InputError
from bigpen.io.contents import Contents, Request
from bigpen.io.delimited import read_delimited
from bigpen.io.folders import Location
from bigpen.io.store import is_store, read_store

# (recognizes, reads), tried in order. Whatever none of them recognizes is read as text.
FORMATS: list[tuple[Callable[[Location], bool], Callable[[Location, Request], Contents]]] = [
    (is_store, read_store),
]


def read_contents(location: Location, request: Request) -> Contents:
    if not location.fs.exists(location.path):
        raise InputError(f"{location} does not exist.")
    read = next((read for recognizes, read in FORMATS if recognizes(location)), read_delimited)
    return read(location, request)
