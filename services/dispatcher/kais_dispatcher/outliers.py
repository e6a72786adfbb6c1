"""Detects the targets that fail, and hides them from the policy for a while."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from kais.cluster.model import Cluster
from kais.scheduling.dispatch import mask
from kais.scheduling.view import View
from kais.transport.breaker import Breaker

EVERY_SERVICE = ""
NOTHING_HIDDEN: AbstractContextManager[list[int]] = nullcontext([])


class OutlierDetector:
    """Keeps a circuit breaker for each target, and each service there, that has failed since it last succeeded."""

    def __init__(self) -> None:
        self._breakers: dict[tuple[str, str], Breaker] = {}

    @property
    def all_well(self) -> bool:
        return not self._breakers

    def note_sent(self, service: str, target: str, now: float, deadline: float) -> None:
        for key in ((service, target), (EVERY_SERVICE, target)) if self._breakers else ():
            if breaker := self._breakers.get(key):
                breaker.note_sent(now, deadline)

    def note_health(self, service: str, target: str, healthy: bool | None, now: float) -> None:
        if healthy:
            self._breakers.pop((service, target), None)
        elif healthy is not None or (service, target) in self._breakers:
            self._breakers.setdefault((service, target), Breaker()).note_health(healthy, now)

    def trip(self, service: str, target: str, now: float) -> None:
        self._breakers.setdefault((service, target), Breaker()).trip(now)

    def suspects(self, service: str, target: str) -> bool:
        return (breaker := self._breakers.get((service, target))) is not None and breaker.tripped

    def keep_only(self, cluster: Cluster) -> None:
        self._breakers = {
            (service, target): breaker
            for (service, target), breaker in self._breakers.items()
            if target in cluster.target_index and (service in cluster.service_index or service == EVERY_SERVICE)
        }

    def hiding(
        self, view: View, cluster: Cluster, name: str, now: float, tried: Iterable[str] = ()
    ) -> AbstractContextManager[list[int]]:
        """Within the block, the service has no replica where it fails or was `tried`, unless that is everywhere."""
        if not (self._breakers or tried):
            return NOTHING_HIDDEN
        failing = [
            target
            for (service, target), breaker in self._breakers.items()
            if service in (name, EVERY_SERVICE) and breaker.avoids(now)
        ]
        hidden = [cluster.target_index[target] for target in (*failing, *tried) if target in cluster.target_index]
        return _without_replicas(view, cluster.service_index[name], hidden) if hidden else NOTHING_HIDDEN


@contextmanager
def _without_replicas(view: View, service: int, targets: list[int]) -> Iterator[list[int]]:
    ready = view.pools.ready[service]
    before = ready.copy()
    ready[targets] = 0
    if not mask(view, service).any():
        ready[:], targets = before, []
    try:
        yield [target for target in targets if before[target]]
    finally:
        ready[:] = before
