"""Measures how the traffic of shared state, and a dispatcher's work on it, grow with eAPs and nodes.

Clusters this large do not fit on one machine, so the load is simulated. The reports made of it, their changes and the
dispatcher's handling of them are the live code's. Bytes are the messages' own, without gRPC's and TCP's headers.

python -m benchmarks.shared_state
"""

import time
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from kais.cluster.model import CLOUD_NAME, Cluster
from kais.cluster.testbeds import testbed
from kais.policies.catalogue import resolve
from kais.runs.run import NOWHERE
from kais.runtime.context import Role, ServiceContext
from kais.simulation.simulate import prepare
from kais.simulation.simulation import Simulation
from kais.state.cluster_state import ClusterState
from kais.state.deltas import applied, difference
from kais.state.reports import as_seen_by
from kais.traces.generate import generate
from kais.v1.monitor_pb2 import Report, Resources, TargetReport
from kais.v1.state_pb2 import Demand, Load
from kais_dispatcher.accounting import LEARNED

SIZES = (5, 8), (5, 16), (5, 32), (10, 8), (20, 8), (40, 8), (100, 10)  # eAPs, and the nodes of each
WARM_UP, SLOTS = 150.0, 16
MEASURED_EVERY = 8  # slots; a node's resources change at each reading


def _sized(eaps: int, nodes: int) -> Cluster:
    """The paper's nodes over and over, with a cloud and a WAN that grow with them."""
    paper, names = testbed("paper"), tuple(f"eap-{number}" for number in range(eaps))
    growth = eaps * nodes / len(paper.nodes)
    copies = (
        replace(paper.nodes[n % len(paper.nodes)], name=f"node-{n}", eap=names[n // nodes]) for n in range(eaps * nodes)
    )
    network = replace(paper.links, wan=replace(paper.links.wan, bandwidth=paper.links.wan.bandwidth * growth))
    cloud = replace(paper.cloud, cpu=paper.cloud.cpu * growth)
    return replace(paper, eaps=names, nodes=tuple(copies), cloud=cloud, network=network)


def _reports(simulation: Simulation, slot: int) -> dict[str, Report]:
    cluster, trace, results, view = simulation.cluster, simulation.trace, simulation.results, simulation.view(0)
    held: dict[tuple[int, int], Counter[str]] = defaultdict(Counter)
    for at in np.flatnonzero((results["outcome"] < 0) & (results["target"] != NOWHERE) & (trace.time < simulation.now)):
        held[trace.service[at], results["target"][at]][f"{cluster.eaps[trace.eap[at]]}/123456"] += 1
    targets = []
    for index, (name, row) in enumerate(zip(cluster.target_names, np.asarray(view.targets), strict=True)):
        load = Load(queued=int(row["queued"]), utilisation=round(row["utilisation"], 3))
        load.cpu_used, load.demand, load.backlog = row["cpu_used"], row["demand"], row["backlog"]
        pools = np.asarray(view.pools)[["ready", "starting", "work", "busy"]][:, index]
        for service, (ready, starting, work, busy) in enumerate(pools.tolist()):
            if ready or starting or busy:
                pool = {"ready": ready if index else 1, "starting": starting, "work": work, "busy": busy}
                load.pools.add(service=cluster.services[service].name, requests=held[service, index], **pool)
        targets.append(TargetReport(name=name, load=load, latency=row["latency"]))
        if index:
            used = {"cpu_used": 0.5, "memory_used": 2**30 + (slot + index) // MEASURED_EVERY, "storage_used": 2**36}
            targets[-1].resources.CopyFrom(Resources(cpu=2, memory=2**32, storage=2**38, **used))
            targets[-1].executor = targets[-1].encoder = "10.100.100.100:7002"
    reports = {eap: Report(targets=targets[:1]) for eap in cluster.eaps}
    for eap, report in reports.items():
        report.dispatchers.add(name=f"{eap}/123456", sequence=slot, demand=_demand(simulation, eap))
        as_seen_by(eap, report.targets[0].load)
    for node, target in zip(cluster.nodes, targets[1:], strict=True):
        reports[node.eap].targets.append(target)
    return reports


def _demand(simulation: Simulation, eap: str) -> Demand:
    cluster, demand = simulation.cluster, Demand()
    for service, row in zip(
        cluster.services, np.asarray(simulation.view(cluster.eap_index[eap]).services), strict=True
    ):
        if arrivals := int(row["arrivals"]):
            counts = {"outcomes": {"on_time": arrivals, "late": 1}, "misses": {"late_running": 1}}
            learned = {column: row[column] for column in LEARNED}
            demand.services.add(service=service.name, arrivals=arrivals, latency=row["turnaround"], **counts, **learned)
    return demand


def measure(eaps: int, nodes: int) -> tuple[float, float, float, float]:
    """Bytes a second on the WAN, the same if reports were sent whole, those into each eAP, and the share of a core."""
    cluster, totals = _sized(eaps, nodes), Counter()
    slot, own = cluster.timing.slot, cluster.eaps[0]
    simulation = prepare(cluster, generate(cluster, "steady", 0.9, WARM_UP + 10), resolve("heuristic"))
    state = ClusterState(
        ServiceContext(cluster, own, directory={(Role.EXECUTOR, CLOUD_NAME): "never-called:1"}), Demand
    )
    simulation.run_until(WARM_UP)
    for eap, report in (sent := _reports(simulation, 0)).items():
        state.receive(eap, report)
    for number in range(1, SLOTS + 1):
        simulation.run_until(WARM_UP + number * slot)
        reports = _reports(simulation, number)
        pools = ((pool, at.name) for eap in reports for at in reports[eap].targets for pool in at.load.pools)
        state.in_flight = Counter(
            {(pool.service, at): pool.requests[own] for pool, at in pools if own in pool.requests}
        )
        for eap, report in reports.items():
            change, asked = difference(sent[eap], report).SerializeToString(), report.targets[0].load.ByteSize()
            totals.update(wan=len(change) + asked, whole=report.ByteSize() + asked, lan=len(change) * (eap != own))
            began = time.process_time()
            state.receive(eap, applied(state.reports[eap], Report.FromString(change)))
            totals["cpu"] += time.process_time() - began
        sent = reports
    wan, whole, lan, cpu = (totals[what] / (SLOTS * slot) for what in ("wan", "whole", "lan", "cpu"))
    return wan, whole, lan, cpu


def main() -> None:
    print(" eAPs  nodes  WAN, kB/s  sent whole  LAN into each eAP  of a dispatcher's core")
    for eaps, nodes in SIZES:
        wan, whole, lan, cpu = measure(eaps, nodes)
        print(f"{eaps:5}{eaps * nodes:7}{wan / 1e3:11.0f}{whole / 1e3:12.0f}{lan / 1e3:20.0f}{cpu:22.1%}", flush=True)


if __name__ == "__main__":
    main()
