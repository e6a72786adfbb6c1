"""Defines a trace in memory."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

MAX_REQUESTS = 20_000_000
MAX_SECONDS = 31 * 24 * 3600


@dataclass(frozen=True)
class Trace:
    """Holds requests as columns, in order of arrival. `eap` and `service` index the cluster's own."""

    time: NDArray[np.float64]
    eap: NDArray[np.int32]
    service: NDArray[np.int32]
    deadline: NDArray[np.float64]
    work: NDArray[np.float64]
    row: NDArray[np.int64] | None = None  # each request's row in its file, where that was not in order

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
        part = slice(*np.searchsorted(self.time, [start, start + seconds]))
        return Trace(self.time[part] - start, self.eap[part], self.service[part], self.deadline[part], self.work[part])
