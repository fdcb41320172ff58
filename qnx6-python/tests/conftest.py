"""`cargo xtask python` runs these tests against the installed wheel."""

import os
import pathlib
import shutil
import subprocess
import sys

import pytest

FIXTURES = pathlib.Path(__file__).parents[2] / "fixtures"


def require(is_here, what):
    if not is_here:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


def command(*words, status=0):
    """Runs the command that the wheel installed."""
    program = pathlib.Path(sys.executable).with_name("qnx6")
    done = subprocess.run([program, *map(str, words)], capture_output=True, check=False)
    assert done.returncode == status, done.stderr
    return done.stdout


@pytest.fixture
def demo(tmp_path):
    return pathlib.Path(shutil.copy(FIXTURES / "demo.img", tmp_path))


@pytest.fixture
def bad_map(tmp_path):
    """Marks the content of the demo volume's /etc/version as unread."""
    path = tmp_path / "rescue.map"
    path.write_text("0 +\n0 0x7400 +\n0x7400 0x200 -\n0x7600 0x18a00 +\n")
    return path
