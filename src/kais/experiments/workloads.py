"""Makes the clusters and requests that experiments run on."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from kais.cluster.model import Cluster, Timing
from kais.cluster.testbeds import testbed
from kais.errors import InputError
from kais.experiments.design import RAW, Conditions, Size
from kais.traces.convert import FittedRecording
from kais.traces.generate import generate
from kais.traces.recordings import Recording
from kais.traces.trace import Trace

LOAD = 0.9
PACED_SHARE = 0.75  # of the one request a slot that an eAP can dispatch when it is paced
TRAINED_SHARE = 0.6  # of each recording, from its start; trials replay the rest
LEAST_ROWS = 100


class Workloads:
    """Gives each training and trial its cluster and its requests."""

    def __init__(self, size: Size, recordings: Sequence[Recording]) -> None:
        self.size = size
        self._testbeds = {False: testbed(size.cluster), True: testbed(size.large)}
        cuts = [_cut(recording) for recording in recordings]
        self._parts = {
            large: [[FittedRecording(part, cluster) for part in cut] for cut in cuts]
            for large, cluster in self._testbeds.items()
        }

    @property
    def frame(self) -> float:
        return self._testbeds[False].timing.frame

    def cluster(self, conditions: Conditions) -> Cluster:
        cluster, scale = self._testbeds[conditions.large], conditions.slot_scale
        timing = Timing(cluster.timing.slot * scale, cluster.timing.frame * scale * conditions.frame_scale)
        return dataclasses.replace(cluster, timing=timing)

    def requests(self, conditions: Conditions, seconds: float, held_out: bool, seed: int, number: int) -> Trace:
        """`seconds` of each pattern in turn. They do not depend on the slot, the frame or H."""
        cluster, recordings, parts = self._testbeds[conditions.large], self._parts[conditions.large], []
        rate = PACED_SHARE * len(cluster.eaps) / cluster.timing.slot if conditions.paced else None
        for turn, pattern in enumerate(conditions.patterns):
            draw = int(np.random.default_rng([seed, number, held_out, turn]).integers(2**31))
            if pattern == RAW and recordings:
                recording = recordings[(seed + number) % len(recordings)][held_out]
                part = recording.looped(LOAD, seconds, draw, rate).clip(0, seconds)
            else:
                part = generate(cluster, pattern, LOAD, seconds, draw, rate)
            parts.append((part.time + turn * seconds, part.eap, part.service, part.deadline, part.work))
        return Trace(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _cut(recording: Recording) -> tuple[Recording, Recording]:
    rows = sorted(recording.requests, key=lambda request: request.time)
    if len(rows) < LEAST_ROWS:
        raise InputError(f"{recording.source}: has {len(rows)} requests, and experiments need at least {LEAST_ROWS}")
    cut = round(len(rows) * TRAINED_SHARE)
    return dataclasses.replace(recording, requests=rows[:cut]), dataclasses.replace(recording, requests=rows[cut:])
