"""Warns of what a cluster file may say, but will hurt."""

from collections.abc import Iterator

from kais.cluster.document import Place, read_document
from kais.cluster.file import describe
from kais.cluster.model import Cluster, Node, Service
from kais.cluster.quantities import BYTES, about_duration, spell
from kais.cluster.rules import Finding


def warnings(cluster: Cluster, text: str, source: str) -> list[str]:
    """Each with its line in `text`, the file that `cluster` came from."""
    found = list(_findings(cluster))
    root = read_document(text, source)
    return [describe(finding, root, source) for finding in sorted(found, key=lambda each: root.line_of(each.place))]


def hosts_of(cluster: Cluster, service: Service) -> list[Node]:
    return [node for node in cluster.nodes if node.cpu >= service.cpu and node.memory >= service.memory]


def _findings(cluster: Cluster) -> Iterator[Finding]:
    for index, service in enumerate(cluster.services):
        yield from _room(cluster, service, ("services", index))
        yield from _time(cluster, service, ("services", index))
    for e, eap in enumerate(cluster.eaps):
        nodes = [node for node in cluster.nodes if node.eap == eap]
        if not nodes:
            yield Finding(("eaps", e), "lists no node; only Kubernetes finds nodes by itself")
        for n, node in enumerate(nodes):
            if not any(node.cpu >= service.cpu and node.memory >= service.memory for service in cluster.services):
                yield Finding(("eaps", e, "nodes", n), "is too small for every service, and will stand idle")
    least = sum(service.min_replicas * service.memory for service in cluster.services)
    if cluster.nodes and least > (memory := sum(node.memory for node in cluster.nodes)):
        cause = f"their `min_replicas` need {spell(least, BYTES)} of memory, and the nodes have {spell(memory, BYTES)}"
        yield Finding(("services",), cause)
    if cluster.timing.slot < 2 * cluster.links.lan.latency:
        yield Finding(("timing", "slot"), "is shorter than the LAN's round trip, so shared state will always be stale")


def _room(cluster: Cluster, service: Service, at: Place) -> Iterator[Finding]:
    hosts, place = hosts_of(cluster, service), (*at, "resources")
    if cluster.nodes and not hosts:
        roomiest = max(node.memory for node in cluster.nodes)
        lack = f"at most {spell(roomiest, BYTES)} of memory" if service.memory > roomiest else "too few cores for it"
        yield Finding(place, f"fits no node (they have {lack}), so only the cloud will serve it")
    if service.cpu > cluster.cloud.cpu:
        yield Finding(place, "takes more cores than the cloud has, so nothing serves it while no node has a replica")
    if hosts and service.cpu * service.concurrency > max(node.cpu for node in hosts):
        cause = f"{service.concurrency} requests at once take {service.cpu * service.concurrency:g} cores"
        yield Finding((*at, "concurrency"), f"{cause}, more than any node has; `cpu` is for each request")
    if hosts and service.min_replicas > (room := sum(node.memory // service.memory for node in hosts)):
        yield Finding((*at, "min_replicas"), f"is more than the {room} that fit on the nodes")
    image = service.profile.image_size if service.profile else 0
    if hosts and all(node.storage is not None and node.storage < image for node in hosts):
        yield Finding(at, "its image fits in no node's storage, so only the cloud will serve it")


def _time(cluster: Cluster, service: Service, at: Place) -> Iterator[Finding]:
    wan, profile, place = cluster.links.wan, service.profile, (*at, "deadline")
    deadline, link = about_duration(service.deadline), "the WAN's" if cluster.network else "a usual WAN's"
    fastest = max([cluster.cloud.speed or 1, *(node.speed or 1 for node in hosts_of(cluster, service))])
    if service.deadline < 2 * wan.latency:
        trip = about_duration(2 * wan.latency)
        yield Finding(place, f"{deadline} is shorter than {link} round trip of {trip}, so the cloud can never help")
    elif profile and service.deadline < profile.run_time / fastest:
        run_time = about_duration(profile.run_time / fastest)
        yield Finding(place, f"{deadline} is shorter than its run time of {run_time} on the fastest machine")
    elif profile and service.deadline < (trip_time := 2 * wan.latency + profile.payload / wan.bandwidth):
        cause = f"its payload takes {about_duration(trip_time)} to the cloud and back, and its deadline is {deadline}"
        yield Finding(place, f"{cause}, so the cloud can never help")
    if profile and (wait := profile.image_size / wan.bandwidth) > 10 * cluster.timing.frame:
        yield Finding(at, f"pulling its image fills the WAN for {about_duration(wait)}; list it in nodes' `replicas`")
