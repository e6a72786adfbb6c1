"""Joins a link to the gRPC call that carries it, with a batch in each message."""

from kais.transport.events import COMPLETE, PIECE, End, lost
from kais.transport.frames import FrameError
from kais.transport.grpc_wire import MessageError, MessageReader, prefix
from kais.transport.http2 import Http2Stream
from kais.transport.link import Link

LARGEST_BATCH = 16 * PIECE
AHEAD = 32 * 2**20  # the call's own window, so wide that only the requests' credit holds a sender back


async def carry(link: Link, call: Http2Stream) -> None:
    """Return when the peer has ended the call, or raise a FrameError. This side's end is sent once it is idle."""
    wire = link.wire = _CallWire(link, call)
    call.connection.set_options(TCP_NOTSENT_LOWAT=PIECE)  # or the kernel's queue would undo the taking of turns
    call.grant(AHEAD)
    call.slide(AHEAD)
    call.on_drained = link.flush
    call.divert(wire.read)
    link.flush()
    while type(await call.receive()) is not End:
        pass
    if wire.error:
        raise FrameError(wire.error)


class _CallWire:
    """Reads and writes batches as the connection does, with no task in between."""

    def __init__(self, link: Link, call: Http2Stream) -> None:
        self.error = ""
        self._link, self._call, self._reader = link, call, MessageReader(LARGEST_BATCH)

    @property
    def writable(self) -> bool:
        return not self._call.outbox

    def write(self, batch: bytes) -> None:
        self._call.send_now(prefix(len(batch)) + batch)

    def finish(self) -> None:
        self._call.send(COMPLETE)

    def read(self, piece: bytes) -> None:
        try:
            for batch in self._reader.feed(piece):
                self._link.read(batch)
        except (MessageError, FrameError) as error:
            self.error = str(error)
            self._call.put(lost(self.error))
