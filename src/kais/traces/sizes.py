"""Finds each request's sizes, which are the trace's where it gives them, and else those of the service's profile."""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kais.cluster.model import Cluster
from kais.traces.trace import Trace


class Sizes(NamedTuple):
    """Holds the bytes of each request and of its answer, and for how long that answer streams at speed 1."""

    payload: NDArray[np.float64]
    answer: NDArray[np.float64]
    stream: NDArray[np.float64]

    @property
    def before_deadline(self) -> NDArray[np.float64]:
        """The bytes that must be carried in time. A streamed answer's come after its first byte."""
        return self.payload + np.where(self.stream > 0, 0.0, self.answer)


def sizes_of(cluster: Cluster, trace: Trace) -> Sizes:
    """What neither the trace nor a profile gives is zero."""

    def column(name: Literal["payload", "answer", "stream"]) -> NDArray[np.float64]:
        usual = np.array([getattr(each.profile, name, 0) for each in cluster.services], float)[trace.service]
        own = getattr(trace, name)
        return usual if own is None else np.where(np.isnan(own), usual, own)

    return Sizes(column("payload"), column("answer"), column("stream"))
