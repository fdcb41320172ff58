import doctest
import gzip
import hashlib
import io
import os
import pathlib
import shutil
import signal
import subprocess
import sys
import warnings
import zipfile

import fsspec
import pandas
import pytest
import qnx6
from conftest import FIXTURES, command, require

VERSION = command("cat", FIXTURES / "demo.img", "/etc/version")


def test_every_kind_of_source_opens(demo):
    packed = gzip.compress(demo.read_bytes())
    for source in [demo, str(demo), os.fsencode(demo), io.BytesIO(packed)]:
        with qnx6.open(source) as disk:
            (volume,) = disk.volumes
            assert (volume.offset, volume.kind, disk.warnings) == (0, "qnx6", [])
            assert (volume.root / "etc/version").read_bytes() == VERSION
    with pytest.raises(FileNotFoundError):
        qnx6.open(demo.with_name("missing"))
    with pytest.raises(OSError, match="QNX6"):
        qnx6.open(io.BytesIO(bytes(99_999)))


def test_each_image_of_an_archive_has_a_name(demo):
    with zipfile.ZipFile(demo.with_name("two.zip"), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(demo, "a.img")
        archive.write(FIXTURES / "mmi.img", "b.img")
    with qnx6.open(archive.filename) as disk:
        assert [volume.name for volume in disk.volumes] == ["a.img/0", "b.img/0"]
    with qnx6.open(archive.filename, member="b.img") as disk:
        assert len(disk.volumes) == 1


def test_closing_lets_go_of_the_image_whatever_is_left(demo):
    with qnx6.open(demo) as disk:
        path = disk.volumes[0].root / "etc/version"
        kept = [path.open("rb"), disk.volumes[0].recover(), list(disk.grep("Munich"))]
    with qnx6.edit(demo) as change:
        change.write("/new", b"")
    for read in [path.read_bytes, kept[0].read]:
        with pytest.raises(ValueError, match="closed"):
            read()


def test_damage_raises_unless_it_is_salvaged(demo, bad_map, tmp_path):
    with warnings.catch_warnings(record=True) as caught, qnx6.open(demo, bad_map=bad_map) as disk:
        warnings.simplefilter("always")
        (path,) = disk.volumes[0].root.glob("etc/ver*")
        for read in [path.read_bytes, path.read_text, lambda: disk.extract(tmp_path / "a")]:
            with pytest.raises(qnx6.DamageError):
                read()
        assert path.salvage() == (bytes(len(VERSION)), [range(len(VERSION))])
        assert "/etc/version" in disk.extract(tmp_path / "b", salvage=True).damage[0]
        assert list(disk.grep("absent")) == []
        assert "were not searched" in disk.warnings[-1] == str(caught[-1].message)


def test_a_closed_source_is_no_damage_and_a_foreign_path_is_refused(demo, tmp_path):
    with demo.open("rb") as source:
        volume = qnx6.open(source).volumes[0]
        with pytest.raises(ValueError, match="another volume"):
            volume.extract(tmp_path, volume.previous().root / "etc")
        (path,) = volume.root.glob("etc/version")
    for read in [path.read_bytes, path.salvage]:
        with pytest.raises(ValueError, match="closed"):
            read()


def test_a_lost_superblock_is_a_warning(demo):
    image = bytearray(demo.read_bytes())
    image[0x2000:0x3000] = bytes(0x1000)
    with pytest.warns(qnx6.DamageWarning, match="superblock") as caught:
        assert qnx6.open(io.BytesIO(image)).warnings
    assert caught[0].filename == __file__


def test_history_search_and_extraction_agree_with_each_other(demo, tmp_path):
    with qnx6.open(demo) as disk:
        volume, calls = disk.volumes[0], []
        old = (volume.previous().root / "logs/trip.log").read_bytes()
        (item,) = (own for own in volume.recover() if own.deleted)
        assert (item.path, item.verdict, item.read_bytes()) == ("/logs/trip.log", "free", old)
        assert item.sha256 == hashlib.sha256(old).hexdigest()
        (hit,) = disk.grep("MUNICH", ignore_case=True, progress=lambda *now: calls.append(now))
        assert (hit.state, hit.path, hit.file_offset) == ("previous", item.path, old.index(b"Mun"))
        assert calls[-1] == (disk.size, disk.size)
        assert disk.locate(hit.image_offset).path == hit.path
        assert volume.check().clean
        (entry,) = (own for own in volume.extract(tmp_path, "etc/version").entries if own.sha256)
        assert (tmp_path / entry.output_path).read_bytes() == VERSION


def test_a_callback_stops_an_extraction_and_leaves_no_partial_file(tmp_path):
    qnx6.format(tmp_path / "v.img", 300 << 20)
    with qnx6.edit(tmp_path / "v.img") as change:
        change.write("/big", b"x" * (256 << 20))

    def stop(done, total):
        raise KeyboardInterrupt

    with qnx6.open(tmp_path / "v.img") as disk, pytest.raises(KeyboardInterrupt):
        disk.extract(tmp_path / "out", progress=stop)
    left = tmp_path / "out/big"
    assert not left.exists() or left.read_bytes() == b"x" * (256 << 20)


def test_ctrl_c_stops_a_search_and_no_handler_is_installed(tmp_path):
    require(sys.platform == "linux", "Linux")
    qnx6.format(tmp_path / "v.img", 20 << 30, block_size=32768, inodes=64)
    script = """
import os, signal, sys
signal.signal(2, signal.default_int_handler)  # A job in the background starts with it ignored.
def handlers(): return [line for line in open("/proc/self/status") if "SigCgt" in line][0][-9:]
before = handlers()
import qnx6
disk = qnx6.open(sys.argv[1])
assert handlers()[1:] == before[1:]
for hit in disk.grep(r"\\x00{4}x?", progress=lambda *_: os.kill(os.getpid(), 2)): pass
"""
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "v.img"], check=False, timeout=300
    )
    assert done.returncode == -signal.SIGINT


