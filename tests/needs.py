"""What some tests need from the machine."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
PROGRAMS = ROOT / ".venv/programs/bin"


def need(present, what):
    """Skip without `what`, except in CI, which must have it."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


def program(name):
    """The one that `make setup` has installed, else the machine's own."""
    found = shutil.which(name, path=PROGRAMS) or shutil.which(name)
    need(found, name)
    return found


def shared(path):
    """A file of the public recordings or the benchmark, which are not part of the project."""
    file = ROOT.parent / "shared" / path
    if not file.exists():
        pytest.skip(f"needs {path} in a folder named shared beside the checkout")
    return file
