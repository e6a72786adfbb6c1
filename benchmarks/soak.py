"""Checks that no process grows in memory, tasks or file descriptors over twenty minutes of shifting traffic.

python -m benchmarks.soak
"""

import argparse
import re
import sys
import tempfile
import time
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.agreement import summary_of
from kais.cluster.testbeds import testbed, testbed_text
from kais.traces.file import save_trace
from kais.traces.generate import generate
from kais_cli.status.client import hosts
from tests.live import LiveCluster, eventually, get, live_cluster

ROUND, REST = 50, 8  # seconds of traffic, and then for idle connections to close


class Use(NamedTuple):
    """Holds what one process uses at rest."""

    megabytes: float
    tasks: int
    descriptors: int


LEEWAY = Use(megabytes=3, tasks=3, descriptors=3)  # calls come and go, even at rest


def _sample(live: LiveCluster) -> dict[tuple[str, int], Use]:
    found = {("kais up", live.process.pid): _use(live.process.pid, 0)}
    for each in live.endpoints["processes"]:
        if "metrics" in each:
            tasks = int(
                float(re.findall(r"^kais_tasks (\S+)", eventually(partial(get, each["metrics"])), re.MULTILINE)[0])
            )
            if "orchestrator" in each["roles"]:  # it has one for each replica
                tasks -= sum(len(host["replicas"]) for host in hosts(eventually(live.status)))
            found[f"{each['host']} {'+'.join(each['roles'])}", each["pid"]] = _use(each["pid"], tasks)
    return found


def _use(pid: int, tasks: int) -> Use:
    """Memory leaves out the libraries' pages: the kernel drops unused ones, which would hide a leak."""
    memory = (process := psutil.Process(pid)).memory_info()
    return Use(round((memory.rss - memory.shared) / 1e6, 1), tasks, process.num_fds())


def _lowest(samples: list[Use]) -> Use:
    """A leak raises the floor. What is merely under way does not."""
    return Use(*map(min, zip(*samples, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=int, default=20, choices=range(5, 10_000), metavar="N")
    minutes, cluster = parser.parse_args().minutes, testbed("demo")
    history: dict[tuple[str, int], list[Use]] = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder, live_cluster(folder, testbed_text("demo")) as live:
        began, rounds = time.monotonic(), 0
        while time.monotonic() - began < 60 * minutes or rounds < 5:
            rounds += 1
            save_trace(generate(cluster, "p4", 0.9, ROUND, seed=rounds), cluster, trace := Path(folder, "trace.csv"))
            run = summary_of("replay", live.cluster_file, trace, "--state", live.state, out=Path(folder, "run"))
            time.sleep(REST)
            for process, use in (sample := _sample(live)).items():
                history[process].append(use)
            total = "{:.0f} MB, {} tasks, {} descriptors".format(*map(sum, zip(*sample.values(), strict=True)))
            print(f"{time.monotonic() - began:5.0f} s: {total}; {run['outcomes']}, {run['replicas']}", flush=True)

    print("\nAt rest, in the second fifth of the run and in the last:")
    fifth, grown = rounds // 5, []
    for (name, _), samples in history.items():
        if len(samples) < rounds:
            sys.exit(f"{name} was started again")
        early, late = _lowest(samples[fifth : 2 * fifth]), _lowest(samples[-fifth:])
        print(
            f"  {name:36}", ", ".join(f"{a} → {b} {what}" for a, b, what in zip(early, late, Use._fields, strict=True))
        )
        grown += [name for a, b, leeway in zip(early, late, LEEWAY, strict=True) if b - a > leeway]
    if grown:
        sys.exit(f"grown: {', '.join(dict.fromkeys(grown))}")


if __name__ == "__main__":
    main()
