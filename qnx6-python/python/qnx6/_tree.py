"""Walks and searches a tree of paths.

Damage does not end a walk, but it is never silent: it is raised after all that can be read.
"""

from __future__ import annotations

import errno
import fnmatch
import re
import stat
import sys
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import TYPE_CHECKING

from ._errors import DamageError

if TYPE_CHECKING:
    from ._path import Path

OnError = Callable[[OSError], object]

ABSENT = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)

# A hostile image could otherwise make paths that fill the memory.
_LONGEST_PATH = 32 << 10
# As in the command, all paths of a walk may have this much more than twice the volume's size.
_SPARE_PATH_BYTES = 16 << 20
_ENTRY_BYTES = 32


class Search:
    """One walk, and the damage that it has met."""

    def __init__(self, on_error: OnError | None = None, case_sensitive: bool | None = None) -> None:
        self._on_error = on_error
        self._first_error: OSError | None = None
        self._path_bytes = 0
        self._flags = re.IGNORECASE if case_sensitive is False else 0

    def report(self, error: OSError) -> None:
        """Hand an error to the caller now, or keep it for the end."""
        if self._on_error is not None:
            self._on_error(error)
        elif error.errno not in ABSENT and self._first_error is None:
            self._first_error = error

    def finish(self) -> None:
        """Raise the first damage that nobody has been told of."""
        if self._first_error is not None:
            raise self._first_error

    def children(self, folder: Path) -> list[Path] | None:
        """The entries that can be read, or None if the folder cannot be listed."""
        try:
            if len(str(folder)) > _LONGEST_PATH:
                raise DamageError(errno.EIO, "its path is too long to enter", str(folder))
            if self._path_bytes > 2 * folder.volume.size + _SPARE_PATH_BYTES:
                raise DamageError(errno.EIO, "there are more paths than can be true", str(folder))
            children, damage = folder._children()
            self._path_bytes += len(children) * (len(str(folder)) + _ENTRY_BYTES)
        except OSError as error:
            self.report(error)
            return None
        for fault in damage:
            self.report(fault)
        return children

    def is_new(self, folder: Path, seen: set[int]) -> bool:
        """Whether a directory was not entered before. Only damage gives one two names."""
        if folder._inode in seen:
            self.report(DamageError(errno.EIO, "the directory has a second name", str(folder)))
            return False
        seen.add(folder._inode)
        return True

    def descend(self, top: Path) -> Iterator[tuple[Path, list[Path]]]:
        """Each directory from `top` down with its entries. Links are not followed."""
        stack, seen = [top], {top._inode}
        while stack:
            folder = stack.pop()
            children = self.children(folder)
            if children is not None:
                yield folder, children
                below = (child for child in reversed(children) if stat.S_ISDIR(child._mode))
                stack += [child for child in below if self.is_new(child, seen)]

    def select(self, folder: Path, names: list[str]) -> Iterator[Path]:
        """The paths below a folder that match a pattern's names. An empty name means a directory."""
        name, rest = names[0], names[1:]
        if name != "**":
            yield from self._select_in(folder, None, name, rest)
            return
        for below, children in self.descend(folder):
            if rest:
                yield from self._select_in(below, children, rest[0], rest[1:])
            else:
                yield below
                if sys.version_info >= (3, 13):
                    yield from (child for child in children if not stat.S_ISDIR(child._mode))

    def _select_in(
        self, folder: Path, children: list[Path] | None, name: str, rest: list[str]
    ) -> Iterator[Path]:
        if name in ("", ".."):
            found = [folder / name]
        else:
            found = (self.children(folder) or []) if children is None else children
            if name != "*":
                matches = _matcher(name, self._flags)
                found = [child for child in found if matches(child.name)]
        if not rest:
            yield from found
            return
        for child in found:
            if self.is_dir(child):
                yield from self.select(child, rest)

    def is_dir(self, path: Path) -> bool:
        """As `Path.is_dir`, where damage does not end the walk."""
        try:
            return path.is_dir()
        except OSError as error:
            self.report(error)
            return False


@lru_cache(maxsize=256)
def _matcher(pattern: str, flags: int) -> Callable[[str], object]:
    return re.compile(fnmatch.translate(pattern), flags).match


def glob(top: Path, pattern: str, search: Search) -> Iterator[Path]:
    """As `pathlib.Path.glob`."""
    if pattern.startswith("/"):
        raise NotImplementedError("Non-relative patterns are unsupported")
    names: list[str] = []
    for name in pattern.split("/"):
        if name not in ("", ".") and (name != "**" or names[-1:] != ["**"]):
            names.append(name)
    if not names:
        raise ValueError(f"Unacceptable pattern: {pattern!r}")
    found = search.select(top, names + [""] * pattern.endswith("/"))
    yield from dict.fromkeys(found) if names.count("**") > 1 else found
    search.finish()


def walk(
    top: Path, top_down: bool, follow_symlinks: bool, search: Search
) -> Iterator[tuple[Path, list[str], list[str]]]:
    """As `pathlib.Path.walk`."""
    stack: list[Path | tuple[Path, list[str], list[str]]] = [top]
    seen = {top._inode}
    while stack:
        folder = stack.pop()
        if isinstance(folder, tuple):
            yield folder
            continue
        children = search.children(folder)
        if children is None:
            continue
        folders, files = {}, []
        for child in children:
            if stat.S_ISDIR(child._mode) or (follow_symlinks and search.is_dir(child)):
                folders[child.name] = child
            else:
                files.append(child.name)
        names = list(folders)
        if top_down:
            yield folder, names, files
        else:
            stack.append((folder, names, files))
        for name in reversed(names):
            # A link leads to a directory a second time by right, so only depth bounds a loop then.
            if name not in folders or follow_symlinks or search.is_new(folders[name], seen):
                stack.append(folders.get(name) or folder / name)
    search.finish()
