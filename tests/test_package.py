"""The wheel, away from the checkout."""

import os
import subprocess
import sys
import zipfile

import pytest
from hatchling.builders.wheel import WheelBuilder

from tests.needs import ROOT


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    [wheel] = WheelBuilder(str(ROOT)).build(directory=str(folder), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder / "site")
    return folder / "site"


def test_it_holds_every_file_of_every_package(installed):
    for package in [*ROOT.glob("src/kais*"), *ROOT.glob("services/*/kais_*")]:
        files = [file for file in package.rglob("*") if file.is_file() and "__pycache__" not in file.parts]
        assert files
        assert [file for file in files if not (installed / file.relative_to(package.parent)).exists()] == []


def test_its_command_works_from_any_folder_and_its_weights_are_small(installed, tmp_path):
    def python(*arguments):
        environment = os.environ | {"PYTHONPATH": str(installed)}
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, env=environment, text=True)

    assert python("-c", "import kais; print(kais.__file__)").startswith(str(installed))
    assert (installed / "kais/networks/kais/shipped.safetensors").stat().st_size < 1_000_000
    python("-m", "kais_cli", "init")
    python("-m", "kais_cli", "trace", "generate", "--cluster", "cluster.yaml", "--out", "trace.csv")
    assert (tmp_path / "trace.csv").read_text().startswith("time,eap,service,deadline,work")
