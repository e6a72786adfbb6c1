"""Measures the HTTP path beside two HAProxy hops in front of the same nginx. It needs haproxy, nginx and wrk.

python -m benchmarks.http_path
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import psutil

from benchmarks.figures import Figures, print_table
from benchmarks.processes import cpu_seconds, running
from tests.live import eventually, get, live_cluster
from tests.rig import free_port

OURS, THEIRS = "KaiS", "two HAProxy hops"
BODY = "x" * 1024
NGINX = """\
daemon off; master_process off; pid nginx.pid; error_log stderr; events {{ worker_connections 1024; }}
http {{
  access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
  keepalive_requests 1000000;
  server {{ listen 127.0.0.1:{port}; location / {{ return 200 "{body}"; }} }}
}}
"""
HAPROXY = """\
defaults
  mode http
  timeout connect 5s
  timeout client 30s
  timeout server 30s
  http-reuse always
listen hop
  bind 127.0.0.1:{port}
  server next 127.0.0.1:{upstream}
"""
# The cloud is so slow that every request goes to the node's one replica.
CLUSTER = """\
name: bench
cloud: {{cpu: 1, speed: 0.001}}
services:
  - name: web
    resources: {{cpu: 10m, memory: 128Mi}}
    protocol: http
    command: {command}
    concurrency: 64
    min_replicas: 1
    max_replicas: 1
eaps:
  - name: eap-1
    nodes:
      - {{name: node-1, cpu: 2, memory: 2Gi, speed: 1, replicas: [web]}}
"""
START_NGINX = (
    'mkdir "$1/$2" && cd "$1/$2" && sed "s/PORT/$2/" ../nginx.conf >nginx.conf && exec "$0" -p . -c nginx.conf'
)
MILLISECONDS = {"us": 1e-3, "ms": 1.0, "s": 1e3}


def wrk(url: str, connections: int, seconds: int) -> tuple[float, float]:
    """Give the requests a second, and the median latency in milliseconds."""
    command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--latency", url]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    if "Non-2xx" in report or "Socket errors" in report:
        raise RuntimeError(f"some requests failed:\n{report}")
    median, unit = re.findall(r"50%\s+([\d.]+)(\w+)", report)[0]
    return float(re.findall(r"Requests/sec:\s+([\d.]+)", report)[0]), float(median) * MILLISECONDS[unit]


def measure(folder: Path, seconds: int, rounds: int, policy: str) -> dict[str, Figures]:
    """The contenders take turns, so that whatever else the machine does falls on both alike."""
    (folder / "nginx.conf").write_text(NGINX.format(port="PORT", body=BODY))
    command = json.dumps(["sh", "-c", START_NGINX, _program("nginx"), str(folder), "{port}"])
    with live_cluster(folder, CLUSTER.format(command=command), "--policy", policy) as live, ExitStack() as stack:
        upstream, hops = eventually(lambda: live.replicas("node-1"))[0]["address"].rpartition(":")[2], []
        for port in free_port(), free_port():
            (config := folder / f"{port}.cfg").write_text(HAPROXY.format(port=port, upstream=upstream))
            hops.append(stack.enter_context(running(_program("haproxy"), "-db", "-f", config)))
            upstream = port
        ours = [psutil.Process(live.pid(*role)) for role in (("dispatcher", "eap-1"), ("executor", "node-1"))]
        contenders = {THEIRS: (f"http://127.0.0.1:{upstream}/", hops), OURS: (f"http://{live.http()}/web/", ours)}
        figures: dict[str, Figures] = {name: defaultdict(list) for name in contenders}
        for url, _ in contenders.values():
            eventually(lambda: get(url) == BODY)  # noqa: B023
            wrk(url, 32, 5)
        for done in range(rounds):
            print(f"round {done + 1} of {rounds}", file=sys.stderr)
            for name, (url, processes) in contenders.items():
                before, (rate, _) = cpu_seconds(processes), wrk(url, 32, seconds)
                figures[name]["requests/s"].append(rate)
                figures[name]["CPU ms each"].append(1e3 * (cpu_seconds(processes) - before) / (rate * seconds))
                figures[name]["median ms"].append(wrk(url, 1, seconds)[1])
        return figures


def _program(name: str) -> str:
    return shutil.which(name) or shutil.which(f"/usr/sbin/{name}") or sys.exit(f"this benchmark needs {name}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=int, default=2, help="for each figure, in each round")
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--policy", default="kais")
    given, _ = parser.parse_args(), _program("wrk")
    with tempfile.TemporaryDirectory() as folder:
        rows = measure(Path(folder), given.seconds, given.rounds, given.policy)
    print_table(rows, [THEIRS])


if __name__ == "__main__":
    main()
