"""Defines the environment in which an agent dispatches every request, at every eAP."""

from dataclasses import replace

import gymnasium
import numpy as np

from kais.cluster.model import Cluster
from kais.gym.episode import EpisodeEnv, Observation, against, columns, unit_boxes
from kais.policies.interfaces import Dispatch
from kais.policies.plugins import Given
from kais.scheduling.dispatch import Estimate, estimate, mask
from kais.scheduling.view import CLOUD, SHED, Request
from kais.simulation.engine import Stop
from kais.simulation.simulate import Settings, prepare
from kais.simulation.simulation import Simulation
from kais.traces.trace import Trace


class DispatchEnv(EpisodeEnv):
    """Lets an agent dispatch.

    A step is one request. Action 0 is the cloud, 1 to N are the nodes, and the last one sheds it.
    """

    part = "dispatch"

    def __init__(
        self,
        cluster: Cluster | None = None,
        trace: Trace | None = None,
        policy: str = "heuristic",
        load: float = 0.9,
        frames: int = 12,
    ) -> None:
        super().__init__(cluster, trace, policy, load, frames)
        targets = len(self.cluster.target_names)
        self.action_space = gymnasium.spaces.Discrete(targets + 1)
        self._shapes = {"request": (3,), "service": (len(self.cluster.services),), "targets": (targets, 8)}
        self.observation_space = unit_boxes(self._shapes)
        self._asked: tuple[int, Request] | None = None

    def action_masks(self) -> np.ndarray:
        allowed = np.zeros(len(self.cluster.target_names), bool)
        if self._asked:
            _, request = self._asked
            allowed = mask(self.simulation.view(request.eap), request.service)
        return np.append(allowed, True).astype(np.int8)

    def _prepare(self, trace: Trace, seed: int) -> Simulation:
        outside = replace(self._policy, dispatch=Given.of(Dispatch))  # the engine stops for it, and it is never called
        return prepare(self.cluster, trace, outside, settings=Settings(seed))

    def _advance(self) -> None:
        simulation, self._asked = self.simulation, None
        while (stop := simulation.advance()) is Stop.PLAN:
            simulation.apply(simulation.plan())
        if stop is Stop.DECIDE:
            (index,), (request,) = simulation.waiting()
            self._asked = index, request

    def _act(self, action: int) -> None:
        if self._asked:
            self.simulation.send(self._asked[0], SHED if action == self._nothing else action)
        self._advance()

    def _observe(self) -> Observation:
        if not self._asked:
            return {name: np.zeros(shape, np.float32) for name, shape in self._shapes.items()}
        _, request = self._asked
        view, now = self.simulation.view(request.eap), self.simulation.now
        targets, service = np.asarray(view.targets), view.services[request.service]
        allowed = mask(view, request.service)
        guesses = np.zeros((len(targets), len(Estimate._fields)))
        for target in map(int, np.flatnonzero(allowed)):
            guesses[target] = estimate(view, request, target, now)
        guess = dict(zip(Estimate._fields, against(guesses, request.deadline).T, strict=True))
        return {
            "request": columns(
                against(request.deadline, view.frame),
                against(request.payload / targets["bandwidth"][CLOUD], request.deadline),
                against(service.cpu, 1.0),
            ),
            "service": (np.arange(len(view.services)) == request.service).astype(np.float32),
            "targets": columns(
                allowed,
                targets["eap"] < 0,
                targets["eap"] == request.eap,
                against(targets["demand"], targets["cpu"]),
                *(guess[name] for name in ("travel", "wait", "run", "finish")),
            ),
        }
