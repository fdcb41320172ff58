"""Paths are held against pathlib, on the same tree in a folder."""

import io
import os
import random
import shutil
import tarfile
import zipfile

import pytest
import qnx6
from conftest import command

ODD = os.fsdecode(b"caf\xe9")
BIG = random.Random(1).randbytes(700_000)
NAMES = [
    "a",
    "a/b",
    "a/b/c.txt",
    "a/.hidden",
    "big",
    "empty",
    "link",
    "dirlink",
    "dirlink/b",
    "dangling",
    "loop",
    "fifo",
]
NAMES += [ODD, "missing", "big/below", "a/b/../b", "a/b/up"]


@pytest.fixture(scope="module")
def roots(tmp_path_factory):
    top = tmp_path_factory.mktemp("paths")
    tree = top / "tree"
    (tree / "a/b").mkdir(parents=True)
    for name, content in [("a/b/c.txt", b"one\r\ntwo\n"), ("a/.hidden", b"h"), ("big", BIG)]:
        (tree / name).write_bytes(content)
    for name in ["empty", "caf_", "a/[x].TXT"]:
        (tree / name).touch()
    links = {
        "link": "a/b/c.txt",
        "dirlink": "a",
        "dangling": "no",
        "loop": "loop",
        "a/b/up": "../..",
    }
    for name, target in links.items():
        (tree / name).symlink_to(target)
    os.mkfifo(tree / "fifo")
    with zipfile.ZipFile(tree / "z.zip", "w") as archive:
        archive.writestr("inner", BIG)
    with tarfile.open(tree / "t.tgz", "w:gz") as archive:
        archive.add(tree / "big", "inner")
    command("mkfs", "-q", "-b", "1k", "-d", tree, top / "v.img")
    # No writer makes a name that is not UTF-8.
    (top / "v.img").write_bytes((top / "v.img").read_bytes().replace(b"\4caf_", b"\4caf\xe9"))
    command("extract", top / "v.img", top / "out")
    with qnx6.open(top / "v.img") as disk:
        yield disk.volumes[0].root, top / "out"


def outcome(question, path):
    try:
        return question(path)
    except OSError as error:
        return type(error), error.errno


@pytest.mark.parametrize("name", NAMES)
def test_a_path_answers_as_in_pathlib(roots, name):
    def attributes(own):
        return own.st_mode, own.st_mtime // 1, own.st_size * (own.st_mode >> 12 != 4)

    questions = [
        lambda path: (path.exists(), path.is_dir(), path.is_file(), path.is_symlink()),
        lambda path: (path.name, path.stem, path.suffix, path.is_fifo()),
        lambda path: attributes(path.stat()),
        lambda path: attributes(path.lstat()),
        lambda path: str(path.readlink()),
        lambda path: sorted(child.name for child in path.iterdir()),
        lambda path: path.is_fifo() or path.read_bytes(),
        lambda path: path.is_fifo() or path.read_text("latin-1"),
    ]
    for question in questions:
        ours, theirs = (outcome(question, root / name) for root in roots)
        assert ours == theirs


@pytest.mark.parametrize(
    "pattern",
    [
        "*",
        "*/*",
        "**",
        "**/*",
        "**/*.txt",
        "a/**",
        "*/b/*",
        "**/b/**/*",
        "a/[[]*",
        "?ig",
        "a/b/c.txt",
        "a/../big",
        "caf?",
        "none",
    ],
)
def test_patterns_find_what_pathlib_finds(roots, pattern):
    for method in ["glob", "rglob"]:
        ours, theirs = (
            {str(path.relative_to(root)) for path in getattr(root, method)(pattern)}
            for root in roots
        )
        assert ours == theirs


@pytest.mark.parametrize("top_down", [True, False])
def test_walk_is_that_of_os_with_links_as_files(roots, top_down):
    root, folder = roots
    ours = [(str(top.relative_to(root)), set(a + b)) for top, a, b in root.walk(top_down)]
    theirs = {os.path.relpath(top, folder): set(a + b) for top, a, b in os.walk(folder)}
    assert dict(ours) == theirs
    assert ours[0 if top_down else -1][0] == "."


def test_walk_can_be_pruned_and_resolve_stays_in_the_volume(roots):
    root, _ = roots
    walk = root.walk()
    next(walk)[1].clear()
    assert list(walk) == []
    assert (root / "a/b/up/../dirlink/b").resolve() == root / "a/b"
    with pytest.raises(TypeError):
        os.fspath(root / "big")


def test_files_seek_and_suit_the_standard_library(roots):
    root, _ = roots
    with (root / "big").open("rb") as file:
        assert file.seek(-5, io.SEEK_END) == len(BIG) - 5
        assert (file.read(99), file.read(1)) == (BIG[-5:], b"")
        file.seek(0)
        shutil.copyfileobj(file, copy := io.BytesIO())
    assert copy.getvalue() == BIG
    assert zipfile.ZipFile((root / "z.zip").open("rb")).read("inner") == BIG
    with tarfile.open(fileobj=(root / "t.tgz").open("rb")) as archive:
        assert archive.extractfile("inner").read() == BIG
    with pytest.raises(OSError, match="read-only"):
        (root / "big").open("r+b")


def test_extents_lead_to_the_content(roots):
    root, folder = roots
    image = (folder.parent / "v.img").read_bytes()
    extents = (root / "big").extents()
    assert b"".join(image[own.image_offset :][: own.size] for own in extents) == BIG
