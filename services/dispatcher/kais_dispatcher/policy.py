"""Keeps the dispatch policy in service, as models and clusters come and go."""

import dataclasses
import secrets
import sys
import threading

from kais.policies.catalogue import MODEL_OF_PART, PRESETS
from kais.policies.interfaces import Context
from kais.runtime import metrics
from kais.runtime.context import Role, ServiceContext
from kais.state.model_feed import ModelFeed
from kais_dispatcher.arithmetic import Arithmetic

SWITCH_INTERVAL = 0.0002  # seconds; at Python's 5 ms, a thread that warms up stalls each of the loop's system calls


class LivePolicy:
    """Holds the current dispatch and dequeue strategy. The heuristic stands in while a model is lacking."""

    def __init__(self, context: ServiceContext) -> None:
        sys.setswitchinterval(SWITCH_INTERVAL)
        self._context, self.steps = context, Arithmetic()
        self.feed = ModelFeed(context, Role.DISPATCHER, self._use_model)
        self._make()
        context.subscribe(lambda _: self._make())

    def _use_model(self) -> None:
        if self._lacks_model() != self._stands_in:
            self._make()
        self._policy_context.model, self._policy_context.explore = self.feed.model, self.feed.explore

    def _lacks_model(self) -> bool:
        return self.feed.model is None and self._context.policy.dispatch in MODEL_OF_PART

    def _make(self) -> None:
        policy, self._stands_in = self._context.policy, self._lacks_model()
        if self._stands_in:
            policy = dataclasses.replace(policy, dispatch=PRESETS["heuristic"][0])
        self._policy_context = Context(
            self._context.cluster,
            self.feed.model,
            seed=secrets.randbits(32),  # eAPs that drew alike would crowd the same nodes
            explore=self.feed.explore,
            on_failure=metrics.count_fallback,
        )
        self.dispatch = policy.make_dispatch(self._policy_context)
        self.dequeue = policy.make_dequeue(self._policy_context)
        # A compilation cannot be cancelled, and must not hold up an exit.
        threading.Thread(target=self._warm_up, name="warm-up", daemon=True).start()

    def _warm_up(self) -> None:
        self.dispatch.warm_up()
        self.steps.warm_up(self._context.cluster)
