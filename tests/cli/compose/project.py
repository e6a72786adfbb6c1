"""Runs Compose, and `kais compose`, for the tests."""

import os
import shutil
import subprocess
from functools import cache

from tests.containers import run
from tests.needs import PROGRAMS, ROOT, need, program

COMMITTED = ROOT / "docker-compose.yml"
CLUSTER = ROOT / "examples/two-sites.yaml"


def compose(*arguments, environment=None):
    """Its standard output."""
    return run(*_command(), *arguments, env=os.environ | (environment or {}))


@cache
def _command():
    """A `docker-compose` on the PATH may be version 1, so the machine's own is reached as `docker compose`."""
    if installed := shutil.which("docker-compose", path=PROGRAMS):
        return [installed]
    command = [program("docker"), "compose"]
    need(subprocess.run([*command, "version"], capture_output=True).returncode == 0, "Compose 2 or later")
    return command
