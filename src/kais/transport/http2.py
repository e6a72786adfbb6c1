"""Holds either end of an HTTP/2 connection that carries gRPC calls. h2 does the protocol.

grpcio reads each message whole before it says how large it is, and must be told beforehand whether a method streams. At
this level a call of any kind is a head, data and trailers, and its flow control is ours to give.
"""

import asyncio
import logging
from collections.abc import Iterable
from contextlib import suppress
from time import monotonic
from typing import Any

import hpack
from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.errors import ErrorCodes
from h2.exceptions import ProtocolError
from hyperframe.frame import GoAwayFrame

from kais.transport.events import COMPLETE, PIECE, End, Event, lost
from kais.transport.headers import Fields
from kais.transport.options import MOST_METADATA, PING_MS, PING_TIMEOUT_MS
from kais.transport.sockets import Socket
from kais.transport.streams import MultiplexedStream

WINDOW = 65_535  # of each stream, at first, as HTTP/2 defines it
CONNECTION_WINDOW = 2**30  # only the streams' own windows hold a peer back
MOST_STREAMS = 16_384
MOST_UNREAD = 4 * 2**20  # bytes. Data waits for room, so only a peer that asks for replies and reads none gets here
_STEPS = ("validate", "normalize")
UNIQUE = frozenset({b"grpc-timeout", b"kais-request-id", b"kais-receipt", b"traceparent"})

logging.getLogger("hpack").setLevel(logging.WARNING)  # it would log every header, and so the token


class Http2Stream(MultiplexedStream):
    """Holds one call. A subclass turns the fields that arrive into events, and says how its own end is sent."""

    def __init__(self, connection: "Http2Connection", number: int) -> None:
        super().__init__(connection.loop)
        self.connection, self.number = connection, number
        self.sent = 0  # bytes
        self.finished = False  # its own end has been sent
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

    def push(self) -> None:
        """Send what the peer's windows and the socket have room for."""
        connection, outbox = self.connection, self.outbox
        h2 = connection.h2
        while outbox:
            if type(event := outbox[0]) is End:
                outbox.popleft()
                self._send_end(event)
                continue
            room = min(h2.local_flow_control_window(self.number), h2.max_outbound_frame_size, PIECE)
            if room <= 0 or connection.congested:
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

    def _send_piece(self, piece: bytes) -> None:
        self.connection.h2.send_data(self.number, piece)

    def _send_end(self, end: End) -> None:
        raise NotImplementedError

    def _reset_code(self) -> ErrorCodes:
        return ErrorCodes.CANCEL

    def _shut(self) -> None:
        super()._shut()
        self.connection.forget(self)


class Http2Connection(Socket):
    """Passes what arrives to its streams. A server's end makes a stream for each new call, in `_on_call`."""

    def __init__(self, client: bool = True) -> None:
        super().__init__()
        self.h2 = _Protocol(client)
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
            arrived = self.h2.receive_data(data)
        except ProtocolError:
            self.close()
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

    def _take(self, event: Any) -> None:
        kind, stream = type(event), self.streams.get(getattr(event, "stream_id", 0))
        if kind is events.DataReceived:
            self._acknowledge(event.flow_controlled_length)
            if stream and event.data:
                stream.put(event.data)
            if stream and (padding := event.flow_controlled_length - len(event.data)):
                stream.grant(padding)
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

    def _acknowledge(self, size: int) -> None:
        self._unacknowledged += size
        if self._unacknowledged > CONNECTION_WINDOW // 2 and not self.closed:
            self.h2.increment_flow_control_window(self._unacknowledged)
            self._unacknowledged = 0

    def _on_goaway(self, last: int) -> None:
        if self.h2.config.client_side:
            for stream in [each for each in self.streams.values() if each.number > last]:
                stream.on_reset(refused=True)
        self.retire()


class _Protocol(H2Connection):
    """Checks no header, as `headers.metadata` keeps only the sound ones, and lets calls finish after a GOAWAY."""

    MAX_CLOSED_STREAMS = 1024

    def __init__(self, client: bool) -> None:
        unchecked = {f"{step}_{way}_headers": False for step in _STEPS for way in ("inbound", "outbound")}
        super().__init__(H2Configuration(client, None, **unchecked))  # type: ignore[arg-type]
        self.encoder = _Encoder()
        self.decoder.max_header_list_size = MOST_METADATA
        self.local_settings.max_concurrent_streams = MOST_STREAMS
        self.local_settings.enable_push = 0
        self.local_settings.max_frame_size = self.max_inbound_frame_size = PIECE
        self.local_settings.acknowledge()

    def receive_data(self, data: Any) -> list[events.Event]:
        arrived = super().receive_data(data)
        if len(self.incoming_buffer._data) > 2 * PIECE:  # h2 checks a frame's length only once it has all of it
            raise ProtocolError("a frame is too large")
        return arrived

    def _receive_goaway_frame(self, frame: GoAwayFrame) -> tuple[list, list[events.Event]]:
        """h2 would refuse every later frame, though a server that stops gracefully finishes its calls."""
        event = events.ConnectionTerminated()
        event.last_stream_id = frame.last_stream_id
        return [], [event]


class _Encoder(hpack.Encoder):
    """Leaves out Huffman's code, and keeps values that never recur out of its table. Both are slow in Python."""

    def encode(self, headers: Iterable[Any], huffman: bool = False) -> bytes:
        return super().encode([(name, value, name in UNIQUE) for name, value in headers], huffman)
