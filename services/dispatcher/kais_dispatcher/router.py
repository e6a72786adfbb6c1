"""Puts requests to the policy, and keeps those that it holds back in the queue Ψ."""

import asyncio
import math
from contextlib import ExitStack
from dataclasses import dataclass
from time import monotonic

from kais.policies.explanation import explain
from kais.runtime.quota import Quota
from kais.scheduling.dequeue import next_to_dispatch
from kais.scheduling.view import HOLD, SHED, Request
from kais.state.cluster_state import ClusterState
from kais.transport import receipt
from kais_dispatcher.accounting import Accounting
from kais_dispatcher.causes import Cause, RefusedError
from kais_dispatcher.exchange import Exchange
from kais_dispatcher.outliers import OutlierDetector
from kais_dispatcher.policy import LivePolicy
from kais_dispatcher.shedding import OVERLOADED, LoadShedder

MOST_HELD = 512
UNRESPONSIVE_WAIT = 1.0  # seconds
MOST_EXPLAINED = 100  # candidates; they travel in metadata


@dataclass(eq=False, slots=True)
class _Held:
    """The first five fields are those of `dequeue.Waiting`."""

    service: int
    queued_at: float
    due: float
    cpu: float
    expected: float
    exchange: Exchange
    turn: asyncio.Future[RefusedError | None]


class Router:
    """Finds each request a target, or refuses it."""

    def __init__(
        self, state: ClusterState, policy: LivePolicy, accounting: Accounting, outliers: OutlierDetector
    ) -> None:
        self.held: list[_Held] = []
        self._state, self._policy, self._accounting, self._outliers = state, policy, accounting, outliers
        self._shedder, self._quota = LoadShedder(policy.steps), Quota(MOST_HELD)
        self._offer_due = False

    async def route(self, exchange: Exchange) -> None:
        """Return once the request has a new attempt, which is counted as sent to its target."""
        if self.held or self._policy.dispatch.batched:
            self.offer_soon()
        elif self._decide(exchange, monotonic()):
            return
        await self._hold(exchange)

    def offer(self) -> None:
        """Ask again about all that is held: at each arrival, each slot, and each vacancy."""
        self._offer_due, now = False, monotonic()
        waiting = [entry for entry in self.held if not entry.turn.done() and entry.due > now]
        if self._policy.dispatch.batched:
            self._assign(waiting, now)
            return
        turnaround = self._state.view.services.turnaround.tolist()
        for entry in waiting:
            entry.service = self._state.cluster.service_index.get(entry.exchange.request.service.name, 0)
        while waiting:
            entry = waiting.pop(next_to_dispatch(self._policy.dequeue, waiting, turnaround, now))
            try:
                if self._decide(entry.exchange, now):
                    entry.turn.set_result(None)
            except RefusedError as refusal:
                entry.turn.set_result(refusal)

    async def _hold(self, exchange: Exchange) -> None:
        inbound = exchange.request
        if not self._quota.acquire(inbound.service.name):
            raise RefusedError(Cause.QUEUE_FULL)
        entry = _Held(0, inbound.arrival, inbound.due, 0.0, 0.0, exchange, asyncio.get_running_loop().create_future())
        self.held.append(entry)
        try:
            refusal = await entry.turn
        finally:
            self.held.remove(entry)
            self._quota.release(inbound.service.name)
        if refusal:
            raise refusal

    def offer_soon(self) -> None:
        if not self._offer_due:
            self._offer_due = True
            asyncio.get_running_loop().call_soon(self.offer)

    def _decide(self, exchange: Exchange, now: float) -> bool:
        view, dispatch, name = self._state.view, self._policy.dispatch, exchange.request.service.name
        request = self._request(exchange, now)
        with self._outliers.hiding(view, self._state.cluster, name, now, exchange.tried) as hidden:
            if not self._has_target(exchange, request, hidden, now):
                return False
            if dispatch.overload_guard:
                target = self._shedder.choose(dispatch, view, name, request, now)
            else:
                target = dispatch.choose(view, request, now)
        return self._follow(exchange, request, int(target), now)

    def _assign(self, waiting: list[_Held], now: float) -> None:
        view, asked = self._state.view, {}
        with ExitStack() as hiding:
            hidden: dict[str, list[int]] = {}
            for entry in waiting:
                try:
                    request, name = self._request(entry.exchange, now), entry.exchange.request.service.name
                    if name not in hidden:
                        hidden[name] = hiding.enter_context(self._outliers.hiding(view, self._state.cluster, name, now))
                    if self._has_target(entry.exchange, request, hidden[name], now):
                        asked[entry] = request
                except RefusedError as refusal:
                    entry.turn.set_result(refusal)
            targets = self._policy.dispatch.assign(view, list(asked.values()), now) if asked else []
        for (entry, request), target in zip(asked.items(), targets, strict=True):
            try:
                if self._follow(entry.exchange, request, int(target), now):
                    entry.turn.set_result(None)
            except RefusedError as refusal:
                entry.turn.set_result(refusal)

    def _request(self, exchange: Exchange, now: float) -> Request:
        if exchange.request.service.name not in self._state.cluster.service_index:
            raise RefusedError(Cause.UNKNOWN_SERVICE, "it has just been removed")
        return self._accounting.request_of(exchange.request, now, behind=max(len(self.held) - 1, 0))

    def _has_target(self, exchange: Exchange, request: Request, hidden: list[int], now: float) -> bool:
        """Where its replicas are only on unresponsive targets, a request waits a moment for their next report."""
        inbound = exchange.request
        if inbound.wants == receipt.EXPLAIN:
            exchange.candidates = self._explain(request, hidden, now)
        view = self._state.view
        if self._policy.steps.has_target(view, request.service):
            return True
        longest_wait = min(UNRESPONSIVE_WAIT, inbound.deadline / 4)
        if view.pools.ready[request.service].any() and now - inbound.arrival < longest_wait:
            return False
        raise RefusedError(Cause.NO_TARGET, f"{inbound.service.name} has no ready replica within reach")

    def _follow(self, exchange: Exchange, request: Request, target: int, now: float) -> bool:
        if target == HOLD:
            return False
        if target in (SHED, OVERLOADED):
            self._accounting.shed(request)
            raise RefusedError(Cause.HOPELESS if target == SHED else Cause.OVERLOAD)
        exchange.attempt(attempt := self._accounting.sent(exchange.request, request, target, now))
        self._outliers.note_sent(exchange.request.service.name, attempt.target, now, request.deadline)
        return True

    def _explain(self, request: Request, hidden: list[int], now: float) -> tuple[receipt.Candidate, ...]:
        names = self._state.cluster.target_names
        found = [
            receipt.Candidate(names[target], "avoided, after failures" if target in hidden else masked, finish, score)
            for target, masked, finish, score in explain(self._policy.dispatch, self._state.view, request, now)
        ]
        found.sort(key=lambda each: (bool(each.masked), each.score or 0.0, each.finish or math.inf))
        return tuple(found[:MOST_EXPLAINED])
