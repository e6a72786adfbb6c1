"""Measures what a live run shows of real services, so that the simulator can stand in for them."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from statistics import median

import numpy as np
from numpy.typing import ArrayLike

from kais.cluster.model import CLOUD_NAME, Cluster, Profile
from kais.errors import InputError
from kais.runs.run import Outcome, ReplicaEvent, Run
from kais.runs.stored import read_summary


def with_measurements(cluster: Cluster, run_folder: Path | str | None) -> Cluster:
    """The cluster with a Profile for every service: from the live run in `run_folder`, else from the cluster file."""
    cluster = with_profiles(cluster, read_profiles(run_folder) if run_folder else {})
    if unknown := ", ".join(service.name for service in cluster.services if not service.profile):
        cause = f"{run_folder} holds no answered request of" if run_folder else "there are no run times for"
        raise InputError(
            f"{cause} {unknown}; run `kais replay` with requests for every real service and pass its folder as "
            "--measured, or write `measured: {run_time: 200ms, payload: 50k}` under the service"
        )
    return cluster


def with_profiles(cluster: Cluster, profiles: Mapping[str, Profile]) -> Cluster:
    services = (s if s.synthetic else replace(s, profile=profiles.get(s.name, s.profile)) for s in cluster.services)
    return replace(cluster, services=tuple(services))


def with_speeds(cluster: Cluster, speeds: Mapping[str, float]) -> Cluster:
    """A speed in the cluster file stays."""
    cloud = replace(cluster.cloud, speed=cluster.cloud.speed or speeds.get(CLOUD_NAME))
    nodes = tuple(replace(node, speed=node.speed or speeds.get(node.name)) for node in cluster.nodes)
    return replace(cluster, nodes=nodes, cloud=cloud if cluster.has_cloud else cluster.cloud)


def measure(run: Run) -> dict[str, Profile]:
    """A Profile for each real service that answered in a live run. What the run does not show stays as in the file."""
    results, cluster = run.results, run.cluster
    speeds = np.array([target.speed or 1 for target in cluster.targets])
    seconds = (run.run_ends - results["started"]) * speeds[results["target"]]
    streams = (results["finished"] - run.run_ends) * speeds[results["target"]]
    answered = results["outcome"] == Outcome.ON_TIME
    ran = np.isfinite(seconds) & (answered | (results["outcome"] == Outcome.LATE))  # failures are often instant
    profiles = {}
    for index, service in enumerate(cluster.services):
        if not run.live or service.synthetic or not np.any(answered & ran & (own := run.trace.service == index)):
            continue
        known = service.profile or Profile(run_time=0)
        changes = run.replicas[run.replicas["service"] == index]
        profiles[service.name] = Profile(
            run_time=round(max(mean_run_time(seconds[own & ran], ~answered[own & ran]), 1e-6), 6),
            payload=known.payload if run.payload_bytes is None else round(run.payload_bytes[own].mean()),
            answer=known.answer if run.answer_bytes is None else round(run.answer_bytes[own & answered].mean()),
            image_size=int(changes["pulled"].max(initial=0)) or known.image_size,
            start_time=_start_time(changes, known.start_time),
            stream=round(float(streams[own & answered & ran].mean()), 6),
        )
    return profiles


def mean_run_time(seconds: ArrayLike, cut_off: ArrayLike) -> float:
    """Kaplan and Meier's mean, in which a run that was cut off counts as lasting at least as long as it did."""
    times, cut = np.asarray(seconds, dtype=float), np.asarray(cut_off, dtype=bool)
    order = np.lexsort((cut, times))
    surviving = np.cumprod(1 - ~cut[order] / np.arange(len(times), 0, -1))
    return float(np.diff(times[order], prepend=0) @ np.concatenate([[1], surviving[:-1]]))


def _start_time(changes: np.ndarray, otherwise: float) -> float:
    """From `add` to `ready`, of replicas whose image was already on the node."""
    adds: defaultdict[int, deque[tuple[float, float]]] = defaultdict(deque)
    waits = []
    for time, node, _, event, pulled in changes.tolist():
        if event == ReplicaEvent.ADD:
            adds[node].append((time, pulled))
        elif adds[node]:  # a REMOVE here is most likely of a replica that never became ready
            added, image = adds[node].popleft()
            if event == ReplicaEvent.READY and not image:
                waits.append(time - added)
    return round(median(waits), 6) if waits else otherwise


def read_profiles(folder: Path | str) -> dict[str, Profile]:
    summary = read_summary(folder)
    if not summary.get("live"):
        raise InputError(
            f"{folder}: is a simulated run, which measures nothing; use a state folder, or one from `kais replay`"
        )
    measured, keys = summary.get("measured"), {field.name for field in fields(Profile)}
    needed = keys - {"stream"}  # which older runs did not measure
    if not isinstance(measured, dict) or not all(
        isinstance(each, dict)
        and set(each) >= needed
        and all(type(each[key]) in (int, float) and 0 <= each[key] < math.inf for key in keys & set(each))
        and each["run_time"] > 0
        for each in measured.values()
    ):
        expected = f"each service needs {', '.join(sorted(needed))} as numbers, in seconds and bytes"
        raise InputError(f"{Path(folder) / 'summary.json'}: `measured` is damaged; {expected}")
    return {name: Profile(**{key: each[key] for key in keys & set(each)}) for name, each in measured.items()}
