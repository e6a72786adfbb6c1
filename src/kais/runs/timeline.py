"""Gathers a run's logs into steps of time."""

import math

import numpy as np
from numpy.typing import ArrayLike

from kais.runs.run import ReplicaEvent, Run
from kais.traces.load import Floats

_FEWEST_FRAMES, _MOST_STEPS = 6, 125


class Timeline:
    """Gives a run's figures for each step of time.

    A step is a frame. It is several in a long run, and a part of one in a run of only a few.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        frame = run.cluster.timing.frame
        seconds = max(run.trace.seconds, run.cluster.timing.slot)
        frames = round(seconds / frame)
        self.step = frame * math.ceil(frames / _MOST_STEPS) if frames >= _FEWEST_FRAMES else seconds / 12
        self.steps = round(seconds / self.step)
        self.seconds = self.steps * self.step
        self.middles = (np.arange(self.steps) + 0.5) * self.step
        self._lengths = np.diff(np.r_[np.arange(self.steps) * self.step, seconds])  # the last takes what is left
        self._arrival_steps = self._steps_of(run.trace.time)

    def share(self, flags: ArrayLike) -> Floats:
        """Of the requests that arrived in each step. NaN where none did."""
        with np.errstate(invalid="ignore"):
            return self.per_second(flags) / self.per_second(np.ones(len(self._run.trace)))

    def per_second(self, amounts: ArrayLike, times: Floats | None = None) -> Floats:
        """The amounts count at their `times`, which are by default the requests' arrivals."""
        steps = self._arrival_steps if times is None else self._steps_of(times)
        return np.bincount(steps, np.asarray(amounts, float), self.steps) / self._lengths

    def percentiles(self, values: Floats, ranks: list[int]) -> Floats:
        """[rank, step], over the requests that have a value."""
        parts = np.split(values, np.searchsorted(self._arrival_steps, np.arange(1, self.steps)))
        known = (part[~np.isnan(part)] for part in parts)
        return np.array([np.percentile(part, ranks) if len(part) else [np.nan] * len(ranks) for part in known]).T

    def cores_in_use(self) -> Floats:
        """The axes are [target, step]."""
        run = self._run
        ran = np.isfinite(run.results["started"] + run.results["finished"]) & (run.results["target"] >= 0)
        results = run.results[ran]
        cores = np.array([service.cpu for service in run.cluster.services])[run.trace.service[ran]]
        started, finished = (
            self._level(results["target"], len(run.cluster.target_names), results[moment], cores)
            for moment in ("started", "finished")
        )
        return np.maximum(started - finished, 0)

    def replicas(self) -> Floats:
        """[service, step], at the edge, from `add` to `remove`."""
        _, service, time, change = self._placements()
        return self._level(service, len(self._run.cluster.services), time, change)

    def memory_in_use(self) -> Floats:
        """The axes are [target, step]."""
        target, service, time, change = self._placements()
        memory = np.array([each.memory for each in self._run.cluster.services], dtype=float)
        return self._level(target, len(self._run.cluster.target_names), time, change * memory[service])

    def _placements(self) -> tuple[np.ndarray, np.ndarray, Floats, Floats]:
        """Target, service, time, and 1 or -1. The starting placement comes first, at time zero."""
        cluster, log = self._run.cluster, self._run.replicas
        log = log[(log["event"] != ReplicaEvent.READY) & (log["node"] > 0)]
        start = [(n + 1, cluster.service_index[name]) for n, node in enumerate(cluster.nodes) for name in node.replicas]
        target, service = np.array(start, dtype=int).reshape(-1, 2).T
        change = np.r_[np.ones(len(start)), np.where(log["event"] == ReplicaEvent.ADD, 1, -1)]
        time = np.r_[np.zeros(len(start)), log["time"]]
        return np.r_[target, log["node"]], np.r_[service, log["service"]], time, change

    def _level(self, row: np.ndarray, rows: int, time: Floats, rise: Floats) -> Floats:
        """The mean, in each step, of levels that start at zero and rise at the given times."""
        step = self._steps_of(time)
        before = np.clip((time - step * self.step) / self._lengths[step], 0, 1)
        whole, missed = (
            np.bincount(row * self.steps + step, amount, rows * self.steps).reshape(rows, self.steps)
            for amount in (rise, rise * before)
        )
        return np.cumsum(whole, axis=1, dtype=np.float64) - missed

    def _steps_of(self, times: Floats) -> np.ndarray:
        return np.clip(np.nan_to_num(times / self.step), 0, self.steps - 1).astype(int)
