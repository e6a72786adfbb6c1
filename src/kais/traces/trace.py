"""Defines a trace in memory."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

MAX_REQUESTS = 20_000_000
MAX_SECONDS = 31 * 24 * 3600


@dataclass(frozen=True)
class Trace:
    """Holds requests as columns, in order of arrival. `eap` and `service` index the cluster's own.

    A column that the file does not have is None. In `payload`, `answer` and `stream`, NaN stands for the service's own.
    """

    time: NDArray[np.float64]
    eap: NDArray[np.int32]
    service: NDArray[np.int32]
    deadline: NDArray[np.float64]
    work: NDArray[np.float64]
    row: NDArray[np.int64] | None = None  # each request's row in its file, where that was not in order
    route: NDArray[np.object_] | None = None  # of str, which is empty where a request has none
    payload: NDArray[np.float64] | None = None
    answer: NDArray[np.float64] | None = None
    stream: NDArray[np.float64] | None = None  # for how long the answer goes on after its first byte, at speed 1

    def __len__(self) -> int:
        return len(self.time)

    @property
    def ids(self) -> NDArray[np.int64]:
        return np.arange(len(self)) if self.row is None else self.row

    @property
    def seconds(self) -> float:
        return float(self.time[-1]) if len(self) else 0.0

    def clip(self, start: float, seconds: float) -> "Trace":
        """The requests that arrive in `seconds` from `start`, as a trace that begins at zero."""
        return self.part(slice(*np.searchsorted(self.time, [start, start + seconds])), start)

    def part(self, rows: slice, start: float) -> "Trace":
        """Those requests, as a trace whose time is counted from `start`."""
        columns = {name: column[rows] for name, column in vars(self).items() if column is not None}
        return replace(Trace(**columns), time=self.time[rows] - start, row=None)
