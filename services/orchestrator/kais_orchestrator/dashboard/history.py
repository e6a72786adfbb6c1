"""Keeps the last minutes of the cluster's totals, so that a page that has just opened has curves to show."""

from collections import deque
from itertools import pairwise
from typing import Any

PERIOD = 1.0
SAMPLES = 300


class History:
    """Samples the totals, and gives their changes from sample to sample."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, dict[str, int]]] = deque(maxlen=SAMPLES + 1)

    def note(self, status: dict[str, Any], now: float) -> None:
        ended = status["requests"]
        totals = {"requests": sum(ended.values()), "on_time": ended["on_time"], "wan_bytes": status["wan_bytes"]}
        self._samples.append((now, totals))

    def intervals(self, now: float) -> list[dict[str, float]]:
        """What happened between each two samples, oldest first. Totals fall when a dispatcher restarts."""
        return [
            {"age": round(now - end, 2), "seconds": round(end - start, 3)}
            | {name: max(after[name] - before[name], 0) for name in after}
            for (start, before), (end, after) in pairwise(self._samples)
        ]
