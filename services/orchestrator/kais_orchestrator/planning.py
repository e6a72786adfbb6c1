"""Asks the policy for moves once in each of its periods, and makes those that the guard allows."""

import asyncio
import time
from collections.abc import Callable

from kais.cluster.model import Cluster
from kais.networks.encoder import Embeddings, encode
from kais.policies.catalogue import Policy, resolve
from kais.policies.interfaces import Context, Orchestration
from kais.runtime import metrics
from kais.runtime.context import Role, ServiceContext
from kais.scheduling.moves import Move, guard
from kais.scheduling.view import View
from kais.state.cluster_state import ClusterState
from kais.state.experience import ExperienceSender
from kais.state.model_feed import ModelFeed
from kais_orchestrator.embeddings import Encoders
from kais_orchestrator.fleet import Fleet


class Planning:
    """Runs the orchestration policy, with the model and the embeddings that it needs."""

    def __init__(
        self, context: ServiceContext, state: ClusterState, fleet: Fleet, overview: Callable[[], View]
    ) -> None:
        self.feed, self.encoders = ModelFeed(context, Role.ORCHESTRATOR), Encoders(context)
        self._context, self._state, self._fleet, self._overview = context, state, fleet, overview
        self._experience = ExperienceSender(context)
        self._policy: Orchestration | None = None
        self._made_for: tuple = ()
        self._moving = asyncio.Lock()

    async def start(self) -> None:
        await self.feed.start()
        await self._experience.start()
        await self._current_policy()

    async def stop(self) -> None:
        await self.feed.stop()
        await self._experience.stop()
        await self.encoders.close()

    async def run(self) -> None:
        """The first period begins with the first request. Until then there is nothing to decide on."""
        while not any(seen.arrivals for report in self._state.reports.values() for seen in report.demand.services):
            await asyncio.sleep(self._context.cluster.timing.slot / 4)
        due = time.monotonic() - self._context.cluster.timing.slot  # the report of it is about that old
        while True:
            due = max(due + (await self._current_policy()).period, time.monotonic())
            await asyncio.sleep(due - time.monotonic())
            await self._plan()

    async def keep_min_replicas(self) -> None:
        """Between plans, the guard alone sees to `min_replicas`."""
        if any(service.min_replicas for service in self._context.cluster.services):
            await self._make([], self._context.cluster)

    async def _plan(self) -> None:
        model, policy = self.feed.model, await self._current_policy()
        embeddings = await self.encoders.ask(model) if model and policy.needs_embeddings else None
        if policy is not await self._current_policy() or policy.context.model is not model:
            return  # the cluster or the model has just changed
        cluster, view = self._context.cluster, self._overview()
        began = time.monotonic()
        proposed = await asyncio.to_thread(_propose, policy, view, embeddings)
        metrics.PLAN_SECONDS.observe((), time.monotonic() - began)
        self._experience.frame(cluster, view)
        self._experience.decisions(policy.experience())
        await self._make(proposed, cluster)

    async def _make(self, proposed: list[Move], cluster: Cluster) -> None:
        async with self._moving:
            if _shape(cluster) != _shape(self._context.cluster):
                return
            cluster, removals = self._context.cluster, []
            if any(map(self._state.unresponsive, cluster.eaps)):
                proposed = without_scaling_down(proposed)
            for node, service, change, reason in guard(self._overview(), proposed):
                name, reason = cluster.target_names[node], reason or f"chosen by {self._context.policy.orchestrate}"
                if change > 0:
                    self._fleet.add(name, cluster.services[service], reason)
                else:
                    removals.append(self._fleet.remove(name, cluster.services[service].name, reason))
            await asyncio.gather(*removals)

    async def _current_policy(self) -> Orchestration:
        """A policy's memory is by index, so it starts afresh when nodes or services come or go."""
        cluster, model = self._context.cluster, self.feed.model
        if self._policy is None or self._made_for != (_shape(cluster), model is None):
            self._made_for = _shape(cluster), model is None
            policy_context = Context(cluster, model, on_failure=metrics.count_fallback)
            lacks_model = model is None and self._context.policy.orchestrate == "gpg"
            self._policy = await asyncio.to_thread(
                _warm, resolve("heuristic") if lacks_model else self._context.policy, policy_context
            )
        policy_context = self._policy.context
        policy_context.cluster, policy_context.model, policy_context.explore = cluster, model, self.feed.explore
        return self._policy


def without_scaling_down(moves: list[Move]) -> list[Move]:
    """While an eAP is unresponsive, its demand is missing but not gone. A replica may still make room."""
    growing = {move.node for move in moves if move.change > 0}
    return [move for move in moves if move.change > 0 or move.node in growing]


def _warm(policy: Policy, policy_context: Context) -> Orchestration:
    orchestration = policy.make_orchestration(policy_context)
    orchestration.warm_up()
    return orchestration


def _propose(policy: Orchestration, view: View, embeddings: Embeddings | None) -> list[Move]:
    model = policy.context.model
    if embeddings is None and model and policy.needs_embeddings:  # without the encoders, the reports must do
        embeddings = encode(model, view, len(policy.context.cluster.eaps))
    return policy.plan(view, time.monotonic(), embeddings)


def _shape(cluster: Cluster) -> tuple:
    return cluster.target_names, tuple(cluster.service_index), cluster.timing
