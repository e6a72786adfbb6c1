"""Simulates the traffic on each size of cluster that is asked about, once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kais.cluster.model import Cluster
from kais.networks.model import Model
from kais.policies.catalogue import Policy
from kais.runs.run import Outcome, Run
from kais.runs.timeline import Timeline
from kais.simulation.simulate import Settings, prepare
from kais.sizing.sizes import Size, resized
from kais.traces.trace import Trace

LOOKS = 40  # at a simulation, to see whether it has already missed too many


class Trial(NamedTuple):
    """Holds the result of one size."""

    size: Size
    cluster: Cluster
    rate: float
    wan_bytes: int
    misses: np.ndarray  # [service, eap]
    early_misses: int  # in the first two frames
    use: dict[str, float]  # the mean share in use of the nodes' cores, the WAN and the cloud's cores
    most_replicas: np.ndarray  # that each service had at the edge


class Trials:
    """Runs trials, and keeps them. `progress` is told of each size as it begins."""

    def __init__(
        self,
        cluster: Cluster,
        trace: Trace,
        target: float,
        policy: Policy,
        model: Model | None = None,
        seed: int = 0,
        progress: Callable[[Cluster], object] = lambda cluster: None,
    ) -> None:
        self.cluster, self.trace, self.target, self.policy = cluster, trace, target, policy
        self.whole: dict[Size, Trial] = {}
        self._model, self._settings, self._progress = model, Settings(seed), progress
        self._given_up: set[Size] = set()

    def __len__(self) -> int:
        return len(self.whole.keys() | self._given_up)

    def result(self, size: Size) -> Trial:
        if size not in self.whole:
            self._run(size, len(self.trace))
        return self.whole[size]

    def reaches(self, size: Size) -> bool:
        if size not in self.whole and size not in self._given_up:
            self._run(size, (1 - self.target) * len(self.trace) + 1)
        return size in self.whole and self.whole[size].rate >= self.target

    def _run(self, size: Size, most_misses: float) -> None:
        self._progress(cluster := resized(self.cluster, size))
        simulation = prepare(cluster, self.trace, self.policy, self._model, self._settings)
        for until in np.linspace(0, self.trace.seconds, LOOKS)[1:-1].tolist():
            simulation.run_until(until)
            if simulation.outcomes.sum() - simulation.outcomes[Outcome.ON_TIME] > most_misses:
                self._given_up.add(size)
                return
        simulation.run_until()
        self.whole[size] = _trial(size, simulation.result(self.policy.name))


def _trial(size: Size, run: Run) -> Trial:
    cluster, trace, outcome = run.cluster, run.trace, run.results["outcome"]
    missed, misses = outcome != Outcome.ON_TIME, np.zeros((len(cluster.services), len(cluster.eaps)), int)
    np.add.at(misses, (trace.service[missed], trace.eap[missed]), 1)
    seconds, in_cloud = max(trace.seconds, cluster.timing.slot), run.results["target"] == 0
    cores = np.nan_to_num(run.held) * np.array([service.cpu for service in cluster.services])[trace.service] / seconds
    use = {"nodes": cores[~in_cloud].sum() / (sum(node.cpu for node in cluster.nodes) or 1)}
    if cluster.has_cloud:
        use["wan"] = run.wan_bytes / seconds / cluster.links.wan.bandwidth
        use["cloud"] = cores[in_cloud].sum() / cluster.cloud.cpu
    early = int(missed[trace.time < 2 * cluster.timing.frame].sum())
    use = {name: min(float(share), 1.0) for name, share in use.items()}
    most_replicas = np.ceil(Timeline(run).replicas().max(axis=1) - 1e-6)
    return Trial(size, cluster, run.throughput_rate, run.wan_bytes, misses, early, use, most_replicas)
