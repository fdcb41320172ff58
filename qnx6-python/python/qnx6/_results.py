"""The plain values that the package returns."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

State = Literal["live", "previous", "deleted", "slack", "free", "metadata", "outside"]


class Stat(NamedTuple):
    """The fields of `os.stat_result` that a volume has. Times are whole Unix seconds."""

    st_mode: int
    st_ino: int
    st_nlink: int
    st_uid: int
    st_gid: int
    st_size: int
    st_atime: int
    st_mtime: int
    st_ctime: int
    st_birthtime: int


class Extent(NamedTuple):
    """A range of a file, and where it lies in the disk inside any container."""

    offset: int
    size: int
    kind: str
    image_offset: int | None


class Salvage(NamedTuple):
    """A file's content, with zeros in the ranges that are lost."""

    data: bytes
    lost: list[range]


@dataclass(frozen=True)
class Place:
    """Whose a byte is. `volume` is the name of its volume, and `path` is a path there."""

    image_offset: int | None
    state: State
    volume: str | None
    path: str | None
    inode: int | None
    file_offset: int | None
    doubtful: bool


@dataclass(frozen=True)
class Hit(Place):
    """A match of `size` bytes. Its text and context are UTF-8 where they were UTF-16."""

    pattern: str | bytes
    encoding: str
    size: int
    before: bytes
    match: bytes
    after: bytes


@dataclass(frozen=True)
class Problem:
    """One finding of a check."""

    code: str
    detail: str
    path: str | None
    inode: int | None
    block: int | None


@dataclass(frozen=True)
class CheckReport:
    """The first problems of each kind, and how many there are of each in all."""

    problems: list[Problem]
    counts: dict[str, int]

    @property
    def clean(self) -> bool:
        """Whether the check found nothing."""
        return not self.counts


@dataclass(frozen=True)
class Extracted:
    """One entry of an extraction. `output_path` is below the destination, or None if left out."""

    path: str
    output_path: str | None
    sha256: str | None
    lost: list[range]


@dataclass(frozen=True)
class Extraction:
    """What was written, what is damaged, and what the destination could not keep as it was."""

    entries: list[Extracted]
    damage: list[str]
    notes: list[str]


def ranges(pairs: list[tuple[int, int]]) -> list[range]:
    """Starts and ends as ranges, in order."""
    return [range(start, end) for start, end in sorted(pairs)]
