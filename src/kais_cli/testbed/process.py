"""Runs one process of a local testbed."""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from kais_cli.deploy.ports import LOOPBACK
from kais_cli.testbed.layout import Program

LONGEST_LOG = 2**24
HEALTHY_RUN = 10.0  # seconds; one that ends sooner is started again later and later
FIRST_DELAY, LONGEST_DELAY = 0.5, 30.0


class Process:
    """Starts one `kais serve`, keeps its log, and plans its restarts."""

    def __init__(self, program: Program, arguments: list[str], metrics_port: int, logs: Path) -> None:
        self.program, self.url = program, f"http://{LOOPBACK}:{metrics_port}"
        self.log = logs / f"{program.name[:200]}.log"
        hosts = [f"--host={host}" for host in program.hosts]
        self._command = [sys.executable, "-m", "kais_cli", "serve", *program.roles, *hosts, *arguments]
        self._command.append(f"--metrics-port={metrics_port}")
        self._popen: subprocess.Popen | None = None
        self._started = self._delay = 0.0
        self.restart_at: float | None = None

    @property
    def pid(self) -> int | None:
        """While it runs."""
        return self._popen.pid if self._popen and self._popen.poll() is None else None

    def start(self, group: int) -> None:
        with self.log.open("ab") as log:
            self._popen = subprocess.Popen(
                self._command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, process_group=group
            )
        self._started, self.restart_at = time.monotonic(), None

    def plan_restart(self) -> None:
        now = time.monotonic()
        self._delay = 0.0 if now - self._started > HEALTHY_RUN else min(2 * self._delay + FIRST_DELAY, LONGEST_DELAY)
        self.restart_at = now + max(self._delay - FIRST_DELAY, 0.0)

    def terminate(self) -> None:
        if self._popen:
            self._popen.terminate()
            self._popen.send_signal(signal.SIGCONT)

    @property
    def refused_its_input(self) -> bool:
        return bool(self._popen and self._popen.returncode == 2)

    def why_it_ended(self) -> str:
        status = self._popen.returncode if self._popen else 0
        if status < 0:
            return f"it was killed by signal {-status}"
        with suppress(OSError, IndexError):
            if status:
                return self.log.read_text(errors="replace").splitlines()[-1].removeprefix("kais: ")
        return f"it exited with status {status}"

    def rotate_log(self) -> None:
        with suppress(OSError):
            if self.log.stat().st_size > LONGEST_LOG:
                shutil.copyfile(self.log, self.log.with_name(self.log.name + ".1"))
                os.truncate(self.log, 0)
