"""A folder in which the files of one run are replaced as a set, and all others stay.

A run writes its files to a hidden draft. They are then put in place in four steps:

1. The manifest lists the old files and the new ones, and says that the folder is unfinished.
2. The old files are taken away.
3. The new files are moved in.
4. The manifest lists the new files, and says that the folder is finished.

Wherever this is cut off, the folder has files of one run only, and its manifest names all of them.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path, PurePosixPath

from bigpen.data.errors import InputError
from bigpen.io.atomic import naming_errors, unfinished_folder
from bigpen.io.folders import Location, copy_store, remove_store

MANIFEST = "bigpen-manifest.json"
FORMAT_VERSION = 1
_DRAFT = ".partial-run-"
_STORE = ".zarr"


@dataclass(frozen=True)
class Manifest:
    """What a run wrote. A store counts as one file."""

    files: list[str]
    command: str = ""  # a digest, by which the same command is known again
    finished: bool = True

    @classmethod
    def of(cls, folder: Location) -> "Manifest | None":
        file = folder / MANIFEST
        if not file.exists():
            return None
        content = file.read()
        damaged = InputError(
            f"{file} is damaged, so it is not known which files an earlier run wrote. Delete it, "
            "or choose another --out."
        )
        try:
            fields = json.loads(content)
            is_newer = fields["version"] > FORMAT_VERSION
            manifest = cls(fields["files"], fields["command"], fields["finished"])
        except (ValueError, LookupError, TypeError) as error:
            raise damaged from error
        if is_newer:
            raise InputError(f"{file} is from a newer bigpen. Upgrade, or choose another --out.")
        if not isinstance(manifest.files, list) or not all(map(_is_inside, manifest.files)):
            raise damaged
        return manifest

    def as_json(self) -> bytes:
        return json.dumps({"version": FORMAT_VERSION, **asdict(self)}, indent=1).encode()


class Draft:
    """The files of a run, on a disk, before they are in their folder."""

    def __init__(self, target: Location, scratch: Path) -> None:
        self._target, self._scratch = target, scratch
        self._new, self._old = scratch / "new", scratch / "old"
        self._new.mkdir()
        self._old.mkdir()

    def file(self, name: str) -> Location:
        """Where to write a file. Messages show the place that it will have."""
        local = Location.of(self._new / name)
        return Location(local.fs, local.path, (self._target / name).name)

    def publish(self, manifest: Manifest, replaced: Collection[str]) -> None:
        """Put the files of the manifest in the place of the `replaced` ones."""
        names = manifest.files
        if not self._old.is_dir():
            raise InputError(f"Another run is writing to {self._target}. Give each its own --out.")
        both = Manifest(sorted({*names, *replaced}), manifest.command, finished=False)
        if self._target.is_local:
            self._take_other_drafts()
            self._rename_all(names, replaced, both, manifest)
        else:
            self._upload(names, replaced, both, manifest)

    def _rename_all(
        self, names: list[str], replaced: Collection[str], during: Manifest, after: Manifest
    ) -> None:
        """After an error or a signal, the earlier run is put back."""
        folder = Path(self._target.path)
        manifest, earlier = folder / MANIFEST, self._scratch / MANIFEST
        # A link stays, and what it points to is replaced.
        old = [(folder / name).resolve() for name in sorted({*replaced, *names})]
        moves = [(path, self._old / str(i)) for i, path in enumerate(old) if path.exists()]
        moves += [(self._new / name, (folder / name).resolve()) for name in names]
        if manifest.exists():
            shutil.copyfile(manifest, earlier)
        begun = []
        try:
            self._write_manifest(during)
            for source, destination in moves:
                destination.parent.mkdir(exist_ok=True)
                begun.append((source, destination))
                shutil.move(source, destination)
            self._remove_empty_folders(during)
            self._write_manifest(after)
        except BaseException:
            self._write_manifest(during)
            for source, destination in reversed(begun):
                if not source.exists():
                    source.parent.mkdir(exist_ok=True)
                    shutil.move(destination, source)
            self._remove_empty_folders(during)
            if earlier.exists():
                earlier.replace(manifest)
            else:
                manifest.unlink()
            raise

    def _remove_empty_folders(self, manifest: Manifest) -> None:
        for name in {name.rpartition("/")[0] for name in manifest.files} - {""}:
            with suppress(OSError):  # it has files, and stays
                Path(self._target.path, name).rmdir()

    def _take_other_drafts(self) -> None:
        """Those of killed runs. One rename takes each away, so a run that still lives notices."""
        for other in self._scratch.parent.glob(f"{_DRAFT}*"):
            if other != self._scratch:
                with suppress(OSError):
                    other.rename(self._scratch / other.name)

    def _write_manifest(self, manifest: Manifest) -> None:
        file = self._scratch / "manifest"
        file.write_bytes(manifest.as_json())
        file.replace(Path(self._target.path) / MANIFEST)

    def _upload(
        self, names: list[str], replaced: Collection[str], during: Manifest, after: Manifest
    ) -> None:
        folder = self._target
        (folder / MANIFEST).write(during.as_json())
        for name in sorted({*replaced, *names}):
            if name.endswith(_STORE):
                remove_store(folder / name)
            else:
                (folder / name).remove()
        for name in names:
            if name.endswith(_STORE):
                copy_store(self.file(name), folder / name)
            else:
                (folder / name).write(self.file(name).read())
        (folder / MANIFEST).write(after.as_json())


@contextmanager
def draft_of(folder: Location) -> Iterator[Draft]:
    """On a disk the draft is inside the folder, so that its files move by being renamed."""
    parent = Path(folder.path if folder.is_local else tempfile.gettempdir())
    with naming_errors(folder):
        parent.mkdir(parents=True, exist_ok=True)
        with unfinished_folder(parent, _DRAFT) as scratch:
            yield Draft(folder, scratch)


def check_writable(folder: Location, subfolders: Collection[str]) -> None:
    """Try out now what would else fail after the fit."""
    if not folder.is_local:
        (probe := folder / f"{_DRAFT}probe").write(b"")
        with suppress(PermissionError):  # a new folder can be filled without deleting
            probe.remove()
        return
    with draft_of(folder) as draft:
        for name in subfolders:
            place = Path(folder.path) / name
            if place.exists() and not (place.is_dir() and os.access(place, os.W_OK | os.X_OK)):
                raise InputError(
                    f"{folder / name} is not a folder that can be written. Move it, or choose "
                    "another --out."
                )
            try:
                Path(draft.file(name).path).mkdir()
            except OSError as error:
                cause = error.strerror
                if isinstance(error, FileExistsError):
                    cause = "this disk takes it for the name of another trait"
                raise InputError(
                    f"Cannot make the folder {folder / name} ({cause}). Rename that column."
                ) from error


def _is_inside(name: object) -> bool:
    """Whether a manifest's entry can be a run's: a file in the folder, or in one below it."""
    if not isinstance(name, str) or "\\" in name or ":" in name:
        return False
    path = PurePosixPath(name)
    is_plain = not path.is_absolute() and ".." not in path.parts and len(path.parts) in (1, 2)
    return is_plain and bool(path.suffix)
