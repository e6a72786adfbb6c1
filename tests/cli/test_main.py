import re
import subprocess
import sys
import tomllib
from functools import cache

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from kais_cli.main import build
from tests.needs import ROOT


def commands(command, *words):
    yield words
    for name, each in getattr(command, "commands", {}).items():
        yield from commands(each, *words, name)


COMMANDS = list(commands(get_command(build())))


@cache
def help_of(words):
    result = CliRunner().invoke(build(*words[:1]), [*words, "--help"], prog_name="kais", terminal_width=1000)
    assert result.exit_code == 0
    return result.output


@pytest.mark.parametrize("words", COMMANDS, ids=lambda words: " ".join(("kais", *words)))
def test_every_help_has_an_example_whose_command_and_flags_exist(words):
    examples = [found.split() for found in re.findall(r"Example: kais (.*)", help_of(words))]
    assert examples
    for example in examples:
        command = max((each for each in COMMANDS if tuple(example[: len(each)]) == each), key=len)
        assert command and command[: len(words)] == words
        offered = re.findall(r"--[\w-]+", help_of(command).partition("Options:")[2])
        assert {word for word in example if word.startswith("--")} <= set(offered)


@pytest.mark.parametrize(("arguments", "needed"), [("--help", set()), ("submit echo --to nowhere", {"grpc"})])
def test_a_quick_command_loads_no_heavy_library(arguments, needed):
    command = [sys.executable, "-X", "importtime", "-m", "kais_cli", *arguments.split()]
    loaded = set(re.findall(r"\| +(\w+)$", subprocess.run(command, capture_output=True, text=True).stderr, re.M))
    assert "typer" in loaded
    assert loaded & {"aiohttp", "docker", "grpc", "jax", "kubernetes", "numba", "numpy", "scipy"} == needed


def test_the_version_is_the_projects(command):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert command("--version").out == f"kais {project['version']}\n"
