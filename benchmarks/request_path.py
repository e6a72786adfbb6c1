"""Measures the request's path beside two bare gRPC proxies in front of the same replica, and beside Ray Serve.

python -m benchmarks.request_path
unshare -rn sh -c 'ip link set lo up && python -m benchmarks.request_path --ray PYTHON_WITH_RAY'
"""

import argparse
import asyncio
import json
import os
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

import grpc
import psutil
import uvloop
from google.protobuf.wrappers_pb2 import BytesValue

from benchmarks import bare_grpc, ray_echo
from benchmarks.figures import Figures, print_table
from benchmarks.processes import cpu_seconds, running
from kais.v1.dispatcher_pb2 import SubmitRequest
from kais.v1.dispatcher_pb2_grpc import DispatcherServiceStub
from tests.live import LiveCluster, live_cluster
from tests.rig import free_port

BARE, RAY = "two bare proxies", "Ray Serve"
DEADLINE, AT_ONCE = 30.0, 32
WARM_UP = 2.0  # seconds
# The cloud is so slow that every request goes to the node's one replica.
CLUSTER = f"""\
name: bench
cloud: {{cpu: 1, speed: 0.001}}
services:
  - name: echo
    resources: {{cpu: 10m, memory: 128Mi}}
    protocol: grpc
    grpc_services: [bench.Echo]
    command: {json.dumps([sys.executable, bare_grpc.__file__, "{port}"])}
    concurrency: 64
    min_replicas: 1
    max_replicas: 1
eaps:
  - name: eap-1
    nodes:
      - {{name: node-1, cpu: 2, memory: 2Gi, speed: 1, replicas: [echo]}}
"""

Call = Callable[[bytes], Awaitable[object]]


@dataclass
class Contender:
    """Holds one way to the replica, and what was measured of it."""

    call: Call
    path: list[psutil.Process]  # what a request passes through, its replica included
    everything: list[psutil.Process]
    rounds: defaultdict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    latencies: list[float] = field(default_factory=list)

    async def run_round(self, seconds: float) -> None:
        before = cpu_seconds(self.path)
        rate, under_load = await _load(self.call, 1000, AT_ONCE, seconds)
        self.rounds["requests/s"].append(rate)
        self.rounds["CPU ms each"].append(1e3 * (cpu_seconds(self.path) - before) / len(under_load))
        _, alone = await _load(self.call, 1000, 1, seconds)
        self.latencies += alone
        self.rounds["median ms"].append(1e3 * statistics.median(alone))
        self.rounds["4 MB, MB/s"].append(4 * (await _load(self.call, 4_000_000, 4, seconds))[0])

    def figures(self) -> Figures:
        alive = [each for each in self.everything if each.is_running()]
        return self.rounds | {
            "p99 ms": [1e3 * statistics.quantiles(self.latencies, n=100, method="inclusive")[-1]],
            "total PSS MB": [sum(each.memory_full_info().pss for each in alive) / 1e6],
        }


async def _load(call: Call, size: int, at_once: int, seconds: float) -> tuple[float, list[float]]:
    """Requests a second, and each one's latency."""
    payload, latencies, began = BytesValue(value=os.urandom(size)).SerializeToString(), [], time.monotonic()

    async def keep_calling() -> None:
        while (sent := time.monotonic()) < began + seconds:
            if await call(payload) != payload:
                raise RuntimeError("the answer is not the request's echo")
            latencies.append(time.monotonic() - sent)

    await asyncio.gather(*(keep_calling() for _ in range(at_once)))
    return len(latencies) / (time.monotonic() - began), latencies


def _direct(address: str) -> Call:
    method = grpc.aio.insecure_channel(address, bare_grpc.OPTIONS).unary_unary(bare_grpc.METHOD)
    return lambda payload: method(payload, timeout=DEADLINE)


def _submit(address: str) -> Call:
    stub = DispatcherServiceStub(grpc.aio.insecure_channel(address, bare_grpc.OPTIONS))

    async def call(payload: bytes) -> bytes:
        request = SubmitRequest(service="echo", payload=payload, path=bare_grpc.METHOD)
        response = await stub.Submit(request, timeout=DEADLINE)
        if payload and response.target != "node-1":
            raise RuntimeError("a request went to another replica than the baseline's")
        return response.payload

    return call


async def _first_answer(call: Call) -> None:
    async with asyncio.timeout(300):
        while True:
            with suppress(grpc.aio.AioRpcError):
                await call(b"")
                return
            await asyncio.sleep(0.5)


async def _contenders(live: LiveCluster, ray: str | None, stack: ExitStack) -> dict[str, Contender]:
    roles = ("dispatcher", "eap-1"), ("executor", "node-1"), ("replica", "node-1")
    path = [psutil.Process(live.pid(*role)) for role in roles]
    ours = [psutil.Process(live.process.pid), *psutil.Process(live.process.pid).children(recursive=True)]
    upstream, bare = path[-1].cmdline()[-1], [path[-1]]
    for port in free_port(), free_port():
        bare.append(stack.enter_context(running(sys.executable, bare_grpc.__file__, port, f"127.0.0.1:{upstream}")))
        upstream = str(port)
    found = {
        BARE: Contender(_direct(f"127.0.0.1:{upstream}"), bare, bare),
        "KaiS, Submit": Contender(_submit(live.grpc()), path, ours),
        "KaiS, transparent": Contender(_direct(live.grpc()), path, ours),
    }
    if ray:
        head = stack.enter_context(running(ray, "-m", "benchmarks.ray_echo", port := free_port(), live.folder))
        await _first_answer(call := _direct(f"127.0.0.1:{port}"))
        found[RAY] = Contender(call, family := [head, *head.children(recursive=True)], family)
    return found


async def measure(seconds: float, rounds: int, ray: str | None) -> dict[str, Figures]:
    """The contenders take turns, so that whatever else the machine does falls on all alike."""
    with tempfile.TemporaryDirectory() as folder, live_cluster(Path(folder), CLUSTER) as live, ExitStack() as stack:
        contenders = await _contenders(live, ray, stack)
        for contender in contenders.values():
            await _first_answer(contender.call)
            await _load(contender.call, 1000, AT_ONCE, WARM_UP)
        for done in range(rounds):
            print(f"round {done + 1} of {rounds}", file=sys.stderr)
            for contender in contenders.values():
                await contender.run_round(seconds)
        return {name: contender.figures() for name, contender in contenders.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=0.5, help="for each figure, in each round")
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--ray", metavar="PYTHON", help="an interpreter that has ray[serve]")
    given = parser.parse_args()
    if given.ray and not ray_echo.is_isolated():
        parser.error("--ray needs a network namespace with nothing but loopback; see --help")
    rows = uvloop.run(measure(given.seconds, given.rounds, given.ray))
    print_table(rows, [name for name in (BARE, RAY) if name in rows])


if __name__ == "__main__":
    main()
