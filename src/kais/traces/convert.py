"""Fits a recording to a cluster."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median_high
from typing import Any

import numpy as np

from kais.cluster.model import Cluster
from kais.errors import InputError
from kais.traces.generate import Indices, file_deadlines, plain_sizes, sorted_trace
from kais.traces.load import Budget, Floats, check_count, length, run_times
from kais.traces.mapping import match
from kais.traces.optional import OPTIONAL
from kais.traces.recordings import Recording, Request
from kais.traces.trace import MAX_SECONDS, Trace

LONGEST_GAP = 600.0  # beyond this, and far beyond its usual gaps, the recorder was off
WORK_RANGE = (0.1, 5.0)
_BATCH_RUN_TIME = 2.5  # where this is the median service's run time, batch jobs' lengths are deadlines unscaled
_JITTER = 0.05  # recordings in whole seconds put dozens of requests on one instant


class FittedRecording:
    """Holds a recording's columns, in the order of time and for one cluster. Many traces can be made from it."""

    def __init__(self, recording: Recording, cluster: Cluster) -> None:
        self.cluster, self.requests = cluster, sorted(recording.requests, key=lambda request: request.time)
        self.time = np.array([request.time for request in self.requests])
        self.service = _assign([request.kind for request in self.requests], list(cluster.service_index))
        self._deadline, self._work = _sizes(recording, self.requests, cluster, self.service)
        self._optional = _optional(self.requests)

    def looped(
        self, load: float, seconds: float | None, seed: int, rate: float | None, own_deadlines: bool = False
    ) -> Trace:
        """Every eAP plays it in a loop from its own random place, at the speed that gives `load` or `rate`."""
        cluster, gaps = self.cluster, _gaps(self.time)
        rng, budget, seconds = np.random.default_rng(seed), Budget.of(cluster, load, rate), length(cluster, seconds)
        rates = budget.supply / budget.cost[self.service].mean()
        check_count(rates.sum() * seconds)

        plays = []
        for eap in np.flatnonzero(rates):
            first = int(rng.integers(len(gaps)))
            loop = len(gaps) / rates[eap]
            moments = np.r_[0, np.cumsum(np.roll(gaps, -first))[:-1]] / gaps.sum() * loop
            loops, rest = divmod(seconds, loop)
            lap, step = np.divmod(np.arange(int(loops) * len(gaps) + np.searchsorted(moments, rest)), len(gaps))
            plays.append((lap * loop + moments[step], np.full(len(step), eap), (first + step) % len(gaps)))
        time, eaps, rows = (np.concatenate(column) for column in zip(*plays, strict=True))
        time += rng.uniform(0, min(_JITTER, median_high(run_times(cluster)) / 10), len(time))
        return self.trace(rows, time, eaps, rng, own_deadlines)

    def trace(self, rows: Indices, time: Floats, eaps: Indices, rng: np.random.Generator, own_deadlines: bool) -> Trace:
        """Give these rows, at these times and eAPs. Deadlines and work are drawn where the recording has none."""
        service, deadline, work = self.service[rows], self._deadline[rows], self._work[rows]
        drawn_deadline, drawn_work = plain_sizes(self.cluster, service, rng)
        if own_deadlines:
            drawn_deadline = file_deadlines(self.cluster, service)
        sizes = np.where(np.isnan(deadline), drawn_deadline, deadline), np.where(np.isnan(work), drawn_work, work)
        in_order = rows[time.argsort(kind="stable")]
        optional = {name: column[in_order] for name, column in self._optional.items()}
        return replace(sorted_trace(time, eaps, service, *sizes), **optional)


def convert(
    recording: Recording,
    cluster: Cluster,
    load: float = 0.9,
    seconds: float | None = None,
    seed: int = 0,
    rate: float | None = None,
    own_deadlines: bool = False,
) -> Trace:
    """Play the recording in a loop at every eAP, at the speed that gives `load` or `rate`."""
    return FittedRecording(recording, cluster).looped(load, seconds, seed, rate, own_deadlines)


def as_recorded(
    recording: Recording, cluster: Cluster, seconds: float | None = None, seed: int = 0, own_deadlines: bool = False
) -> Trace:
    """Each request once, at its own time. Recorded sites become eAPs, which otherwise take turns for each service."""
    fitted = FittedRecording(recording, cluster)
    time = fitted.time - (fitted.time[0] if recording.start is None else recording.start)
    if seconds is None and not time[-1] <= MAX_SECONDS:
        raise InputError(f"{recording.source}: lasts over the limit of {MAX_SECONDS:,} seconds; pass --seconds")
    rows = np.flatnonzero(time < (np.inf if seconds is None else length(cluster, seconds)))
    sites = [request.site for request in fitted.requests]
    eaps = _assign(sites, list(cluster.eaps)) if any(sites) else _turns(fitted.service) % len(cluster.eaps)
    return fitted.trace(rows, time[rows], eaps[rows], np.random.default_rng(seed), own_deadlines)


def _assign(labels: list[str], names: list[str]) -> Indices:
    if not any(labels):  # nothing tells the requests apart
        return np.arange(len(labels)) % len(names)
    chosen = match(labels, names)
    return np.array([chosen[label].place for label in labels])


def _turns(service: Indices) -> Indices:
    """Each request's place among its service's, counted from the service's own number."""
    order, turns = np.argsort(service, kind="stable"), np.empty_like(service)
    turns[order] = np.arange(len(service)) - np.searchsorted(service[order], service[order])
    return turns + service


def _optional(requests: list[Request]) -> dict[str, Any]:
    columns = {}
    for name in OPTIONAL:
        values = [getattr(request, name) for request in requests]
        if any(value not in (None, "") for value in values):
            columns[name] = np.array(values, object if name == "route" else float)
    return columns


def _gaps(times: Floats) -> Floats:
    """After each request. The last one's leads back to the first."""
    gaps = np.diff(times)
    usual = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
    return np.r_[np.minimum(gaps, max(LONGEST_GAP, 20 * usual)), usual]


def _sizes(recording: Recording, requests: list[Request], cluster: Cluster, service: Indices) -> tuple[Floats, Floats]:
    """Each request's deadline and work, or NaN where the recording has none."""
    deadline, size = np.array([(request.deadline, request.size) for request in requests], dtype=float).T
    if recording.batch_deadlines:
        deadline *= median_high(run_times(cluster)) / _BATCH_RUN_TIME
    chosen = match([request.kind for request in requests], list(cluster.service_index))
    alike = _means(size, [(request.kind.lower(), request.route) for request in requests])
    # Kinds that were dealt out have nothing to do with one another. A service's own routes keep their ratios.
    own = zip(requests, service.tolist(), strict=True)
    peers = _means(
        size, [index if each.route or chosen[each.kind].by_name else each.kind.lower() for each, index in own]
    )
    with np.errstate(all="ignore"):
        return deadline, np.clip(size / alike, *WORK_RANGE) * (alike / peers)


def _means(values: Floats, groups: Sequence[object]) -> Floats:
    """For each value, the mean of those that are known in its group."""
    numbers: dict[object, int] = {}
    group = np.array([numbers.setdefault(each, len(numbers)) for each in groups])
    with np.errstate(all="ignore"):
        return (np.bincount(group, np.nan_to_num(values)) / np.bincount(group, ~np.isnan(values)))[group]
