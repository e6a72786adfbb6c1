"""Accounts for a dispatcher's requests: in its view, for its monitor and the trainer, and in its metrics."""

import logging
import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from kais.cluster.model import CLOUD_NAME, Service
from kais.runs.run import Outcome
from kais.runtime import metrics
from kais.runtime.context import ServiceContext
from kais.scheduling import accounting, estimates
from kais.scheduling.routes import ANY, OTHER, fold
from kais.scheduling.view import CLOUD, Request
from kais.state.cluster_state import ClusterState
from kais.state.experience import ExperienceSender
from kais.state.histogram import Histogram, bucket_of, packed
from kais.v1.state_pb2 import Demand
from kais_dispatcher.access_log import AccessLog
from kais_dispatcher.arithmetic import Arithmetic
from kais_dispatcher.attempt import NO_ATTEMPT, Attempt
from kais_dispatcher.causes import Cause, RefusedError
from kais_dispatcher.exchange import WORDS, Exchange
from kais_dispatcher.request import InboundRequest
from kais_dispatcher.routes import LearnedRoutes
from kais_dispatcher.spans import open_spans

log = logging.getLogger(__name__)

LEARNED = ("payload", "deadline", "samples", "run_time", "log_spread", "stream_time")
CLEARLY = 0.25  # the share by which two speeds differ


@dataclass
class _Counts:
    outcomes: Counter[str] = field(default_factory=Counter)
    misses: Counter[str] = field(default_factory=Counter)
    latency: float = 0.0  # to the first byte
    first_bytes: Histogram = field(default_factory=Counter)
    latencies: Histogram = field(default_factory=Counter)
    answer: int = 0  # bytes: the largest of the recent ones


