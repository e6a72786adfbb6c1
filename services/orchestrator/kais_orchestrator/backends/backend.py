"""Defines what the orchestrator asks of a back end."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from kais.cluster.launch import spec_hash
from kais.cluster.model import Cluster, Service
from kais.v1.executor_pb2 import ReplicaAddress

HANDOVER = 15  # seconds for which an evicted replica may take requests, until its successor is ready


@dataclass(frozen=True)
class Replica:
    """Describes a replica as its back end last saw it."""

    id: str  # a DNS label
    node: str  # a node's name, or "cloud"
    service: str
    address: str | None = None  # HOST:PORT, as its executor reaches it
    ready: bool = False
    error: str | None = None  # why it has exited or cannot start; the orchestrator then stops it
    pid: int | None = None
    cpu_used: float | None = None  # cores, where the back end measures it
    memory_used: int | None = None
    available_at: float = 0.0  # it gets no request before this time on the monotonic clock, even if it is ready
    probe: str | None = None  # why it was not ready at the last probe
    gpus: tuple[int, ...] = ()  # which of this machine's it holds, where the back end hands them out
    spec_hash: str = ""  # as it was stamped at its start
    memory: int | None = None  # that it holds, where the back end records it
    evicted: str | None = None  # why somebody else is stopping it. It has `HANDOVER`, and then time to drain
    lacks_room: bool = False  # its `error` is that the back end has no room for it


class Backend(Protocol):
    """Starts, stops and lists replicas, and holds the truth about which exist. One is drained before it is stopped.

    Each module of this package that is a back end has `make(context, options) -> Backend`.
    """

    ready_within: float = 600.0  # a replica that takes longer, the pull of its image included, has failed

    async def open(self) -> None:
        """Connect, wait to be the only orchestrator that acts, and adopt the replicas with this cluster's labels."""

    def discover(self, cluster: Cluster) -> Cluster:
        """The cluster file's cluster, with the nodes as the back end has found them."""
        return cluster

    def problems(self) -> list[str]:
        """What an operator should know, such as an API that does not answer."""
        return []

    def publish(self, cluster_text: str, replicas: Mapping[str, Sequence[ReplicaAddress]]) -> None:
        """Leave the cluster and each target's replicas where a process with no state will find them. Never wait."""
        return

    def spec_hash(self, service: Service) -> str:
        """Give the stamp that a replica of the service would get now."""
        return spec_hash(service)

    def pull_size(self, node: str, service: Service) -> int:
        """Give the bytes of image that a start there would fetch over the WAN, where the back end knows them."""
        return 0

    async def start(self, replica_id: str, node: str, service: Service, reason: str) -> None:
        """Return once the replica is in `replicas`, ready or not. The same id twice makes one replica."""

    async def stop(self, replica_id: str, reason: str) -> None:
        """Return once its memory is free. An unknown id is no error."""

    async def replicas(self) -> list[Replica]:
        """Every replica, as last seen. It is called several times a second, so it never waits for a remote API.

        A KaisError ends the orchestrator: another has taken over.
        """

    async def close(self) -> None:
        """Let go. The replicas live on, for the next orchestrator to adopt."""
