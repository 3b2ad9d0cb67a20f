"""Whether a delimited matrix has its samples in rows or in columns."""

import re
import warnings

from bigpen.data.errors import InputError, examples, warn
from bigpen.data.matching import matches
from bigpen.data.sample_table import Table
from bigpen.io.contents import Request
from bigpen.io.text.dialect import read_head, split
from bigpen.io.text.lines import MAX_ID_LENGTH, TextFile

# Columns of numbers that describe features, and are never samples.
ANNOTATION = re.compile(
    r"(gene|transcript|effective)?.?length|sum|total|chr(om(osome)?)?|strand|(gene|locus).?id"
    r"|entrez.*|(start|end|stop|center)(.?pos(ition)?)?|pos(ition)?|description|gc.?content",
    re.IGNORECASE,
)
# Columns that describe samples, and are never samples themselves.
CLINICAL = re.compile(
    r"(os|dfs|pfs|rfs|surv(ival)?)?.?(time|event)|age|sex|gender|outcome|response|phenotype"
    r"|vital.?status|os.?(months|status)|days.to.(death|last.follow.?up)",
    re.IGNORECASE,
)
SAMPLE_ID = re.compile(r"[fi]?id|(sample|patient|subject).?id", re.IGNORECASE)


def orient(
    file: TextFile,
    separator: str,
    names: list[str],
    body: list[list[str]],
    labels: set[int],
    request: Request,
) -> tuple[bool, int | None, set[int]]:
    """Whether samples are in rows, the column of their IDs, and the columns that are samples.

    `body` is the first rows of the file, and `labels` the columns that hold no values.
    """
    table, orientation = request.samples, request.orientation
    if table is not None and request.join == "id":
        if found := by_ids(names, body, labels, table, orientation, file.name):
            return found
        if orientation == "auto" and (any(names) or labels):
            # The table may have only samples from further down the file.
            ids = [split(line[: 2 * MAX_ID_LENGTH], separator)[:1] for line in file.lines()]
            if 0 in labels and matches([row[0] for row in ids if row], table, respell=True):
                return True, 0, set()
            raise InputError(
                f"No column of {table.name} has the IDs of {file.name}, whose last columns are "
                f"{examples(names[-3:])} and whose rows start with "
                f"{examples((row[0] for row in body), 3)}. The table's first row is "
                f"{examples(table.text(column)[0] for column in table.columns)}. Make the IDs "
                "agree, or if the rows are in the same order, pass join='position'."
            )
    elif orientation == "auto":
        if (in_rows := by_features(names, body, labels, request.features)) is not None:
            return in_rows, None, set()
        if table is None and has_clinical_columns(names, file.name):
            return True, None, set()
        count = sum(not ANNOTATION.fullmatch(n) for i, n in enumerate(names) if i not in labels)
        if table is not None and count != len(table):
            return True, None, set()
        if table is None or _rows_may_be(file, count, has_header=any(names)):
            warn_of_default(file.name)
    return orientation == "samples-in-rows", None, set()


def by_features(
    names: list[str], body: list[list[str]], labels: set[int], table: Table | None
) -> bool | None:
    """Whether samples are in rows, if only one side has the IDs of a table of features."""
    if table is None:
        return None
    across = bool(matches([n for i, n in enumerate(names) if i not in labels], table, False))
    down = any(matches([row[i] for row in body], table, False) for i in sorted(labels)[:1])
    return None if across == down else across


def has_clinical_columns(names: list[str], source: str) -> bool:
    if clinical := list(filter(CLINICAL.fullmatch, names[1:])):
        warn(
            f"{source} was read with samples in rows, since it has the columns "
            f"{examples(clinical)}. Naming the orientation= silences this."
        )
    return bool(clinical)


def warn_of_default(source: str) -> None:
    warn(
        f"{source} was read with features in rows and samples in columns. If it is the "
        "other way round, pass orientation='samples-in-rows'. Naming either silences this."
    )


def orientation_by_features(file: TextFile, features: set[str]) -> str:
    """The side that has more of some known feature IDs, or ``"auto"`` if neither has."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # reading the matrix gives the same ones
        head = read_head(file)
    across = len(features.intersection(head.rows[0]))
    down = len(features.intersection(row[0] for row in head.rows[1:]))
    if across == down:
        return "auto"
    return "samples-in-rows" if across > down else "features-in-rows"


def by_ids(
    names: list[str],
    body: list[list[str]],
    labels: set[int],
    table: Table,
    orientation: str,
    source: str,
) -> tuple[bool, int | None, set[int]] | None:
    for respell in (False, True):
        down, id_column, matched = 0.0, None, set()
        for column in sorted(labels)[:20] if orientation != "features-in-rows" else ():
            found = matches([row[column] for row in body], table, respell)
            if found and found[0].count / len(body) > down:
                down, id_column = found[0].count / len(body), column
        if orientation != "samples-in-rows":
            columns = [i for i in range(len(names)) if i or i not in labels]
            for match in matches([names[i] for i in columns], table, respell)[:1]:
                matched = {i for i, row in zip(columns, match.rows, strict=True) if row >= 0}
        across = len(matched) / max(1, len(names) - len(labels))
        if min(across, down) > 0.5:
            raise InputError(
                f"{table.name} has the IDs of both the rows and the columns of {source}. Pass "
                "orientation='features-in-rows' or 'samples-in-rows'."
            )
        if max(across, down) > 0.5 or (respell and (across or down)):
            return (True, id_column, set()) if down > across else (False, None, matched)
    return None


def _rows_may_be(file: TextFile, count: int, has_header: bool) -> bool:
    """Whether the matrix is square, so that counting cannot tell its sides apart."""
    rows = -int(has_header)
    for line in file.lines():
        rows += bool(line.strip()) and line[0] not in "#!"
        if rows > count:
            return False
    return rows == count
