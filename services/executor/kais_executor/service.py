"""Serves the executor's gRPC calls."""

import asyncio
import logging
from collections.abc import Callable
from time import monotonic
from typing import Protocol

import grpc

from kais.runtime import metrics
from kais.runtime.context import Role, ServiceContext
from kais.security.tls import Tier
from kais.state.reports import as_seen_by
from kais.transport.servers import EVERYONE, Server
from kais.v1 import executor_pb2 as pb
from kais.v1.executor_pb2_grpc import ExecutorServiceServicer, add_ExecutorServiceServicer_to_server
from kais.v1.state_pb2 import Load
from kais_executor.runner import Runner

log = logging.getLogger(__name__)

DRAIN_SECONDS = 25.0  # within the 30 that Kubernetes gives a Pod
CALLERS = {"Execute": {Tier.EAP}, "GetLoad": EVERYONE, "SetReplicas": {Tier.CLOUD}, "DrainReplica": {Tier.CLOUD}}


class Handler(Protocol):
    """Takes what arrives from the network. It is the runner itself, or middleware in front of that."""

    async def execute(self, request: pb.ExecuteRequest) -> pb.ExecuteResponse: ...

    def load(self) -> Load: ...


class Executor(ExecutorServiceServicer):
    """Runs dispatchers' requests at one node, or in the cloud."""

    def __init__(self, context: ServiceContext, middleware: Callable[[Runner], Handler] | None = None) -> None:
        self.context, self._runner = context, Runner(context)
        self._handler: Handler = middleware(self._runner) if middleware else self._runner
        self.server = Server(context, Role.EXECUTOR)
        self.server.add(add_ExecutorServiceServicer_to_server, self, CALLERS)

    async def start(self) -> None:
        await self.server.start()
        await self._runner.start()
        labels, queue = (self.context.host,), self._runner.queue
        metrics.QUEUED.follow(self, lambda: {labels: len(queue.waiting)})
        metrics.RUNNING.follow(self, lambda: {labels: queue.running})

    async def stop(self) -> None:
        """Finish what is here. Until then it refuses new requests itself, so that they are known not to have run."""
        if self._runner.draining or not self.server.address:
            return
        self._runner.draining, give_up = True, monotonic() + DRAIN_SECONDS
        await self.server.set_serving(False)
        while any(pool.jobs for pool in self._runner.queue.pools.values()) and monotonic() < give_up:
            await asyncio.sleep(0.02)
        await self.server.stop(grace=1.0)
        await self._runner.stop()
        metrics.forget(self)

    def load(self) -> Load:
        return self._handler.load()

    async def Execute(self, _: object, rpc: grpc.aio.ServicerContext) -> None:
        while isinstance(request := await rpc.read(), pb.ExecuteRequest):
            await rpc.write(await self._execute(request))
            del request  # or an idle call would hold on to its last payload

    async def GetLoad(self, request: pb.GetLoadRequest, _: object) -> pb.GetLoadResponse:
        return pb.GetLoadResponse(load=as_seen_by(request.eap, self.load()) if request.eap else self.load())

    async def SetReplicas(self, request: pb.SetReplicasRequest, _: object) -> pb.SetReplicasResponse:
        self._runner.set_replicas(request.replicas)
        return pb.SetReplicasResponse(draining=[each.id for each in self._runner.queue.replicas() if each.draining])

    async def DrainReplica(self, request: pb.DrainReplicaRequest, _: object) -> pb.DrainReplicaResponse:
        replica = self._runner.queue.drain(request.service, request.id)
        if replica and not request.no_wait:
            await replica.drained.wait()
        return pb.DrainReplicaResponse(id=replica.id if replica else request.id)

    async def _execute(self, request: pb.ExecuteRequest) -> pb.ExecuteResponse:
        received = monotonic()
        response = await self._handler.execute(request)
        response.held = monotonic() - received
        if log.isEnabledFor(logging.DEBUG):
            about = {"host": self.context.host, "request": request.id, "service": request.service}
            ending = pb.Ending.Name(response.ending).removeprefix("ENDING_").lower()
            log.debug("%s after %.3f s, of which it ran %.3f s", ending, response.held, response.ran, extra=about)
        return response
