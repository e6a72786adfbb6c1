"""A real cluster for tests: `kais up` on free ports."""

import json
import os
import re
import signal
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

from kais.errors import KaisError
from kais_cli.status.client import fetch_status, hosts

KAIS = [sys.executable, "-m", "kais_cli"]
START_SECONDS = 300

TINY = """\
name: tiny
timing: {slot: 250ms, frame: 2s}
network:
  lan: {latency: 1ms, bandwidth: 1Gbps}
  wan: {latency: 50ms, bandwidth: 100Mbps}
cloud: {cpu: 4}
services:
  - name: echo
    resources: {cpu: 250m, memory: 256Mi}
    synthetic: {run_time: 20ms, payload: 1k, image_size: 100k, start_time: 200ms}
  - name: slow
    resources: {cpu: 500m, memory: 512Mi}
    synthetic: {run_time: 500ms, payload: 1k, image_size: 100k, start_time: 200ms}
eaps:
  - name: eap-1
    nodes:
      - {name: node-1, cpu: 2, memory: 2Gi, speed: 1, replicas: [echo, slow]}
      - {name: node-2, cpu: 2, memory: 2Gi, speed: 1, replicas: [echo]}
  - name: eap-2
    nodes:
      - {name: node-3, cpu: 2, memory: 2Gi, speed: 1, replicas: [echo, slow]}
"""


def eventually(condition, timeout=60, every=0.1):
    """The condition's first true value."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            if value := condition():
                return value
        except KaisError:  # the orchestrator may be on its way back
            if time.monotonic() > deadline:
                raise
        assert time.monotonic() < deadline, f"it did not happen within {timeout} s"
        time.sleep(every)


def kais(*arguments, timeout=START_SECONDS, **options):
    return subprocess.run([*KAIS, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options)


def get(url):
    """The page, or nothing."""
    with suppress(OSError), urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as page:
        return page.read().decode()
    return ""


@contextmanager
def paused(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGCONT)


class LiveCluster:
    def __init__(self, folder, text, *flags, env=None):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.state, self.cluster_file = self.folder / "state", self.folder / "cluster.yaml"
        self.output = self.folder / "up.log"
        self.cluster_file.write_text(text)
        command = [*KAIS, "up", self.cluster_file, "--state", self.state, "--port", "0", *map(str, flags)]
        with self.output.open("wb") as output:
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=env)

    def is_up(self):
        assert self.process.poll() is None, f"kais up has ended:\n{self.logs()}"
        return (self.state / "endpoints.json").exists() and self.endpoints["pid"] == self.process.pid

    def is_whole(self):
        """Every process that is listed is ready, and the orchestrator hears of every host."""
        pages = {process["metrics"] for process in self.endpoints["processes"] if "metrics" in process}
        return all(get(page.replace("/metrics", "/readyz")) for page in pages) and self.status()["ready"]

    @property
    def endpoints(self):
        return json.loads((self.state / "endpoints.json").read_text())

    def grpc(self, eap=None):
        return self._listeners(eap)["grpc"]

    def http(self, eap=None):
        return self._listeners(eap)["http"]

    def status(self):
        return fetch_status(self.endpoints)

    def host(self, name):
        return next(host for host in hosts(self.status()) if host["name"] == name)

    def replicas(self, host, service=None, state="ready"):
        return [r for r in self.host(host)["replicas"] if r["state"] == state and service in (None, r["service"])]

    def pid(self, role, host="cloud"):
        """None while it is not running."""
        return next((p["pid"] for p in self.endpoints["processes"] if role in p["roles"] and p["host"] == host), None)

    def logs(self):
        files = [self.output, *sorted((self.state / "logs").glob("*.log"))]
        return "".join(f"--- {file.name}\n{file.read_text(errors='replace')}" for file in files)

    def tracebacks(self):
        return re.findall(r"^.*\nTraceback .*\n(?: .*\n)+.*", self.logs(), re.MULTILINE)

    def stop(self):
        self.process.terminate()
        try:
            self.process.wait(90)
        finally:
            self.process.kill()

    def _listeners(self, eap):
        eaps = self.endpoints["eaps"]
        return eaps[eap or next(iter(eaps))]


def start(folder, text=TINY, *flags, env=None):
    cluster = LiveCluster(folder, text, *flags, env=env)
    try:
        eventually(cluster.is_up, START_SECONDS)
    except BaseException:
        print(cluster.logs())
        cluster.stop()
        raise
    return cluster


@contextmanager
def live_cluster(folder, text=TINY, *flags, env=None):
    cluster = start(folder, text, *flags, env=env)
    try:
        yield cluster
    finally:
        cluster.stop()
