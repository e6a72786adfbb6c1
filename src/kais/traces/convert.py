"""Fits a recording to a cluster."""

from collections import Counter
from statistics import median_high

import numpy as np

from kais.cluster.model import Cluster
from kais.errors import InputError
from kais.traces.generate import Indices, plain_sizes, sorted_trace
from kais.traces.load import Budget, Floats, check_count, length, run_times
from kais.traces.recordings import Recording, Request
from kais.traces.trace import MAX_SECONDS, Trace

LONGEST_GAP = 600.0  # beyond this, and far beyond its usual gaps, the recorder was off
WORK_RANGE = (0.1, 5.0)
_BATCH_RUN_TIME = 2.5  # where this is the median service's run time, batch jobs' lengths are deadlines unscaled
_JITTER = 0.05  # recordings in whole seconds put dozens of requests on one instant


def convert(
    recording: Recording,
    cluster: Cluster,
    load: float = 0.9,
    seconds: float | None = None,
    seed: int = 0,
    rate: float | None = None,
) -> Trace:
    """Every eAP plays the recording in a loop from its own random place, at the speed that gives `load` or `rate`."""
    rng, budget, seconds = np.random.default_rng(seed), Budget.of(cluster, load, rate), length(cluster, seconds)
    requests = sorted(recording.requests, key=lambda request: request.time)
    service = _assign([request.kind for request in requests], [each.name for each in cluster.services])
    gaps = _gaps(np.array([request.time for request in requests]))
    rates = budget.supply / budget.cost[service].mean()
    check_count(rates.sum() * seconds)

    plays = []
    for eap in np.flatnonzero(rates):
        first = int(rng.integers(len(requests)))
        loop = len(requests) / rates[eap]
        moments = np.r_[0, np.cumsum(np.roll(gaps, -first))[:-1]] / gaps.sum() * loop
        loops, rest = divmod(seconds, loop)
        lap, step = np.divmod(np.arange(int(loops) * len(gaps) + np.searchsorted(moments, rest)), len(gaps))
        plays.append((lap * loop + moments[step], np.full(len(step), eap), (first + step) % len(gaps)))
    time, eaps, rows = (np.concatenate(column) for column in zip(*plays, strict=True))
    time += rng.uniform(0, min(_JITTER, median_high(run_times(cluster)) / 10), len(time))
    deadline, work = _sizes(recording, requests, cluster, service, rows, rng)
    return sorted_trace(time, eaps, service[rows], deadline, work)


def as_recorded(recording: Recording, cluster: Cluster, seconds: float | None = None, seed: int = 0) -> Trace:
    """Each request once, at its own time. Recorded sites become eAPs, which otherwise take turns."""
    requests = sorted(recording.requests, key=lambda request: request.time)
    time = np.array([request.time - requests[0].time for request in requests])
    if seconds is None and not time[-1] <= MAX_SECONDS:
        raise InputError(f"{recording.source}: lasts over the limit of {MAX_SECONDS:,} seconds; pass --seconds")
    rows = np.flatnonzero(time < (np.inf if seconds is None else length(cluster, seconds)))
    service = _assign([request.kind for request in requests], [each.name for each in cluster.services])
    sites = [request.site for request in requests]
    eap = _assign(sites, list(cluster.eaps))[rows] if any(sites) else rows % len(cluster.eaps)
    deadline, work = _sizes(recording, requests, cluster, service, rows, np.random.default_rng(seed))
    return sorted_trace(time[rows], eap, service[rows], deadline, work)


def _assign(labels: list[str], names: list[str]) -> Indices:
    """A label that is one of the `names` keeps it. The others, the commonest first, are dealt out over the rest."""
    known = {name.lower(): index for index, name in enumerate(names)}
    ranked = [label for label, _ in Counter(labels).most_common()]
    chosen = {label: known[label.lower()] for label in ranked if label.lower() in known}
    free = sorted(set(known.values()) - set(chosen.values())) or list(known.values())
    if ranked == [""]:  # nothing tells the requests apart
        return np.arange(len(labels)) % len(names)
    others = [label for label in ranked if label not in chosen]
    chosen |= {label: free[rank % len(free)] for rank, label in enumerate(others)}
    return np.array([chosen[label] for label in labels])


def _gaps(times: Floats) -> Floats:
    """After each request. The last one's leads back to the first."""
    gaps = np.diff(times)
    usual = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
    return np.r_[np.minimum(gaps, max(LONGEST_GAP, 20 * usual)), usual]


def _sizes(
    recording: Recording,
    requests: list[Request],
    cluster: Cluster,
    service: Indices,
    rows: Indices,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Deadlines and work: the recording's where it has them, and drawn where it does not."""
    deadline, size = np.array([(request.deadline, request.size) for request in requests], dtype=float).T
    if recording.batch_deadlines:
        deadline *= median_high(run_times(cluster)) / _BATCH_RUN_TIME
    numbers: dict[str, int] = {}
    kind = np.array([numbers.setdefault(request.kind, len(numbers)) for request in requests])
    with np.errstate(all="ignore"):
        mean = np.bincount(kind, np.nan_to_num(size)) / np.bincount(kind, ~np.isnan(size))
        work = np.clip(size / mean[kind], *WORK_RANGE)
    drawn_deadline, drawn_work = plain_sizes(cluster, service[rows], rng)
    deadline, work = deadline[rows], work[rows]
    return np.where(np.isnan(deadline), drawn_deadline, deadline), np.where(np.isnan(work), drawn_work, work)
