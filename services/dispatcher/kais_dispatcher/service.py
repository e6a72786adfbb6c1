"""The dispatcher: it gives every request that comes through a door exactly one answer, by its deadline."""

import asyncio
from functools import partial
from time import monotonic

from kais.rpc import metrics, receipt
from kais.rpc.experience import ExperienceSender
from kais.rpc.options import ENVELOPE
from kais.rpc.room import Room
from kais.rpc.servers import Server
from kais.rpc.site import Role, Site
from kais.rpc.state import ClusterState
from kais.rpc.tasks import Tasks
from kais.v1.executor_pb2 import ExecuteResponse
from kais.v1.state_pb2 import Demand
from kais_dispatcher.avoidance import Avoidance
from kais_dispatcher.books import Books
from kais_dispatcher.causes import Cause, RefusedError
from kais_dispatcher.courier import Courier
from kais_dispatcher.grpc_door import NAME, GrpcDoor
from kais_dispatcher.http_door import HttpDoor
from kais_dispatcher.policy import LivePolicy
from kais_dispatcher.reception import Reception
from kais_dispatcher.router import Router
from kais_dispatcher.ticket import Ticket

MOST_REQUESTS = 8192
DRAIN_SECONDS = 25.0  # within the 30 that Kubernetes gives a Pod
TEND_PERIOD = 1.0
GRACE = 1.0  # seconds after the deadline for an executor to say how long the request ran
DEADLINE_SLACK = 0.02  # seconds, and as a share of the deadline: gRPC rounds the time that it sends


class Dispatcher:
    def __init__(self, site: Site) -> None:
        self.site = site
        self._avoidance, self._room = Avoidance(), Room(MOST_REQUESTS, site.cluster.max_payload)
        self.state = ClusterState(site, self._demand, lambda: self._avoidance.keep_only(site.cluster))
        self.policy = LivePolicy(site)
        self._experience = ExperienceSender(site)
        self._books = Books(site, self.state, self._experience)
        self._router = Router(self.state, self.policy, self._books, self._avoidance)
        self._courier = Courier(site, self.state, self._router, self._books, self._avoidance)
        self._journeys, self._chores = Tasks(), Tasks()
        self._draining = False
        reception = Reception(site)
        self.server = Server(site, Role.DISPATCHER, limit=min(site.cluster.max_payload + ENVELOPE, 2**31 - 1))
        self.server.add_handler(NAME, GrpcDoor(reception, self.serve))
        self.http = HttpDoor(reception, self.serve)

    async def start(self) -> None:
        await self.server.start(serving=False)
        await self.http.start()
        for part in (self.state, self.policy.feed, self._experience):
            await part.start()
        self._chores.repeat(self._each_slot, self.site.cluster.timing.slot)
        self._chores.repeat(self._tend_lines, TEND_PERIOD)
        metrics.QUEUED.follow(self, lambda: {(self.site.host,): len(self._router.held)})

    async def stop(self) -> None:
        """Refuse new requests, in a way that lets a client try another eAP, and finish those under way."""
        self._draining = True
        await self.server.set_serving(False)
        await self._journeys.wait(DRAIN_SECONDS)
        await self._journeys.close()
        await asyncio.gather(self.server.stop(grace=2.0), self.http.stop())
        await self._chores.close()
        for part in (self.state, self.policy.feed, self._experience):
            await part.stop()
        await self._courier.lines.close()
        metrics.forget(self)

    async def serve(self, ticket: Ticket) -> None:
        """Return when the ticket has its result.

        The journey is a task of its own, so that it can outlast the deadline and learn how long a late request ran.
        """
        if not self._admit(ticket):
            return
        loop = asyncio.get_running_loop()
        ticket.over = loop.create_future()
        journey = self._journeys.spawn(self._travel(ticket))
        journey.add_done_callback(partial(self._close, ticket))
        ticket.alarm = loop.call_later(ticket.due - monotonic(), _expire, ticket, journey)
        try:
            await ticket.over
        except asyncio.CancelledError:
            if ticket.due - monotonic() > DEADLINE_SLACK * (1 + ticket.deadline):
                ticket.settle(RefusedError(Cause.CANCELLED), monotonic())
                journey.cancel()
            raise

    def _admit(self, ticket: Ticket) -> bool:
        if self._draining or not self.state.ready:
            ticket.settle(RefusedError(Cause.NOT_SERVING), monotonic())
        elif ticket.service.name not in self.state.cluster.service_index:
            ticket.settle(RefusedError(Cause.UNKNOWN_SERVICE, "it has just been removed"), monotonic())
        else:
            self._books.arrived(ticket)
            if self._room.take(ticket.service.name, ticket.size):
                return True
            ticket.settle(RefusedError(Cause.QUEUE_FULL), monotonic())
            self._books.closed(ticket, monotonic())
        return False

    async def _travel(self, ticket: Ticket) -> None:
        result: ExecuteResponse | RefusedError
        try:
            result = await self._courier.deliver(ticket)
            if monotonic() > ticket.due:
                result = RefusedError(Cause.LATE_RETURNING, f"from {ticket.target}")
        except RefusedError as refusal:
            result = refusal.with_traceback(None)  # or its frames would keep the payload until a collection
        ticket.settle(result, monotonic())

    def _close(self, ticket: Ticket, journey: asyncio.Task) -> None:
        now = monotonic()
        if ticket.alarm:
            ticket.alarm.cancel()
        if ticket.result is None:
            cut_short = Cause.LATE if now >= ticket.due else Cause.LOST
            ticket.settle(RefusedError(cut_short if journey.cancelled() else Cause.INTERNAL), now)
        self._room.give_back(ticket.service.name, ticket.size)
        self._books.closed(ticket, now)

    def _demand(self) -> Demand:
        return self._books.demand(len(self._router.held), monotonic())

    async def _each_slot(self) -> None:
        if self.state.ready and not (self.server.serving or self._draining):
            await self._tend_lines()
            await self.server.set_serving(True)
        if self._router.held:
            self._router.offer()
        self._experience.decisions(self.policy.dispatch.experience())

    async def _tend_lines(self) -> None:
        self._courier.lines.tend(self.state.executors)


def _expire(ticket: Ticket, journey: asyncio.Task) -> None:
    """A client that wants the timings of a late request waits for them."""
    ticket.alarm = journey.get_loop().call_later(GRACE, journey.cancel)
    if ticket.wants != receipt.TIMINGS:
        ticket.settle(RefusedError(Cause.LATE), monotonic())
