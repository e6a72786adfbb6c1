"""Checks what must hold between the parts of a cluster file."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from kais.cluster import schema
from kais.cluster.document import Place
from kais.cluster.model import CLOUD_NAME
from kais.cluster.quantities import BYTES, spell
from kais.text import hint, quoted

_REAL_ONLY = ("protocol", "image", "port", "command", "env", "ready", "grpc_services", "hosts", "measured")


class Finding(NamedTuple):
    """Names a fault or a warning, and its place in the file."""

    place: Place
    cause: str
    earlier: Place | None = None  # the other half of a duplicate


def faults(file: schema.ClusterFile) -> Iterator[Finding]:
    nodes = [(("eaps", e, "nodes", n), node) for e, eap in enumerate(file.eaps) for n, node in enumerate(eap.nodes)]
    services = [(("services", index), service) for index, service in enumerate(file.services)]
    if len(nodes) > schema.MAX_NODES:
        yield Finding(("eaps",), f"has {len(nodes):,} nodes, over the limit of {schema.MAX_NODES:,}")
    if file.timing and file.timing.frame < file.timing.slot:
        yield Finding(("timing", "frame"), "is shorter than the slot; a frame is usually 100 slots")

    hosts: list[tuple[Place, str]] = [(("eaps", index, "name"), eap.name) for index, eap in enumerate(file.eaps)]
    hosts += [((*place, "name"), node.name) for place, node in nodes]
    for where, name in hosts:
        if name.lower() == CLOUD_NAME:
            yield Finding(where, f"{quoted(name)} is the cloud's name; choose another")
    yield from _duplicates(hosts)
    yield from _duplicates(((*place, "name"), service.name) for place, service in services)
    for key in ("hosts", "grpc_services"):
        yield from _duplicates(((*at, key, i), name) for at, s in services for i, name in enumerate(getattr(s, key)))

    by_name = {service.name: service for service in file.services}
    most_cpu = max([file.cloud.cpu, *(node.cpu for _, node in nodes)])
    placed = Counter(name for _, node in nodes for name in node.replicas)
    for at, service in services:
        yield from _kind_faults(at, service)
        yield from _size_faults(at, service, file.max_payload, placed[service.name])
        if nodes and service.resources.cpu > most_cpu:
            cause = f"no node, nor the cloud, has {service.resources.cpu:g} cores; thousandths are written as in 500m"
            yield Finding((*at, "resources", "cpu"), cause)
    for place, node in nodes:
        yield from _placement_faults(place, node, by_name)


def _duplicates(names: Iterable[tuple[Place, str]]) -> Iterator[Finding]:
    """Letter case does not tell names apart, as host names and some file systems ignore it."""
    seen: dict[str, Place] = {}
    for place, name in names:
        if (first := seen.setdefault(name.lower(), place)) != place:
            yield Finding(place, f"{quoted(name)} is a duplicate; rename or remove one", first)


def _kind_faults(at: Place, service: schema.Service) -> Iterator[Finding]:
    if service.synthetic:
        for key in _REAL_ONLY:
            if getattr(service, key):
                yield Finding((*at, key), "is for real services; remove it, or remove `synthetic`")
    elif not service.image and not service.command:
        yield Finding(at, "says nothing of what to run; add `image` with `port`, or `command`, or `synthetic`")
    elif not service.protocol:
        yield Finding(at, "needs `protocol: http` or `protocol: grpc`")
    elif service.image and service.command:
        yield Finding((*at, "command"), "cannot go with `image`; keep one of the two")
    elif service.image and not service.port:
        yield Finding((*at, "image"), "needs `port`, the port that the container listens on")
    elif service.command and service.port:
        yield Finding((*at, "port"), "goes with `image`; in a command, write {port} where the port belongs")
    elif service.command and not any("{port}" in word for word in (*service.command, *service.env.values())):
        yield Finding((*at, "command"), "never says {port}, so its replicas cannot be told where to listen")
    elif service.grpc_services and service.protocol != "grpc":
        yield Finding((*at, "grpc_services"), "needs `protocol: grpc`")
    elif service.hosts and service.protocol != "http":
        yield Finding((*at, "hosts"), "needs `protocol: http`")


def _size_faults(at: Place, service: schema.Service, max_payload: int, placed: int) -> Iterator[Finding]:
    if service.synthetic and service.synthetic.payload > max_payload:
        yield Finding((*at, "synthetic", "payload"), f"is over `max_payload`, {spell(max_payload, BYTES)}; raise that")
    if service.max_replicas is not None:
        if service.min_replicas > service.max_replicas:
            yield Finding((*at, "min_replicas"), f"is over `max_replicas`, {service.max_replicas}")
        if placed > service.max_replicas:
            yield Finding((*at, "max_replicas"), f"is under the {placed} replicas that the nodes start with")


def _placement_faults(at: Place, node: schema.Node, services: dict[str, schema.Service]) -> Iterator[Finding]:
    memory = 0
    for index, name in enumerate(node.replicas):
        if name not in services:
            yield Finding((*at, "replicas", index), f"there is no service {quoted(name)}; {hint(name, services)}")
            return
        memory += services[name].resources.memory
        if (cpu := services[name].resources.cpu) > node.cpu:
            cause = f"a request of {name} takes {cpu:g} cores, and the node has {node.cpu:g}; place it elsewhere"
            yield Finding((*at, "replicas", index), cause)
    if memory > node.memory:
        cause = f"need {spell(memory, BYTES)} of memory, and the node has {spell(node.memory, BYTES)}; remove some"
        yield Finding((*at, "replicas"), cause)
