"""Puts the dispatcher's parts together."""

import asyncio
from functools import partial
from time import monotonic

from kais.runtime import metrics
from kais.runtime.context import Role, ServiceContext
from kais.runtime.quota import Quota
from kais.runtime.tasks import Tasks
from kais.state.cluster_state import ClusterState
from kais.state.experience import ExperienceSender
from kais.transport import receipt
from kais.transport.options import ENVELOPE
from kais.transport.servers import Server
from kais.v1.executor_pb2 import ExecuteResponse
from kais.v1.state_pb2 import Demand
from kais_dispatcher.accounting import Accounting
from kais_dispatcher.causes import Cause, RefusedError
from kais_dispatcher.forwarder import Forwarder
from kais_dispatcher.listeners.grpc import NAME, GrpcListener
from kais_dispatcher.listeners.http import HttpListener
from kais_dispatcher.listeners.ingress import Ingress
from kais_dispatcher.outliers import OutlierDetector
from kais_dispatcher.policy import LivePolicy
from kais_dispatcher.request import InboundRequest
from kais_dispatcher.router import Router

MOST_REQUESTS = 8192
DRAIN_SECONDS = 25.0  # within the 30 that Kubernetes gives a Pod
MAINTAIN_PERIOD = 1.0
GRACE = 1.0  # seconds after the deadline for an executor to say how long the request ran
DEADLINE_SLACK = 0.02  # seconds, and as a share of the deadline: gRPC rounds the time that it sends


class Dispatcher:
    """Gives every request that a listener takes exactly one answer, by its deadline."""

    def __init__(self, context: ServiceContext) -> None:
        self.context = context
        self._outliers, self._quota = OutlierDetector(), Quota(MOST_REQUESTS, context.cluster.max_payload)
        self.state = ClusterState(context, self._demand, lambda: self._outliers.keep_only(context.cluster))
        self.policy = LivePolicy(context)
        self._experience = ExperienceSender(context)
        self._accounting = Accounting(context, self.state, self._experience)
        self._router = Router(self.state, self.policy, self._accounting, self._outliers)
        self._forwarder = Forwarder(context, self.state, self._router, self._accounting, self._outliers)
        self._requests, self._background = Tasks(), Tasks()
        self._draining = False
        ingress = Ingress(context)
        self.server = Server(context, Role.DISPATCHER, limit=min(context.cluster.max_payload + ENVELOPE, 2**31 - 1))
        self.server.add_handler(NAME, GrpcListener(ingress, self.serve))
        self.http = HttpListener(ingress, self.serve)

    async def start(self) -> None:
        await self.server.start(serving=False)
        await self.http.start()
        for part in (self.state, self.policy.feed, self._experience):
            await part.start()
        self._background.repeat(self._each_slot, self.context.cluster.timing.slot)
        self._background.repeat(self._maintain_streams, MAINTAIN_PERIOD)
        metrics.QUEUED.follow(self, lambda: {(self.context.host,): len(self._router.held)})

    async def stop(self) -> None:
        """Refuse new requests, in a way that lets a client try another eAP, and finish those under way."""
        self._draining = True
        await self.server.set_serving(False)
        await self._requests.wait(DRAIN_SECONDS)
        await self._requests.close()
        await asyncio.gather(self.server.stop(grace=2.0), self.http.stop())
        await self._background.close()
        for part in (self.state, self.policy.feed, self._experience):
            await part.stop()
        await self._forwarder.streams.close()
        metrics.forget(self)

    async def serve(self, inbound: InboundRequest) -> None:
        """Return when the request has its result.

        Forwarding is a task of its own, so that it can outlast the deadline and learn how long a late request ran.
        """
        if not self._admit(inbound):
            return
        loop = asyncio.get_running_loop()
        inbound.over = loop.create_future()
        task = self._requests.spawn(self._forward(inbound))
        task.add_done_callback(partial(self._close, inbound))
        inbound.timer = loop.call_later(inbound.due - monotonic(), _expire, inbound, task)
        try:
            await inbound.over
        except asyncio.CancelledError:
            if inbound.due - monotonic() > DEADLINE_SLACK * (1 + inbound.deadline):
                inbound.settle(RefusedError(Cause.CANCELLED), monotonic())
                task.cancel()
            raise

    def _admit(self, inbound: InboundRequest) -> bool:
        if self._draining or not self.state.ready:
            inbound.settle(RefusedError(Cause.NOT_SERVING), monotonic())
        elif inbound.service.name not in self.state.cluster.service_index:
            inbound.settle(RefusedError(Cause.UNKNOWN_SERVICE, "it has just been removed"), monotonic())
        else:
            self._accounting.arrived(inbound)
            if self._quota.acquire(inbound.service.name, inbound.size):
                return True
            inbound.settle(RefusedError(Cause.QUEUE_FULL), monotonic())
            self._accounting.closed(inbound, monotonic())
        return False

    async def _forward(self, inbound: InboundRequest) -> None:
        result: ExecuteResponse | RefusedError
        try:
            result = await self._forwarder.deliver(inbound)
            if monotonic() > inbound.due:
                result = RefusedError(Cause.LATE_RETURNING, f"from {inbound.target}")
        except RefusedError as refusal:
            result = refusal.with_traceback(None)  # or its frames would keep the payload until a collection
        inbound.settle(result, monotonic())

    def _close(self, inbound: InboundRequest, task: asyncio.Task) -> None:
        now = monotonic()
        if inbound.timer:
            inbound.timer.cancel()
        if inbound.result is None:
            cut_short = Cause.LATE if now >= inbound.due else Cause.LOST
            inbound.settle(RefusedError(cut_short if task.cancelled() else Cause.INTERNAL), now)
        self._quota.release(inbound.service.name, inbound.size)
        self._accounting.closed(inbound, now)

    def _demand(self) -> Demand:
        return self._accounting.demand(len(self._router.held), monotonic())

    async def _each_slot(self) -> None:
        if self.state.ready and not (self.server.serving or self._draining):
            await self._maintain_streams()
            await self.server.set_serving(True)
        if self._router.held:
            self._router.offer()
        self._experience.decisions(self.policy.dispatch.experience())

    async def _maintain_streams(self) -> None:
        self._forwarder.streams.maintain(self.state.executors)


def _expire(inbound: InboundRequest, task: asyncio.Task) -> None:
    """A client that wants the timings of a late request waits for them."""
    inbound.timer = task.get_loop().call_later(GRACE, task.cancel)
    if inbound.wants != receipt.TIMINGS:
        inbound.settle(RefusedError(Cause.LATE), monotonic())
