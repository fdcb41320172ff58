import errno
import gzip

import pytest
import qnx6
from conftest import command


@pytest.mark.parametrize("options", [{}, {"byte_order": "big"}, {"mmi": True, "block_size": 1024}])
def test_a_change_is_one_commit_that_can_be_undone(tmp_path, options):
    image = tmp_path / "v.img"
    qnx6.format(image, 2 << 20, **options)
    before = image.read_bytes()
    with qnx6.edit(image, undo=tmp_path / "undo") as change:
        change.mkdir("/a/b", parents=True)
        change.write("/a/b/old", b"0123456789")
        change.patch("/a/b/old", 3, b"xy")
        change.truncate("/a/b/old", 7)
        change.rename("/a/b/old", "/new")
        change.symlink("new", "/link")
        change.chmod("/new", 0o600)
        change.chown("/new", 7, 8)
        change.utime("/new", (1, 2))
        change.remove("/a", recursive=True)
    command("fsck", image)
    assert command("cat", image, "/link") == b"012xy56"
    with qnx6.open(image) as disk:
        own = (disk.volumes[0].root / "new").stat()
        assert (own.st_mode, own.st_uid, own.st_gid, own.st_mtime) == (0o100600, 7, 8, 2)
        assert not (disk.volumes[0].previous().root / "new").exists()
    command("undo", image, tmp_path / "undo")
    assert image.read_bytes() == before


def test_an_exception_leaves_every_byte_even_after_a_large_write(tmp_path):
    image = tmp_path / "v.img"
    qnx6.format(image, 32 << 20)
    before = image.read_bytes()
    with pytest.raises(OSError) as caught, qnx6.edit(image, undo=tmp_path / "undo") as change:
        change.write("/fits", b"x" * (20 << 20))
        change.write("/does not", b"x" * (20 << 20))
    assert caught.value.errno == errno.ENOSPC
    assert image.read_bytes() == before and not (tmp_path / "undo").exists()


def test_a_refused_step_can_be_caught(demo):
    with qnx6.edit(demo) as change:
        with pytest.raises(FileNotFoundError):
            change.remove("/missing")
        with pytest.raises(IsADirectoryError):
            change.write("/etc", b"")
        change.write("/new", b"kept")
    assert command("cat", demo, "/new") == b"kept"


def test_the_guards_of_the_command_hold(demo):
    sound = demo.read_bytes()
    with qnx6.open(demo), pytest.raises(OSError) as caught, qnx6.edit(demo):
        pass
    assert caught.value.errno == errno.EBUSY
    with pytest.raises(FileExistsError):
        qnx6.format(demo, 1 << 20)
    for refused in [gzip.compress(sound), sound[:0x3000] + bytes(0x1000) + sound[0x4000:]]:
        demo.write_bytes(refused)
        with pytest.raises(OSError), qnx6.edit(demo) as change:
            change.write("/new", b"")
        assert demo.read_bytes() == refused


def test_an_image_that_is_replaced_meanwhile_is_no_success(demo):
    other = demo.with_name("other")
    other.write_bytes(demo.read_bytes())
    with pytest.raises(OSError, match="another program"), qnx6.edit(demo) as change:
        change.write("/new", b"")
        other.replace(demo)


def test_an_extraction_does_not_replace_the_file_object_that_it_reads(demo):
    image = demo.rename(demo.with_name("version"))
    before = image.read_bytes()
    with image.open("rb") as source, pytest.raises(OSError):
        qnx6.open(source).extract(image.parent, overwrite=True)
    assert image.read_bytes() == before
