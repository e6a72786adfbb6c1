"""Checks the promise under ten minutes of load, while each kind of process is killed, frozen and restarted.

python -m benchmarks.faults [--minutes 10] [--seed 0]
"""

import argparse
import itertools
import os
import random
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from benchmarks.promise import Fault, breaches
from benchmarks.traffic import Traffic, served, witnessed_cluster
from tests.live import LiveCluster, eventually, live_cluster, paused

RATE, DEADLINE, SLACK = 40.0, 1.0, 0.25
STREAMS = 0.25  # their share of the calls
ACTIONS = ("kill", "freeze", "restart")
NODES, EAPS, CLOUD = ("node-1", "node-2", "node-3"), ("eap-1", "eap-2"), ("cloud",)
KINDS = (
    ("dispatcher", EAPS),
    ("monitor", EAPS),  # with the eAP's encoder
    ("executor", NODES),  # with the node's monitor and encoder
    ("replica", NODES),
    *((role, CLOUD) for role in ("executor", "replica", "encoder", "orchestrator", "trainer")),
)


def one_round(live: LiveCluster, rng: random.Random, pause: float) -> list[Fault]:
    """Each action on each kind, in a random order. A freeze lasts for up to two pauses."""
    turns, faults = list(itertools.product(ACTIONS, KINDS)), []
    for action, (role, hosts) in rng.sample(turns, len(turns)):
        host, which, frozen_for = rng.choice(hosts), rng.random(), rng.uniform(0.3, 2) * pause
        pids = eventually(lambda: _pids(live, role, host))  # noqa: B023
        pid, start = pids[int(which * len(pids))], time.monotonic()
        if action == "freeze":
            with paused(pid):
                time.sleep(frozen_for)
        else:
            os.kill(pid, signal.SIGKILL if action == "kill" else signal.SIGTERM)
            eventually(lambda: _replaced(_pids(live, role, host), pids, pid), 120)  # noqa: B023
        eventually(live.is_whole, 120)
        faults.append(Fault(action, role, host, start, time.monotonic()))
        time.sleep(pause / 2)
    return faults


def _pids(live: LiveCluster, role: str, host: str) -> list[int]:
    if role == "replica":
        return [replica["pid"] for replica in live.replicas(host)]
    return [pid] if (pid := live.pid(role, host)) else []


def _replaced(now: list[int], before: list[int], victim: int) -> bool:
    return victim not in now and bool(set(now) - set(before))


def _report(traffic: Traffic, faults: list[Fault], runs: list[str]) -> None:
    print(f"{len(faults)} faults. For each: the share of calls that got their result, and the time until all was back")
    print(f"{'':22}" + "".join(f"{action:>18}" for action in ACTIONS))
    for role, hosts in KINDS:
        cells = []
        for action in ACTIONS:
            these = [fault for fault in faults if (fault.action, fault.role) == (action, role) and fault.host in hosts]
            calls = [call for fault in these for call in traffic.between(fault.start - DEADLINE / 4, fault.end)]
            cells.append(f"{served(calls):.1%} {statistics.median(f.end - f.start for f in these):5.1f} s")
        print(f"{hosts[0].partition('-')[0] + ' ' + role:22}" + "".join(f"{cell:>18}" for cell in cells))
    print(f"{len(traffic.calls)} calls: {dict(Counter(call.ending for call in traffic.calls).most_common())}")
    print(f"of them streams: {dict(Counter(call.ending for call in traffic.calls if call.streams).most_common())}")
    print(f"replicas logged {len(runs)} runs, {len(runs) - len(set(runs))} of them repeats")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=10, help="at least; it finishes its round")
    parser.add_argument("--seed", type=int, default=0)
    given, faults = parser.parse_args(), []
    rng = random.Random(given.seed)
    with tempfile.TemporaryDirectory() as folder:
        with live_cluster(folder, witnessed_cluster(log := Path(folder, "runs.log"))) as live:
            with Traffic(live, RATE, DEADLINE, 2 * SLACK, given.seed, STREAMS) as traffic:
                while not faults or faults[-1].end - faults[0].start < 60 * given.minutes:
                    faults += one_round(live, rng, pause=2.0)
            crashes = live.tracebacks()
        _report(traffic, faults, runs := log.read_text().split())
    if broken := [*breaches(traffic.calls, runs, faults, SLACK), *crashes]:
        sys.exit("\n".join([f"{len(broken)} breaches, such as:", *broken[:20]]))
    print("The promise was kept.")


if __name__ == "__main__":
    main()
