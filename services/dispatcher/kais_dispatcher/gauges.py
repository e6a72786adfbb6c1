"""Measures each message of a stream as it passes, and holds none, so that `max_payload` can bound it."""

import zlib
from typing import Any

from kais.transport.events import PIECE
from kais.transport.grpc_wire import PREFIX, ZLIB_OR_GZIP
from kais_dispatcher.causes import Cause, RefusedError


class Gauge:
    """Follows a stream of parts, each a header that gives a length and then so many bytes."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._header = b""
        self._left = 0  # of the present part

    def measure(self, piece: bytes) -> None:
        """Raise a RefusedError as soon as a message is known to be too large."""
        at = 0
        while at < len(piece):
            if self._left:
                step = min(self._left, len(piece) - at)
                self._content(piece, at, at + step)
                self._left -= step
            else:
                step = self._header_size(self._header) - len(self._header)
                self._header += piece[at : at + step]
                if len(self._header) == self._header_size(self._header):
                    self._left, self._header = self._begin(self._header), b""
            at += step

    def _check(self, size: int) -> None:
        if size > self.limit:
            raise RefusedError(Cause.TOO_LARGE, f"a message may have {self.limit} bytes")

    def _header_size(self, start: bytes) -> int:
        raise NotImplementedError

    def _begin(self, header: bytes) -> int:
        """Give the length of the part."""
        raise NotImplementedError

    def _content(self, piece: bytes, start: int, end: int) -> None:
        pass


class GrpcGauge(Gauge):
    """Measures gRPC's messages. One in gzip or deflate counts as what it holds."""

    messages = 0
    _inflater: Any = None
    _inflated = 0

    def _header_size(self, start: bytes) -> int:
        return PREFIX

    def _begin(self, header: bytes) -> int:
        self._check(length := int.from_bytes(header[1:]))
        self.messages += 1
        self._inflater, self._inflated = zlib.decompressobj(ZLIB_OR_GZIP) if header[0] else None, 0
        return length

    def _content(self, piece: bytes, start: int, end: int) -> None:
        try:
            packed = piece[start:end] if self._inflater else b""
            while packed and not self._inflater.eof:
                self._inflated += len(self._inflater.decompress(packed, PIECE))
                self._check(self._inflated)
                packed = self._inflater.unconsumed_tail
        except zlib.error:  # another coding, which is the two ends' affair
            self._inflater = None


class WebSocketGauge(Gauge):
    """Measures a WebSocket's messages as they are on the wire, over all of their frames (RFC 6455, section 5.2)."""

    closed = False  # a Close frame has passed
    _size = 0

    def _header_size(self, start: bytes) -> int:
        if len(start) < 2:
            return 2
        return 2 + {126: 2, 127: 8}.get(start[1] & 0x7F, 0) + (4 if start[1] & 0x80 else 0)

    def _begin(self, header: bytes) -> int:
        opcode, length = header[0] & 0x0F, header[1] & 0x7F
        if length > 125:
            length = int.from_bytes(header[2 : 4 if length == 126 else 10])
        if opcode < 8:
            self._size = length if opcode else self._size + length
            self._check(self._size)
        self.closed |= opcode == 8
        return length
