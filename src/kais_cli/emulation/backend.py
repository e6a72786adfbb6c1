"""Makes a back end's replicas wait for emulated image pulls and start times."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from time import monotonic

import grpc

from kais.cluster.model import CLOUD_NAME, Cluster, Service
from kais.runtime.context import Role, ServiceContext
from kais.runtime.tasks import Tasks
from kais.transport.channels import Channels
from kais.v1.emulation_pb2 import PullImageRequest
from kais.v1.emulation_pb2_grpc import EmulationServiceStub
from kais.v1.executor_pb2 import ReplicaAddress
from kais_orchestrator.backends.backend import Backend, Replica
from kais_orchestrator.reconciler import STARTING_PLACEMENT

CALL_SECONDS = 3.0


class EmulatedBackend(Backend):
    """Holds each new edge replica back until its image has crossed the emulated WAN and its `start_time` has passed.

    The real start goes on meanwhile, so that a testbed's times are those of its cluster file.
    """

    def __init__(self, context: ServiceContext, backend: Backend) -> None:
        self.ready_within = backend.ready_within
        self._backend, self._channels, self._tasks = backend, Channels(context), Tasks()
        # By node and service: the pull that brings the image, or None for an image that was there.
        self._images: dict[tuple[str, str], asyncio.Task[float] | None] = {
            (node.name, name): None for node in context.cluster.nodes for name in node.replicas
        }
        self._context, self._wan_free_at = context, 0.0
        self._available_at: dict[str, float] = {}  # by replica

    async def open(self) -> None:
        await self._backend.open()
        self._images |= {(adopted.node, adopted.service): None for adopted in await self._backend.replicas()}

    def discover(self, cluster: Cluster) -> Cluster:
        return self._backend.discover(cluster)

    def problems(self) -> list[str]:
        return self._backend.problems()

    def publish(self, cluster_text: str, replicas: Mapping[str, Sequence[ReplicaAddress]]) -> None:
        self._backend.publish(cluster_text, replicas)

    def spec_hash(self, service: Service) -> str:
        return self._backend.spec_hash(service)

    def pull_size(self, node: str, service: Service) -> int:
        needed = node != CLOUD_NAME and (node, service.name) not in self._images
        return service.profile.image_size if needed and service.profile else 0

    async def start(self, replica_id: str, node: str, service: Service, reason: str) -> None:
        if service.profile and node != CLOUD_NAME and reason != STARTING_PLACEMENT:
            if size := self.pull_size(node, service):
                self._images[node, service.name] = self._tasks.spawn(self._pull(size))
            pull = self._images.get((node, service.name))
            image_at = await pull if pull else 0.0
            start_time = service.profile.start_time if service.synthetic else 0.0
            self._available_at.setdefault(replica_id, max(image_at, monotonic()) + start_time)
        await self._backend.start(replica_id, node, service, reason)

    async def stop(self, replica_id: str, reason: str) -> None:
        await self._backend.stop(replica_id, reason)
        self._available_at.pop(replica_id, None)

    async def replicas(self) -> list[Replica]:
        listed = await self._backend.replicas()
        return [replace(each, available_at=self._available_at.get(each.id, 0.0)) for each in listed]

    async def close(self) -> None:
        await self._tasks.close()
        await self._backend.close()
        await self._channels.close()

    async def _pull(self, size: int) -> float:
        """Put an image on the WAN, and give the time at which it will have arrived."""
        if not self._context.cluster.has_cloud:  # images alone use the link
            link = self._context.cluster.links.wan
            self._wan_free_at = max(self._wan_free_at, monotonic()) + size / link.bandwidth
            return self._wan_free_at + link.latency
        with suppress(grpc.aio.AioRpcError):  # with the cloud's executor gone, there is no WAN to wait for
            wan = self._channels.stub(EmulationServiceStub, Role.EXECUTOR)
            seconds = (await wan.PullImage(PullImageRequest(size=size), timeout=CALL_SECONDS)).seconds
            return monotonic() + seconds
        return monotonic()
