"""One filesystem of a disk."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, BinaryIO, Literal, cast

from . import _io, _jobs, _native
from ._errors import DamageError, decode, describe, encode
from ._jobs import Progress
from ._path import Path, text_of
from ._results import CheckReport, Extraction, Problem, Salvage, Stat, ranges

if TYPE_CHECKING:
    from ._disk import Disk


class Volume:
    """One snapshot of a filesystem.

    `name` is the folder that the command gives it, such as `p5`. `kind` is `qnx6`, `ifs` or `qnx4`.
    `offset` and `size` count bytes of the disk inside any container.
    """

    def __init__(
        self, disk: Disk, image: _native.Disk, index: int, prefix: str, previous: bool
    ) -> None:
        name, self.kind, self.offset, self.size, self.partition = image.regions()[index]
        self.name = prefix + name
        self.snapshot = "previous" if previous else "active"
        self._disk, self._image, self._index, self._prefix = disk, image, index, prefix
        self._files = image.files(index, previous)
        disk._handles.append(self._files)
        for warning in self._files.warnings():
            self._warn(warning)

    def __repr__(self) -> str:
        return f"<qnx6.Volume {self.name!r}: {self.kind} at {self.offset}, {self.snapshot}>"

    def _warn(self, error: OSError) -> None:
        self._disk._warn(f"{self.name}: {describe(error)}")

    def _adopt(self, file: _native.File, name: str) -> _native.File:
        """Have a file closed with the disk, and warn of any doubt about its content."""
        self._disk._open_files.add(file)
        if doubt := file.doubt():
            doubt.filename = name
            self._warn(doubt)
        return file

    @property
    def root(self) -> Path:
        """The root directory."""
        return Path(self, "/")

    def previous(self) -> Volume:
        """The volume as it was before its last commit."""
        return Volume(self._disk, self._image, self._index, self._prefix, previous=True)

    def check(self, *, progress: Progress | None = None) -> CheckReport:
        """Check a QNX6 volume, as `qnx6 fsck -n` does."""
        events = _jobs.collect(self._files.check(), progress)
        problems = [
            Problem(code, detail, None if path is None else decode(path), inode, block)
            for code, detail, path, inode, block in events["item"]
        ]
        return CheckReport(problems, dict(events["done"][0]))

    def recover(self, *, progress: Progress | None = None) -> list[Recovered]:
        """Find deleted files and older versions. Damage that may hide some is a warning."""
        events = _jobs.collect(self._files.recover(), progress)
        self._disk._open_files.update(item["file"] for item in events["item"] if item["file"])
        for error in events["damage"]:
            self._warn(error)
        return [_recovered(self, fields) for fields in events["item"]]

    def extract(
        self,
        destination: str | os.PathLike[str],
        paths: Iterable[str | bytes | Path] | None = None,
        *,
        overwrite: bool = False,
        salvage: bool = False,
        progress: Progress | None = None,
    ) -> Extraction:
        """Copy everything, or some paths, into a folder. See `Disk.extract`."""
        if isinstance(paths, str | bytes | Path):
            paths = [paths]
        given = list(paths or ())
        if any(isinstance(path, Path) and path.volume is not self for path in given):
            raise ValueError("a path belongs to another volume or snapshot")
        names = [encode(text_of(path)) for path in given]
        if paths is not None and not names:
            return Extraction([], [], [])
        return self._disk._extract([(self, None)], names, destination, overwrite, salvage, progress)


@dataclass(frozen=True)
class Recovered:
    """A deleted file or an older version.

    The verdict `free` means that no other file has its blocks now, not that none had them meanwhile.
    `lost` ranges cannot be read, and `contested` ones may hold another file's bytes.
    """

    name: str
    path: str | None
    source: str
    verdict: Literal["free", "contested", "reused", "unreadable"]
    deleted: bool
    name_confirmed: bool
    size: int
    deleted_time: int | None
    sha256: str | None
    stat: Stat | None
    lost: list[range]
    contested: list[range]
    _file: _native.File | None = field(repr=False, compare=False)
    _volume: Volume = field(repr=False, compare=False)

    def _content(self) -> _native.File:
        if self._file is None:
            raise DamageError(errno.EIO, "it has no content that can be read", self.name)
        if self.contested:
            self._volume._warn(OSError(0, "another old file claims part of it", self.name))
        return self._volume._adopt(self._file.reopen(), self.name)

    def open(self) -> BinaryIO:
        """Open the content. Reading a lost range raises `DamageError`."""
        raw = _io.RawFile(self._content(), self.name)
        return cast(BinaryIO, _io.wrap(raw, "rb", -1, None, None, None))

    def read_bytes(self) -> bytes:
        """The whole content. If any is lost, that raises `DamageError`."""
        with self.open() as file:
            return file.read()

    def salvage(self) -> Salvage:
        """The whole content with zeros for what is lost, and those ranges."""
        data, lost = self._content().salvage()
        return Salvage(data, ranges(lost))


def _recovered(volume: Volume, fields: dict[str, Any]) -> Recovered:
    converters = {
        "name": decode,
        "path": decode,
        "sha256": bytes.hex,
        "stat": Stat._make,
        "lost": ranges,
        "contested": ranges,
    }
    for key, convert in converters.items():
        if fields[key] is not None:
            fields[key] = convert(fields[key])  # type: ignore[operator]
    file = fields.pop("file")
    return Recovered(**fields, _file=file, _volume=volume)
