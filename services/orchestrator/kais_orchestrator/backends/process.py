"""Runs replicas as processes on this machine.

Each has a record in the state folder, so that it outlives the orchestrator and the next one adopts it.
"""

import asyncio
import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

from kais.cluster.launch import replica_command, replica_environment
from kais.cluster.model import Service
from kais.cluster.quantities import duration_option
from kais.errors import InputError, KaisError
from kais.runtime.context import ServiceContext
from kais.storage import write_atomically
from kais_orchestrator.backends.backend import Backend, Replica
from kais_orchestrator.backends.readiness import answers

HOST = "127.0.0.1"
RECORD_VERSION = 1
GRACE = 5.0  # from SIGTERM to SIGKILL
MEASURE_EVERY = 5.0
LONGEST_LOG = 2**23


@dataclass
class _Child:
    replica: Replica
    process: psutil.Process | None  # None for one that ended while no orchestrator ran
    popen: subprocess.Popen | None = None  # an adopted process is not our child, and tells us no exit status
    measured_at: float = 0.0


class Processes(Backend):
    """Starts, stops and lists replicas as local processes."""

    def __init__(self, context: ServiceContext, ready_within: float) -> None:
        self._context, self._folder, self.ready_within = context, context.state / "replicas", ready_within
        self._children: dict[str, _Child] = {}

    async def open(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        self._children = {child.replica.id: child for child in _recorded(self._folder)}

    async def start(self, replica_id: str, node: str, service: Service, reason: str) -> None:
        if replica_id in self._children:
            return
        if service.image and not service.command:
            raise KaisError("it has an image and no command, so it needs --backend docker")
        port = self._free_port()
        command = replica_command(service, self._context.cluster.speed_of(node), HOST, port, sys.executable)
        environment = os.environ | replica_environment(service, port) | {"KAIS_REPLICA": replica_id}
        try:
            with self._log(replica_id).open("ab") as log:
                popen = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment)
        except OSError as error:
            self._log(replica_id).unlink(missing_ok=True)
            raise KaisError(f"cannot run {command[0]}: {error.strerror}") from error
        replica = Replica(replica_id, node, service.name, f"{HOST}:{port}", pid=popen.pid)
        process = psutil.Process(popen.pid)
        self._children[replica_id] = _Child(replica, process, popen)
        record = {"version": RECORD_VERSION, "born": _start_time(process), "replica": vars(replica)}
        write_atomically(self._folder / f"{replica_id}.json", json.dumps(record))

    async def stop(self, replica_id: str, reason: str) -> None:
        if child := self._children.get(replica_id):
            await _end(child)
            self._children.pop(replica_id, None)
            (self._folder / f"{replica_id}.json").unlink(missing_ok=True)
            self._log(replica_id).unlink(missing_ok=True)

    async def replicas(self) -> list[Replica]:
        for child in self._children.values():
            self._check(child)
        unready = [child for child in self._children.values() if not (child.replica.ready or child.replica.error)]
        await asyncio.gather(*map(self._probe, unready))
        return [child.replica for child in self._children.values()]

    async def close(self) -> None:
        """The processes and their records stay."""

    def _check(self, child: _Child) -> None:
        if child.replica.error:
            return
        if child.popen.poll() is not None if child.popen else not _runs(child.process):
            child.replica = replace(child.replica, ready=False, error=self._exit_reason(child))
        elif child.process and time.monotonic() > child.measured_at + MEASURE_EVERY:
            child.measured_at = time.monotonic()
            with suppress(psutil.Error, OSError):
                cpu, memory = child.process.cpu_percent() / 100, child.process.memory_info().rss
                child.replica = replace(child.replica, cpu_used=cpu, memory_used=memory)
                if self._log(child.replica.id).stat().st_size > LONGEST_LOG:
                    os.truncate(self._log(child.replica.id), 0)

    async def _probe(self, child: _Child) -> None:
        cluster = self._context.cluster
        index = cluster.service_index.get(child.replica.service)
        if await answers(child.replica.address or "", None if index is None else cluster.services[index].ready):
            child.replica = replace(child.replica, ready=True)

    def _exit_reason(self, child: _Child) -> str:
        status = child.popen.returncode if child.popen else None
        how = "it exited" if status is None else f"it exited with status {status}"
        if status is not None and status < 0:
            how = f"it was killed by signal {-status}"
        with suppress(OSError, IndexError):
            how += ": " + self._log(child.replica.id).read_text(errors="replace").strip().splitlines()[-1][:200]
        return how

    def _free_port(self) -> int:
        """A replica that is still starting has not bound its port, so the system may offer that one again."""
        promised = {child.replica.address for child in self._children.values()}
        while True:
            with socket.socket() as probe:
                probe.bind((HOST, 0))
                if f"{HOST}:{(port := probe.getsockname()[1])}" not in promised:
                    return port

    def _log(self, replica_id: str) -> Path:
        return self._folder / f"{replica_id}.log"


def make(context: ServiceContext, options: Mapping[str, str]) -> Processes:
    if unknown := options.keys() - {"ready-within"}:
        raise InputError(f"--backend-option {min(unknown)}: the process back end takes only ready-within")
    return Processes(context, duration_option("--backend-option ready-within", options.get("ready-within", "60s")))


def teardown(context: ServiceContext, options: Mapping[str, str]) -> None:
    """Kill every replica that an earlier run left."""
    for child in _recorded(context.state / "replicas"):
        for process in _process_tree(child.process):
            with suppress(psutil.Error):
                process.kill()
        for suffix in ("json", "log"):
            (context.state / "replicas" / f"{child.replica.id}.{suffix}").unlink(missing_ok=True)


def _recorded(folder: Path) -> list[_Child]:
    children = []
    for file in sorted(folder.glob("*.json")):
        try:
            record = json.loads(file.read_text())
            children.append(_Child(Replica(**record["replica"]), _find(record["replica"]["pid"], record["born"])))
        except (ValueError, KeyError, TypeError):
            file.unlink()
    return children


def _find(pid: int, born: float) -> psutil.Process | None:
    with suppress(psutil.Error):
        if abs(_start_time(process := psutil.Process(pid)) - born) < 0.05:  # else the pid is another's by now
            return process
    return None


def _start_time(process: psutil.Process) -> float:
    """Since the boot, so that setting the clock changes nothing."""
    return process.create_time() - psutil.boot_time()


async def _end(child: _Child) -> None:
    tree, deadline = _process_tree(child.process), time.monotonic() + GRACE
    for process in tree:
        with suppress(psutil.Error):
            process.terminate()
    while tree := [process for process in tree if _runs(process)]:
        for process in tree if time.monotonic() > deadline else ():
            with suppress(psutil.Error):
                process.kill()
        await asyncio.sleep(0.02)
    if child.popen:
        child.popen.poll()


def _process_tree(process: psutil.Process | None) -> list[psutil.Process]:
    with suppress(psutil.Error):
        return [process, *process.children(recursive=True)] if process else []
    return []


def _runs(process: psutil.Process | None) -> bool:
    with suppress(psutil.Error):
        return process is not None and process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False
