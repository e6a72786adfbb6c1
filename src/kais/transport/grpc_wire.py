"""Spells gRPC's deadlines, statuses and messages as they are in HTTP/2."""

import math
import re
import zlib
from collections.abc import AsyncIterator, Sequence
from urllib.parse import quote, unquote

from kais.transport.headers import Fields, value_of
from kais.transport.streams import Stream

CONTENT_TYPE = b"application/grpc"
PREFIX = 5  # bytes before each message: whether it is compressed, and its length
ZLIB_OR_GZIP = 32 + zlib.MAX_WBITS
_UNITS = {b"n": 1e-9, b"u": 1e-6, b"m": 1e-3, b"S": 1.0, b"M": 60.0, b"H": 3600.0}
_TIMEOUT = re.compile(rb"(\d{1,10})([numSMH])")
_UNESCAPED = bytes(range(0x20, 0x7F)).replace(b"%", b"")


class MessageError(Exception):
    """A body does not hold what was expected. Its text says how."""


def with_type(fields: Fields) -> Fields:
    """Metadata holds a content type only where that names a codec, as in application/grpc+json."""
    return fields if b"content-type" in dict(fields) else [(b"content-type", CONTENT_TYPE), *fields]


def read_timeout(value: bytes) -> float:
    if not (match := _TIMEOUT.fullmatch(value)):
        raise MessageError("its grpc-timeout is malformed")
    return int(match[1]) * _UNITS[match[2]]


def write_timeout(seconds: float) -> bytes:
    """It may have eight digits."""
    if seconds < 1e4:
        return b"%dm" % max(math.ceil(seconds * 1000), 1)
    return b"%dS" % min(math.ceil(seconds), 10**8 - 1)


def status_fields(code: int, details: str = "") -> Fields:
    message = [(b"grpc-message", quote(details, _UNESCAPED, errors="replace").encode())] if details else []
    return [(b"grpc-status", b"%d" % code), *message]


def details_in(trailers: bytes) -> str:
    return unquote(value_of(trailers, b"grpc-message"))


def prefix(size: int) -> bytes:
    return b"\0" + size.to_bytes(4)


def messages_in(pieces: Sequence[bytes], limit: int, most: int) -> list[bytes]:
    """Give up to `most` messages of a body, decompressed. One that inflates past `limit` is cut at a byte more."""
    if pieces and pieces[0][:PREFIX] == prefix(max(sum(map(len, pieces)) - PREFIX, 0)):  # the usual case, in one copy
        return [b"".join([pieces[0][PREFIX:], *pieces[1:]])]
    body, at = b"".join(pieces), 0
    messages: list[bytes] = []
    while at < len(body) and len(messages) < most:
        start = at + PREFIX
        if (end := start + int.from_bytes(body[at + 1 : start])) > len(body):
            raise MessageError("a message is cut short")
        try:
            inflated = zlib.decompressobj(ZLIB_OR_GZIP).decompress(body[start:end], limit + 1) if body[at] else None
        except zlib.error:
            raise MessageError("a message is compressed, and not with gzip or deflate") from None
        messages.append(body[start:end] if inflated is None else inflated)
        at = end
    return messages


class MessageReader:
    """Puts a call's messages together from the pieces in which they come."""

    def __init__(self, limit: int) -> None:
        self._limit, self._held = limit, bytearray()

    def feed(self, piece: bytes) -> list[bytes]:
        held, messages = self._held, []
        if not (held or piece[0]) and len(piece) - PREFIX == int.from_bytes(piece[1:PREFIX]) <= self._limit:
            return [piece[PREFIX:]]
        held += piece
        while len(held) >= PREFIX:
            if (end := PREFIX + int.from_bytes(held[1:PREFIX])) > PREFIX + self._limit:
                raise MessageError(f"a message is over {self._limit} bytes")
            if len(held) < end:
                break
            messages += messages_in([bytes(held[:end])], self._limit, most=1) if held[0] else [bytes(held[PREFIX:end])]
            del held[:end]
        return messages


async def messages_of(call: Stream, limit: int, window: int) -> AsyncIterator[bytes]:
    """Give each message of a call as it comes. The peer may be `window` bytes ahead."""
    call.slide(window)
    reader = MessageReader(limit)
    while type(piece := await call.receive()) is bytes:
        for message in reader.feed(piece):
            yield message
