"""Holds what the server's and the client's ends of an HTTP/1.1 connection share. llhttp does the parsing."""

from typing import Any

from httptools import HttpParserCallbackError, HttpParserError, HttpParserUpgrade

from kais.transport.events import COMPLETE, End, Event, lost
from kais.transport.headers import Fields, end_to_end
from kais.transport.options import LONGEST_HEAD
from kais.transport.sockets import Socket
from kais.transport.streams import Stream

READ_AHEAD = 64 * 2**10  # bytes of a body that may wait to be received, before its socket is left unread
CHUNKED = b"Transfer-Encoding: chunked\r\n"
UPGRADE = b"Connection: Upgrade\r\nUpgrade: websocket\r\n"


class UnacceptableError(Exception):
    """Stops the parser from within a callback. Its text says why."""


class Http1Stream(Stream):
    """Holds one request and its answer. It has the connection to itself, so TCP is its flow control."""

    def __init__(self, connection: "Http1Connection") -> None:
        super().__init__(connection.loop)
        self.connection = connection
        self.unread = 0  # bytes in its inbox
        self.chunked = False  # how it sends its body

    def send(self, event: Event) -> None:
        """Send a piece of the body, or its end. A head is written to the connection."""
        if data := self.encode(event):
            self.connection.write(data)

    def encode(self, event: Event) -> bytes:
        if type(event) is bytes:
            return b"%x\r\n%b\r\n" % (len(event), event) if self.chunked and event else event
        return b"0\r\n%b\r\n" % event.trailers if self.chunked and type(event) is End else b""

    def hurry(self) -> None:
        self.connection.write(b"")

    async def drain(self) -> None:
        await self.connection.drain()

    def _received(self, size: int) -> None:
        self.unread -= size
        if self.connection.paused and self.unread <= READ_AHEAD:
            self.connection.read_on()


class Http1Connection(Socket):
    """Parses what arrives into the events of `reading`. A subclass makes the parser, and takes each head."""

    _parser: Any

    def __init__(self) -> None:
        super().__init__()
        self.reading: Http1Stream | None = None
        self.paused = False
        self.tunnel = False  # what arrives is no longer HTTP
        self._fields: Fields = []
        self._head_size = 0

    def data_received(self, data: bytes) -> None:
        if self.tunnel:
            self.on_body(data)
            return
        self._head_size += len(data)
        try:
            self._parser.feed_data(data)
        except HttpParserUpgrade as upgrade:
            self._upgrade(data[upgrade.args[0] :])
        except HttpParserCallbackError as error:
            if not isinstance(error.__context__, UnacceptableError):
                raise
            self._malformed(str(error.__context__))
        except HttpParserError:  # its text may quote a token
            self._malformed("")
        if self._head_size > LONGEST_HEAD and not self.tunnel:
            self._malformed(f"its head is over the limit of {LONGEST_HEAD} bytes")

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        if self.reading:
            self.reading.put(COMPLETE if self.tunnel and not error else lost("its connection broke"))
        self._parser = self.reading = None  # they refer back to this

    def on_header(self, name: bytes, value: bytes) -> None:
        self._fields.append((name, value))

    def on_body(self, piece: bytes) -> None:
        self._head_size = 0
        if stream := self.reading:
            stream.put(piece)
            stream.unread += len(piece)
            if stream.unread > READ_AHEAD:
                self.pause()

    def pause(self) -> None:
        if not (self.paused or self.transport.is_closing()):
            self.paused = True
            self.transport.pause_reading()

    def read_on(self) -> None:
        if self.paused and not self.transport.is_closing():
            self.paused = False
            self.transport.resume_reading()

    def _take_fields(self) -> tuple[bytes, dict[bytes, bytes]]:
        """Take the head or the trailers that have just been parsed, as `end_to_end` gives them."""
        fields, self._fields, self._head_size = self._fields, [], 0
        block, special = end_to_end(fields)
        if len(block) > LONGEST_HEAD:
            raise UnacceptableError(f"its head is over the limit of {LONGEST_HEAD} bytes")
        return block, special

    def _take_end(self) -> End:
        self._head_size = 0
        return End(trailers=self._take_fields()[0]) if self._fields else COMPLETE

    def _upgrade(self, rest: bytes) -> None:
        """The parser has stopped after a head with `Upgrade`, and `rest` came after that."""
        raise NotImplementedError

    def _malformed(self, detail: str) -> None:
        raise NotImplementedError
