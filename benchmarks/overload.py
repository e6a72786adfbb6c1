"""Offers a live cluster five times its capacity, with a second, lightly loaded service beside the overloaded one.

python -m benchmarks.overload
python -m benchmarks.overload --spread 0.3 --policy native
"""

import argparse
import asyncio
import random
import re
import statistics
import tempfile
import time
from collections import Counter
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path

import psutil
import uvloop

from kais.client.aio import AsyncClient
from kais.transport.receipt import Receipt
from tests.live import LiveCluster, get, live_cluster

RUN_TIME, DEADLINE = 0.25, 2.0
CAPACITY = (6 + 6 + 3) / RUN_TIME  # requests a second, if every core of the nodes and the cloud were always busy
LIGHT_RATE, NORMAL, OVERLOAD = 3.0, 0.4, 5.0
NORMAL_SECONDS, REST_SECONDS = 10, 7  # in the rest, idle connections close
CLUSTER = f"""\
name: overload
network:
  lan: {{latency: 2ms, bandwidth: 1Gbps}}
  wan: {{latency: 50ms, bandwidth: 100Mbps}}
cloud: {{cpu: 3, speed: 1}}
services:
  - {{name: heavy, concurrency: 6, resources: {{cpu: 1, memory: 1Gi}}, synthetic: {{run_time: {RUN_TIME}s}}}}
  - {{name: light, concurrency: 6, resources: {{cpu: 1, memory: 1Gi}}, synthetic: {{run_time: {RUN_TIME}s}}}}
eaps:
  - {{name: eap-1, nodes: [{{name: node-1, cpu: 6, memory: 2Gi, speed: 1, replicas: [heavy, light]}}]}}
  - {{name: eap-2, nodes: [{{name: node-2, cpu: 6, memory: 2Gi, speed: 1, replicas: [heavy, light]}}]}}
"""


@dataclass
class Sent:
    """Records one request, and how it fared."""

    at: float
    service: str
    receipt: Receipt
    seconds: float

    @property
    def in_time(self) -> bool:
        return self.receipt.outcome == "on_time"


async def _offer(clients: list[AsyncClient], seconds: int, spread: float, watch: "_Watch") -> list[Sent]:
    """Send a normal load, an overload and a normal load, in Poisson arrivals. Time 0 is the overload's start."""
    sent: list[Sent] = []
    rng = random.Random(0)
    zero, at, mark = time.monotonic() + NORMAL_SECONDS, -float(NORMAL_SECONDS), 0.0

    async def send(at: float, service: str, work: float) -> None:
        receipt = await rng.choice(clients).measure(service, bytes(1000), deadline=DEADLINE, work=work)
        sent.append(Sent(at, service, receipt, time.monotonic() - zero - at))

    async with asyncio.TaskGroup() as requests:
        while at < seconds + NORMAL_SECONDS:
            rate = CAPACITY * (OVERLOAD if 0 <= at < seconds else NORMAL) + LIGHT_RATE
            await asyncio.sleep(zero + (at := at + rng.expovariate(rate)) - time.monotonic())
            service = "light" if rng.random() < LIGHT_RATE / rate else "heavy"
            requests.create_task(send(at, service, rng.lognormvariate(-(spread**2) / 2, spread)))
            if mark <= at < seconds:
                mark += seconds / 6
                watch.during.append(watch.megabytes())
    return sent


class _Watch:
    """The processes on the request's path."""

    def __init__(self, live: LiveCluster) -> None:
        listed = [each for each in live.endpoints["processes"] if {"dispatcher", "executor"} & set(each["roles"])]
        self._processes = [psutil.Process(each["pid"]) for each in listed]
        self._metrics = [each["metrics"] for each in listed]
        self.during: list[int] = []

    def megabytes(self) -> int:
        return round(sum(process.memory_info().rss for process in self._processes) / 1e6)

    def at_rest(self) -> str:
        pages = "".join(map(get, self._metrics))
        tasks = sum(map(float, re.findall(r"^kais_tasks (\S+)", pages, re.MULTILINE)))
        descriptors = sum(process.num_fds() for process in self._processes)
        return f"{self.megabytes()} MB, {tasks:.0f} tasks, {descriptors} file descriptors"


def _report(sent: list[Sent], seconds: int) -> None:
    overload = [each for each in sent if 0 <= each.at < seconds]
    answered = Counter(int(each.at + each.seconds) for each in sent if each.in_time)
    each_second = [answered[second] for second in range(1, seconds)]
    fives = [statistics.mean(each_second[first : first + 5]) for first in range(len(each_second) - 4)]
    print(f"offered {len(overload) / seconds:.0f} a second, to a capacity of {CAPACITY:.0f}")
    print(f"  in time each second: {' '.join(map(str, each_second))}")
    print(f"  the mean is {statistics.mean(each_second) / CAPACITY:.1%} of the capacity")
    print(f"  the worst second is {min(each_second) / max(each_second):.1%} of the best")
    print(f"  the worst five seconds are {min(fives) / max(fives):.1%} of the best five")
    print(f"  outcomes: {dict(Counter(each.receipt.cause or 'on_time' for each in overload))}")
    print(f"  the light service: {statistics.mean(e.in_time for e in overload if e.service == 'light'):.1%} in time")
    for name, start, end in ("before", 5 - NORMAL_SECONDS, 0), ("3 to 5 s after", seconds + 3, seconds + 5):
        normal = [each for each in sent if start <= each.at < end]
        latency, share = statistics.median(each.seconds for each in normal), statistics.mean(e.in_time for e in normal)
        print(f"  {name}: median latency {1000 * latency:.0f} ms, {share:.1%} in time")


async def measure(seconds: int, policy: str, spread: float) -> None:
    with tempfile.TemporaryDirectory() as folder, live_cluster(Path(folder), CLUSTER, "--policy", policy) as live:
        async with AsyncExitStack() as stack:
            clients = [await stack.enter_async_context(AsyncClient(live.grpc(eap))) for eap in live.endpoints["eaps"]]
            watch = _Watch(live)
            before = watch.at_rest()
            _report(await _offer(clients, seconds, spread, watch), seconds)
            await asyncio.sleep(REST_SECONDS)
            print(f"dispatchers and executors: {watch.during} MB through the overload")
            print(f"  before: {before}\n  after: {watch.at_rest()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=int, default=60, choices=range(6, 3601), metavar="N", help="of each overload")
    parser.add_argument("--policy", default="kais")
    parser.add_argument("--spread", type=float, default=0.0, help="the standard deviation of a run time's logarithm")
    uvloop.run(measure(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
