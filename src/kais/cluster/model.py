"""Defines a cluster as the rest of the program sees it, in seconds, bytes, bytes a second and cores."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

CLOUD_NAME = "cloud"
DEFAULT_WAN_PRICE = 0.125
GPU = "nvidia.com/gpu"
CPU_SLACK = 1e-9  # sums of millicores are not exact
UNLIMITED = 2**30  # in place of a count


@dataclass(frozen=True)
class Link:
    """Describes a network link."""

    latency: float  # one way
    bandwidth: float


@dataclass(frozen=True)
class Network:
    """Describes the links. The defaults are the paper's, and are only assumed where a cluster file gives none."""

    lan: Link = Link(0.002, 1e9 / 8)
    wan: Link = Link(0.1, 100e6 / 8)
    device: Link | None = None


@dataclass(frozen=True)
class Timing:
    """Sets the two time scales: state is shared each slot, and replicas are placed each frame."""

    slot: float = 0.25
    frame: float = 25.0


@dataclass(frozen=True)
class Profile:
    """Describes how a service behaves. It is the truth of the world: no policy may read `run_time` or `stream`."""

    run_time: float  # until the first byte
    payload: int = 1000
    image_size: int = 0
    start_time: float = 0.0
    answer: int = 0  # for the simulator's links; on a testbed's, a synthetic service's answer takes no bandwidth
    stream: float = field(default=0.0, repr=False)  # for how long an answer goes on after that


@dataclass(frozen=True)
class Volume:
    """Describes a folder of the node that a replica's container sees."""

    source: str
    target: str
    read_only: bool = False


@dataclass(frozen=True)
class Secret:
    """Says where a secret's value is kept: in a variable, in a file, or under a key of a Kubernetes Secret."""

    env: str | None = None
    file: str | None = None
    kubernetes: str | None = None
    key: str | None = None


@dataclass(frozen=True)
class Service:
    """Describes a service: what it needs, how a replica is started, and how its requests are treated."""

    name: str
    cpu: float  # per running request
    memory: int  # per replica
    profile: Profile | None = None  # a synthetic service's `synthetic`, or what was measured of a real one
    burn: bool = False  # a synthetic service uses real CPU and memory instead of waiting
    protocol: Literal["http", "grpc"] | None = None
    image: str | None = None
    port: int | None = None
    command: tuple[str, ...] = ()
    env: dict[str, str] = field(default_factory=dict)
    ready: str | None = None
    grpc_services: tuple[str, ...] = ()
    hosts: tuple[str, ...] = ()
    concurrency: int = 1
    deadline: float = 30.0
    idempotent: bool = False
    weight: float = 1.0
    min_replicas: int = 0
    max_replicas: int | None = None
    # A checkpoint is matched to its cluster by the repr, so newer keys stay out of it: see `TrainingPlan.fingerprint`.
    stream: bool = field(default=False, repr=False)
    stream_idle: float = field(default=300.0, repr=False)
    drain: float = field(default=25.0, repr=False)
    priority: int = field(default=0, repr=False)
    on_cancel: Literal["finishes", "stops"] | None = field(default=None, repr=False)
    args: tuple[str, ...] = field(default=(), repr=False)
    secrets: dict[str, str] = field(default_factory=dict, repr=False)  # a secret's name, by variable
    volumes: tuple[Volume, ...] = field(default=(), repr=False)
    devices: dict[str, int] = field(default_factory=dict, repr=False)  # the counted resources that each replica holds
    node_selector: dict[str, str] = field(default_factory=dict, repr=False)
    runs_on: Literal["anywhere", "edge", "site", "cloud"] = field(default="anywhere", repr=False)
    idle_after: float = field(default=900.0, repr=False)
    ready_timeout: float = field(default=5.0, repr=False)
    pod: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def finishes(self) -> bool:
        """Whether a replica goes on with a request whose caller has left."""
        if self.on_cancel:
            return self.on_cancel == "finishes"
        return self.protocol == "http" and not self.synthetic

    @property
    def synthetic(self) -> bool:
        return self.image is None and not self.command

    @property
    def elastic(self) -> bool:
        """Whether one replica in the cloud stands for as many as there are cores for."""
        return self.synthetic and not self.devices


@dataclass(frozen=True)
class Node:
    """Describes an edge node."""

    name: str
    eap: str
    cpu: float
    memory: int
    storage: int | None = None
    speed: float | None = None  # None: the world runs it at 1, and dispatchers learn it
    replicas: tuple[str, ...] = ()
    cordoned: bool = False  # it keeps its replicas, and gets no new ones
    labels: dict[str, str] = field(default_factory=dict, repr=False, hash=False)
    resources: dict[str, int] = field(default_factory=dict, repr=False, hash=False)  # counted ones, such as GPUs


@dataclass(frozen=True)
class Cloud:
    """Describes the cloud's capacity."""

    cpu: float
    speed: float | None = None
    labels: dict[str, str] = field(default_factory=dict, repr=False, hash=False)
    resources: dict[str, int] = field(default_factory=dict, repr=False, hash=False)


NO_CLOUD = Cloud(0.0)  # it keeps its place among the targets, and nothing may run there


@dataclass(frozen=True)
class Cluster:
    """Describes an edge cluster: its services, eAPs, nodes and cloud."""

    name: str
    services: tuple[Service, ...]
    eaps: tuple[str, ...]
    nodes: tuple[Node, ...]
    cloud: Cloud
    timing: Timing = Timing()
    network: Network | None = None  # None: a local testbed emulates nothing
    wan_price: float = DEFAULT_WAN_PRICE  # the throughput rate that a WAN in full use is worth
    max_payload: int = 64 * 2**20
    trusted_proxies: tuple[str, ...] = field(default=(), repr=False)  # networks, as CIDRs
    secrets: dict[str, Secret] = field(default_factory=dict, repr=False)
    image_pull_secrets: tuple[str, ...] = field(default=(), repr=False)

    @property
    def has_cloud(self) -> bool:
        return self.cloud.cpu > 0

    @property
    def targets(self) -> tuple[Cloud | Node, ...]:
        return self.cloud, *self.nodes

    @property
    def longest_drain(self) -> float:
        """For how long a dispatcher or an executor that is being stopped may go on with its requests."""
        return max([Service.drain, *(service.drain for service in self.services)])

    @property
    def links(self) -> Network:
        return self.network or Network()

    def speed_of(self, target: str) -> float | None:
        """None where the file gives none, or the target has left the cluster."""
        if target == CLOUD_NAME:
            return self.cloud.speed
        return next((node.speed for node in self.nodes if node.name == target), None)

    def eap_of(self, target: str) -> str:
        """Give a node's eAP. For the cloud, and for a node that has left the cluster, it is the cloud's name."""
        index = self.target_index.get(target)
        return self.nodes[index - 1].eap if index else CLOUD_NAME

    def service(self, name: str) -> Service | None:
        return self.services[self.service_index[name]] if name in self.service_index else None

    @cached_property
    def target_names(self) -> tuple[str, ...]:
        """Where a request can go, in the order of every table: the cloud first, as in the paper, then the nodes."""
        return (CLOUD_NAME, *(node.name for node in self.nodes))

    @cached_property
    def target_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.target_names)}

    @cached_property
    def service_index(self) -> dict[str, int]:
        return {service.name: index for index, service in enumerate(self.services)}

    @cached_property
    def eap_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.eaps)}
