"""Read, examine and edit QNX6 (Power-Safe) filesystems.

>>> with qnx6.open("disk.E01") as disk:
...     for volume in disk.volumes:
...         for path in volume.root.rglob("*.db"):
...             content = path.read_bytes()
"""

from ._disk import Disk, open
from ._edit import Change, edit, format
from ._errors import DamageError, DamageWarning
from ._jobs import Progress
from ._native import VERSION
from ._path import Path
from ._results import (
    CheckReport,
    Extent,
    Extracted,
    Extraction,
    Hit,
    Place,
    Problem,
    Salvage,
    Stat,
)
from ._volume import Recovered, Volume

__version__ = VERSION
__all__ = [
    "Change",
    "CheckReport",
    "DamageError",
    "DamageWarning",
    "Disk",
    "Extent",
    "Extracted",
    "Extraction",
    "Hit",
    "Path",
    "Place",
    "Problem",
    "Progress",
    "Recovered",
    "Salvage",
    "Stat",
    "Volume",
    "edit",
    "format",
    "open",
]
