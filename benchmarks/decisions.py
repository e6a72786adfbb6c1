"""Times a decision of `kais` from 100 to 1,000 nodes, and gives its results there beside the heuristic's."""

import statistics
import time
from collections.abc import Callable
from dataclasses import replace

from kais import Request, generate, mask, testbed
from kais.cluster.model import Cluster
from kais.policies.catalogue import resolve
from kais.simulation.simulate import prepare, simulate

FRAMES = 24
SIZES = (1, 3, 10)  # times the `large` testbed's 10 eAPs, 100 nodes and 30 services


def enlarged(cluster: Cluster, copies: int) -> Cluster:
    """One cluster with so many times the eAPs, nodes and services, and a cloud and a WAN to match."""
    suffixes = [f"-{copy}" for copy in range(copies)]
    wan = replace(cluster.links.wan, bandwidth=copies * cluster.links.wan.bandwidth)
    return replace(
        cluster,
        services=tuple(replace(each, name=each.name + end) for end in suffixes for each in cluster.services),
        eaps=tuple(eap + end for end in suffixes for eap in cluster.eaps),
        nodes=tuple(
            replace(node, name=node.name + end, eap=node.eap + end, replicas=tuple(r + end for r in node.replicas))
            for end in suffixes
            for node in cluster.nodes
        ),
        cloud=replace(cluster.cloud, cpu=copies * cluster.cloud.cpu),
        network=replace(cluster.links, wan=wan),
    )


def _seconds(action: Callable[[], object]) -> float:
    began = time.thread_time()
    action()
    return time.thread_time() - began


def _measure(cluster: Cluster) -> str:
    trace = generate(cluster, "p4", 0.9, FRAMES * cluster.timing.frame)
    simulation = prepare(cluster, trace, resolve("kais"))
    simulation.dispatch.warm_up()
    simulation.run_until(trace.seconds / 2)

    # The next requests of the trace, each put to the policy from Python, as a live dispatcher does it.
    coming, view, now = trace.clip(simulation.now, cluster.timing.frame), simulation.view(0), simulation.now
    requests = [
        Request(0, service, deadline, float(cluster.services[service].profile.payload))
        for service, deadline in zip(coming.service.tolist(), coming.deadline.tolist(), strict=True)
    ]
    dispatch = _seconds(lambda: [simulation.dispatch.choose(view, each, now) for each in requests]) / len(requests)
    candidates = statistics.fmean(mask(view, each.service).sum() for each in requests)
    plan = statistics.median(_seconds(simulation.plan) for _ in range(7))

    runs = [simulate(cluster, trace, resolve(policy)) for policy in ("kais", "heuristic")]
    return " | ".join(
        [
            f"{len(cluster.nodes):,} / {len(cluster.eaps)} / {len(cluster.services)}",
            f"{candidates:.0f}",
            f"{dispatch * 1e6:.1f} µs",
            f"{plan * 1e3:.1f} ms",
            *(f"{run.throughput_rate:.3f} / {run.wan_bytes / 1e9:.1f}" for run in runs),
        ]
    )


def main() -> None:
    print("| Nodes / eAPs / services | Pass the mask | Dispatch | Orchestration | `kais` | `heuristic` |")
    print("|---" * 6 + "|")
    for copies in SIZES:
        print(f"| {_measure(enlarged(testbed('large'), copies))} |", flush=True)


if __name__ == "__main__":
    main()
