"""The dispatch policy in service, as models and clusters come and go."""

import dataclasses
import secrets
import sys
import threading

from kais.policies.catalogue import MODEL_OF_PART, PRESETS
from kais.policies.interfaces import Context
from kais.rpc import metrics
from kais.rpc.models import ModelFeed
from kais.rpc.site import Role, Site

SWITCH_INTERVAL = 0.0002  # seconds; at Python's 5 ms, a thread that warms up stalls each of the loop's system calls


class LivePolicy:
    def __init__(self, site: Site) -> None:
        sys.setswitchinterval(SWITCH_INTERVAL)
        self._site = site
        self.feed = ModelFeed(site, Role.DISPATCHER, self._use_model)
        self._make()
        site.subscribe(lambda _: self._make())

    def _use_model(self) -> None:
        if self._lacks_model() != self._stands_in:
            self._make()
        self._context.model, self._context.explore = self.feed.model, self.feed.explore

    def _lacks_model(self) -> bool:
        return self.feed.model is None and self._site.policy.dispatch in MODEL_OF_PART

    def _make(self) -> None:
        policy, self._stands_in = self._site.policy, self._lacks_model()
        if self._stands_in:
            policy = dataclasses.replace(policy, dispatch=PRESETS["heuristic"][0])
        self._context = Context(
            self._site.cluster,
            self.feed.model,
            seed=secrets.randbits(32),  # eAPs that drew alike would crowd the same nodes
            explore=self.feed.explore,
            on_failure=metrics.count_fallback,
        )
        self.dispatch, self.dequeue = policy.make_dispatch(self._context), policy.make_dequeue(self._context)
        # A compilation cannot be cancelled, and must not hold up an exit.
        threading.Thread(target=self.dispatch.warm_up, name="warm-up", daemon=True).start()
