"""How damage is reported, and how names are decoded."""

import errno
import sys
import warnings

ENCODING = sys.getfilesystemencoding()


class DamageError(OSError):
    """The image is damaged, so what was asked for cannot be given whole."""


class DamageWarning(UserWarning):
    """The image is damaged, so a result may be incomplete or old."""


def decode(name: bytes) -> str:
    """As `os.fsdecode` on Unix. On Windows that would refuse bytes that are not UTF-8."""
    return name.decode(ENCODING, "surrogateescape")


def encode(name: str | bytes) -> bytes:
    """The inverse of `decode`."""
    return name if isinstance(name, bytes) else name.encode(ENCODING, "surrogateescape")


def make(code: str, message: str, path: bytes | None, is_damage: bool) -> OSError:
    """Build the exception for an error of the native module."""
    kind = DamageError if is_damage else OSError
    number = getattr(errno, code)
    return kind(number, message) if path is None else kind(number, message, decode(path))


def describe(error: OSError) -> str:
    """The cause of an error with its path, in a form that is safe to print."""
    return (
        str(error.strerror) if error.filename is None else f"{error.filename!r}: {error.strerror}"
    )


def warn(message: str) -> None:
    """Issue a `DamageWarning` in the name of the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DamageWarning, stacklevel=level)
