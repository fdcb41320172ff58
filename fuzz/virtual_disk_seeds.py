"""Shortens the VHD, VHDX and VDI seeds in this folder, and derives those that QEMU cannot make.

The fuzz target expands the markers and corrects the checksums.
"""

from pathlib import Path

NEXT_FILE = b"<next file>"
PAD = b"<pad>"
STEP = 64 << 10
MIB = 1 << 20


def save(name: str, *files: bytes) -> None:
    def shorten(file: bytes) -> bytes:
        steps = (file[at : at + STEP] for at in range(0, len(file), STEP))
        return b"".join(
            step if step[-1] else step.rstrip(b"\0") + PAD for step in steps
        )

    Path(name).write_bytes(NEXT_FILE.join(map(shorten, files)))


def changed(original: bytes, changes: dict[int, bytes]) -> bytes:
    file = bytearray(original)
    for offset, new in changes.items():
        file[offset : offset + len(new)] = new
    return bytes(file)


vhd, vdi, vhdx = (Path(name).read_bytes() for name in ["vhd", "vdi", "vhdx"])
vhd = vhd[:STEP]
save("vhd", vhd)
save("vhd-child", changed(vhd, {63: b"\4", 68: b"other", 552: vhd[68:84]}), vhd)
save("vdi", vdi)
save(
    "vdi-child",
    changed(vdi, {76: b"\4", 392: b"other", 424: vdi[392:424], 512: b"\xff" * 4}),
    vdi,
)
save("vhdx", vhdx)
entry = vhdx.rindex(b"loge", MIB, 2 * MIB)
log_guid = vhdx[entry + 32 : entry + 48]
save("vhdx-log", changed(vhdx, {STEP + 48: log_guid, 2 * STEP + 48: log_guid}))
