"""Reference data and system programs. A test that lacks one skips, except in CI, where it fails."""

import os
import shutil
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[3] / "shared"


def _lacking(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def shared_file(relative):
    path = SHARED / relative
    if not path.exists():
        _lacking(f"needs the reference file ../shared/{relative}")
    return path


def program(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    if path is None:
        _lacking(f"needs the program {name}")
    return path
