"""Makes gRPC calls on an HTTP/2 connection of our own."""

import asyncio
import ssl

from kais.transport.events import AnswerHead, End, lost
from kais.transport.grpc_wire import with_type
from kais.transport.headers import Fields, metadata
from kais.transport.http2 import Http2Connection, Http2Stream
from kais.transport.options import MOST_METADATA
from kais.transport.sockets import connect
from kais.v1.executor_pb2 import ENDING_MALFORMED, ENDING_REFUSED

STOPPED = b"grpc-message: Cancelling all calls\r\n"  # what gRPC's own C core says, in place of the service


async def connect_http2(address: str, tls: ssl.SSLContext | None = None, name: str | None = None) -> Http2Connection:
    """Return once the server has given its settings, or else raise an OSError. The caller bounds the time."""
    connection = await connect(address, Http2Connection, tls, name)
    try:
        await connection.greeted.wait()
    except asyncio.CancelledError:
        connection.reset()
        raise
    if connection.closed or connection.retiring or not connection.h2.remote_settings.max_concurrent_streams:
        connection.close()
        raise ConnectionResetError
    return connection


class ClientCall(Http2Stream):
    """Holds one call. Its answer is received as a head, data and an end, even if it was trailers alone."""

    def __init__(self, connection: Http2Connection, address: str, method: bytes, fields: Fields) -> None:
        super().__init__(connection, connection.h2.get_next_available_stream_id())
        self._answered = False
        scheme = b"https" if connection.secure else b"http"
        line = (b":method", b"POST"), (b":scheme", scheme), (b":path", method), (b":authority", address.encode())
        self.send_fields([*line, (b"te", b"trailers"), *with_type(fields)])

    def on_fields(self, fields: Fields, last: bool) -> None:
        block, special = metadata(each for each in fields if not (last and each[0] == b"content-type"))
        if len(block) > MOST_METADATA:
            self.put(End(ENDING_MALFORMED, f"its metadata is over the limit of {MOST_METADATA} bytes"))
        if not self._answered:
            self._answered = True
            if special.get(b":status") != b"200":
                self.put(lost("its replica did not answer in gRPC"))
            self.put(AnswerHead(0, headers=b"" if last else block))
        if last and (code := special.get(b"grpc-status", b"")).isdigit() and len(code) < 3:
            stopped = self.connection.retiring and block == STOPPED
            self.put(lost("its replica broke off") if stopped else End(trailers=block, status=int(code)))

    def on_end(self) -> None:
        self.put(lost("its replica gave no status"))

    def on_reset(self, refused: bool) -> None:
        unrun = refused and not self._answered
        self.cut(End(ENDING_REFUSED, "its replica takes no new call") if unrun else lost("its replica broke off"))

    def _send_piece(self, piece: bytes) -> None:
        if self.outbox and type(self.outbox[0]) is End:
            self.outbox.popleft()
            self.finished = True
            self.connection.h2.send_data(self.number, piece, end_stream=True)
        else:
            super()._send_piece(piece)

    def _send_end(self, end: End) -> None:
        self.finished = True
        self.connection.h2.end_stream(self.number)
        self.connection.flush_soon()
