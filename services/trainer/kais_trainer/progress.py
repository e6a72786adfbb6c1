"""Tracks what the trainer is doing, for its status."""

import logging
from collections import deque
from dataclasses import dataclass, field
from typing import Literal

from kais.runtime import metrics

Phase = Literal["off", "recording", "training", "validating", "watching"]

log = logging.getLogger(__name__)


@dataclass
class Progress:
    """Holds the trainer's phase, its latest note and its learning curve."""

    phase: Phase = "off"
    fraction: float = 0.0
    note: str = ""
    steps: int = 0
    curve: deque[float] = field(default_factory=lambda: deque(maxlen=200))

    def enter(self, phase: Phase) -> None:
        self.phase, self.fraction = phase, 0.0

    def stepped(self, throughput_rate: float, steps: int = 1) -> None:
        self.steps += steps
        self.curve.append(throughput_rate)
        metrics.TRAINING_STEPS.inc(steps)

    def report(self, note: str, level: int = logging.INFO) -> None:
        if note != self.note:
            log.log(level, "%s", note)
        self.note = note
