"""Trains the `kais` model by evolution strategies, with Adam on the estimated gradient."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import optax

from kais.cluster.model import Cluster
from kais.networks.kais.modules import initial_model
from kais.networks.model import Model, Params
from kais.parallel import worker_pool
from kais.policies.catalogue import resolve
from kais.scheduling.planner import Constants
from kais.traces.trace import Trace
from kais.training.kais.episodes import episode
from kais.training.kais.pairs import AntitheticPair, evaluate

PAIRS = 16  # a step
NOISE = 0.08
LAST_RATE = 0.1  # of a phase's first
FINE_TUNING = 0.3  # of the usual phases' rates, for a model that has learned already
WEIGHT_DECAY = 0.02

# Noise and steps are scaled for each part. The encoder acts only through the heads, and would otherwise just wander.
DISPATCH = {"cloud_linear": 2.5, "node_linear": 1.5, "cloud_actor": 1.0, "node_actor": 1.0}
ENCODER = dict.fromkeys(("f1", "h1", "f2", "h2", "f3", "h3", "eap", "cloud"), 0.3)
PLACEMENT = ENCODER | {"constants": 3.0, "q_linear": 0.7, "q": 1.0, "g": 0.7, "sight": 1.0}
# An image serves for far longer than an episode lasts, so training would teach these constants to pull too few.
UNTRAINED = ("image_cost", "image_delay", "shortage_discount")


class Phase(NamedTuple):
    """Says which weights are trained in one part of the budget, and how."""

    start: float  # as shares of the budget
    end: float
    scales: dict[str, float]
    rate: float
    length: float  # of its episodes
    price: float = 1.0  # the share of the objective's cost in bytes that counts


# Changes to dispatch move the result so much more than changes to placement that, together, they would drown them.
PHASES = (Phase(0.0, 0.3, DISPATCH, 0.04, 1), Phase(0.3, 0.6, PLACEMENT, 0.02, 2), Phase(0.6, 1.0, DISPATCH, 0.02, 1))


class EvolutionLearner:
    """Trains a `kais` model, as a `Learner`. A step follows the gradient that some antithetic pairs estimate."""

    def __init__(
        self,
        cluster: Cluster | None,
        traces: Sequence[Trace],
        start: Model | None,
        seed: int,
        workers: int,
        phases: Sequence[Phase] = PHASES,
        episodes: Callable[[np.random.Generator, float], tuple[Cluster, Trace]] | None = None,
    ) -> None:
        """`episodes` draws one of a given length, in place of `episode`."""
        params = (start or initial_model(seed)).with_sight(cluster).params
        self._shapes = {name: params[name].shape for name in sorted(params)}
        self._weights = np.concatenate([params[name].ravel() for name in self._shapes]).astype(np.float32)
        self._is_new = not (params["constants"].any() or params["cloud_linear/Dense_0/kernel"].any())
        self._places = any(params[name].any() for name in ("constants", "q_linear/Dense_0/kernel"))
        self._adam = optax.scale_by_adam(b1=0.8, b2=0.99)
        self._moments = self._adam.init(self._weights)
        self._episode, self._seed, self._steps = episodes or partial(episode, cluster, traces), seed, 0
        self._phases, self._pool = phases, worker_pool(workers) if workers > 1 else None

    @property
    def model(self) -> Model:
        return Model("kais", self._params(self._weights))

    def step(self, progress: float) -> float:
        rng = np.random.default_rng([self._seed, self._steps])
        phase = next((each for each in self._phases if progress < each.end), self._phases[-1])
        scales = np.concatenate([_scales(phase, name, shape) for name, shape in self._shapes.items()])
        places = self._places or phase.start > 0 or phase.scales.keys() & PLACEMENT.keys()
        # Until placement has learned something it is the heuristic's, which is quicker without the GNN.
        policy = resolve("kais", orchestrate="kais" if places else "planner")
        directions = rng.standard_normal((PAIRS, len(self._weights)))
        pairs = [
            AntitheticPair(
                *self._episode(rng, phase.length),
                policy,
                self._params(self._weights + noise[0]),
                self._params(self._weights + noise[1]),
                phase.price,
            )
            for noise in NOISE * scales * np.stack([directions, -directions], axis=1)
        ]
        # The first pair runs here, so that the engine is compiled once and the workers find it in the cache.
        first = [evaluate(pairs.pop(0))] if self._steps == 0 else []
        margins, rates = np.array([*first, *(self._pool.map if self._pool else map)(evaluate, pairs)]).T
        # Some workloads swing far more than others. Bounded margins keep them from drowning the rest.
        gradient = np.tanh(margins / (2 * np.median(np.abs(margins)) + 1e-9)) @ directions / PAIRS
        update, self._moments = self._adam.update(gradient.astype(np.float32), self._moments)
        cosine = (1 + math.cos(math.pi * (progress - phase.start) / (phase.end - phase.start))) / 2
        rate = (
            phase.rate
            * (LAST_RATE + (1 - LAST_RATE) * cosine)
            * (1.0 if self._is_new or self._phases != PHASES else FINE_TUNING)
        )
        change = rate * scales * (np.asarray(update) - WEIGHT_DECAY * self._weights)
        self._weights = (self._weights + change).astype(np.float32)
        self._steps += 1
        return float(rates.mean())

    def state(self) -> dict[str, np.ndarray]:
        moments = {f"adam/{place}": np.array(leaf) for place, leaf in enumerate(jax.tree.leaves(self._moments))}
        return {"weights": self._weights, "steps": np.array([self._steps]), **moments}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        leaves, tree = jax.tree.flatten(self._moments)
        saved = [_widened(state[f"adam/{place}"], leaf) for place, leaf in enumerate(leaves)]
        self._weights, self._moments = _widened(state["weights"], self._weights), tree.unflatten(saved)
        self._steps = int(state["steps"][0])

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def _params(self, weights: np.ndarray) -> Params:
        parts = np.split(weights.astype(np.float32), np.cumsum([math.prod(shape) for shape in self._shapes.values()]))
        return {name: part.reshape(shape) for (name, shape), part in zip(self._shapes.items(), parts, strict=False)}


def _scales(phase: Phase, name: str, shape: tuple[int, ...]) -> np.ndarray:
    scale = phase.scales.get(name.split("/")[0], 0.0)
    if name == "constants":
        return scale * ~np.isin(Constants._fields, UNTRAINED)
    return np.full(math.prod(shape), scale)


def _widened(saved: np.ndarray, like: np.ndarray) -> np.ndarray:
    """A checkpoint of format 1 lacks the weights that see each service's load, whose names come last."""
    return np.pad(saved.ravel(), (0, like.size - saved.size)).reshape(like.shape)
