"""Measures the delay of events in 200 streams beside the same direct, and the memory that a gigabyte takes.

python -m benchmarks.streams
"""

import argparse
import asyncio
import json
import statistics
import sys
import tempfile
import time
from collections.abc import AsyncIterator
from pathlib import Path

import aiohttp
import psutil
import uvloop

from benchmarks import stream_server
from benchmarks.processes import peak_growth
from benchmarks.stream_server import PIECE
from tests.live import LiveCluster, eventually, live_cluster

STREAMS, EVENTS_A_SECOND = 200, 20
SIZE = 2**30
MOST_DELAY, MOST_GROWTH = 0.005, 100e6
# The cloud is so slow that every request goes to the node's one replica.
CLUSTER = f"""\
name: bench
cloud: {{cpu: 1, speed: 0.001}}
services:
  - name: feed
    resources: {{cpu: 5m, memory: 128Mi}}
    protocol: http
    command: {json.dumps([sys.executable, stream_server.__file__, "{port}"])}
    stream: true
    deadline: 2m
    concurrency: 256
    min_replicas: 1
    max_replicas: 1
eaps:
  - name: eap-1
    nodes:
      - {{name: node-1, cpu: 2, memory: 2Gi, speed: 1, replicas: [feed]}}
"""


async def delays(http: aiohttp.ClientSession, url: str, seconds: int) -> list[float]:
    """Give each event's time from its server to this client."""

    async def follow(number: int) -> list[float]:
        await asyncio.sleep(number / STREAMS)
        query = {"count": seconds * EVENTS_A_SECOND, "pause": 1 / EVENTS_A_SECOND}
        async with http.get(f"{url}/events", params=query) as answer:
            return [time.monotonic() - float(line[6:]) async for line in answer.content if line.strip()]

    found = [delay for stream in await asyncio.gather(*map(follow, range(STREAMS))) for delay in stream]
    if len(found) != STREAMS * seconds * EVENTS_A_SECOND:
        raise RuntimeError("some events are missing")
    return found


async def transfer(http: aiohttp.ClientSession, url: str, way: str) -> int:
    """Give the bytes that arrived."""

    async def pieces() -> AsyncIterator[bytes]:
        for _ in range(SIZE // len(PIECE)):
            yield PIECE

    if way == "download":
        async with http.get(f"{url}/download", params={"size": SIZE}) as answer:
            return sum([len(piece) async for piece in answer.content.iter_any()])
    headers = {} if "chunks" in way else {"Content-Length": str(SIZE)}
    async with http.post(f"{url}/upload", data=pieces(), headers=headers) as answer:
        return int(await answer.text())


async def measure(live: LiveCluster, replica: str, seconds: int, rounds: int) -> bool:
    """Print the figures, and say whether they reach their targets."""
    urls = {"direct": f"http://{replica}", "KaiS": f"http://{live.http()}/feed"}
    path = [psutil.Process(live.pid(*role)) for role in (("dispatcher", "eap-1"), ("executor", "node-1"))]
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0), raise_for_status=True) as http:
        await delays(http, urls["KaiS"], 3)
        found: dict[str, list[float]] = {name: [] for name in urls}
        for _ in range(rounds):
            for name, url in urls.items():
                found[name] += await delays(http, url, seconds)
        for name, each in found.items():
            median, p99 = statistics.median(each), statistics.quantiles(each, n=100)[-1]
            print(f"{name}: an event takes {1e3 * median:.2f} ms at the median, and {1e3 * p99:.2f} ms at p99")
        reached = statistics.median(found["KaiS"]) - statistics.median(found["direct"]) <= MOST_DELAY
        for way in "download", "upload", "upload in chunks":
            with peak_growth(path) as growth:
                began, arrived = time.monotonic(), await transfer(http, urls["KaiS"], way)
            rate, (dispatcher, node) = SIZE / (time.monotonic() - began) / 1e6, (each / 1e6 for each in growth)
            print(f"1 GiB {way}: {rate:.0f} MB/s; the dispatcher grew by {dispatcher:.0f} MB, the node by {node:.0f}")
            reached &= arrived == SIZE and max(growth) < MOST_GROWTH
    return reached


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=int, default=10, help="that each stream lasts")
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, live_cluster(Path(folder), CLUSTER) as live:
        replica = eventually(lambda: live.replicas("node-1"))[0]["address"]
        reached = uvloop.run(measure(live, replica, given.seconds, given.rounds))
    if not reached:
        sys.exit("the targets are a median event at most 5 ms later, and under 100 MB more in any process")


if __name__ == "__main__":
    main()
