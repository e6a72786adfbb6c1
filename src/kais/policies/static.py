"""Defines the orchestration that does nothing."""

from kais.networks.encoder import Embeddings
from kais.policies.interfaces import Orchestration
from kais.scheduling.moves import Move
from kais.scheduling.view import View


class Static(Orchestration):
    """Leaves the starting placement as it is."""

    def plan(self, view: View, now: float, embeddings: Embeddings | None) -> list[Move]:
        return []
