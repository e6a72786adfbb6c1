"""Defines what `kais train` and the trainer service ask of a way of learning."""

import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kais.cluster.model import Cluster
from kais.networks.model import Model
from kais.traces.trace import Trace

# Classes are named, not imported, so that JAX is loaded only by a process that learns.
LEARNERS = {
    "kais": "kais.training.kais.evolution:EvolutionLearner",
    "paper": "kais.training.paper.learner:PaperLearner",
}


@dataclass(frozen=True)
class Budget:
    """Limits a training by its steps and its seconds. It is spent when either is."""

    steps: int | None = None
    seconds: float | None = None

    def spent(self, steps: int, seconds: float) -> float:
        by_steps = steps / self.steps if self.steps else 0.0
        return min(max(by_steps, seconds / self.seconds if self.seconds else 0.0), 1.0)


class Learner(Protocol):
    """Trains a model, one step at a time.

    The same arguments and steps give the same model, whatever `workers` is, and across `state` and `restore`.
    """

    def __init__(
        self, cluster: Cluster | None, traces: Sequence[Trace], start: Model | None, seed: int, workers: int
    ) -> None:
        """No cluster: random ones. No traces: generated workloads. No start: untrained. One worker: no subprocess."""

    @property
    def model(self) -> Model:
        """As it is now. Later steps do not change what this returned."""

    def step(self, progress: float) -> float:
        """One update, of a few seconds at most. Returns the throughput rate seen in it.

        `progress` goes from 0 to 1 over the whole training, and drives schedules and the curriculum.
        """

    def state(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, as arrays of numbers."""

    def restore(self, state: dict[str, np.ndarray]) -> None: ...

    def close(self) -> None: ...


def make_learner(
    policy: str,
    cluster: Cluster | None,
    traces: Sequence[Trace],
    start: Model | None,
    seed: int,
    workers: int,
    **options: object,
) -> Learner:
    return pkgutil.resolve_name(LEARNERS[policy])(cluster, traces, start, seed, workers, **options)
