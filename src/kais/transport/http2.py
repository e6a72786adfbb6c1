"""Holds either end of an HTTP/2 connection that carries gRPC calls. h2 does the protocol.

grpcio reads each message whole before it says how large it is, and must be told beforehand whether a method streams. At
this level a call of any kind is a head, data and trailers, and its flow control is ours to give.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Any

from h2 import events
from h2.errors import ErrorCodes
from h2.exceptions import ProtocolError

from kais.transport.events import COMPLETE, PIECE, End, Event, lost
from kais.transport.headers import Fields
from kais.transport.http2_protocol import Http2Protocol
from kais.transport.options import PING_MS, PING_TIMEOUT_MS
from kais.transport.sockets import Socket
from kais.transport.streams import MultiplexedStream

WINDOW = 65_535  # of each stream, at first, as HTTP/2 defines it
CONNECTION_WINDOW = 2**30  # only the streams' own windows hold a peer back
MOST_UNREAD = 4 * 2**20  # bytes. Data waits for room, so only a peer that asks for replies and reads none gets here


class Http2Stream(MultiplexedStream):
    """Holds one call. A subclass turns the fields that arrive into events, and says how its own end is sent."""

    def __init__(self, connection: "Http2Connection", number: int) -> None:
        super().__init__(connection.loop)
        self.connection, self.number = connection, number
        self.sent = 0  # bytes
        self.finished = False  # its own end has been sent
        self.on_drained: Callable[[], None] | None = None  # for when what had to wait has been sent
        self._consumer: Callable[[bytes], None] | None = None
        connection.streams[number] = self

    def send_fields(self, fields: Fields, last: bool = False) -> None:
        if not self.closed:
            self.connection.h2.send_headers(self.number, fields, last)
            self.finished = last
            self.connection.flush_soon()

    def send(self, *sent: Event) -> None:
        if not (self.closed or self.finished):
            self.outbox.extend(filter(None, sent))
            self.push()

    def send_now(self, piece: bytes) -> None:
        """Send it with no regard for what else could share the write."""
        connection = self.connection
        if not (self.closed or self.finished or self.outbox or connection.congested) and len(piece) <= self._room():
            connection.h2.send_plain(self.number, piece)
        else:
            self.send(piece)
        connection.flush()

    def hurry(self) -> None:
        self.connection.flush()

    def divert(self, consumer: Callable[[bytes], None]) -> None:
        """Give its data to `consumer` as that arrives, and not to whoever receives. A consumer must not send."""
        self._consumer, events = consumer, list(self.inbox)
        self.inbox.clear()
        for event in events:
            if type(event) is bytes:
                consumer(event)
                self._received(len(event))

    def on_data(self, piece: bytes) -> None:
        if self._consumer is None:
            self.put(piece)
        elif not self.end:
            self._consumer(piece)
            self._received(len(piece))

    def push(self) -> None:
        """Send what the peer's windows and the socket have room for."""
        connection, outbox = self.connection, self.outbox
        while outbox:
            if type(event := outbox[0]) is End:
                outbox.popleft()
                self._send_end(event)
                continue
            if (room := self._room()) <= 0 or connection.congested:
                connection.blocked[self] = None
                return
            piece = self._next_piece(room)
            self._send_piece(piece)
            self.sent += len(piece)
            connection.flush_soon(len(piece))
        self._wake_sender()

    def grant(self, size: int) -> None:
        if size and not (self.closed or self.end):
            with suppress(ProtocolError, KeyError):  # h2 may have read its end, of which we have yet to hear
                self.connection.h2.increment_flow_control_window(size, self.number)
            self.connection.flush_soon()

    def close(self) -> None:
        if not self.closed:
            if not (self.finished and self.end):
                self.connection.reset_stream(self.number, self._reset_code())
            self._shut()

    def on_fields(self, fields: Fields, last: bool) -> None:
        raise NotImplementedError

    def on_end(self) -> None:
        self.put(COMPLETE)

    def on_reset(self, refused: bool) -> None:
        """`refused` says that the peer never began it."""
        self.cut(lost("its connection broke"))

    def _room(self) -> int:
        h2 = self.connection.h2
        return min(h2.local_flow_control_window(self.number), h2.max_outbound_frame_size, PIECE)

    def _send_piece(self, piece: bytes) -> None:
        self.connection.h2.send_plain(self.number, piece)

    def _send_end(self, end: End) -> None:
        raise NotImplementedError

    def _reset_code(self) -> ErrorCodes:
        return ErrorCodes.CANCEL

    def _shut(self) -> None:
        super()._shut()
        self.on_drained = self._consumer = None
        self.connection.forget(self)


