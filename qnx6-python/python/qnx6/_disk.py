"""An image, and all that it holds."""

from __future__ import annotations

import builtins
import errno
import io
import os
import weakref
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import IO, TYPE_CHECKING, Any, Literal

from . import _jobs, _native
from ._errors import DamageError, decode, describe, warn
from ._jobs import Progress
from ._results import Extracted, Extraction, Hit, Place, ranges
from ._volume import Volume

if TYPE_CHECKING:
    from typing_extensions import Self

HostPath = str | os.PathLike[str]

# `Disk.warnings` has them all.
_MOST_PYTHON_WARNINGS = 100


class Disk:
    """An image that is open for reading. Use `qnx6.open` to get one.

    `volumes` are its filesystems. `warnings` say why a result may be incomplete or old, and grow as
    damage is met. `notes` are remarks that mean no damage. `case` has what an E01 records of its
    acquisition.
    """

    def __init__(self, images: list[_native.Disk], path: str | None, is_chosen: bool) -> None:
        self.volumes: list[Volume] = []
        self.warnings: list[str] = []
        self.notes: list[str] = []
        _, self.size, self.containers, case = images[0].describe()
        self.case = dict(case)
        self._images, self._path, self._is_chosen = images, path, is_chosen
        self._handles: list[_native.Disk | _native.Files | _native.Locator] = [*images]
        self._open_files: weakref.WeakSet[_native.File] = weakref.WeakSet()
        self._locators: dict[_native.Disk, tuple[_native.Locator, list[str]]] = {}
        self._warned: set[str] = set()
        self._unopened: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of the image. Its paths and files then raise `ValueError`."""
        for handle in (*self._open_files, *self._handles):
            handle.close()

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self.warnings.append(message)
            if len(self.warnings) <= _MOST_PYTHON_WARNINGS:
                warn(message)

    def _prefix(self, image: _native.Disk) -> str:
        return f"{image.describe()[0]}/" if len(self._images) > 1 else ""

    def _open_volumes(self, previous: bool) -> None:
        """One that cannot be opened is a warning, unless there is no other."""
        failures = []
        for image in self._images:
            for index, (name, *_) in enumerate(image.regions()):
                try:
                    self.volumes.append(Volume(self, image, index, self._prefix(image), previous))
                except OSError as error:
                    failures.append((self._prefix(image) + name, error))
        for name, failure in failures:
            if not self.volumes:
                raise failure
            self._unopened.append(f"{name}: {describe(failure)}")
            self._warn(self._unopened[-1])

    def _locator(
        self, image: _native.Disk, progress: Progress | None
    ) -> tuple[_native.Locator, list[str]]:
        """The owners of an image's bytes, and the names of the volumes among them."""
        if image not in self._locators:
            events = _jobs.collect(image.locator(), progress, wait=False)
            locator, indexes = events["done"][0]
            self._handles.append(locator)
            names = [self._prefix(image) + image.regions()[index][0] for index in indexes]
            self._locators[image] = locator, names
            for error in events["damage"]:
                self._warn(describe(error))
        return self._locators[image]

    def locate(self, offset: int) -> Place:
        """Say whose the byte at an offset of the image is. The first call reads all metadata."""
        if len(self._images) > 1:
            raise ValueError("it has several images; open it with member=")
        if offset not in self._range(self._images[0]):
            raise ValueError(f"offset {offset} is not in {self._range(self._images[0])}")
        locator, names = self._locator(self._images[0], None)
        return Place(*_place(locator.locate(offset), names))

    def _range(self, image: _native.Disk) -> range:
        if not self._is_chosen:
            return range(image.describe()[1])
        return range(self.volumes[0].offset, self.volumes[0].offset + self.volumes[0].size)

    def grep(
        self,
        patterns: str | bytes | Iterable[str | bytes],
        *,
        fixed: bool = False,
        ignore_case: bool = False,
        progress: Progress | None = None,
    ) -> Iterator[Hit]:
        """Search the whole disk, or the chosen volume, in UTF-8 and both orders of UTF-16.

        Hits come as they are found. A range that cannot be searched is a warning.
        """
        given = [patterns] if isinstance(patterns, str | bytes) else list(patterns)
        for image in self._images:
            (locator, names), scope = self._locator(image, progress), self._range(image)
            encoded = [own.encode() if isinstance(own, str) else own for own in given]
            job = locator.search(encoded, fixed, ignore_case, (scope.start, scope.stop))
            with closing(_jobs.follow(job, progress)) as events:
                for kind, value in events:
                    if kind == "item":
                        place, (index, *fields) = value
                        yield Hit(*[*_place(place, names), given[index], *fields])
                    elif kind == "damage":
                        self._warn(describe(value))

    def extract(
        self,
        destination: HostPath,
        *,
        overwrite: bool = False,
        salvage: bool = False,
        progress: Progress | None = None,
    ) -> Extraction:
        """Copy every volume into a folder, each under its name if there are several.

        A damaged range is written as zeros. When all else is written, that raises `DamageError`; with
        `salvage` it is only listed in the result and the warnings.
        """
        has_several = len(self.volumes) > 1 or bool(self._unopened)
        volumes = [(own, own.name if has_several else None) for own in self.volumes]
        return self._extract(volumes, [], destination, overwrite, salvage, progress)

    def _extract(
        self,
        volumes: list[tuple[Volume, str | None]],
        paths: list[bytes],
        destination: HostPath,
        overwrite: bool,
        salvage: bool,
        progress: Progress | None,
    ) -> Extraction:
        sources = [(volume._files, folder) for volume, folder in volumes]
        job = _native.extract(sources, paths, os.fspath(destination), overwrite, self._path)
        events = _jobs.collect(job, progress)
        damage = [describe(error) for error in events["damage"]]
        if any(folder for _, folder in volumes):
            damage += self._unopened
        if damage and not salvage:
            self.warnings += damage
            advice = "all else was extracted, and salvage=True accepts that"
            raise DamageError(errno.EIO, f"{damage[0]} (the first of {len(damage)}); {advice}")
        for message in damage:
            self._warn(message)
        entries = [
            Extracted(decode(path), decode(output) or None, digest and digest.hex(), ranges(lost))
            for path, output, digest, lost in events["item"]
        ]
        return Extraction(entries, damage, [describe(note) for note in events["note"]])


