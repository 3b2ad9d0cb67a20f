"""Which files a result has in ``--out``, and which of those that are there it may replace."""

import csv
import io
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, cast

from bigpen.data.errors import InputError, warn
from bigpen.io.folders import Location, check_target
from bigpen.io.output_folder import MANIFEST, Manifest, check_writable, draft_of
from bigpen.io.text.csv_output import write_csv
from bigpen.models.regression.traits_result import Traits, folder_name
from bigpen.models.results.base import KIND, TABLE_NAMES, Result, load
from bigpen.models.results.score_file import has_score

if TYPE_CHECKING:
    from bigpen.models.regression.result import Regression

FIT, REPORT, SCORE, TRAITS = "fit.zarr", "report.html", "score.txt", "traits.csv"
_NAMES = FIT, REPORT, SCORE, TRAITS, *(f"{table}.csv" for table in TABLE_NAMES)
_TRAITS_HEADER = b"trait,family,samples,lambda,"
# A file gets this before its name if an input of the command has that name.
_ASIDE = "bigpen-"

Writer = Callable[[Location], object]


@dataclass
class ResultsFolder:
    """``--out``, and what the command says of it."""

    location: Location
    overwrite: bool
    traits: Collection[str] = ()  # if there are several, and so each has a folder
    command: str = ""  # a digest of its options
    resumes: bool = False  # its checkpoint has something saved
    inputs: Collection[Path] = ()  # the files that it reads, resolved
    build: str | None = None  # for the header of a score file
    score_name: str | None = None

    def prepare(self) -> None:
        """Refuse, before the long work, whatever would keep the result from being written."""
        check_writable(self.location, self._subfolders())
        self._replaced()

    def write(self, result: Result | Traits) -> list[str]:
        """Replace the earlier run. Returns the names of the new files."""
        written, failure = [], None
        with draft_of(self.location) as draft:
            for name, writer in _files_of(result, self.build, self.score_name):
                name = self._beside_inputs(name)
                try:
                    writer(draft.file(name))
                    written.append(name)
                except Exception as error:
                    if isinstance(error, OSError) or name.endswith(FIT):
                        raise
                    failure = failure or error  # which must not cost the fit
            manifest = Manifest(written, self.command, finished=failure is None)
            draft.publish(manifest, self._replaced())
        if failure is not None:
            raise failure
        return written

    def _replaced(self) -> list[str]:
        """The files of earlier runs. It is an error if the command may not replace them."""
        folder, manifest = self.location, Manifest.of(self.location)
        own = manifest.files if manifest else []
        is_same = manifest is not None and bool(self.command) and manifest.command == self.command
        goes_on = manifest is not None and is_same and (self.resumes or not manifest.finished)
        prefixes = ["", *(f"{name}/" for name in self._subfolders())]
        names = [
            prefix + name for prefix in prefixes for name in _names_in(folder / prefix.rstrip("/"))
        ]
        for name in names:
            if name not in own and self._is_input(name):
                continue
            may_replace = self.overwrite or (goes_on and name in own)
            if name.endswith(FIT):
                check_target(folder / name, KIND, may_replace)
            elif not may_replace:
                raise self._exists(name)
            elif folder.fs.isdir((folder / name).path):
                raise InputError(f"{folder / name} is a folder. Move it, or choose another --out.")
        earlier = _written_in(folder)
        # A folder that has a manifest of its own is another run's.
        inner = {name.rpartition("/")[0] for name in earlier} - {"", *self._subfolders()}
        taken = {name for name in inner if (folder / name / MANIFEST).exists()}
        earlier = [name for name in earlier if name.rpartition("/")[0] not in taken]
        for name in self._subfolders():
            if files := _written_in(folder / name):
                earlier += [f"{name}/{file}" for file in [*files, MANIFEST]]
        earlier = [name for name in dict.fromkeys(earlier) if not self._is_input(name)]
        for name in filter(lambda name: (folder / name).exists(), earlier):
            if not (self.overwrite or goes_on):
                raise self._exists(name)
            if name.endswith(FIT):
                check_target(folder / name, KIND, overwrite=True)
        return earlier

    def _exists(self, name: str) -> InputError:
        file = self.location / name
        return InputError(f"{file} exists already. Choose another --out, or --overwrite.")

    def _subfolders(self) -> list[str]:
        return list(map(folder_name, self.traits))

    def _is_input(self, name: str) -> bool:
        return self.location.is_local and Path(self.location.path, name).resolve() in self.inputs

    def _beside_inputs(self, name: str) -> str:
        if not self._is_input(name):
            return name
        folder, slash, file = name.rpartition("/")
        other = self._beside_inputs(f"{folder}{slash}{_ASIDE}{file}")
        warn(f"{self.location / name} is an input, so the result of that name is in {other}.")
        return other


def _files_of(
    result: Result | Traits, build: str | None = None, score_name: str | None = None
) -> Iterator[tuple[str, Writer]]:
    if isinstance(result, Mapping):
        for trait, fit in result.items():
            for name, writer in _files_of(fit, build, score_name and f"{score_name}_{trait}"):
                yield f"{folder_name(trait)}/{name}", writer
        yield TRAITS, partial(write_csv, result.table())
    else:
        yield FIT, result.save
        for name, table in result._tables().items():
            yield f"{name}.csv", partial(write_csv, table.frame)
        if has_score(result.dataset):
            yield (
                SCORE,
                partial(cast("Regression", result).write_score, build=build, name=score_name),
            )
    yield REPORT, result.report


def _names_in(folder: Location) -> list[str]:
    """Those of its files that have the name of a result's file."""
    if not folder.fs.isdir(folder.path):
        return []
    found = {
        path.rstrip("/").rpartition("/")[2] for path in folder.fs.ls(folder.path, detail=False)
    }
    return [name for name in _NAMES if name in found]


def _written_in(folder: Location) -> list[str]:
    """The files of earlier runs. Before there were manifests, only the results told which."""
    if manifest := Manifest.of(folder):
        return list(manifest.files)
    names, found = [], _names_in(folder)
    if FIT in found:
        try:
            names += [name for name, _ in _files_of(load(folder / FIT), None, None)]
        except InputError:  # a damaged result may be replaced too
            names += [FIT]
    if TRAITS in found and (folder / TRAITS).read(0, len(_TRAITS_HEADER)) == _TRAITS_HEADER:
        names += [TRAITS, REPORT]
        text = (folder / TRAITS).read().decode(errors="replace")
        for trait, *_ in filter(None, list(csv.reader(io.StringIO(text, newline="")))[1:]):
            # The table has an apostrophe before a name that looks like a formula.
            for name in {folder_name(trait), folder_name(trait.removeprefix("'"))} - {""}:
                names += [f"{name}/{file}" for file in _written_in(folder / name)]
    return names