def test_a_daemon_thread_that_reads_does_not_crash_the_exit(demo):
    script = """
import qnx6, sys, threading, time
path = qnx6.open(open(sys.argv[1], "rb", 0)).volumes[0].root / "etc/version"
threading.Thread(target=lambda: [path.read_bytes() for _ in iter(int, 1)], daemon=True).start()
time.sleep(0.05)
"""
    for _ in range(10):
        subprocess.run([sys.executable, "-c", script, demo], check=True, capture_output=True)


def test_fsspec_reads_files_and_chained_archives(demo, monkeypatch):
    monkeypatch.chdir(demo.parent)
    with qnx6.edit(demo) as change:
        change.write("/logs/trip.csv", b"km,to\n81,Munich\n")
    assert pandas.read_csv("qnx6://logs/trip.csv::demo.img").km.tolist() == [81]
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("demo.img")
    with fsspec.open("qnx6://etc/version::zip://demo.img::a.zip") as file:
        assert file.read() == VERSION
    filesystem = fsspec.filesystem("qnx6", fo="demo.img")
    assert filesystem.glob("**/*.csv") == ["logs/trip.csv"]
    assert filesystem.cat_file("/etc/version", 1, -1) == VERSION[1:-1]
    assert not filesystem.exists("missing")


HOSTILE = os.environ.get("QNX6_HOSTILE_IMAGES")


@pytest.mark.filterwarnings("ignore::qnx6.DamageWarning")
@pytest.mark.parametrize("image", sorted(pathlib.Path(HOSTILE).iterdir()) if HOSTILE else [None])
def test_a_hostile_image_gives_only_os_errors(image):
    require(image, "the images that `cargo xtask python` writes")

    def attempt(call):
        try:
            return call()
        except OSError:
            return None

    disk = attempt(lambda: qnx6.open(image))
    assert (disk is None) == image.name.startswith("fatal") or disk.volumes
    for volume in disk.volumes if disk else []:
        for path in list(volume.root.rglob("*", on_error=lambda error: None))[:2000]:
            attempt(path.stat)
            attempt(lambda own=path: own.open("rb").read(1 << 16))
        for call in [volume.check, volume.recover, lambda: list(disk.grep("small"))]:
            attempt(call)
        assert image.name.startswith("fatal") or len((volume.root / "small").read_bytes()) == 700


def test_the_examples_of_the_manual_are_true(tmp_path, monkeypatch):
    shutil.copytree(FIXTURES, tmp_path / "fixtures")
    monkeypatch.chdir(tmp_path)
    for page in ["docs/python.md", "README.md"]:
        text = (FIXTURES.parent / page).read_text().replace("```", "")
        test = doctest.DocTestParser().get_doctest(text, {}, page, page, 0)
        assert doctest.DocTestRunner().run(test).failed == 0
