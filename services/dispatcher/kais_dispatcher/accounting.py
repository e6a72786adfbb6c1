"""Accounts for a dispatcher's requests: in its view, for its monitor and the trainer, and in its metrics."""

import logging
import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from kais.cluster.model import CLOUD_NAME
from kais.runs.run import Outcome
from kais.runtime import metrics
from kais.runtime.context import ServiceContext
from kais.scheduling import accounting, estimates
from kais.scheduling.view import CLOUD, Request
from kais.state.cluster_state import ClusterState
from kais.state.experience import ExperienceSender
from kais.v1.executor_pb2 import ExecuteResponse
from kais.v1.state_pb2 import Demand
from kais_dispatcher.causes import Cause
from kais_dispatcher.request import InboundRequest

log = logging.getLogger(__name__)

LEARNED = ("payload", "deadline", "samples", "run_time", "log_spread")


@dataclass
class _Counts:
    outcomes: Counter[str] = field(default_factory=Counter)
    misses: Counter[str] = field(default_factory=Counter)
    latency: float = 0.0


class Accounting:
    """Records each step of a request, and sums them up as the eAP's demand."""

    def __init__(self, context: ServiceContext, state: ClusterState, experience: ExperienceSender) -> None:
        self._context, self._state, self._experience = context, state, experience
        self._counts: defaultdict[str, _Counts] = defaultdict(_Counts)
        self._bytes = {"wan": 0, "lan": 0}
        self._wan_free_at = 0.0
        self._counter = cache(partial(metrics.REQUESTS.labels, context.host))
        self._histogram = cache(partial(metrics.REQUEST_SECONDS.labels, context.host))

    def request_of(self, inbound: InboundRequest, now: float, behind: int = 0) -> Request:
        cluster, left = self._state.cluster, max(inbound.due - now, estimates.SHORTEST)
        eap, service = cluster.eap_index.get(self._context.host, 0), cluster.service_index[inbound.service.name]
        return Request(eap, service, left, float(inbound.size), behind)

    def arrived(self, inbound: InboundRequest) -> None:
        estimates.note_arrival(self._state.view, self.request_of(inbound, inbound.arrival))

    def shed(self, request: Request) -> None:
        accounting.note_shed(self._state.view, request.service)

    def sent(self, inbound: InboundRequest, request: Request, target: int, now: float) -> None:
        state = self._state
        inbound.message.expected = expected = estimates.expected_run_time(state.view, request, target)
        accounting.note_sent(state.view, request.service, target, request.payload, expected, now)
        inbound.target, inbound.in_flight = state.cluster.target_names[target], True
        inbound.dispatched, inbound.started, inbound.finished = now, None, None
        inbound.tried += (inbound.target,)
        state.in_flight[inbound.service.name, inbound.target] += 1
        if target == CLOUD:
            self._wan_free_at = max(self._wan_free_at, now) + inbound.size / state.cluster.links.wan.bandwidth

    def attempt_ended(self, inbound: InboundRequest) -> None:
        """The attempt is over, however it ended."""
        if inbound.in_flight and inbound.target:
            inbound.in_flight = False
            self._state.in_flight[inbound.service.name, inbound.target] -= 1
            if place := self._place(inbound):
                accounting.note_answered(self._state.view, *place, inbound.message.expected)

    def carried(self, inbound: InboundRequest, response: ExecuteResponse | None) -> None:
        """Count what an attempt put on the WAN, or on the LAN to another eAP's node."""
        size = 0 if response and response.dropped else inbound.size
        size += len(inbound.answer) if response and not inbound.service.synthetic else 0
        cluster = self._state.cluster
        if inbound.target == CLOUD_NAME:
            link, inbound.wan_bytes = "wan", inbound.wan_bytes + size
        elif (at := cluster.target_index.get(inbound.target or "")) and cluster.nodes[at - 1].eap != self._context.host:
            link, inbound.lan_bytes = "lan", inbound.lan_bytes + size
        else:
            return
        self._bytes[link] += size
        metrics.FORWARDED_BYTES.labels(self._context.host, link).inc(size)

    def ran(self, inbound: InboundRequest, seconds: float, cut_off: bool, now: float) -> None:
        if place := self._place(inbound):
            view, (service, target) = self._state.view, place
            inbound.run_time = seconds * view.targets.speed[target]
            estimates.note_run(view, service, target, seconds, cut_off)
            if not cut_off and inbound.dispatched is not None:
                estimates.note_turnaround(view, service, now - inbound.dispatched)

    def has_answered(self, service: str) -> bool:
        return self._counts[service].latency > 0

    def closed(self, inbound: InboundRequest, now: float) -> None:
        name, outcome, cause = inbound.service.name, inbound.outcome, inbound.cause
        counts, word, seconds = self._counts[name], outcome.name.lower(), (inbound.answered or now) - inbound.arrival
        counts.outcomes[word] += 1
        self._counter(name, word).inc()
        if outcome == Outcome.ON_TIME:
            counts.latency = estimates.discounted(counts.latency, seconds)
            self._histogram(name).observe(seconds)
        else:
            counts.misses[cause] += 1
        age, answer, cut_off = now - inbound.arrival, inbound.answer_bytes, cause == Cause.LATE_RUNNING.word
        self._experience.request(name, age, inbound.deadline, inbound.size, answer, outcome, inbound.run_time, cut_off)
        if log.isEnabledFor(logging.DEBUG):
            about = {
                "host": self._context.host,
                "request": inbound.message.id,
                "service": name,
                "target": inbound.target,
            }
            log.debug("%s after %.3f s", cause or word, seconds, extra=about)

    def demand(self, queued: int, now: float) -> Demand:
        cluster, view = self._state.cluster, self._state.view
        services, targets = np.asarray(view.services), np.asarray(view.targets)
        demand = Demand(
            queued=queued,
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
                **{column: row[column] for column in LEARNED},
            )
        for index in np.flatnonzero((targets["speed_samples"] > 0) & (targets["speed_samples"] < math.inf)):
            demand.speeds[cluster.target_names[index]] = targets["speed"][index]
        return demand

    def _place(self, inbound: InboundRequest) -> tuple[int, int] | None:
        """None if its service or its target has left the cluster."""
        cluster = self._state.cluster
        service = cluster.service_index.get(inbound.service.name)
        target = cluster.target_index.get(inbound.target or "")
        return None if service is None or target is None else (service, target)
