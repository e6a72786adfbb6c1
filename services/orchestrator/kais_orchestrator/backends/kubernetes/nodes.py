"""Reads edge nodes as Kubernetes has them: what they offer, less what others have claimed."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

from kubernetes.utils import parse_quantity

from kais.cluster.eligibility import objection
from kais.cluster.model import Cluster, Node
from kais_orchestrator.backends.kubernetes import names
from kais_orchestrator.backends.kubernetes.names import Object

Amounts = Counter[str]  # in thousandths, by resource, so that sums are exact

LEAST_CPU, LEAST_MEMORY = 0.001, 10**6  # that a cluster file allows
MOST_DEVICES = 100_000
SPARE_CPU = 250  # millicores of others' requests that cost no whole core, as a request is a share and no reservation
# What is kept back of a node's memory, where its kubelet keeps less.
SYSTEM_SHARE, LEAST_SYSTEM, MOST_SYSTEM = 0.1, 256 * 2**20, 2 * 2**30


class Machine(NamedTuple):
    """Describes a Kubernetes node that has an eAP's label."""

    name: str
    eap: str
    allocatable: Amounts
    closed: bool  # to new Pods
    labels: Mapping[str, str] = {}


class Claim(NamedTuple):
    """Holds what one Pod requests of its node."""

    node: str | None
    amounts: Amounts


def read_machine(node: Object) -> Machine:
    spec, status = node.get("spec", {}), node.get("status", {})
    ready = any(each["type"] == "Ready" and each["status"] == "True" for each in status.get("conditions", ()))
    tainted = any(
        taint["effect"] != "PreferNoSchedule" and taint["key"] not in (names.EAP, names.HOST)
        for taint in spec.get("taints", ())
    )
    closed = bool(spec.get("unschedulable")) or tainted or not ready
    name, labels = node["metadata"]["name"], node["metadata"]["labels"]
    allocatable = _amounts(status.get("allocatable"))
    if memory := _amounts(status.get("capacity"))["memory"] // 1000:
        system = min(max(int(SYSTEM_SHARE * memory), LEAST_SYSTEM), MOST_SYSTEM)
        allocatable["memory"] = min(allocatable["memory"], 1000 * (memory - system))
    return Machine(name, labels.get(names.EAP, ""), allocatable, closed, labels)


def read_claim(pod: Object, namespace: str, cluster_name: str) -> Claim:
    """Replicas and the node's own Pod are counted elsewhere. KaiS's other Pods claim memory, and no CPU."""
    metadata, spec = pod["metadata"], pod["spec"]
    labels, amounts = metadata.get("labels", {}), _requested(spec)
    if metadata["namespace"] == namespace and names.COMPONENT in labels:
        amounts = Counter(memory=0 if labels[names.COMPONENT] == names.NODE_POD else amounts["memory"])
    elif metadata["namespace"] == names.replica_namespace(namespace) and labels.get(names.CLUSTER) == cluster_name:
        amounts = Counter() if labels.get(names.TIER) == names.EDGE else amounts
    return Claim(spec.get("nodeName"), _amounts({"pods": 1}) + amounts)


def claimed(claims: Iterable[Claim]) -> dict[str | None, Amounts]:
    totals: dict[str | None, Amounts] = {}
    for claim in claims:
        totals.setdefault(claim.node, Counter()).update(claim.amounts)
    return totals


def as_node(machine: Machine, taken: Amounts, listed: Node | None, cluster: Cluster) -> Node:
    """The cluster file's entry, where there is one, adds what Kubernetes cannot know, and may give KaiS less."""
    free = machine.allocatable - taken - _amounts({"memory": 2 * names.NODE_POD_MEMORY})  # two during an upgrade
    cpu, memory = _cores(free["cpu"]), free["memory"] // 1000
    storage = free["ephemeral-storage"] // 1000 or None
    closed = machine.closed or not free["pods"] or cpu < LEAST_CPU or memory < LEAST_MEMORY
    node = Node(machine.name, machine.eap, max(cpu, LEAST_CPU), max(memory, LEAST_MEMORY), storage, cordoned=closed)
    node = replace(node, labels=_asked_labels(machine.labels, cluster), resources=_asked_resources(free, cluster))
    if listed is None:
        return node
    resources = {name: min(count, listed.resources.get(name, count)) for name, count in node.resources.items()}
    node = replace(node, resources=resources)
    node = replace(node, cpu=min(node.cpu, listed.cpu), memory=min(node.memory, listed.memory), speed=listed.speed)
    storage = min(filter(None, (storage, listed.storage)), default=None)
    return replace(node, storage=storage, cordoned=closed or listed.cordoned, replicas=_fitting(listed, node, cluster))


def _cores(millicores: int) -> float:
    return max(millicores / 1000, float((millicores + SPARE_CPU) // 1000))


def _asked_labels(labels: Mapping[str, str], cluster: Cluster) -> dict[str, str]:
    """Only what some service asks for is kept, so that other changes to a machine change nothing in the cluster."""
    asked = {label for service in cluster.services for label in service.node_selector}
    return {label: labels[label] for label in sorted(asked & labels.keys())}


def _asked_resources(free: Amounts, cluster: Cluster) -> dict[str, int]:
    asked = sorted({name for service in cluster.services for name in service.devices})
    return {name: min(free[name] // 1000, MOST_DEVICES) for name in asked if free[name] >= 1000}


def _fitting(listed: Node, node: Node, cluster: Cluster) -> tuple[str, ...]:
    kept, room, devices = [], node.memory, Counter(node.resources)
    for name in listed.replicas:
        service = cluster.services[cluster.service_index[name]]
        if service.memory <= room and Counter(service.devices) <= devices and not objection(service, node):
            kept.append(name)
            room, devices = room - service.memory, devices - Counter(service.devices)
    return tuple(kept)


def _requested(spec: Object) -> Amounts:
    """As kube-scheduler counts: sidecars run throughout, and other init containers one at a time."""
    sidecars: Amounts = Counter()
    peak: Amounts = Counter()
    for container in spec.get("initContainers", ()):
        peak |= sidecars + _requests(container)
        if container.get("restartPolicy") == "Always":
            sidecars += _requests(container)
    total = peak | sum(map(_requests, spec["containers"]), sidecars)
    return Counter({**total, **_requests(spec)}) + _amounts(spec.get("overhead"))


def _requests(part: Object) -> Amounts:
    return _amounts(part.get("resources", {}).get("requests"))


def _amounts(quantities: Object | None) -> Amounts:
    return Counter({name: int(parse_quantity(text) * 1000) for name, text in (quantities or {}).items()})