def _place(fields: tuple[Any, ...], names: list[str]) -> list[Any]:
    offset, state, index, path, *rest = fields
    volume = None if index is None else names[index]
    return [offset, state, volume, None if path is None else decode(path), *rest]


def open(
    source: HostPath | bytes | IO[bytes],
    *,
    partition: int | None = None,
    offset: int | None = None,
    deep: bool = False,
    snapshot: Literal["active", "previous"] = "active",
    bad_map: HostPath | None = None,
    member: str | None = None,
    parents: Iterable[HostPath] = (),
    mmi: bool = False,
    sector_size: int | None = None,
    progress: Progress | None = None,
) -> Disk:
    """Open a disk, a volume, a container or an archive for reading.

    `source` is a path, or a binary file object that can seek, which must stay open as long as the
    disk. The keywords are the command's flags of the same names; `bad_map` is a ddrescue map.
    """
    if snapshot not in ("active", "previous"):
        raise ValueError("snapshot must be 'active' or 'previous'")
    if (partition is not None) + (offset is not None) + deep > 1:
        raise ValueError("give only one of partition, offset and deep")
    path = os.fsdecode(source) if isinstance(source, str | bytes | os.PathLike) else None
    is_binary_file = hasattr(source, "seek") and not isinstance(source, io.TextIOBase)
    if path is None and not is_binary_file:
        raise TypeError("source must be a path, or a binary file object that can seek")
    choices: dict[str, object] = {
        "partition": partition,
        "offset": offset,
        "deep": deep,
        "mmi": mmi,
        "sector_size": sector_size,
        "member": member,
        "parents": list(parents),
        "bad_map": None,
    }
    if bad_map is not None:
        with builtins.open(bad_map, "rb") as file:
            choices["bad_map"] = file.read()
    events = _jobs.collect(
        _native.open(source if path is None else path, choices), progress, wait=False
    )
    name = path or getattr(source, "name", None)
    protected = os.path.abspath(name) if isinstance(name, str) else None
    disk = Disk(events["item"], protected, partition is not None or offset is not None)
    try:
        disk.notes += events["note"]
        for error in events["damage"]:
            disk._warn(describe(error))
        disk._open_volumes(snapshot == "previous")
    except BaseException:
        disk.close()
        raise
    return disk
