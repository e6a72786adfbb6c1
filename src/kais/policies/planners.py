"""Orchestrates with `kais.scheduling.planner`, as the heuristic does and with a learned correction."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from kais.networks.encoder import Embeddings
from kais.networks.kais import inference
from kais.networks.kais.inference import versus
from kais.policies.interfaces import Context, Orchestration
from kais.scheduling import planner
from kais.scheduling.estimates import SHORTEST, UNTRIED_SHARE
from kais.scheduling.moves import Move, idle_replicas, replica_counts
from kais.scheduling.tables import table
from kais.scheduling.view import CLOUD, View, new_view

LEAST_ADDITIONS, ADDITIONS_PER_NODE = 8, 0.2  # in one plan
SLOW_SHARE = 0.2  # of `newest_share`, for the long-run arrival rate


class Planner(Orchestration):
    """Tracks each service's demand, and makes the moves that are worth most."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._began = self._last = 0.0
        self._arrivals: np.ndarray | None = None
        self._rates = np.zeros((3, 0))  # [newest, smoothed or long-run, service]
        self._shortage = np.zeros(0)  # [service]: frames since its last pull, each counted by how short it was

    @property
    def constants(self) -> planner.Constants:
        return planner.Constants()

    def warm_up(self) -> None:
        self._plan  # noqa: B018

    def plan(self, view: View, now: float, embeddings: Embeddings | None) -> list[Move]:
        constants = self.constants
        self._observe(view, now, constants.newest_share)
        placement = self._placement(view, constants)
        self._correct(placement, view, now, embeddings)
        additions = max(LEAST_ADDITIONS, round(ADDITIONS_PER_NODE * (len(view.targets) - 1)))
        steps = table(2 * additions, planner.Step)
        count = self._plan(view, placement, constants, additions, steps)
        pulled = (placement.has_image.T & ~view.pools.has_image).any(axis=1)
        self._shortage = np.where(pulled, 0.0, self._shortage + placement.demand.blocking**2)
        return [
            Move(node, service, change, f"worth {worth:.1f} requests a frame" if change > 0 else "idle, to make room")
            for node, service, change, worth in steps.tolist()[:count]
        ]

    @cached_property
    def _plan(self) -> Callable[..., int]:
        from kais.compiling import compiled

        view, constants = new_view(self.context.cluster), planner.Constants()
        return compiled(planner.plan, view, _current_placement(view), constants, 0, table(0, planner.Step))

    def _observe(self, view: View, now: float, newest_share: float) -> None:
        arrivals = view.services.arrivals.copy()
        if self._arrivals is None or len(self._arrivals) != len(arrivals):
            self._began = self._last = now - self.period
            self._arrivals, self._rates = np.zeros_like(arrivals), np.zeros((3, len(arrivals)))
            self._shortage = np.zeros_like(arrivals)
        elapsed = max(now - self._last, SHORTEST)
        newest = np.maximum(arrivals - self._arrivals, 0) / elapsed  # a dispatcher that restarts counts from zero
        shares = 1 - (1 - np.minimum([1, newest_share, SLOW_SHARE * newest_share], 1)) ** (elapsed / view.frame)
        shares = np.maximum(shares, elapsed / max(now - self._began, elapsed))  # at first, a plain mean
        self._rates += shares[:, None] * (newest - self._rates)
        self._arrivals, self._last = arrivals, now

    def _placement(self, view: View, constants: planner.Constants) -> planner.Placement:
        services, rates, placement = view.services, self._rates[1], _current_placement(view)
        hold_time, total = _hold_times(view), max(rates.sum(), SHORTEST)
        cpu_seconds = services.cpu * hold_time
        byte_cost = total / view.targets[CLOUD].bandwidth
        demand = placement.demand
        demand.offered = constants.headroom * rates * hold_time
        demand.value = (
            rates
            * view.frame
            * (services.weight + constants.payload_cost * view.wan_price * byte_cost * services.payload)
            * (rates @ cpu_seconds / total / cpu_seconds) ** constants.cheap_first
        )
        demand.pull = (constants.image_cost * view.wan_price + constants.image_delay) * byte_cost * services.image_size
        # A pull is paid for once, and the gain comes every frame.
        demand.pull /= 1 + constants.shortage_discount * self._shortage
        demand.replicas = view.targets.available @ placement.replicas
        return placement

    def _correct(self, placement: planner.Placement, view: View, now: float, embeddings: Embeddings | None) -> None:
        """The heuristic leaves the placement's factors at one."""


class CorrectedPlanner(Planner):
    """Plans with learned constants, and factors from the GNN's embeddings. Without a model it is the heuristic."""

    needs_embeddings = True

    @property
    def constants(self) -> planner.Constants:
        return inference.constants(self.context.model) if self.context.model else super().constants

    def _correct(self, placement: planner.Placement, view: View, now: float, embeddings: Embeddings | None) -> None:
        if self.context.model and embeddings:
            features = self._service_features(placement, view, now), _pool_features(placement, view)
            placement.node_factor[:], placement.move_factor[:] = inference.factors(
                self.context.model, view, embeddings, *features
            )

    def _service_features(self, placement: planner.Placement, view: View, now: float) -> np.ndarray:
        services, demand, hold_time = view.services, placement.demand, _hold_times(view)
        newest, rates, long_run = self._rates
        cpu_seconds, cloud = services.cpu * hold_time, view.targets[CLOUD]
        return np.column_stack(
            [
                versus(newest, rates),
                versus(long_run, rates),
                versus(services.deadline, 4 * _run_times(view)),
                versus(demand.offered, demand.replicas * services.concurrency / 2),
                versus(demand.replicas, 4),
                versus(cpu_seconds * rates.sum(), rates @ cpu_seconds),
                versus(services.memory, services.memory.mean()),
                versus(demand.pull * hold_time, view.frame),
                versus(services.payload * rates.sum(), 4 * cloud.bandwidth),
                versus(np.full(len(services), max(cloud.link_free_at - now, 0.0)), view.frame / 20),
            ]
        )


def _pool_features(placement: planner.Placement, view: View) -> np.ndarray:
    cores = view.services.cpu / view.targets.cpu[:, None]
    return np.stack([np.minimum(placement.replicas, 3), placement.has_image, np.minimum(2 * cores, 2) - 1], axis=-1)


def _run_times(view: View) -> np.ndarray:
    services = view.services
    known = np.where(services.samples > 0, services.run_time, UNTRIED_SHARE * services.deadline)
    return np.maximum(known, SHORTEST)


def _hold_times(view: View) -> np.ndarray:
    return _run_times(view) + view.services.stream_time


def _current_placement(view: View) -> planner.Placement:
    """The placement as it stands, with no demand yet."""
    targets = view.targets
    replicas = np.array(replica_counts(view).T, np.int64, order="C")
    return planner.Placement(
        table(len(view.services), planner.Demand),
        replicas,
        np.array(idle_replicas(view).T, np.int64, order="C"),
        np.array(view.pools.has_image.T, order="C"),
        targets.memory - targets.memory_used,
        np.ones(len(targets)),
        np.ones(replicas.shape),
    )
