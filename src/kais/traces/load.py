"""Computes the load, which is the CPU that requests ask for, as a share of what the edge has."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from kais.cluster.model import Cluster
from kais.cluster.quantities import about_duration
from kais.errors import InputError
from kais.text import counted
from kais.traces.sizes import sizes_of
from kais.traces.trace import MAX_REQUESTS, MAX_SECONDS, Trace

Floats = NDArray[np.float64]

DEFAULT_FRAMES = 12  # the length of a trace, unless the user gives one


@dataclass(frozen=True)
class Budget:
    """Says what each eAP may be asked for in a second, and what a request of each service takes of that."""

    supply: Floats
    cost: Floats

    @classmethod
    def of(cls, cluster: Cluster, load: float, rate: float | None = None) -> "Budget":
        """In core-seconds for a `load`, or in requests where their `rate` is given instead."""
        if not 0 < (load if rate is None else rate) < np.inf:
            raise InputError(f"the {'load' if rate is None else 'rate'} must be a number over 0")
        capacity = capacities(cluster)
        if rate is not None:
            shares = capacity if capacity.all() else np.ones_like(capacity)
            return cls(rate * shares / shares.sum(), np.ones(len(cluster.services)))
        if unknown := [service.name for service in cluster.services if not service.profile]:
            raise InputError(
                f"a load needs run times, and {unknown[0]} has none yet; give requests a second with --rate, "
                "or a live run with --measured"
            )
        if not capacity.any():
            raise InputError("a load is a share of the nodes' CPU, and the cluster file lists no node; use --rate")
        return cls(load * capacity, core_seconds(cluster))


def capacities(cluster: Cluster) -> Floats:
    """Each eAP's cores, at speed 1."""
    eaps = np.array([cluster.eap_index[node.eap] for node in cluster.nodes], dtype=int)
    cores = [node.cpu * (node.speed or 1) for node in cluster.nodes]
    return np.bincount(eaps, cores, len(cluster.eaps)).astype(float)


def run_times(cluster: Cluster) -> Floats:
    """A real service that nobody has measured is taken to need a quarter of its deadline."""
    return np.array([s.profile.run_time if s.profile else s.deadline / 4 for s in cluster.services])


def core_seconds(cluster: Cluster) -> Floats:
    """What a request of each service takes, until its answer ends."""
    streams = [service.profile.stream if service.profile else 0.0 for service in cluster.services]
    return (run_times(cluster) + streams) * [service.cpu for service in cluster.services]


def offered_load(cluster: Cluster, trace: Trace) -> float | None:
    """None where run times or nodes are unknown."""
    supply = capacities(cluster).sum() * trace.seconds
    if not supply or not all(service.profile for service in cluster.services):
        return None
    cpu = np.array([service.cpu for service in cluster.services])[trace.service]
    running = run_times(cluster)[trace.service] * cpu * trace.work
    return float(np.sum(running + cpu * sizes_of(cluster, trace).stream) / supply)


def describe_trace(cluster: Cluster, trace: Trace) -> str:
    load = offered_load(cluster, trace)
    asking = "" if load is None else f", asking for {load:.0%} of the edge's CPU"
    return f"{counted(len(trace), 'request')} over {about_duration(trace.seconds)}{asking}"


def length(cluster: Cluster, seconds: float | None) -> float:
    seconds = DEFAULT_FRAMES * cluster.timing.frame if seconds is None else seconds
    if not 0 < seconds <= MAX_SECONDS:
        raise InputError(f"a trace lasts over 0 and at most {MAX_SECONDS:,} seconds, not {seconds:g}")
    return seconds


def check_count(requests: float) -> None:
    if not requests <= MAX_REQUESTS:
        cause = f"that would be about {requests:,.0f} requests, over the limit of {MAX_REQUESTS:,}"
        raise InputError(f"{cause}; lower --seconds or --load")
