"""Puts the dispatcher's parts together."""

import asyncio
import logging
from collections import Counter
from time import monotonic

from kais.runtime import metrics
from kais.runtime.budget import FIRST_WINDOW, Budgets
from kais.runtime.context import ServiceContext
from kais.runtime.deadline import Deadline
from kais.runtime.quota import Quota
from kais.runtime.tasks import Tasks
from kais.state.cluster_state import ClusterState
from kais.state.experience import ExperienceSender
from kais.transport import receipt
from kais.v1.state_pb2 import Demand
from kais_dispatcher import watchdog
from kais_dispatcher.accounting import Accounting
from kais_dispatcher.causes import Cause, RefusedError
from kais_dispatcher.exchange import Answer, Client, Exchange, State
from kais_dispatcher.forwarder import Forwarder
from kais_dispatcher.listeners.grpc import GrpcListener
from kais_dispatcher.listeners.http import HttpListener
from kais_dispatcher.listeners.ingress import Ingress
from kais_dispatcher.outliers import OutlierDetector
from kais_dispatcher.policy import LivePolicy
from kais_dispatcher.request import InboundRequest
from kais_dispatcher.router import Router

log = logging.getLogger(__name__)

MOST_REQUESTS = 8192
MOST_PROBLEMS = 16
DRAIN_SECONDS = 25.0  # for whole answers
MAINTAIN_PERIOD, SWEEP_PERIOD = 1.0, 0.25
DEADLINE_SLACK = 0.02  # seconds, and as a share of the deadline: gRPC rounds the time that it sends


