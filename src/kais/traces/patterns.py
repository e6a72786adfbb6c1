"""Defines the shapes of generated traffic.

Every time in them is a multiple of the cluster's frame or of its run times.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from kais.traces.load import Floats

PERIOD_FRAMES = 8  # of P1 and P2
_SWING = 0.5  # of P1 and P3, either side of the mean
_MAX_STEPS = 20_000


@dataclass(frozen=True)
class Scenario:
    """Holds what a pattern knows. The arrays have one entry per service."""

    seconds: float
    frame: float
    eaps: int
    run_time: Floats
    cost: Floats
    memory: Floats
    ranks: NDArray[np.int64]  # 1 for the most popular


class Arrivals(NamedTuple):
    """Describes one eAP's traffic as intervals, in each of which one service's requests are a Poisson process."""

    start: Floats
    length: Floats
    service: NDArray[np.int64]
    amount: Floats  # requests, in proportion: the caller scales them to its load
    clump: float = 1.0  # the mean number that arrive at the same instant


Pattern = Callable[[Scenario, Generator], Iterator[Arrivals]]


def steady(scenario: Scenario, rng: Generator) -> Iterator[Arrivals]:
    """Poisson arrivals, with Zipf popularity that never changes."""
    for _ in range(scenario.eaps):
        yield _intervals(np.array([0, scenario.seconds]), _zipf(scenario.ranks, 1.0)[None])


def periodic_cpu(scenario: Scenario, rng: Generator, frames: float = PERIOD_FRAMES) -> Iterator[Arrivals]:
    """P1 and P3: the CPU asked for rises and falls."""
    edges, wave = _wave(scenario, frames)
    for _ in range(scenario.eaps):
        yield _intervals(edges, np.outer(1 + _SWING * wave, _zipf(scenario.ranks, 1.0)))


def periodic_memory(scenario: Scenario, rng: Generator) -> Iterator[Arrivals]:
    """P2: the CPU asked for stays level, while the mix swings toward the services that need most memory for it."""
    edges, wave = _wave(scenario, PERIOD_FRAMES)
    intensity = np.log(scenario.memory / scenario.cost)
    z_scores = (intensity - intensity.mean()) / (intensity.std() + 1e-9)
    rates = _zipf(scenario.ranks, 1.0) * np.exp(np.outer(wave, z_scores) / 2)
    for _ in range(scenario.eaps):
        yield _intervals(edges, rates / (rates @ scenario.cost)[:, None])


@dataclass(frozen=True)
class Burstiness:
    """Sets how much stochastic traffic varies."""

    exponent: float = 1.1  # of Zipf's law
    calm_frames: float = 1.5  # between changes
    jump: float = 0.4  # the spread of the logarithm of the rate
    swaps: float = 0.1  # of popularity ranks, per service and change
    jitter: float = 0.4  # the spread of the logarithm of each service's own rate
    together: bool = False  # all eAPs change as one
    burst_share: float = 0.15  # of the load
    burst_run_times: float = 2.0  # a burst's typical length
    bursts_per_frame: float = 1.5
    clump: float = 1.3

    @classmethod
    def drawn(cls, rng: Generator) -> "Burstiness":
        return cls(
            exponent=rng.uniform(0.6, 1.8),
            calm_frames=log_uniform(rng, 0.2, 6),
            jump=rng.uniform(0, 0.8),
            swaps=log_uniform(rng, 0.01, 0.4),
            jitter=rng.uniform(0, 0.8),
            together=rng.random() < 0.35,
            burst_share=rng.uniform(0.02, 0.45) * (rng.random() < 0.8),
            burst_run_times=log_uniform(rng, 0.2, 10),
            bursts_per_frame=log_uniform(rng, 0.3, 8),
            clump=log_uniform(rng, 1, 6) if rng.random() < 0.5 else 1.0,
        )


def stochastic(scenario: Scenario, rng: Generator, burstiness: Burstiness | None = None) -> Iterator[Arrivals]:
    """The rate jumps, popularity ranks swap, and single services burst. With no `burstiness`, any may come."""
    burstiness = burstiness or Burstiness.drawn(rng)
    edges, rates = _drifting(scenario, rng, burstiness)
    for eap in range(scenario.eaps):
        if eap and not burstiness.together:
            edges, rates = _drifting(scenario, rng, burstiness)
        calm = _intervals(edges, rates)
        bursts = _bursts(scenario, rng, burstiness, np.bincount(calm.service, calm.amount).astype(float))
        ratio = (calm.amount @ scenario.cost[calm.service]) / (bursts.amount @ scenario.cost[bursts.service])
        bursts = bursts._replace(amount=bursts.amount * ratio * burstiness.burst_share / (1 - burstiness.burst_share))
        start, length, service, amount = (np.concatenate(pair) for pair in zip(calm[:4], bursts[:4], strict=True))
        yield Arrivals(start, length, service, amount, burstiness.clump)


PATTERNS: dict[str, Pattern] = {
    "mixed": stochastic,
    "steady": steady,
    "p1": periodic_cpu,
    "p2": periodic_memory,
    "p3": partial(periodic_cpu, frames=PERIOD_FRAMES / 2),
    "p4": partial(stochastic, burstiness=Burstiness()),
}


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def _zipf(ranks: NDArray[np.int64], exponent: float) -> Floats:
    weights = ranks**-exponent
    return weights / weights.sum(axis=-1, keepdims=True)


def _intervals(edges: Floats, rates: Floats) -> Arrivals:
    """From rates[step, service], which hold between one edge and the next."""
    steps, services = rates.shape
    length = np.repeat(np.diff(edges), services)
    return Arrivals(
        np.repeat(edges[:-1], services), length, np.tile(np.arange(services), steps), rates.ravel() * length
    )


def _wave(scenario: Scenario, frames: float) -> tuple[Floats, Floats]:
    period = frames * scenario.frame
    edges = np.linspace(0, scenario.seconds, 2 + min(int(32 * scenario.seconds / period), _MAX_STEPS))
    return edges, np.sin(np.pi * (edges[:-1] + edges[1:]) / period)


def _drifting(scenario: Scenario, rng: Generator, burstiness: Burstiness) -> tuple[Floats, Floats]:
    changes = min(rng.poisson(scenario.seconds / (burstiness.calm_frames * scenario.frame)), _MAX_STEPS)
    edges = np.concatenate([[0], np.sort(rng.uniform(0, scenario.seconds, changes)), [scenario.seconds]])
    services = len(scenario.ranks)
    ranks, now = [], scenario.ranks.tolist()
    counts = rng.poisson(burstiness.swaps * services / 2, changes + 1)
    pairs = iter(rng.integers(services, size=(counts.sum(), 2)).tolist())
    for count in counts.tolist():
        for _, (a, b) in zip(range(count), pairs, strict=False):
            now[a], now[b] = now[b], now[a]
        ranks.append(now.copy())
    shares = _zipf(np.array(ranks), burstiness.exponent) * rng.lognormal(0, burstiness.jitter, (changes + 1, services))
    # Where run times differ a thousandfold, one swap would otherwise put the whole trace's load into one interval.
    tempered = shares / ((shares @ scenario.cost) * shares.sum(axis=1))[:, None] ** 0.5
    return edges, tempered * rng.lognormal(0, burstiness.jump, (changes + 1, 1))


def _bursts(scenario: Scenario, rng: Generator, burstiness: Burstiness, popularity: Floats) -> Arrivals:
    count = 1 + min(rng.poisson(burstiness.bursts_per_frame * scenario.seconds / scenario.frame), _MAX_STEPS)
    service = rng.choice(len(popularity), count, p=0.8 * popularity / popularity.sum() + 0.2 / len(popularity))
    length = np.minimum(
        burstiness.burst_run_times * scenario.run_time[service] * rng.lognormal(0, 1, count), scenario.seconds
    )
    return Arrivals(rng.uniform(0, scenario.seconds - length), length, service, rng.lognormal(0, 1, count))