class Accounting:
    """Records arrivals, attempts and outcomes, and sums them up as the eAP's demand."""

    def __init__(
        self, context: ServiceContext, state: ClusterState, experience: ExperienceSender, steps: Arithmetic
    ) -> None:
        self._context, self._state, self._experience, self._steps = context, state, experience, steps
        self._counts: defaultdict[str, _Counts] = defaultdict(_Counts)
        self.routes: defaultdict[str, LearnedRoutes] = defaultdict(LearnedRoutes)
        self._bytes = {"wan": 0, "lan": 0}
        self._wan_free_at = 0.0
        self.access_log = AccessLog(context.host) if context.access_log else None
        self.spans = open_spans(context)

    def use_cluster(self) -> None:
        for gone in self.routes.keys() - self._state.cluster.service_index.keys():
            del self.routes[gone]

    def request_of(self, exchange: Exchange, now: float, behind: int = 0) -> Request:
        inbound, cluster, route = exchange.request, self._state.cluster, exchange.route
        name, payload, left = inbound.service.name, float(inbound.size), max(inbound.due - now, estimates.SHORTEST)
        routes, eap = self.routes[name], cluster.eap_index.get(self._context.host, 0)
        prediction = self._steps.predict(routes.rows, routes.index.get(route, OTHER), payload)
        return Request(
            eap, cluster.service_index[name], left, payload, behind, route, *prediction, now - inbound.arrival
        )

    def arrived(self, exchange: Exchange) -> None:
        inbound = exchange.request
        exchange.route = self.routes[inbound.service.name].find(fold(inbound.path.decode(errors="replace")))
        service = self._state.cluster.service_index[inbound.service.name]
        self._steps.note_arrival(self._state.view, Request(0, service, inbound.deadline, float(inbound.size)))

    def shed(self, request: Request) -> None:
        accounting.note_shed(self._state.view, request.service)

    def sent(self, inbound: InboundRequest, request: Request, target: int, now: float) -> Attempt:
        state = self._state
        expected, hold = self._steps.note_sent(state.view, request, target, now)
        attempt = Attempt(state.cluster.target_names[target], now, expected, hold)
        state.in_flight[inbound.service.name, attempt.target] += 1
        if target == CLOUD:
            self._wan_free_at = max(self._wan_free_at, now) + inbound.size / state.cluster.links.wan.bandwidth
        return attempt

    def observe(self, exchange: Exchange, attempt: Attempt, telling: bool, now: float) -> None:
        """Enter an attempt that is over, however it ended. A `telling` one says how long the service takes."""
        service, view = exchange.request.service, self._state.view
        self._state.in_flight[service.name, attempt.target] -= 1
        self._count_bytes(service, attempt)
        if not (place := self._place(service.name, attempt.target)):
            return
        if not telling:
            accounting.note_left(view, *place, 1, attempt.expected_hold)
            return
        routes, size = self.routes[service.name], float(exchange.request.size)
        exchange.route = routes.add(exchange.route)  # only now, so that paths which are not found take no place
        times = attempt.expected_hold, attempt.ran, attempt.streamed, (attempt.first_byte or now) - attempt.dispatched
        route = routes.index[exchange.route]
        attempt.speed = self._steps.note_over(view, routes.rows, route, *place, size, *times, attempt.cut_off)

    def has_answered(self, service: str) -> bool:
        return self._counts[service].latency > 0

    def usual_answer(self, service: str) -> int:
        """Give the size of the service's recent large answers."""
        return self._counts[service].answer

    def turned_away(self, service: str) -> None:
        """Count a request for whose body there was no room."""
        self._count(service, Outcome.SHED, Cause.QUEUE_FULL.word)
        if known := self._state.cluster.service(service):
            journey = "", Cause.QUEUE_FULL.word, 0.0, 0.0, 0.0, 0.0, 0, 0
            self._experience.request(service, 0.0, known.deadline, 0, 0, Outcome.SHED, journey=journey)

    def refused(self, refusal: RefusedError, service: str = "") -> None:
        """Note a request that was refused before it was admitted. It counts for no service."""
        if self.access_log:
            self.access_log.refused(refusal, service)

    def closed(self, exchange: Exchange, now: float) -> None:
        inbound, outcome = exchange.request, exchange.outcome
        cause = "" if outcome is Outcome.ON_TIME else exchange.cause
        name, last, age = inbound.service.name, exchange.last or NO_ATTEMPT, now - inbound.arrival
        counts = self._count(name, outcome, cause)
        if outcome == Outcome.ON_TIME:
            first_byte = (last.first_byte or now) - inbound.arrival
            counts.latency = estimates.discounted(counts.latency, first_byte)
            counts.first_bytes[bucket_of(first_byte)] += 1
            counts.latencies[bucket_of(age)] += 1
            counts.answer = max(last.received, counts.answer * 9 // 10)
            labels = self._context.host, name
            metrics.REQUEST_SECONDS.observe(labels, age)
            metrics.FIRST_BYTE_SECONDS.observe(labels, first_byte)
            metrics.HELD_SECONDS.observe(labels, last.ran + last.streamed)
        route = exchange.route if exchange.route in self.routes[name].index and _may_leave(inbound.service) else ANY
        self._record(exchange, outcome, route, cause, age)
        if self.access_log:
            self.access_log.closed(exchange, now)
        if self.spans:
            self.spans.closed(exchange, route, now)
        if log.isEnabledFor(logging.DEBUG):
            about = {"host": self._context.host, "request": inbound.id, "service": name, "target": exchange.target}
            log.debug("%s after %.3f s", cause or WORDS[outcome], age, extra=about)

    def _record(self, exchange: Exchange, outcome: Outcome, route: str, cause: str, age: float) -> None:
        inbound, last, wan, lan = exchange.request, exchange.last or NO_ATTEMPT, 0, 0
        sent = last.dispatched and last.dispatched - inbound.arrival
        started = last.started - inbound.arrival if last.started else 0.0
        for attempt in exchange.attempts:
            wan, lan = wan + attempt.wan_bytes, lan + attempt.lan_bytes
        self._experience.request(
            inbound.service.name,
            age,
            inbound.deadline,
            inbound.size,
            exchange.answer_bytes,
            outcome,
            last.ran * last.speed,
            last.cut_off,
            last.streamed * last.speed,
            route,
            (last.target, cause, sent, started, last.ran, last.streamed, wan, lan),
        )

    def demand(self, waiting: Counter[str], now: float) -> Demand:
        """`waiting` counts the requests that are held, by service."""
        cluster, view = self._state.cluster, self._state.view
        services, targets = np.asarray(view.services), np.asarray(view.targets)
        demand = Demand(
            queued=waiting.total(),
            wan_bytes=self._bytes["wan"],
            lan_bytes=self._bytes["lan"],
            link_backlog=max(self._wan_free_at - now, 0.0),
        )
        for index in np.flatnonzero(services["arrivals"]):
            name, row = cluster.services[index].name, services[index]
            counts = self._counts[name]
            demand.services.add(
                service=name,
                arrivals=int(row["arrivals"]),
                outcomes=counts.outcomes,
                misses=counts.misses,
                latency=counts.latency,
                waiting=waiting[name],
                first_bytes=packed(counts.first_bytes),
                latencies=None if counts.latencies == counts.first_bytes else packed(counts.latencies),
                routes=self.routes[name].estimates() if _may_leave(cluster.services[index]) else (),
                speeds=self._own_speeds(int(index)),
                **{column: row[column] for column in LEARNED},
            )
        for index in np.flatnonzero((targets["speed_samples"] > 0) & (targets["speed_samples"] < math.inf)):
            demand.speeds[cluster.target_names[index]] = targets["speed"][index]
        return demand

    def _own_speeds(self, service: int) -> dict[str, float]:
        """Give the targets' speeds for this service, where they are clearly not their speeds for all."""
        own, targets = np.asarray(self._state.view.own)[service], np.asarray(self._state.view.targets)
        apart = (own["samples"] >= estimates.EVIDENCE) & (abs(own["speed"] / targets["speed"] - 1) > CLEARLY)
        return {self._state.cluster.target_names[target]: own["speed"][target] for target in np.flatnonzero(apart)}

    def _count(self, service: str, outcome: Outcome, cause: str) -> _Counts:
        counts, word = self._counts[service], WORDS[outcome]
        counts.outcomes[word] += 1
        metrics.REQUESTS.counts[self._context.host, service, word] += 1
        if cause:
            counts.misses[cause] += 1
            metrics.MISSES.counts[self._context.host, service, cause] += 1
        return counts

    def _count_bytes(self, service: Service, attempt: Attempt) -> None:
        """Count what an attempt put on the WAN, or on the LAN to another eAP's node."""
        cluster, size = self._state.cluster, attempt.sent + (0 if service.synthetic else attempt.received)
        if attempt.target == CLOUD_NAME:
            link, attempt.wan_bytes = "wan", size
        elif (at := cluster.target_index.get(attempt.target)) and cluster.nodes[at - 1].eap != self._context.host:
            link, attempt.lan_bytes = "lan", size
        else:
            return
        self._bytes[link] += size
        metrics.FORWARDED_BYTES.counts[self._context.host, link] += size

    def _place(self, service: str, target: str) -> tuple[int, int] | None:
        """None if the service or the target has left the cluster."""
        cluster = self._state.cluster
        row, column = cluster.service_index.get(service), cluster.target_index.get(target)
        return None if row is None or column is None else (row, column)


def _may_leave(service: Service) -> bool:
    """A route is part of a request, so that of a service that stays on site is told to nobody."""
    return service.runs_on != "site"
