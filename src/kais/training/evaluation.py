"""Tells whether one model is better than another, on the same requests, in the simulator."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kais.cluster.model import Cluster
from kais.networks.model import Model
from kais.policies.catalogue import Policy
from kais.runs.run import Outcome, Run
from kais.runs.statistics import interval
from kais.simulation.simulate import DEFAULTS, Settings, simulate
from kais.traces.sizes import sizes_of
from kais.traces.trace import Trace

Case = tuple[Cluster, Trace]
STRETCHES = 10  # of each trace; their spread tells a gain from luck
LEAST_GAIN = 0.002
LAN_PRICE = 0.02  # of forwarding every payload to another eAP's node: enough to settle near-ties


class Score(NamedTuple):
    """Holds a policy's result on some cases."""

    throughput_rate: float
    wan_bytes: int
    stretches: np.ndarray  # the objective, in each stretch of each case

    @property
    def objective(self) -> float:
        """The throughput rate, weighted by service, less the prices of the WAN's use and the LAN's."""
        return float(self.stretches.mean())


class Gain(NamedTuple):
    """Says by how much one score leads another, and how surely."""

    mean: float
    half_width: float  # of its 95% interval

    @property
    def is_win(self) -> bool:
        return self.mean >= LEAST_GAIN and self.mean > self.half_width

    @property
    def is_loss(self) -> bool:
        return Gain(-self.mean, self.half_width).is_win

    def __str__(self) -> str:
        return f"{self.mean:+.3f} ± {self.half_width:.3f}"


def score(cases: Sequence[Case], policy: Policy, model: Model | None, settings: Settings = DEFAULTS) -> Score:
    runs = [simulate(cluster, trace, policy, model, settings) for cluster, trace in cases]
    rate = float(np.mean([run.throughput_rate for run in runs]))
    return Score(rate, sum(run.wan_bytes for run in runs), np.concatenate([_stretches(run) for run in runs]))


def gain(challenger: Score, incumbent: Score) -> Gain:
    return Gain(*interval((challenger.stretches - incumbent.stretches).tolist()))


def _stretches(run: Run) -> np.ndarray:
    cluster = run.cluster
    weights = np.array([service.weight for service in cluster.services])[run.trace.service]
    earned = weights * (run.results["outcome"] == Outcome.ON_TIME) / (weights.mean() or 1.0)
    utilisation = run.wan_bytes / cluster.links.wan.bandwidth / max(run.trace.seconds, cluster.timing.slot)
    rates = np.array([part.mean() for part in np.array_split(earned, min(STRETCHES, len(earned)))])
    sizes = sizes_of(cluster, run.trace)
    forwarded = run.lan_bytes / max(sizes.payload.sum() + sizes.answer.sum(), 1)
    return rates - cluster.wan_price * utilisation - LAN_PRICE * forwarded