class Dispatcher:
    """Gives every request that a listener takes exactly one answer, which begins by its deadline."""

    def __init__(self, context: ServiceContext) -> None:
        self.context = context
        self._outliers, self._quota, self._budgets = OutlierDetector(), Quota(MOST_REQUESTS), Budgets(context)
        self.state = ClusterState(context, self._demand, lambda: self._outliers.keep_only(context.cluster))
        self.policy = LivePolicy(context)
        self._experience = ExperienceSender(context)
        self._accounting = Accounting(context, self.state, self._experience, self.policy.steps)
        self._router = Router(self.state, self.policy, self._accounting, self._outliers)
        self._forwarder = Forwarder(context, self.state, self._router, self._accounting, self._outliers)
        self._exchanges: set[Exchange] = set()
        self._background = Tasks()
        self._draining_since: float | None = None
        ingress = Ingress(context, self._budgets.requests, self._accounting.turned_away)
        self.server, self.http = GrpcListener(ingress, self.serve), HttpListener(ingress, self.serve)

    async def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        for part in (self.server, self.http, self.state, self.policy.feed, self._experience):
            await part.start()
        self._background.repeat(self._each_slot, self.context.cluster.timing.slot)
        self._background.repeat(self._maintain_links, MAINTAIN_PERIOD)
        self._background.repeat(self._sweep, SWEEP_PERIOD)
        metrics.QUEUED.follow(self, lambda: {(self.context.host,): len(self._router.held)})
        metrics.STREAMS.follow(self, self._streams)
        metrics.BUFFERED.follow(self, self._budgets.used)

    async def stop(self) -> None:
        """Refuse new requests, in a way that lets a client try another eAP, and finish those under way."""
        self._draining_since = began = self._draining_since or monotonic()
        self.server.set_serving(False)
        while any(monotonic() - began < _time_to_drain(exchange) for exchange in self._exchanges):
            await asyncio.sleep(0.02)
        for exchange in self._exchanges:
            exchange.interrupt(RefusedError(Cause.LOST, "this eAP has shut down"))
        await asyncio.gather(self.server.stop(), self.http.stop())
        await self._background.close()
        for part in (self.state, self.policy.feed, self._experience):
            await part.stop()
        await self._forwarder.links.close()
        metrics.forget(self)

    async def serve(self, request: InboundRequest, client: Client) -> None:
        """Return once the client has all that it will get. Cancel it if the client leaves."""
        exchange = Exchange(request, client, self._budgets, Deadline(self._loop, request.due))
        if refusal := self._admit(exchange):
            exchange.end(State.FAILED, monotonic(), refusal)
            if refusal.cause == Cause.QUEUE_FULL:
                self._accounting.closed(exchange, monotonic())
            client.refuse(exchange, refusal)
            return
        try:
            await self._answer(exchange)
        finally:
            if exchange.state is State.OVERDUE:
                self._background.spawn(self._hear_out(exchange)).add_done_callback(lambda _: self._release(exchange))
            else:
                self._release(exchange)

    def _admit(self, exchange: Exchange) -> RefusedError | None:
        request, name = exchange.request, exchange.request.service.name
        if self._draining_since or not self.state.ready:
            return RefusedError(Cause.NOT_SERVING)
        if name not in self.state.cluster.service_index:
            return RefusedError(Cause.UNKNOWN_SERVICE, "it has just been removed")
        self._accounting.arrived(request)
        if exchange.request_room.take(len(request.headers) + request.size + FIRST_WINDOW) and self._quota.acquire(name):
            self._exchanges.add(exchange)
            return None
        exchange.request_room.close()
        return RefusedError(Cause.QUEUE_FULL)

    async def _answer(self, exchange: Exchange) -> None:
        request, client = exchange.request, exchange.client
        try:
            with exchange.timer:
                result = await self._forwarder.forward(exchange)
                if (now := monotonic()) > request.due and exchange.state is State.SENT:
                    raise RefusedError(Cause.LATE_RETURNING, f"from {exchange.target}")
                self._settle(exchange, now)
                if isinstance(result, Answer):
                    exchange.extend()
                    await client.deliver(exchange, result)
                else:
                    client.finish(exchange, result)
                return
        except RefusedError as error:
            refusal = error
        except TimeoutError:
            refusal = exchange.interruption or RefusedError(Cause.LATE)
        except asyncio.CancelledError:
            self._abandon(exchange, monotonic())
            raise
        except Exception:
            log.exception("a request could not be served", extra={"request": request.id})
            refusal = RefusedError(Cause.INTERNAL)
        client.refuse(exchange, await self._fail(exchange, refusal.with_traceback(None), monotonic()))

    async def _fail(self, exchange: Exchange, refusal: RefusedError, now: float) -> RefusedError:
        """Give the refusal for the client. One that wants the timings of a late request waits for them."""
        if exchange.state is State.ANSWERED:  # its client stopped reading
            return refusal
        if exchange.state is State.STREAMING and _is_up(exchange.request.arrival, exchange.request.timeout, now):
            self._settle(exchange, now)  # a gRPC call's own deadline has ended it, and KaiS has not
            return RefusedError(Cause.LATE)
        if refusal.cause != Cause.LATE:
            self._settle(exchange, now, refusal)
        elif exchange.state is State.WAITING:
            self._settle(exchange, now, RefusedError(Cause.LATE_WAITING))
        else:
            exchange.move(State.OVERDUE)
            if exchange.request.wants == receipt.TIMINGS:
                await self._hear_out(exchange)
            else:
                exchange.ended, exchange.refusal = now, refusal
        return exchange.refusal or refusal

    def _abandon(self, exchange: Exchange, now: float) -> None:
        """The client has left. A gRPC client does so at its deadline, and then the request is late."""
        late = _is_up(exchange.request.arrival, exchange.request.deadline, now)
        if exchange.state is State.STREAMING:
            self._settle(exchange, now)
        elif exchange.state is State.SENT and late:
            exchange.move(State.OVERDUE)
        elif exchange.state is not State.ANSWERED:
            self._settle(exchange, now, RefusedError(Cause.LATE_WAITING if late else Cause.CANCELLED))

    async def _hear_out(self, exchange: Exchange) -> None:
        refusal = await self._forwarder.explain_lateness(exchange.attempts[-1])
        self._settle(exchange, monotonic(), refusal)

    def _settle(self, exchange: Exchange, now: float, refusal: RefusedError | None = None) -> None:
        exchange.end(State.FAILED if refusal else State.ANSWERED, now, refusal)
        self._forwarder.conclude(exchange, now)
        if exchange.last and not refusal:
            exchange.last.first_byte = exchange.last.first_byte or now
        self._accounting.closed(exchange, now)

    def _release(self, exchange: Exchange) -> None:
        self._exchanges.remove(exchange)
        self._quota.release(exchange.request.service.name)
        exchange.request_room.close()
        exchange.answer_room.close()

    def _demand(self) -> Demand:
        demand = self._accounting.demand(len(self._router.held), monotonic())
        demand.problems.extend(sorted(self._forwarder.links.problems.values())[:MOST_PROBLEMS])
        return demand

    def _streams(self) -> metrics.Samples:
        streaming = Counter(each.request.service.name for each in self._exchanges if each.state is State.STREAMING)
        return {(self.context.host, name): streaming[name] for name in self.state.cluster.service_index}

    async def _each_slot(self) -> None:
        if self.state.ready and not (self.server.serving or self._draining_since):
            await self._maintain_links()
            self.server.set_serving(True)
        if self._router.held:
            self._router.offer()
        self._experience.decisions(self.policy.dispatch.experience())

    async def _maintain_links(self) -> None:
        self._forwarder.links.maintain(self.state.executors)

    async def _sweep(self) -> None:
        now, since = monotonic(), self._draining_since
        watchdog.sweep(self._exchanges, self._budgets.answers.waiting > 0, since and now - since, now)


def _is_up(arrival: float, seconds: float | None, now: float) -> bool:
    return seconds is not None and arrival + seconds - now <= DEADLINE_SLACK * (1 + min(seconds, 30.0))


def _time_to_drain(exchange: Exchange) -> float:
    return exchange.request.service.drain + 2 * SWEEP_PERIOD if exchange.state is State.STREAMING else DRAIN_SECONDS
