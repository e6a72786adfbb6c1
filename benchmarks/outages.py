"""Measures how soon a dead node is left alone, and how dispatch fares without the cloud's control services.

python -m benchmarks.outages
"""

import os
import signal
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.faults import DEADLINE, NODES, RATE, SLACK
from benchmarks.traffic import Call, Traffic, served, witnessed_cluster
from tests.live import LiveCluster, eventually, live_cluster, paused

DOWN_FOR, TARGET = 3.0, 1.0
STEADY_FOR, TOLERANCE = 20.0, 0.01


def _seconds_until_left_alone(live: LiveCluster, traffic: Traffic, node: str, killed: bool) -> float:
    """Until the last request that went there or could have. `kais up` is paused, or it would mend the node at once."""
    pid, start = live.pid("executor", node), time.monotonic()
    with paused(live.process.pid), paused(pid):
        if killed:
            os.kill(pid, signal.SIGKILL)
        time.sleep(DOWN_FOR + DEADLINE)
    calls = traffic.between(start, start + DOWN_FOR)
    eventually(live.is_whole)
    time.sleep(DOWN_FOR)
    return max((call.sent - start for call in calls if _considered(call, node)), default=0.0)


def _considered(call: Call, node: str) -> bool:
    """A receipt's candidates are those of its last attempt."""
    receipt = call.receipt
    return not receipt or receipt.attempts > 1 or any(c.target == node and not c.masked for c in receipt.candidates)


def _steady(traffic: Traffic, name: str) -> float:
    start = time.monotonic()
    time.sleep(STEADY_FOR + DEADLINE)
    calls = traffic.between(start, start + STEADY_FOR)
    seconds = sorted(call.answered - call.sent for call in calls if call.answered)
    print(f"{name}: {served(calls):.1%} of {len(calls)} in time, median {1000 * seconds[len(seconds) // 2]:.0f} ms")
    return served(calls)


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        live_cluster(folder, witnessed_cluster(Path(folder, "runs.log"))) as live,
        Traffic(live, RATE, DEADLINE, SLACK) as traffic,
    ):
        whole = _steady(traffic, "the whole cluster")
        with paused(live.process.pid):
            for role in ("orchestrator", "trainer", "encoder"):
                os.kill(live.pid(role), signal.SIGKILL)
            headless = _steady(traffic, "no orchestrator, trainer or cloud encoder")
        eventually(live.is_whole)
        longest = 0.0
        for name, killed in ("killed", True), ("frozen", False):
            seconds = [_seconds_until_left_alone(live, traffic, node, killed) for node in NODES]
            print(f"a {name} node is left alone after: {', '.join(f'{each:.2f} s' for each in seconds)}")
            longest = max(longest, *seconds)
    if longest > TARGET or headless < whole - TOLERANCE:
        sys.exit(f"the targets are {TARGET:g} s, and the same rate")


if __name__ == "__main__":
    main()
