"""Gathers the history's entries into columns, and finds the cluster that served them."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from kais.cluster.file import parse_cluster
from kais.cluster.model import Cluster, Service
from kais.errors import InputError
from kais.history.columns import NAMED, OPTIONAL, REQUIRED, column, names_of
from kais.history.repeats import Repeats
from kais.text import counted
from kais.traces.trace import MAX_SECONDS
from kais.v1.trainer_pb2 import HistoryEntry, PlacementRecord

Placements = list[tuple[float, PlacementRecord]]


@dataclass(frozen=True)
class History:
    """Holds the requests that a cluster served in some stretch of time, in order of arrival."""

    cluster: Cluster  # the latest, and the services and nodes of earlier ones that these requests name
    policy: str  # the latest
    columns: dict[str, np.ndarray]  # those of `FinishedRequests`, with `eap`, and `time` as Unix time
    names: dict[str, list[str]]  # what `eap` and each of `NAMED` index
    placements: Placements
    reach: float  # when the oldest record of all was made
    dropped: int  # requests that ended meanwhile, and are not on record

    def __len__(self) -> int:
        return len(self.columns["time"])

    def texts(self, name: str) -> np.ndarray:
        return np.array(self.names[name], object)[self.columns[name]]

    def indices(self, name: str, index: dict[str, int]) -> np.ndarray:
        """That column by the cluster's own numbers, with -1 for none."""
        return np.array([index.get(each, -1) for each in self.names[name]], np.int32)[self.columns[name]]

    def describe(self) -> str:
        first, last = self.columns["time"][[0, -1]]
        lost = f" {self.dropped:,} more could not be recorded."
        return (
            f"{counted(len(self), 'request')} from {moment(first)} to {moment(last)}. "
            f"The history reaches back to {moment(min(self.reach, first))}.{lost if self.dropped else ''}"
        )


def moment(unix_time: float) -> str:
    return datetime.fromtimestamp(unix_time, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")


def gather(entries: Iterable[HistoryEntry], source: str, since: float = 0.0) -> History:
    """A state folder may have served several clusters. This is the history of the last."""
    found: _Gathered | None = None
    for entry in entries:
        if entry.cluster and not (found and found.text == entry.cluster):
            cluster = parse_cluster(entry.cluster, source)
            if not found or found.clusters[-1].name != cluster.name:
                found = _Gathered(entry.time, since)
            found.clusters.append(cluster)
            found.text = entry.cluster
        if found:
            found.add(entry)
    if not found or not found.latest:
        raise InputError(f"{source}: the cluster has recorded no request yet")
    if not len(history := found.history()):
        span = f"{moment(found.reach)} to {moment(found.latest)}"
        raise InputError(f"{source}: no request came after {moment(since)}. The history is of {span}; raise --since")
    return history


class _Gathered:
    def __init__(self, reach: float, since: float) -> None:
        self.reach, self.latest, self.text, self.clusters = reach, 0.0, "", list[Cluster]()
        self._since, self._policy, self._dropped = since, "", 0
        self._columns: dict[str, array] = {
            name: array("I" if name in NAMED else "d") for name in (*REQUIRED, *OPTIONAL, "time")
        }
        self._columns["eap"] = array("I")
        self._numbers: dict[str, dict[str, int]] = {name: {} for name in (*NAMED, "eap")}
        self._placements: Placements = []
        self._repeats = Repeats()

    def add(self, entry: HistoryEntry) -> None:
        experience, requests, self._policy = entry.experience, entry.experience.requests, entry.policy or self._policy
        if self._repeats.seen_before(experience):
            return
        if experience.HasField("placement"):
            self._placements.append((entry.time, experience.placement))
        self.latest = max(self.latest, entry.time) if requests.service else self.latest
        if entry.time < self._since:
            return
        self._dropped += experience.dropped
        for name in (*REQUIRED, *OPTIONAL) if requests.service else ():
            values = column(requests, name)
            if name in NAMED:
                numbers = [self._number(name, text) for text in names_of(requests, name)]
                values = [numbers[each] for each in values]
            self._columns[name].extend(values)
        self._columns["time"].extend(entry.time - age for age in requests.age)
        self._columns["eap"].extend([self._number("eap", experience.host)] * len(requests.service))

    def history(self) -> History:
        time = np.asarray(self._columns["time"])
        order = np.argsort(time, kind="stable")
        order = order[time[order] >= max(self._since, self.latest - MAX_SECONDS)]
        columns = {name: np.asarray(self._columns.pop(name))[order] for name in list(self._columns)}
        names = {name: list(numbers) for name, numbers in self._numbers.items()}
        used = {name: {names[name][each] for each in np.unique(columns[name])} for name in ("service", "target", "eap")}
        cluster = _with_earlier(self.clusters, **used)
        return History(cluster, self._policy, columns, names, self._placements, self.reach, self._dropped)

    def _number(self, name: str, text: str) -> int:
        return self._numbers[name].setdefault(text, len(self._numbers[name]))


def _with_earlier(clusters: list[Cluster], service: set[str], target: set[str], eap: set[str]) -> Cluster:
    latest = clusters[-1]
    services = {each.name: each for cluster in clusters for each in cluster.services}
    nodes = {each.name: each for cluster in clusters for each in cluster.nodes}
    gone = tuple(replace(nodes[name], replicas=()) for name in sorted(target & nodes.keys() - {*latest.target_names}))
    # A dispatcher may have served one that the trainer never heard of.
    earlier = (services.get(name, Service(name, 1, 1, command=(name,))) for name in service - {*latest.service_index})
    return replace(
        latest,
        services=(*latest.services, *sorted(earlier, key=lambda each: each.name)),
        eaps=tuple(dict.fromkeys([*latest.eaps, *sorted(eap), *(node.eap for node in gone)])),
        nodes=(*latest.nodes, *gone),
    )
