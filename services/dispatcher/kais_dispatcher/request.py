"""Defines a client's request, as a listener hands it over."""

from collections.abc import Sequence
from typing import NamedTuple

from kais.cluster.model import Service
from kais.transport.events import COMPLETE, End
from kais.transport.grpc_wire import PREFIX, prefix
from kais.transport.streams import Stream
from kais.v1.executor_pb2 import KIND_UNSPECIFIED
from kais_dispatcher.gauges import Gauge


class Upload(NamedTuple):
    """Holds the part of a body that has yet to come from its client."""

    source: Stream
    gauge: Gauge | None = None  # of its messages
    length: int | None = None  # of the whole body, where its client has given that


class Body(NamedTuple):
    """Holds a request's body. The payload is held until the request is over, and so can be sent again."""

    payload: Sequence[bytes] = ()
    size: int = 0  # of the payload
    rest: End | Upload = COMPLETE

    def as_message(self) -> "Body":
        """Give the body of a gRPC call whose one message is this payload."""
        return Body([prefix(self.size), *self.payload], PREFIX + self.size)


NO_BODY = Body()


class InboundRequest(NamedTuple):
    """Holds a client's request, which never changes. Its service is known by name, as indices follow the cluster."""

    id: str
    service: Service
    method: bytes
    path: bytes
    host: bytes
    headers: bytes
    body: Body
    arrival: float
    deadline: float  # seconds from its arrival, for the first byte of a stream, or all of a whole answer
    wants: str = ""  # the kind of receipt that its client asked for
    kind: int = KIND_UNSPECIFIED
    timeout: float | None = None  # seconds from its arrival, for all of a gRPC call
    whole: bool = False  # its client cannot take a stream, which is therefore collected

    @property
    def due(self) -> float:
        return self.arrival + self.deadline

    @property
    def size(self) -> int:
        return self.body.size
