"""Runs the paper's testbed live for five minutes, beside the simulator, and counts the bytes of its state.

python -m benchmarks.testbed [--trace TRACE]
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import psutil

from benchmarks.agreement import compare, summary_of
from kais.cluster.dump import dump_cluster
from kais.cluster.model import CLOUD_NAME, Cluster
from kais.cluster.testbeds import testbed
from kais.traces.file import load_trace, save_trace
from kais.traces.generate import generate
from tests.live import LiveCluster, live_cluster

SHRINK = 100  # payloads, images and links together, so that transfers take as long as at full size
HEADERS = 52  # bytes of IP and TCP in each segment
TARGET = 0.01  # of the WAN
# An end is known by its port, as gRPC spells a loopback address as IPv6 and asyncio as IPv4.
SOCKET = re.compile(r":(\d+) +\S+:(\d+) +users:\(\(\".*?\",pid=(\d+).*\n.*? bytes_sent:(\d+).*? segs_out:(\d+)")


def _shrunk(cluster: Cluster) -> Cluster:
    services = (
        replace(each, profile=replace(p, payload=p.payload // SHRINK, image_size=p.image_size // SHRINK))
        for each in cluster.services
        if (p := each.profile)
    )
    lan, wan = (replace(link, bandwidth=link.bandwidth / SHRINK) for link in (cluster.links.lan, cluster.links.wan))
    return replace(cluster, services=tuple(services), network=replace(cluster.links, lan=lan, wan=wan))


def _wan_bytes(live: LiveCluster) -> Counter[str]:
    """What the kernel has sent either way between the cloud's processes and the edge's, but for requests."""
    owners = {each["pid"]: each for each in live.endpoints["processes"] if "metrics" in each}
    sockets = SOCKET.findall(subprocess.run(["ss", "-tinpH"], capture_output=True, text=True, check=True).stdout)
    ends = {(here, there): owners.get(int(pid)) for here, there, pid, *_ in sockets}
    sent: Counter[str] = Counter()
    for here, there, _, size, segments in sockets:
        pair = [end for end in (ends[here, there], ends.get((there, here))) if end]
        roles = {end["host"] == CLOUD_NAME: end["roles"][0] for end in pair}
        if len(roles) == 2 and (roles[True], roles[False]) != ("executor", "dispatcher"):
            sent[roles[True]] += int(size) + HEADERS * int(segments)
    return sent


def _cpu_seconds(live: LiveCluster) -> Counter[str]:
    spent: Counter[str] = Counter()
    for pid, each in {each["pid"]: each for each in live.endpoints["processes"] if "metrics" in each}.items():
        tier = (
            "cloud" if each["host"] == CLOUD_NAME else "eAPs'" if each["host"] in live.endpoints["eaps"] else "nodes'"
        )
        spent[f"{tier} {'+'.join(each['roles'])}"] += sum(psutil.Process(pid).cpu_times()[:2])
    return spent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trace", type=Path, help="for `kais init --testbed paper`; by default, generated")
    parser.add_argument("--seconds", type=float, default=300, help="from the trace's start")
    parser.add_argument("--policy", default="kais")
    given, cluster = parser.parse_args(), testbed("paper")
    trace = load_trace(given.trace, cluster) if given.trace else generate(cluster, "p4", 0.9, given.seconds)
    with tempfile.TemporaryDirectory() as name:
        folder, policy = Path(name), ("--policy", given.policy)
        (folder / "full.yaml").write_text(dump_cluster(cluster))
        save_trace(trace.clip(0, given.seconds), cluster, folder / "trace.csv")
        simulated = summary_of("simulate", folder / "full.yaml", folder / "trace.csv", *policy, out=folder / "run")
        with live_cluster(folder, dump_cluster(_shrunk(cluster)), *policy) as live:
            began, bytes_before, cpu_before = time.monotonic(), _wan_bytes(live), _cpu_seconds(live)
            run = summary_of(
                "replay", live.cluster_file, folder / "trace.csv", "--state", live.state, out=folder / "run"
            )
            seconds, sent = time.monotonic() - began, _wan_bytes(live) - bytes_before
            spent, family = _cpu_seconds(live) - cpu_before, psutil.Process(live.process.pid).children(recursive=True)

    agreed = compare(f"{given.policy}, with the live WAN's bytes × {SHRINK}", simulated, _at_full_size(run))
    print(f"{len(family)} processes; no request was sent over {run['details']['longest_send_lag']:.3f} s late")
    print("Cores:", ", ".join(f"{name} {used / seconds:.3f}" for name, used in spent.most_common()))
    print(
        "kB/s to and from the cloud's", ", ".join(f"{role} {n / seconds / 1e3:.1f}" for role, n in sent.most_common())
    )
    share = sent.total() / seconds / cluster.links.wan.bandwidth
    print(f"In all {sent.total() / seconds / 1e3:.1f} kB/s, which is {share:.2%} of the full-size WAN")
    if not (agreed and 0 < share < TARGET):
        sys.exit(f"the targets are a rate within 0.03 with no failure, and under {TARGET:.0%} of the WAN")


def _at_full_size(summary: dict) -> dict:
    return summary | {"wan_bytes": summary["wan_bytes"] * SHRINK}


if __name__ == "__main__":
    main()
