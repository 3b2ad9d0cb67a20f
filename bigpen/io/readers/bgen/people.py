"""The people of a BGEN file: from a .sample file beside it, or else from the file itself."""

import re

import numpy as np
import pandas as pd

from bigpen.data.errors import InputError, counted, examples, warn
from bigpen.data.labels import Axis
from bigpen.data.text_values import typed
from bigpen.io.contents import Request
from bigpen.io.folders import Location
from bigpen.io.readers.plink_labels import people_axis
from bigpen.io.text.tables import read_table

# What programs write for people whom they know by their place alone.
_ANONYMOUS = re.compile(r"\(?(anonymous_)?sample_\d+\)?")


def read_people(location: Location, n: int, inside: list[str] | None, request: Request) -> Axis:
    """`inside` are the IDs that the BGEN file has."""
    is_anonymous = inside is None or all(map(_ANONYMOUS.fullmatch, inside))
    file = _sample_file(location, may_search=is_anonymous, may_guess=inside is None)
    if file is None and inside is not None:
        return Axis(n, pd.Index(inside, dtype=object))
    if file is None:
        if request.samples is not None and request.join == "id":
            raise InputError(
                f"{location} does not name its people. Put their file beside it, as "
                f"{_stem(location)}.sample, or give a table in their order with join='position' "
                "(--join position)."
            )
        return Axis(n)
    table = read_table(file, "sample")
    advice = "Use the .sample file that came with it."
    if len(table) != n:
        raise InputError(
            f"{file} lists {counted(len(table), 'sample')}, but {location} has {n:,}. {advice}"
        )
    cells = {name: np.array(table.text(name), object) for name in table.columns}
    names = list(cells)
    ids = {"IID": cells.pop(names[0])}
    if len(names) > 1 and names[1].upper() in ("ID_2", "IID"):
        ids = {"FID": ids["IID"], "IID": cells.pop(names[1])}
    if inside is not None and (not is_anonymous or set(inside) == set(ids["IID"])):
        rows = zip(inside, ids.get("FID", ids["IID"]), ids["IID"], strict=True)
        if others := [f"{iid} for {own}" for own, fid, iid in rows if not _is_same(own, fid, iid)]:
            raise InputError(
                f"{file} has other people than {location}, or another order: "
                f"{examples(others, 3)}. {advice}"
            )
    people = people_axis(ids, request.samples, file)
    cells.pop("missing", None)  # each person's share of missing calls
    for name, column in cells.items():
        if request.samples is None or name not in request.samples.columns:
            known = np.where(column == "0", "", column) if name.lower() == "sex" else column
            people.columns[name] = typed(known, ".", f"The column {name!r} of {file}")
    return people


def _is_same(own: str, family: str, person: str) -> bool:
    """PLINK joins the two IDs with a character of the user's choice."""
    is_joined = len(own) == len(family) + 1 + len(person)
    return own in (family, person) or (
        is_joined and own.startswith(family) and own.endswith(person)
    )


def _stem(location: Location) -> str:
    return location.path.rpartition("/")[2].removesuffix(".bgen")


def _sample_file(location: Location, may_search: bool, may_guess: bool) -> Location | None:
    """The one of the same name, one whose name starts alike, or the only one in the folder."""
    stem, folder = _stem(location), location.path.rpartition("/")[0]
    if location.fs.isfile(f"{folder}/{stem}.sample"):
        return location.beside(f"{stem}.sample")
    if not may_search:
        return None
    try:
        paths = location.fs.ls(folder or "/", detail=False)
    except OSError:  # a web server need not list its folders
        return None
    names = [path.rpartition("/")[2] for path in paths if path.endswith(".sample")]
    # As in c1_v3_s487395.sample beside c1_v3.bgen, and all.sample beside all.8bits.bgen.
    alike = [
        name
        for name in names
        if name.startswith((f"{stem}_", f"{stem}.")) or stem.startswith(name.removesuffix("sample"))
    ]
    if len(alike) == 1:
        return location.beside(alike[0])
    if len(names) != 1 or not may_guess:
        return None
    file = location.beside(names[0])
    warn(f"BGEN files without IDs are taken to have the people of {file}, in that order.")
    return file
