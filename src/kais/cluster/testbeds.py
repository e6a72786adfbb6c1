"""Loads the cluster files that come with the package."""

from importlib.resources import files

from kais.cluster.file import parse_cluster
from kais.cluster.model import Cluster
from kais.errors import InputError
from kais.text import hint, quoted

TESTBEDS = ("starter", "demo", "paper", "large")


def testbed_text(name: str) -> str:
    if name not in TESTBEDS:
        raise InputError(f"there is no testbed {quoted(name)}; {hint(name, TESTBEDS)}")
    return files("kais.cluster").joinpath("files", f"{name}.yaml").read_text(encoding="utf-8")


def testbed(name: str) -> Cluster:
    return parse_cluster(testbed_text(name), f"{name}.yaml")


# pytest would collect these two by their names, wherever a test imports them.
testbed.__test__ = testbed_text.__test__ = False  # type: ignore[attr-defined]
