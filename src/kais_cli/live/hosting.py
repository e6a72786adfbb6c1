"""Runs some roles of some hosts in this process. A service's package is imported only where it runs."""

import asyncio
import logging
import signal
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from kais.cluster.model import CLOUD_NAME, Cluster, Node
from kais.errors import InputError
from kais.rpc.metrics import EXPIRY, TASKS, MetricsServer
from kais.rpc.site import Role, Site
from kais.rpc.tls import Tier
from kais.rpc.topology import ClusterFeed
from kais.text import hint
from kais_cli.live.backends import backend_module
from kais_cli.live.heap import Heap

# In the order in which they start. They stop in the reverse, so that an executor drains while its monitor says so.
ROLES = {
    Tier.NODE: (Role.ENCODER, Role.MONITOR, Role.EXECUTOR),
    Tier.EAP: (Role.ENCODER, Role.MONITOR, Role.DISPATCHER),
    Tier.CLOUD: (Role.TRAINER, Role.ENCODER, Role.ORCHESTRATOR, Role.EXECUTOR),
}

log = logging.getLogger(__name__)


class Service(Protocol):
    async def start(self) -> None: ...

    async def stop(self) -> None: ...


@dataclass(frozen=True)
class Extras:
    """What only one role needs."""

    metrics_port: int = 0
    watch: Path | None = None
    backend: str = "process"
    backend_options: dict[str, str] = field(default_factory=dict)
    kubelet: str | None = None
    learn_every: float = 600.0


def with_host(cluster: Cluster, host: str, eap: str | None) -> Cluster:
    """A discovered node stands in the cluster with a guess at its size, until the orchestrator announces it."""
    if host in cluster.target_index or host in cluster.eap_index:
        return cluster
    if eap is None:
        known = [*cluster.target_names, *cluster.eaps]
        raise InputError(f"--host: the cluster has no {host!r} (a discovered node takes --eap); {hint(host, known)}")
    if eap not in cluster.eap_index:
        raise InputError(f"--eap: the cluster has no {eap!r}; {hint(eap, cluster.eaps)}")
    return replace(cluster, nodes=(*cluster.nodes, Node(host, eap, cpu=1.0, memory=2**30)))


async def host_services(sites: Sequence[Site], roles: Sequence[str], extras: Extras) -> None:
    """Until SIGINT or SIGTERM."""
    loop = asyncio.get_running_loop()
    ended: asyncio.Future[Exception | None] = loop.create_future()

    def end(error: Exception | None = None) -> None:
        if not ended.done():
            ended.set_result(error)

    for each in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(each, end)
    shared: list[Service] = [Heap()] if {Role.DISPATCHER, Role.EXECUTOR} & set(roles) else []
    hosted = [_make(site, roles, extras, end) for site in sites]
    services: list[Any] = [service for of_site in hosted for service in of_site]
    shared.append(MetricsServer(sites[0].listen, extras.metrics_port, lambda: all(map(_ready, services))))
    if Role.ORCHESTRATOR not in roles and (Role.ORCHESTRATOR, CLOUD_NAME) in sites[0].directory:
        shared.append(ClusterFeed(sites[0], partial(_announce, sites)))
    TASKS.follow(loop, lambda: {(): len(asyncio.all_tasks())})
    EXPIRY.follow(loop, lambda: {(site.host,): site.credentials.expiry for site in sites if site.credentials})
    stacks = [AsyncExitStack() for _ in range(len(sites) + 1)]
    try:
        for stack, group in zip(stacks, [shared, *hosted], strict=True):
            for service in group:
                await service.start()
                stack.push_async_callback(service.stop)
        log.info("serving %s", ", ".join(roles))
        if error := await ended:
            raise error
    finally:
        await asyncio.gather(*(stack.aclose() for stack in stacks[1:]))
        await stacks[0].aclose()


def _ready(service: Any) -> bool:
    return service.server.serving if hasattr(service, "server") else True


def _announce(sites: Sequence[Site], cluster: Cluster) -> None:
    for site in sites:
        if cluster.eaps != site.cluster.eaps:
            log.error("the orchestrator's cluster has other eAPs than ours. One of us must be started again")
            return
        eap = next((node.eap for node in site.cluster.nodes if node.name == site.host), None)
        site.set_cluster(with_host(cluster, site.host, eap))


def _make(site: Site, roles: Sequence[str], extras: Extras, end: Callable[[Exception], None]) -> list[Service]:
    tier = site.tier(site.host)
    for role in roles:
        if role not in ROLES[tier]:
            raise InputError(f"{site.host} cannot run {role!r}. Its roles are: {', '.join(sorted(ROLES[tier]))}")
    made: dict[Role, Any] = {}
    if Role.EXECUTOR in roles:
        from kais_executor.service import Executor

        made[Role.EXECUTOR] = Executor(site)
    if Role.DISPATCHER in roles:
        from kais_dispatcher.service import Dispatcher

        made[Role.DISPATCHER] = Dispatcher(site)
    if Role.MONITOR in roles:
        made[Role.MONITOR] = _monitor(site, made.get(Role.EXECUTOR), extras.kubelet)
    if Role.ENCODER in roles:
        from kais_encoder import cloud, eap, node

        kinds = {Tier.NODE: node.NodeEncoder, Tier.EAP: eap.EapEncoder, Tier.CLOUD: cloud.CloudEncoder}
        made[Role.ENCODER] = kinds[tier](site)
    if Role.TRAINER in roles:
        from kais_trainer.service import Trainer

        made[Role.TRAINER] = Trainer(site, extras.learn_every)
    if Role.ORCHESTRATOR in roles:
        from kais_orchestrator.dashboard import Dashboard
        from kais_orchestrator.service import Orchestrator

        backend = backend_module(extras.backend).make(site, extras.backend_options)
        made[Role.ORCHESTRATOR] = orchestrator = Orchestrator(site, backend, extras.watch, end)
        made[Role.DASHBOARD] = Dashboard(site, orchestrator.snapshot)
    return [made[role] for role in (*ROLES[tier], Role.DASHBOARD) if role in made]


def _monitor(site: Site, executor: Any, kubelet: str | None) -> Service:
    from kais_monitor.eap import EapMonitor
    from kais_monitor.node import NodeMonitor

    if site.tier(site.host) == Tier.EAP:
        return EapMonitor(site)
    if kubelet is None:
        return NodeMonitor(site, executor and executor.load)
    from kais_monitor.kubelet import Kubelet

    return NodeMonitor(site, executor and executor.load, Kubelet(kubelet))
