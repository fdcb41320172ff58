"""Paths in a volume."""

from __future__ import annotations

import errno
import functools
import stat
from collections.abc import Iterator
from pathlib import PurePath, PurePosixPath
from typing import IO, TYPE_CHECKING, Any, BinaryIO, Literal, TextIO, overload

from . import _io, _native, _tree
from ._errors import ENCODING, decode, encode
from ._results import Extent, Salvage, Stat, ranges

if TYPE_CHECKING:
    from ._volume import Volume

_MOST_LINKS = 40


@functools.total_ordering
class Path:
    """A path in a volume, with the reading half of `pathlib.Path`. Start from `Volume.root`.

    It is always absolute. It is not `os.PathLike`, since `open(path)` would then read the host's file
    of that name.
    """

    # A path that a listing gave has its inode and mode, and any other has 0 for both.
    __slots__ = ("_inode", "_mode", "_text", "volume")

    def __init__(self, volume: Volume, text: str, inode: int = 0, mode: int = 0) -> None:
        self.volume = volume
        self._text = text
        self._inode = inode
        self._mode = mode

    def __str__(self) -> str:
        return self._text

    def __bytes__(self) -> bytes:
        return encode(self._text)

    def __repr__(self) -> str:
        return f"<qnx6.Path {self._text!r} in {self.volume.name!r}>"

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Path) and (self.volume, self._text) == (other.volume, other._text)

    def __lt__(self, other: Path) -> bool:
        if not isinstance(other, Path):
            return NotImplemented
        return (self.volume.name, self.parts) < (other.volume.name, other.parts)

    def __truediv__(self, name: str | bytes | PurePath | Path) -> Path:
        return self.joinpath(name)

    @property
    def _pure(self) -> PurePosixPath:
        return PurePosixPath(self._text)

    def _at(self, pure: PurePosixPath) -> Path:
        return Path(self.volume, "/" + str(pure).lstrip("/"))

    def joinpath(self, *names: str | bytes | PurePath | Path) -> Path:
        """This path with further names. An absolute one starts from the volume's root."""
        return self._at(self._pure.joinpath(*map(text_of, names)))

    @property
    def name(self) -> str:
        """The last name, or nothing for the root."""
        return self._text.rpartition("/")[2]

    @property
    def stem(self) -> str:
        """The last name without its suffix."""
        return self._pure.stem

    @property
    def suffix(self) -> str:
        """The last name's extension, with its dot."""
        return self._pure.suffix

    @property
    def suffixes(self) -> list[str]:
        """All of the last name's extensions."""
        return self._pure.suffixes

    @property
    def parts(self) -> tuple[str, ...]:
        """The root and each name."""
        return self._pure.parts

    @property
    def parent(self) -> Path:
        """The path without its last name."""
        return self._at(self._pure.parent)

    @property
    def parents(self) -> tuple[Path, ...]:
        """The parent, its parent, and so on up to the root."""
        return tuple(map(self._at, self._pure.parents))

    def with_name(self, name: str) -> Path:
        """The path with another last name."""
        return self._at(self._pure.with_name(name))

    def with_stem(self, stem: str) -> Path:
        """The path with another stem."""
        return self._at(self._pure.with_stem(stem))

    def with_suffix(self, suffix: str) -> Path:
        """The path with another extension."""
        return self._at(self._pure.with_suffix(suffix))

    def as_posix(self) -> str:
        """The path as text."""
        return self._text

    def is_absolute(self) -> bool:
        """Always true."""
        return True

    def absolute(self) -> Path:
        """The path itself."""
        return self

    def match(self, pattern: str) -> bool:
        """Whether the path ends in a way that matches a pattern."""
        return self._pure.match(pattern)

    def relative_to(self, other: str | PurePath | Path) -> PurePosixPath:
        """The names that follow `other`, which can be joined to a path of the host."""
        return self._pure.relative_to(text_of(other))

    def is_relative_to(self, other: str | PurePath | Path) -> bool:
        """Whether the path starts with `other`."""
        return self._pure.is_relative_to(text_of(other))

    def _known_inode(self) -> int:
        return 0 if stat.S_ISLNK(self._mode) else self._inode

    def stat(self, *, follow_symlinks: bool = True) -> Stat:
        """The attributes of the file."""
        return Stat(*self.volume._files.stat(bytes(self), self._known_inode(), follow_symlinks))

    def lstat(self) -> Stat:
        """The attributes of the file, or of a symbolic link itself."""
        return self.stat(follow_symlinks=False)

    def _type(self, follow_symlinks: bool) -> int | None:
        """The type of the file, or None if there is none. Damage raises, as it may hide one."""
        kind = stat.S_IFMT(self._mode)
        if kind and (kind != stat.S_IFLNK or not follow_symlinks):
            return kind
        try:
            return stat.S_IFMT(self.stat(follow_symlinks=follow_symlinks).st_mode)
        except OSError as error:
            if error.errno in _tree.ABSENT:
                return None
            raise

    def exists(self, *, follow_symlinks: bool = True) -> bool:
        """Whether there is such a file. If damage may hide it, that raises `DamageError`."""
        return self._type(follow_symlinks) is not None

    def is_file(self, *, follow_symlinks: bool = True) -> bool:
        """Whether it is a regular file."""
        return self._type(follow_symlinks) == stat.S_IFREG

    def is_dir(self, *, follow_symlinks: bool = True) -> bool:
        """Whether it is a directory."""
        return self._type(follow_symlinks) == stat.S_IFDIR

    def is_symlink(self) -> bool:
        """Whether it is a symbolic link."""
        return self._type(False) == stat.S_IFLNK

    def is_fifo(self) -> bool:
        """Whether it is a FIFO."""
        return self._type(True) == stat.S_IFIFO

    def is_socket(self) -> bool:
        """Whether it is a socket."""
        return self._type(True) == stat.S_IFSOCK

    def is_block_device(self) -> bool:
        """Whether it is a block device."""
        return self._type(True) == stat.S_IFBLK

    def is_char_device(self) -> bool:
        """Whether it is a character device."""
        return self._type(True) == stat.S_IFCHR

    def samefile(self, other: str | Path) -> bool:
        """Whether two paths lead to one file."""
        path = other if isinstance(other, Path) else self.volume.root / other
        return self.stat().st_ino == path.stat().st_ino and self.volume is path.volume

    def readlink(self) -> PurePosixPath:
        """The target of a symbolic link. `path.parent / target` leads there."""
        return PurePosixPath(decode(self.volume._files.read_link(bytes(self))))

    def resolve(self, strict: bool = False) -> Path:
        """The path without symbolic links and `..`. It never leaves the volume."""
        if strict:
            self.stat()
        path, names, links = self.volume.root, list(reversed(self.parts)), 0
        while names:
            name = names.pop()
            path = path.parent if name == ".." else path / name
            if path.is_symlink():
                links += 1
                if links > _MOST_LINKS:
                    raise OSError(errno.ELOOP, "too many symbolic links", self._text)
                names += reversed(path.readlink().parts)
                path = path.parent
        return path

    def _children(self) -> tuple[list[Path], list[OSError]]:
        volume, start = self.volume, self._text.rstrip("/") + "/"
        entries, damage = volume._files.list(bytes(self), self._known_inode())
        return [
            Path(volume, start + name.decode(ENCODING, "surrogateescape"), inode, mode)
            for name, inode, mode in entries
        ], damage

    def iterdir(self) -> Iterator[Path]:
        """The entries of a directory. Damage is raised after those that can be read."""
        children, damage = self._children()
        yield from children
        if damage:
            raise damage[0]

    def glob(
        self,
        pattern: str,
        *,
        case_sensitive: bool | None = None,
        on_error: _tree.OnError | None = None,
    ) -> Iterator[Path]:
        """The paths below that match. Damage goes to `on_error`, or is raised after the last."""
        return _tree.glob(self, pattern, _tree.Search(on_error, case_sensitive))

    def rglob(
        self,
        pattern: str,
        *,
        case_sensitive: bool | None = None,
        on_error: _tree.OnError | None = None,
    ) -> Iterator[Path]:
        """As `glob`, at any depth."""
        anywhere = pattern if pattern.startswith("/") else f"**/{pattern}"
        return self.glob(anywhere, case_sensitive=case_sensitive, on_error=on_error)

    def walk(
        self,
        top_down: bool = True,
        on_error: _tree.OnError | None = None,
        follow_symlinks: bool = False,
    ) -> Iterator[tuple[Path, list[str], list[str]]]:
        """Each directory with the names of its directories and files. Damage is as for `glob`."""
        return _tree.walk(self, top_down, follow_symlinks, _tree.Search(on_error))

    def _file(self) -> _native.File:
        file = self.volume._files.open_file(bytes(self), self._known_inode())
        return self.volume._adopt(file, self._text)

    @overload
    def open(self, mode: Literal["rb"], buffering: int = ...) -> BinaryIO: ...

    @overload
    def open(
        self,
        mode: Literal["r", "rt"] = ...,
        buffering: int = ...,
        encoding: str | None = ...,
        errors: str | None = ...,
        newline: str | None = ...,
    ) -> TextIO: ...

    def open(
        self,
        mode: str = "r",
        buffering: int = -1,
        encoding: str | None = None,
        errors: str | None = None,
        newline: str | None = None,
    ) -> IO[Any]:
        """Open the file for reading. Reading a damaged range raises `DamageError`."""
        _io.check_mode(mode, self._text)
        raw = _io.RawFile(self._file(), self._text)
        return _io.wrap(raw, mode, buffering, encoding, errors, newline)

    def read_bytes(self) -> bytes:
        """The whole content. If any is damaged, that raises `DamageError`; see `salvage`."""
        if stat.S_ISREG(self._mode):
            content = self.volume._files.read_small(self._inode)
            if content is not None:
                return content
        with self.open("rb", 0) as file:
            return file.read()

    def read_text(
        self, encoding: str | None = None, errors: str | None = None, newline: str | None = None
    ) -> str:
        """The whole content as text."""
        with self.open("r", -1, encoding, errors, newline) as file:
            return file.read()

    def salvage(self) -> Salvage:
        """The whole content with zeros for what is damaged, and those ranges."""
        data, lost = self._file().salvage()
        return Salvage(data, ranges(lost))

    def extents(self) -> list[Extent]:
        """Where the content lies in the image."""
        return [Extent(*fields) for fields in self._file().extents()]


def text_of(name: str | bytes | PurePath | Path) -> str:
    """Any kind of path as text, with `/` between its names."""
    if isinstance(name, bytes):
        return decode(name)
    return name if isinstance(name, str) else name.as_posix()
