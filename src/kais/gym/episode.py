"""Defines what both environments share: an episode is one simulation, and the reward is its answers in time."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import gymnasium
import numpy as np

from kais.cluster.model import Cluster
from kais.cluster.testbeds import testbed
from kais.errors import InputError, KaisError
from kais.policies.catalogue import resolve
from kais.runs.run import Outcome, Run
from kais.simulation.simulation import Simulation
from kais.traces.generate import generate
from kais.traces.trace import Trace

Observation = dict[str, np.ndarray]


class EpisodeEnv(gymnasium.Env[Observation, np.int64]):
    """Runs one simulation as an episode.

    `policy` supplies the parts that the agent does not play. With no `trace`, each episode generates its own.
    """

    part: ClassVar[str]  # the one that the agent plays

    def __init__(self, cluster: Cluster | None, trace: Trace | None, policy: str, load: float, frames: int) -> None:
        self.cluster = cluster or testbed("demo")
        self._trace, self._policy, self._load, self._frames = trace, resolve(policy), load, frames
        self._simulation: Simulation | None = None
        self._rewarded = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Observation, dict]:
        super().reset(seed=seed)
        seed = int(self.np_random.integers(2**31))
        trace = self._trace
        if trace is None:
            trace = generate(self.cluster, load=self._load, seconds=self._frames * self.cluster.timing.frame, seed=seed)
        self._simulation, self._rewarded = self._prepare(trace, seed), 0
        self._advance()
        if self.simulation.done:
            raise InputError("the trace ends before there is anything for the agent to decide")
        return self._observe(), {"action_mask": self.action_masks()}

    def step(self, action: np.int64) -> tuple[Observation, float, bool, bool, dict]:
        if not self.action_space.contains(action):
            raise InputError(f"{action!r} is not an action of {self.action_space}")
        simulation = self.simulation
        masked = not self.action_masks()[action]
        if not simulation.done:
            self._act(self._nothing if masked else int(action))
        on_time = int(simulation.outcomes[Outcome.ON_TIME])
        reward, self._rewarded = float(on_time - self._rewarded), on_time
        info = {
            "action_mask": self.action_masks(),
            "masked": masked,
            "wan_bytes": float(simulation.world.state[0].wan_bytes),
        }
        return self._observe(), reward, simulation.done, False, info

    def result(self) -> Run:
        """The episode that has just ended, as `kais.simulate` would give it."""
        if not self.simulation.done:
            raise KaisError("the episode has not ended")
        return self.simulation.result(replace(self._policy, **{self.part: "agent"}).name)

    @property
    def simulation(self) -> Simulation:
        if self._simulation is None:
            raise gymnasium.error.ResetNeeded("call reset() first")
        return self._simulation

    def action_masks(self) -> np.ndarray:
        """1 for each action that is allowed now. Any other counts as the last action, which always is."""
        raise NotImplementedError

    @property
    def _nothing(self) -> int:
        return len(self.action_masks()) - 1

    def _prepare(self, trace: Trace, seed: int) -> Simulation:
        raise NotImplementedError

    def _advance(self) -> None:
        """Simulate up to the agent's next turn, or to the end."""
        raise NotImplementedError

    def _act(self, action: int) -> None:
        raise NotImplementedError

    def _observe(self) -> Observation:
        raise NotImplementedError


def unit_boxes(shapes: Mapping[str, tuple[int, ...]]) -> gymnasium.spaces.Space:
    return gymnasium.spaces.Dict({name: gymnasium.spaces.Box(0, 1, shape) for name, shape in shapes.items()})


def against(value: Any, unit: Any) -> Any:
    """In [0, 1), and a half where `value` equals `unit`, so that no observation depends on the cluster's scale."""
    value = np.maximum(value, 0)
    return value / (value + np.maximum(unit, 1e-9))


def columns(*values: Any) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*values), axis=-1).clip(0, 1).astype(np.float32)
