"""A read-only fsspec filesystem, for URLs such as `qnx6://logs/trip.csv::disk.E01`."""

from __future__ import annotations

import errno
import stat
import weakref
from contextlib import ExitStack
from datetime import datetime, timezone
from typing import IO, Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from . import Path, _disk, _io
from ._errors import DamageError, describe

_KEYWORDS = [
    "partition",
    "offset",
    "deep",
    "snapshot",
    "bad_map",
    "member",
    "parents",
    "mmi",
    "sector_size",
    "progress",
]


class QNX6FileSystem(fsspec.AbstractFileSystem):  # type: ignore[misc]
    """The files of an image. If it has several QNX6 volumes, each is a folder, as for the command.

    `fo` is a path, a URL or a file object. The keywords of `qnx6.open` are taken too.
    """

    protocol = "qnx6"
    root_marker = ""
    # An instance from a cache would show an image as it was before an edit, and keep it locked.
    cachable = False

    def __init__(
        self,
        fo: Any = "",
        target_protocol: str | None = None,
        target_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        choices = {key: options.pop(key) for key in _KEYWORDS if key in options}
        super().__init__(**options)
        self._resources = ExitStack()
        weakref.finalize(self, self._resources.close)
        if isinstance(fo, str):
            host, path = fsspec.core.url_to_fs(fo, protocol=target_protocol, **target_options or {})
            # A container finds its further segments only by its path.
            is_local = isinstance(host, LocalFileSystem)
            # An archive closes its members when it is collected.
            self._host = host
            fo = path if is_local else self._resources.enter_context(host.open(path, "rb"))
        elif isinstance(fo, fsspec.core.OpenFile):
            fo = self._resources.enter_context(fo)
        self.disk = self._resources.enter_context(_disk.open(fo, **choices))
        volumes = [own for own in self.disk.volumes if own.kind == "qnx6"] or self.disk.volumes
        is_alone = len(volumes) == 1 and not self.disk._unopened
        self._roots = {"" if is_alone else own.name: own.root for own in volumes}

    def close(self) -> None:
        """Let go of the image."""
        self._resources.close()

    @classmethod
    def _strip_protocol(cls, path: Any) -> Any:
        stripped = super()._strip_protocol(path)
        return stripped if isinstance(stripped, list) else stripped.lstrip("/")

    def _find(self, name: str) -> Path | None:
        """The path in a volume, or None for a folder that holds volumes."""
        for folder, root in self._roots.items():
            if not folder or f"{name}/".startswith(f"{folder}/"):
                return root / name[len(folder) :]
        if not name or any(folder.startswith(f"{name}/") for folder in self._roots):
            return None
        raise FileNotFoundError(errno.ENOENT, f"start with one of {list(self._roots)}", name)

    def _describe(self, name: str, path: Path | None) -> dict[str, Any]:
        if path is None:
            return {"name": name, "size": 0, "type": "directory"}
        is_link = path.is_symlink()
        try:
            own = path.stat() if is_link and path.is_file() else path.lstat()
        except DamageError as error:
            self._warn_of(error)
            own = path.lstat()
        kinds = {stat.S_IFDIR: "directory", stat.S_IFREG: "file", stat.S_IFLNK: "link"}
        return {
            "name": name,
            "size": own.st_size,
            "type": kinds.get(stat.S_IFMT(own.st_mode), "other"),
            "islink": is_link,
            "mode": own.st_mode,
            "uid": own.st_uid,
            "gid": own.st_gid,
            "ino": own.st_ino,
            "mtime": own.st_mtime,
            "created": own.st_birthtime,
        }

    def _warn_of(self, error: DamageError) -> None:
        # fsspec's `walk`, `glob` and `exists` swallow every OSError, so damage must also be a warning.
        self.disk._warn(describe(error))

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        """The type, size and times of a path."""
        name = self._strip_protocol(path)
        try:
            return self._describe(name, self._find(name))
        except DamageError as error:
            self._warn_of(error)
            raise

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        """The entries of a directory. Damage that hides some is a warning."""
        name = self._strip_protocol(path)
        start, folder = f"{name}/".lstrip("/"), self._find(name)
        if folder is None:
            below = (own[len(start) :] for own in self._roots if own.startswith(start))
            entries = [self.info(start + own) for own in {own.split("/")[0] for own in below}]
        elif self.info(name)["type"] in ("file", "other"):
            entries = [self.info(name)]
        else:
            entries = []
            try:
                for child in folder.iterdir():
                    entries.append(self._describe(start + child.name, child))
            except DamageError as error:
                self._warn_of(error)
                if not entries:
                    raise
        entries.sort(key=lambda entry: entry["name"])
        return entries if detail else [entry["name"] for entry in entries]

    def modified(self, path: str) -> datetime:
        """When the content last changed."""
        return datetime.fromtimestamp(self.info(path).get("mtime", 0), timezone.utc)

    def created(self, path: str) -> datetime:
        """When the file was created."""
        return datetime.fromtimestamp(self.info(path).get("created", 0), timezone.utc)

    def _refuse(self, path: str, *arguments: Any, **options: Any) -> None:
        _io.check_mode("w", path)

    mkdir = makedirs = rmdir = _rm = _refuse

    def _open(self, path: str, mode: str = "rb", **options: Any) -> IO[bytes]:
        _io.check_mode(mode, path)
        found = self._find(self._strip_protocol(path))
        if found is None:
            raise IsADirectoryError(errno.EISDIR, "Is a directory", path)
        file = found.open("rb")
        # fsspec's own methods ask an open file for its size, and this keeps its source open.
        file.size, file.fs = found.stat().st_size, self  # type: ignore[attr-defined]
        return file
