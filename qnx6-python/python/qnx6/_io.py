"""File objects on the content of a file."""

import errno
import io
import operator
from typing import IO, TYPE_CHECKING, Any

from . import _native

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_LARGEST = 2**63 - 1


class RawFile(io.RawIOBase):
    """Reads a file. A range that is damaged raises `DamageError`."""

    mode = "rb"

    def __init__(self, file: _native.File, name: str) -> None:
        super().__init__()
        self._file, self._position, self.name = file, 0, name

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        starts = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._file.size()}
        if whence not in starts:
            raise ValueError(f"invalid whence: {whence}")
        position = starts[whence] + operator.index(offset)
        if not 0 <= position <= _LARGEST:
            raise OSError(errno.EINVAL, "Invalid argument")
        self._position = position
        return position

    def read(self, size: int | None = -1, /) -> bytes:
        data = self._file.read(self._position, _LARGEST if size is None or size < 0 else size)
        self._position += len(data)
        return data

    def readall(self) -> bytes:
        return self.read()

    def readinto(self, buffer: "WriteableBuffer", /) -> int:
        view = memoryview(buffer).cast("B")
        try:
            data = self.read(len(view))
        except OSError:
            # A buffer reads ahead, and must not fail for damage that its reader never reaches.
            data = self.read(min(len(view), 512 - self._position % 512))
        view[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()


def check_mode(mode: str, name: str) -> None:
    """Refuse any mode but those for reading."""
    if set(mode) & set("wax+"):
        raise OSError(errno.EROFS, "the image is read-only; qnx6.edit changes one", name)
    if mode not in ("r", "rt", "tr", "rb", "br"):
        raise ValueError(f"invalid mode: {mode!r}")


def wrap(
    raw: RawFile,
    mode: str,
    buffering: int,
    encoding: str | None,
    errors: str | None,
    newline: str | None,
) -> IO[Any]:
    """Add the layers that the built-in `open` adds."""
    if "b" in mode and (encoding, errors, newline) != (None, None, None):
        raise ValueError("binary mode takes no encoding, errors or newline")
    if buffering == 0:
        if "b" not in mode:
            raise ValueError("can't have unbuffered text I/O")
        return raw  # type: ignore[return-value]
    buffered = io.BufferedReader(raw, buffering if buffering > 1 else 64 << 10)
    return buffered if "b" in mode else io.TextIOWrapper(buffered, encoding, errors, newline)