class Http2Connection(Socket):
    """Passes what arrives to its streams. A server's end makes a stream for each new call, in `_on_call`."""

    def __init__(self, client: bool = True) -> None:
        super().__init__()
        self.h2 = Http2Protocol(client)
        self.streams: dict[int, Http2Stream] = {}
        self.blocked: dict[Http2Stream, None] = {}  # in order
        self.greeted = asyncio.Event()  # the peer's settings have come, or never will
        self.retiring = False  # it takes no new call, and closes once it is idle
        self._unacknowledged = self._unflushed = 0
        self._flush_due = False
        self._heard = monotonic()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.h2.initiate_connection()
        self.h2.increment_flow_control_window(CONNECTION_WINDOW)
        self.flush()

    def connection_lost(self, error: Exception | None) -> None:
        self._end_streams()
        super().connection_lost(error)
        self.greeted.set()

    def resume_writing(self) -> None:
        super().resume_writing()
        self._push_blocked()

    def data_received(self, data: bytes) -> None:
        if self.closed:
            return
        self._heard = monotonic()
        try:
            plain = self.h2.receive_plain(data)
            arrived = [] if plain else self.h2.receive_data(data)
        except ProtocolError:
            self.close()
            return
        if plain:
            self._on_data(*plain, padding=0)
            return
        for event in arrived:
            self._take(event)
        self._push_blocked()
        if self.congested and self.transport.get_write_buffer_size() > MOST_UNREAD:
            self.reset()
        self.flush()

    def keep_alive(self) -> None:
        """Call this every second or so. It pings a peer that has gone quiet, and gives up one that stays so."""
        if (quiet_ms := 1000 * (monotonic() - self._heard)) > PING_MS + PING_TIMEOUT_MS:
            self.reset()
        elif quiet_ms > PING_MS and not self.closed:
            self.h2.ping(bytes(8))
            self.flush()

    def flush_soon(self, size: int = 0) -> None:
        """Write once in this turn of the loop, for all streams together, unless much is waiting."""
        self._unflushed += size
        if self._unflushed >= WINDOW:
            self.flush()
        elif not self._flush_due:
            self._flush_due = True
            self.loop.call_soon(self.flush)

    def flush(self) -> None:
        self._flush_due, self._unflushed = False, 0
        if data := self.h2.data_to_send():
            self.write(data)

    def reset_stream(self, number: int, code: ErrorCodes) -> None:
        with suppress(ProtocolError):  # the peer was first
            self.h2.reset_stream(number, code)
        self.flush_soon()

    def forget(self, stream: Http2Stream) -> None:
        self.streams.pop(stream.number, None)
        self.blocked.pop(stream, None)
        if self.retiring and not self.streams:
            self.close()

    def retire(self) -> None:
        self.retiring = True
        if not self.streams:
            self.close()

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            self._end_streams()
            with suppress(ProtocolError):
                self.h2.close_connection()
            self.flush()
            super().close()

    def _end_streams(self) -> None:
        self.closed = True
        for stream in list(self.streams.values()):
            stream.on_reset(refused=False)

    def _push_blocked(self) -> None:
        if self.blocked:
            blocked, self.blocked = self.blocked, {}
            for stream in blocked:
                stream.push()
                if stream.on_drained and not stream.outbox:
                    stream.on_drained()

    def _take(self, event: Any) -> None:
        kind, stream = type(event), self.streams.get(getattr(event, "stream_id", 0))
        if kind is events.DataReceived:
            self._on_data(event.stream_id, event.data, event.flow_controlled_length - len(event.data))
        elif kind is events.RequestReceived:
            self._on_call(event.stream_id, event.headers)
        elif kind is events.RemoteSettingsChanged:
            self.greeted.set()
        elif kind is events.ConnectionTerminated:
            self._on_goaway(event.last_stream_id)
        elif stream is None:
            return
        elif kind is events.StreamEnded:
            stream.on_end()
        elif kind is events.ResponseReceived or kind is events.TrailersReceived:
            stream.on_fields(event.headers, event.stream_ended is not None)
        elif kind is events.StreamReset:
            stream.on_reset(refused=event.error_code == ErrorCodes.REFUSED_STREAM)

    def _on_call(self, number: int, fields: Fields) -> None:
        self.reset_stream(number, ErrorCodes.REFUSED_STREAM)

    def _on_data(self, number: int, piece: bytes, padding: int) -> None:
        if stream := self.streams.get(number):
            if piece:
                stream.on_data(piece)
            if padding:
                stream.grant(padding)
        self._unacknowledged += len(piece) + padding
        if self._unacknowledged > CONNECTION_WINDOW // 2 and not self.closed:
            self.h2.increment_flow_control_window(self._unacknowledged)
            self._unacknowledged = 0
            self.flush_soon()

    def _on_goaway(self, last: int) -> None:
        if self.h2.config.client_side:
            for stream in [each for each in self.streams.values() if each.number > last]:
                stream.on_reset(refused=True)
        self.retire()
