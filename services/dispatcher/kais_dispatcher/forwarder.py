"""Takes a request to an executor, and to another if that is safe, until it has an end."""

import asyncio
from time import monotonic

from kais.cluster.model import CLOUD_NAME
from kais.runtime import metrics
from kais.runtime.context import ServiceContext
from kais.state.cluster_state import ClusterState
from kais.transport.breaker import health_of, succeeded
from kais.v1 import executor_pb2 as pb
from kais_dispatcher.accounting import Accounting
from kais_dispatcher.causes import Cause, RefusedError
from kais_dispatcher.outliers import EVERY_SERVICE, OutlierDetector
from kais_dispatcher.request import InboundRequest
from kais_dispatcher.router import Router
from kais_dispatcher.streams import BrokenStreamError, StreamPool
from kais_dispatcher.wire import with_payload

CONNECT_SECONDS = 1.0
MOST_ATTEMPTS = 4
RETRY_RESERVE, RETRIES_PER_REQUEST = 100.0, 0.2


class Forwarder:
    """Makes a request's attempts, within the retry budget, and learns from each."""

    def __init__(
        self,
        context: ServiceContext,
        state: ClusterState,
        router: Router,
        accounting: Accounting,
        outliers: OutlierDetector,
    ) -> None:
        self._context, self._state, self._router = context, state, router
        self._accounting, self._outliers = accounting, outliers
        self.streams = StreamPool(context)
        self._retries = RETRY_RESERVE

    async def deliver(self, inbound: InboundRequest) -> pb.ExecuteResponse:
        """The service's own answer, or else a RefusedError."""
        self._retries = min(self._retries + RETRIES_PER_REQUEST, RETRY_RESERVE)
        while True:
            if monotonic() >= inbound.due:
                raise RefusedError(Cause.LATE_WAITING)
            try:
                await self._router.route(inbound)
                response = await self._attempt(inbound)
            finally:
                self._accounting.attempt_ended(inbound)
            if response.ending == pb.ENDING_ANSWERED:
                return response
            if not self._may_retry(inbound, response):
                raise _refusal(inbound, response)
            self._retries -= 1
            metrics.RETRIES.labels(self._context.host).inc()

    def _may_retry(self, inbound: InboundRequest, response: pb.ExecuteResponse) -> bool:
        repeatable = response.ending == pb.ENDING_LOST and inbound.service.idempotent
        safe = response.ending == pb.ENDING_REFUSED or repeatable
        return safe and len(inbound.tried) < MOST_ATTEMPTS and self._retries >= 1

    async def _attempt(self, inbound: InboundRequest) -> pb.ExecuteResponse:
        target, outliers = inbound.target or CLOUD_NAME, self._outliers
        address, timeout = self._state.executors.get(target), min(CONNECT_SECONDS, inbound.due - monotonic())
        if not (address and (channel := await self.streams.reach(target, address, timeout))):
            outliers.trip(EVERY_SERVICE, target, monotonic())
            return pb.ExecuteResponse(ending=pb.ENDING_REFUSED, detail="it cannot be reached")
        sent = monotonic()
        inbound.message.deadline = inbound.due - sent
        try:
            response = await self.streams.exchange(channel, with_payload(inbound.message, inbound.payload))
        except BrokenStreamError as error:
            self._accounting.carried(inbound, None)
            outliers.trip(EVERY_SERVICE, target, monotonic())
            return pb.ExecuteResponse(ending=pb.ENDING_LOST, detail=str(error))
        except asyncio.CancelledError:
            self._given_up(inbound, target, monotonic())
            raise
        inbound.answer = response.payload
        self._learn(inbound, target, response, sent, monotonic())
        return response

    def _given_up(self, inbound: InboundRequest, target: str, now: float) -> None:
        """Silence until past the deadline counts as one failure only, as it may be just the link that is full."""
        self._accounting.carried(inbound, None)
        self._outliers.note_health(EVERY_SERVICE, target, False if now >= inbound.due else None, now)
        self._outliers.note_health(inbound.service.name, target, None, now)

    def _learn(
        self, inbound: InboundRequest, target: str, response: pb.ExecuteResponse, sent: float, now: float
    ) -> None:
        name, accounting, outliers = inbound.service.name, self._accounting, self._outliers
        accounting.carried(inbound, response)
        outliers.note_health(EVERY_SERVICE, target, True, now)
        if response.ending == pb.ENDING_REFUSED:
            outliers.trip(name, target, now)
            return
        if response.HasField("started"):
            # The clocks differ, so the time outside the executor is taken to be half on the way there.
            inbound.started = sent + max(now - sent - response.held, 0.0) / 2 + response.started
            inbound.finished = inbound.started + response.ran
            cut_off = response.ending == pb.ENDING_LATE
            if succeeded(response) or (cut_off and not outliers.suspects(name, target)):
                accounting.ran(inbound, response.ran, cut_off, now)
        expected = inbound.message.expected if accounting.has_answered(name) else 0.0
        outliers.note_health(name, target, health_of(response, expected), now)


def _refusal(inbound: InboundRequest, response: pb.ExecuteResponse) -> RefusedError:
    causes = {
        pb.ENDING_LATE: Cause.LATE_RUNNING if response.HasField("started") else Cause.LATE_WAITING,
        pb.ENDING_FULL: Cause.QUEUE_FULL,
        pb.ENDING_REFUSED: Cause.NO_TARGET,
        pb.ENDING_LOST: Cause.LOST,
        pb.ENDING_TOO_LARGE: Cause.TOO_LARGE,
    }
    where = f"at {inbound.target}, {response.detail}" if response.detail else f"at {inbound.target}"
    return RefusedError(causes.get(response.ending, Cause.LOST), where)
