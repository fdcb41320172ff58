"""Changing a volume, and making one."""

from __future__ import annotations

import errno
import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import Literal

from . import _native
from ._disk import HostPath
from ._errors import encode
from ._path import Path, text_of

Name = str | bytes | PurePath | Path
Data = bytes | bytearray | memoryview


def _name(path: Name) -> bytes:
    return encode(text_of(path))


class Change:
    """The steps of one commit. Each is tried at once, and raises if it cannot be made."""

    def __init__(self, change: _native.Change) -> None:
        self._change = change

    def write(self, path: Name, data: Data) -> None:
        """Create a file, or replace the content of one, which keeps its mode and owner."""
        self._change.write(_name(path), bytes(memoryview(data)), None)

    def patch(self, path: Name, offset: int, data: Data) -> None:
        """Overwrite bytes of an existing file from an offset on, and keep the others."""
        self._change.write(_name(path), bytes(memoryview(data)), offset)

    def truncate(self, path: Name, size: int) -> None:
        """Cut a file, or extend it with zeros."""
        self._change.truncate(_name(path), size)

    def mkdir(self, path: Name, *, parents: bool = False) -> None:
        """Make a directory. With `parents`, make those above too, and accept one that exists."""
        self._change.mkdir(_name(path), parents)

    def remove(self, path: Name, *, recursive: bool = False) -> None:
        """Remove a file. With `recursive`, it may be a directory with all that is in it."""
        self._change.remove(_name(path), recursive)

    def rmdir(self, path: Name) -> None:
        """Remove an empty directory."""
        self._change.rmdir(_name(path))

    def rename(self, source: Name, target: Name) -> None:
        """Move a file or a directory, as `os.replace` does."""
        self._change.rename(_name(source), _name(target))

    def symlink(self, target: Name, path: Name) -> None:
        """Make a symbolic link at `path`."""
        self._change.link(_name(target), _name(path), True)

    def link(self, target: Name, path: Name) -> None:
        """Give a file the further name `path`."""
        self._change.link(_name(target), _name(path), False)

    def chmod(self, path: Name, mode: int) -> None:
        """Set the permissions."""
        self._change.chmod(_name(path), mode)

    def chown(self, path: Name, uid: int | None = None, gid: int | None = None) -> None:
        """Set the owner, the group or both."""
        self._change.chown(_name(path), uid, gid)

    def utime(self, path: Name, times: tuple[float, float]) -> None:
        """Set the times of access and of modification, in whole seconds."""
        self._change.utime(_name(path), int(times[0]), int(times[1]))


@contextmanager
def edit(
    image: HostPath,
    *,
    partition: int | None = None,
    offset: int | None = None,
    undo: HostPath | None = None,
    mmi: bool = False,
    sector_size: int | None = None,
) -> Iterator[Change]:
    """Change a QNX6 volume of a raw image in one commit, at the end of the `with` block.

    Until then the steps are kept in memory, and an exception leaves every byte as it was. A damaged
    volume, a container and an image that is open elsewhere are refused. `undo` names a new file for
    `qnx6 undo`.
    """
    if partition is not None and offset is not None:
        raise ValueError("give only one of partition and offset")
    if undo is not None and os.path.lexists(undo):
        raise FileExistsError(errno.EEXIST, "an undo file never replaces anything", os.fspath(undo))
    undo_path = None if undo is None else os.path.abspath(undo)
    path = os.path.abspath(image)
    try:
        change = _native.Change(path, partition, offset, mmi, sector_size, undo_path)
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        # A disk that nothing refers to any more, as after pandas has read it, still holds its lock.
        gc.collect()
        change = _native.Change(path, partition, offset, mmi, sector_size, undo_path)
    try:
        before = _identity(path)
        yield Change(change)
        if _identity(path) != before:
            raise OSError(errno.EBUSY, "another program has changed the image meanwhile", path)
    except BaseException:
        change.finish(commit=False)
        raise
    change.finish(commit=True)


def _identity(path: str) -> tuple[int, ...]:
    own = os.stat(path)
    return own.st_dev, own.st_ino, own.st_size, own.st_mtime_ns


def format(
    image: HostPath,
    size: int,
    *,
    block_size: int = 4096,
    inodes: int | None = None,
    byte_order: Literal["little", "big"] = "little",
    mmi: bool = False,
    label: str | bytes | None = None,
) -> None:
    """Make a new image of `size` bytes with an empty volume. It never replaces a file."""
    if byte_order not in ("little", "big"):
        raise ValueError("byte_order must be 'little' or 'big'")
    geometry = {
        "block_size": block_size,
        "inodes": inodes,
        "big_endian": byte_order == "big",
        "mmi": mmi,
        "label": None if label is None else encode(label),
    }
    _native.format(os.fspath(image), size, geometry)
