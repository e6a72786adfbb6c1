"""Measures memory, idle CPU and start-up times, with `--policy kais`.

python -m benchmarks.footprint
"""

import asyncio
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from kais.client.aio import AsyncClient
from tests.live import KAIS, TINY, LiveCluster, eventually, live_cluster

IDLE_SECONDS = 10.0
REQUESTS = 1000
ROUNDS = 5
FLOOR = "python -c 'import grpc'"


async def _use(address: str) -> None:
    async with AsyncClient(address) as client:
        for _ in range(REQUESTS // 8):
            await asyncio.gather(*(client.measure("echo", bytes(1000), deadline=5, work=0.1) for _ in range(8)))


async def _seconds_to_serve_again(live: LiveCluster) -> float:
    """From the start of a new dispatcher's process to its first answer."""
    old = live.pid("dispatcher", "eap-1")
    psutil.Process(old).kill()
    new = eventually(lambda: (pid := live.pid("dispatcher", "eap-1")) != old and pid, every=0.01)
    began = time.monotonic() - _age(new)
    while True:
        async with AsyncClient(live.grpc()) as client:  # a new one each time, which has no back-off to wait out
            if (await client.measure("echo", deadline=5, work=0)).outcome == "on_time":
                return time.monotonic() - began
        await asyncio.sleep(0.05)


def _age(pid: int) -> float:
    """psutil adds the time of boot, which it knows only to the second."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) - (psutil.Process(pid).create_time() - psutil.boot_time())


def _seconds_to_run(commands: dict[str, list[object]]) -> dict[str, float]:
    """They take turns, so that whatever else the machine does falls on all alike."""
    times: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(ROUNDS):
        for name, command in commands.items():
            began = time.monotonic()
            subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)
            times[name].append(time.monotonic() - began)
    return {name: statistics.median(each) for name, each in times.items()}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, live_cluster(Path(folder), TINY) as live:
        node = psutil.Process(live.pid("executor", "node-1"))
        dispatcher = psutil.Process(live.pid("dispatcher", "eap-1"))
        asyncio.run(_use(live.grpc()))
        print(f"an edge node's process, after use: {node.memory_info().rss / 1e6:.0f} MB resident (target 110)")
        print(f"a dispatcher, after use: {dispatcher.memory_info().rss / 1e6:.0f} MB resident (target 300)")
        node.cpu_percent()
        time.sleep(IDLE_SECONDS)
        print(f"an edge node's process, idle: {node.cpu_percent():.1f}% of a core (target 2)")
        seconds = _seconds_to_run(
            {
                FLOOR: [sys.executable, "-c", "import grpc"],
                "kais --help": [*KAIS, "--help"],
                "kais status": [*KAIS, "status", "--state", live.state],
                "kais submit": [*KAIS, "submit", "echo", "--state", live.state],
            }
        )
        print(f"{FLOOR}: {(floor := seconds.pop(FLOOR)):.2f} s")
        for name, taken in seconds.items():
            print(f"{name}: {taken - floor:+.2f} s (target +0.5)")
        print(f"a dispatcher serves {asyncio.run(_seconds_to_serve_again(live)):.2f} s after its start (target 3)")


if __name__ == "__main__":
    main()
