import shutil
from pathlib import Path

import pytest


@pytest.fixture(params=sorted(Path(__file__).with_name("releases").iterdir()), ids=lambda folder: folder.name)
def release(request, tmp_path):
    """A copy of what one release wrote."""
    return shutil.copytree(request.param, tmp_path / "release")
